"""Set up the landscape: few enough nodes, and only the modes that matter."""

import numpy as np
from scipy import special

from .._arrays import Array, transposed
from .._errors import LimitError
from .._numerics.thinning import thinned
from .._optics.symplectic import Frame, passive
from .._problem.ensemble import Ensemble
from .._problem.model import Model
from .._problem.prior import is_discrete
from .._states.gaussian import GaussianStates
from .._states.informative import (
    adapted_frame,
    informative_rows,
    typical_weights,
    varying_directions,
)
from . import settings
from .gaussian_landscape import GaussianLandscape
from .hardware import Hardware
from .landscape import Landscape
from .matrix_landscape import MatrixLandscape


def survey(model: Model, hardware: Hardware) -> Landscape:
    if not model.is_gaussian:
        if model.modes > settings.MOST_MODES:
            raise LimitError(
                f"The search on density matrices takes {settings.MOST_MODES} modes at most."
            )
        return MatrixLandscape(model.ensemble(2))
    ensemble = _coarse(model)
    states = ensemble.states
    assert isinstance(states, GaussianStates)
    weights = typical_weights(states, ensemble.weights)
    mean, cov = states.average(weights)
    frame = Frame(_searched_rows(states, weights, cov, hardware), mean)
    landscape = GaussianLandscape(ensemble, frame, cov)
    if len(model.names) == 1 and len(weights) > settings.MOST_NODES / 2:
        gaps = np.diff(ensemble.targets[np.argsort(ensemble.points[:, 0]), 0])
        landscape.blur = float(np.median(gaps**2))
    return landscape


def _searched_rows(states: GaussianStates, weights: Array, cov: Array, hardware: Hardware) -> Array:
    modes = states.modes
    if modes == 1:
        return np.eye(2)
    rows = passive(informative_rows(states, weights))
    if len(rows) > 2 and hardware.max_squeezing is None:
        rows = min(rows, adapted_frame(states, weights).matrix, key=len)
    if len(rows) > 2 * settings.MOST_MODES:  # keep the two modes along which the states differ most
        whitener = np.linalg.inv(np.linalg.cholesky(cov))
        axes = varying_directions(states.transformed(whitener), weights)[:2] @ whitener
        return passive(np.linalg.qr((axes[:, :modes] - 1j * axes[:, modes:]).T)[0].T)
    return np.eye(2 * modes) if len(rows) == 2 * modes else rows


def _coarse(model: Model) -> Ensemble:
    """Nodes close enough that no measurement seems to tell neighbours apart."""
    several, listed = len(model.names) > 1, is_discrete(model.prior)
    wanted = _cells(model) if several and not listed else settings.LISTED_NODES
    for level in range(1, 12):
        full = model.ensemble(level)
        kept = np.flatnonzero(full.importance * len(full.weights) > settings.FAINT_NODE)
        kept = kept[np.argsort(full.points[kept, 0])]
        points, weights = full.points[kept], full.weights[kept] / full.weights[kept].sum()
        if several:
            break
        states = full.states[kept]
        assert isinstance(states, GaussianStates)
        strides = _strides(states)
        bulk = np.abs(np.cumsum(weights)[:-1] - 0.5) < 0.4999
        wanted = int(
            np.clip(
                3 * strides[bulk].sum() / settings.STRIDE,
                settings.FEWEST_NODES,
                settings.MOST_NODES,
            )
        )
        if (
            listed
            or len(kept) > settings.MOST_NODES / 1.6
            or weights[1:] @ (strides > settings.STRIDE) < 2e-3
        ):
            break
    if len(weights) > 1.5 * wanted:
        points, weights = thinned(points, weights, wanted, snap=listed)
    return model.ensemble_at(points, weights)


def _cells(model: Model) -> int:
    """How many nodes several parameters need, from the length of the path along each."""
    count, uniforms = 0.7, special.ndtr(np.linspace(-2.5, 2.5, 17))
    for column, marginal in enumerate(model.marginals):
        states = model.states(model.along(column, np.sort(marginal.from_uniform(uniforms))))
        assert isinstance(states, GaussianStates)
        count *= max(4, _strides(states).sum() / settings.STRIDE)
    return int(np.clip(count, 2 * settings.FEWEST_NODES, settings.MOST_NODES / 3))


def _strides(states: GaussianStates) -> Array:
    """The Fisher distance between each state's Wigner function and the next."""
    middle = (states.cov[1:] + states.cov[:-1]) / 2
    middle = middle + 1e-14 * middle * np.eye(middle.shape[1])
    shifts = np.diff(states.means, axis=0)[..., None]
    squares = (shifts * np.linalg.solve(middle, shifts)).sum(axis=(1, 2))
    if states.cov.strides[0]:
        changes = np.linalg.solve(middle, np.diff(states.cov, axis=0))
        squares += (changes * transposed(changes)).sum(axis=(1, 2)) / 2
    return np.asarray(np.sqrt(np.abs(squares)))
