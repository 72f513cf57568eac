"""A finite list of outcomes, used in place of all those that a measurement can give."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import TINY, Array
from .._measurement.discrete import Discrete
from .._numerics.thinning import thinned
from .likelihood import Shot

_TYPICAL_POINTS = 128  # the states at this many points set the grid of outcomes
_MOST_STATES = 4000  # the most such states, counting the nodes of the noise
_FEW_OUTCOMES = 64  # up to this many outcomes are all listed, however rare they are
_RARE = 1e-13  # an outcome less likely than this is left out
_FEWEST_READINGS, _READINGS_GROWTH = 24, 1.4  # on an even grid of one analog outcome
_COMPLETE = 1e-4  # how far the chances on that grid may be from adding up to 1
_SAMPLED_LEVEL = -1  # 2,048 outcomes in all, for stages


class Cells(NamedTuple):
    """Outcomes, each with the volume of its cell. If `sampled`, they are independent draws."""

    outcomes: Array
    log_volumes: Array
    sampled: bool = False

    def log_probabilities(self, shot: Shot, points: Array) -> Array:
        """Of shape (points, cells). Each row is made to add up to 1, so it is a distribution."""
        return self.normalised(shot.log_probabilities(points, self.outcomes))

    def normalised(self, logs: Array) -> Array:
        logs = logs + self.log_volumes
        logs -= logs.max(axis=1, keepdims=True)
        np.maximum(logs, -700, out=logs)
        return np.asarray(logs - np.log(np.exp(logs).sum(axis=1, keepdims=True)))

    def half(self) -> "Cells":
        count = len(self.outcomes) // 2
        return Cells(self.outcomes[:count], self.log_volumes[:count], True)


def cells_for(shot: Shot, points: Array, weights: Array, doublings: int = 0) -> Cells:
    """Cells that cover the outcomes at the points. `doublings` enlarges a sample of them."""
    apparatus = shot.apparatus
    if isinstance(apparatus, Discrete) and apparatus.count <= _FEW_OUTCOMES:
        count = apparatus.count + (not apparatus.is_complete(shot.model.dims))
        return Cells(np.arange(float(count))[:, None], np.zeros(count))
    count = max(
        min(_TYPICAL_POINTS, _MOST_STATES // len(shot.noise.weights) // len(shot.settings)), 8
    )
    ends = points[np.append(points.argmin(axis=0), points.argmax(axis=0))]
    points, weights = thinned(points, weights / weights.sum(), count, snap=True)
    points = np.vstack([points, ends])
    weights = np.append(weights, np.full(len(ends), weights.min())) / (
        1 + len(ends) * weights.min()
    )
    states, mixture = shot.mixture(points, weights)
    level = doublings + _SAMPLED_LEVEL * shot.apparatus.never_repeats
    found = shot.apparatus.sums(states, mixture[None], mixture, level)
    assert found.outcomes
    kept = found.sums[0] > _RARE
    outcomes, volumes = found.outcomes()[kept], np.zeros(kept.sum())
    analog = shot.apparatus.analog
    if not (found.sampled or analog.any()):
        return Cells(outcomes, volumes)
    if not found.sampled and len(analog) == 1 and (even := _even_grid(shot, points, outcomes)):
        return even
    weights = np.tile(weights, len(shot.settings))[:, None] / len(shot.settings)
    densities = special.logsumexp(shot.log_probabilities(points, outcomes), axis=0, b=weights)
    return Cells(outcomes, np.log(found.sums[0, kept] + TINY) - densities, found.sampled)


def _even_grid(shot: Shot, points: Array, outcomes: Array) -> Cells | None:
    """The trapezoid rule needs far fewer points, unless the states' widths differ greatly."""
    count = _FEWEST_READINGS
    while count < len(outcomes):
        grid, step = np.linspace(outcomes.min(), outcomes.max(), count, retstep=True)
        totals = step * np.exp(shot.log_probabilities(points, grid[:, None])).sum(axis=1)
        if np.abs(totals - 1).max() < _COMPLETE:
            return Cells(grid[:, None], np.full(count, np.log(step)))
        count = int(count * _READINGS_GROWTH)
    return None
