"""The noise in a family that comes from a numerical solver.

On a short interval of theta, the Legendre coefficients of a smooth family fall quickly. Those of a
solver's output level off at the size of its errors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._numerics.piecewise import ORDER, to_legendre
from .._numerics.rules import gauss_legendre
from .marginals import Density

_INTERVALS = np.array([[0.1, 2.5], [-0.1, -2.5]])  # of normal scores, either side of the median


@dataclass(frozen=True)
class _Tuning:
    # The intervals are shrunk by these factors, for families that change fast or have a pole.
    shrinkings: tuple[int, ...] = (1, 6, 36)
    # Coefficients that fall by less than this over four orders have levelled off.
    level: float = 0.05
    faintest: float = 1e-11  # noise below this changes no digit that is reported
    rounding: float = 1e-13  # noise below this is only rounding
    # About the noise of a hundred trajectories; anything larger is taken as the family's shape.
    loudest: float = 0.05
    # Most of a solver's error cannot be seen, and in QuTiP it is up to this many times the rest.
    smooth_part: int = 300
    default_tolerance: float = 2e-6  # but it is not much more than the solver's default tolerance


_TUNING = _Tuning()


def solver_noise(entries_at: Callable[[Array], Array], marginal: Density) -> float:
    """`entries_at` maps values of one parameter to a row of the state's entries for each."""
    twice = entries_at(np.tile(marginal.at_scores(np.array([-0.9, -0.2, 0.4, 1.1])), 2))
    if (scatter := float(np.linalg.norm(twice[:4] - twice[4:], axis=1).max())) > _TUNING.faintest:
        return scatter / 2  # the states are random, as an average over trajectories is
    rough = 0.0
    # Use both intervals, since a kink would look like noise on only one of them.
    for interval in _INTERVALS:
        plateau = _plateau(entries_at, *marginal.at_scores(interval))
        if not plateau:
            return 0.0
        rough = max(rough, plateau)
    return max(rough, min(_TUNING.smooth_part * rough, _TUNING.default_tolerance))


def _plateau(entries_at: Callable[[Array], Array], start: float, end: float) -> float:
    """The size of the last coefficients, or 0 if they vanish on a shorter interval."""
    level = 0.0
    for shrinking in _TUNING.shrinkings:
        entries = entries_at(start + (end - start) / shrinking * gauss_legendre(ORDER)[0])
        earlier, last = np.linalg.norm((to_legendre(ORDER)[-8:] @ entries).reshape(2, -1), axis=1)
        is_flat = _TUNING.level * earlier < last < _TUNING.loudest
        if level and is_flat and last > _TUNING.rounding:
            return level
        if last < _TUNING.faintest:
            return 0.0
        level = float(last) * is_flat
    return level
