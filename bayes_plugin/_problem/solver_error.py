"""The noise in a family that comes from a numerical solver.

On a short stretch of theta, the Legendre coefficients of a smooth family fall quickly. Those of a
solver's output level off at the size of its errors.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._numerics.piecewise import ORDER, to_legendre
from .._numerics.rules import gauss_legendre
from .marginals import Density

_STRETCHES = np.array([[0.1, 2.5], [-0.1, -2.5]])  # of normal scores, either side of the median
# The intervals are shrunk by these factors, for families that change fast or have a pole.
_SHRINKINGS = (1, 6, 36)
_LEVEL = 0.05  # coefficients that fall by less than this over four orders have levelled off
_FAINTEST = 1e-11  # noise below this changes no digit that is reported
_ROUNDING = 1e-13
# About the noise of a hundred trajectories; anything larger is taken as the family's shape.
_LOUDEST = 0.05
# Most of a solver's error is smooth in theta, and cannot be seen. In QuTiP it is up to this many
# times the visible noise, but not much more than the default tolerance.
_SMOOTH_PART, _DEFAULT_TOLERANCE = 300, 2e-6


def solver_noise(entries_at: Callable[[Array], Array], marginal: Density) -> float:
    """`entries_at` maps values of one parameter to a row of the state's entries for each."""
    twice = entries_at(np.tile(marginal.at_scores(np.array([-0.9, -0.2, 0.4, 1.1])), 2))
    if (scatter := float(np.linalg.norm(twice[:4] - twice[4:], axis=1).max())) > _FAINTEST:
        return scatter / 2  # the states are random, as an average over trajectories is
    rough = 0.0
    # Use both intervals, since a kink would look like noise on only one of them.
    for stretch in _STRETCHES:
        found = _plateau(entries_at, *marginal.at_scores(stretch))
        if not found:
            return 0.0
        rough = max(rough, found)
    return max(rough, min(_SMOOTH_PART * rough, _DEFAULT_TOLERANCE))


def _plateau(entries_at: Callable[[Array], Array], start: float, end: float) -> float:
    """The size of the last coefficients, or 0 if they vanish on a shorter interval."""
    level = 0.0
    for shrinking in _SHRINKINGS:
        entries = entries_at(start + (end - start) / shrinking * gauss_legendre(ORDER)[0])
        earlier, last = np.linalg.norm((to_legendre(ORDER)[-8:] @ entries).reshape(2, -1), axis=1)
        is_flat = _LEVEL * earlier < last < _LOUDEST
        if level and is_flat and last > _ROUNDING:
            return level
        if last < _FAINTEST:
            return 0.0
        level = float(last) * is_flat
    return level
