"""The Fisher information of states and of measurements, with steps that suit the family."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._arrays import EPSILON, TINY, Array
from .._errors import LimitError
from .._measurement.apparatus import Apparatus
from .._measurement.circuit import Circuit
from .._states.information import EMPTY, derivatives, of_chances
from .._states.stack import States
from .._warnings import warn
from .derivatives import Along, Differences, differences_at, natural_step

_NOTHING = 1e-20  # information over one step that is only rounding error
# Small information over one step; a family that changes steadily has about 0.04.
_FAINT, _WEAK = 1e-5, 4e-3
# How much larger the second derivative's error can be than a fit's last coefficients.
_NOISE_GAIN = 1e4
_SHORTER_STEPS = 6
# For a sum over outcomes: the error to aim for, the error that warns, and the most levels.
_AIM, _QUIET, _LEVELS = 1e-8, 1e-4, 7


def information(
    states_at: Callable[[Array], States],
    point: Array,
    apparatus: Apparatus | None = None,
    steps: Array | None = None,
    *,
    warns: bool = False,
) -> tuple[Array, Array]:
    """The Fisher matrix at a point, and a step for each parameter to reuse at nearby points."""
    unit = np.eye(len(point))

    def along(direction: Array) -> Along:
        return lambda distances: states_at(point + distances[:, None] * direction)

    def over(direction: Array, length: float) -> tuple[float, float, float]:
        """The information over a step of at most this length, the step, and its roughness."""
        found = differences_at(along(direction), length)
        value = (
            _classical(found, apparatus)
            if apparatus
            else found.states.information(found.weights, found.roughness)
        )
        return value * (abs(value) > _NOTHING), found.step, found.roughness

    def towards(direction: Array) -> float:
        value, step, roughness = over(direction, 1.0)
        if value == 0 or value / step**2 > (_FAINT if value > _NOISE_GAIN * roughness else _WEAK):
            return value / step**2
        return _faint(partial(over, direction), step, quietly=not warns)

    if steps is None:
        steps = np.array(
            [natural_step(along(row), abs(x)) for row, x in zip(unit, point, strict=True)]
        )
    return from_directions(towards, steps), steps


def from_directions(towards: Callable[[Array], float], steps: Array) -> Array:
    """The matrix, from the information along each step and along the sum of each pair."""
    unit = np.eye(len(steps))
    matrix = np.diag([towards(row) for row in unit * steps])
    for a, b in itertools.combinations(range(len(steps)), 2):
        both = 4 * towards(steps * (unit[a] + unit[b]) / 2)
        own = float(matrix[a, a]) + float(matrix[b, b])
        matrix[a, b] = matrix[b, a] = (both - own) / 2
    return np.asarray(matrix / steps / steps[:, None])


def _faint(over: Callable[[float], tuple[float, ...]], step: float, *, quietly: bool) -> float:
    """The information of states that barely change, as in a cold thermometer.

    The step is shortened until two results agree.
    """
    raw, steps, _ = np.array([over(step / 4**k) for k in range(_SHORTER_STEPS)]).T
    values = raw / steps**2
    # Two steps that are too short to change anything also agree, so they do not count.
    spreads = np.abs(np.diff(values)) / (np.abs(values[1:]) + TINY) + 2 * (values[1:] <= 0)
    spreads[np.diff(steps) >= 0] = 2
    best = int(spreads.argmin())
    value = float(values[best + 1]) if spreads[best] < 1 else 0.0
    if value and not quietly and (spreads[best] > _QUIET or raw[best + 1] < 10 * EMPTY):
        warn(
            "The states change by little more than rounding here, so this tiny Fisher information "
            "may be right only in its order of magnitude."
        )
    return value


def _classical(found: Differences, apparatus: Apparatus) -> float:
    states, weights = found.states, found.weights
    apparatus = apparatus.placed(states.modes)
    if isinstance(apparatus, Circuit) and (normal := apparatus.detected(states).normal_outcomes()):
        shift = derivatives(weights, normal.means)[1]
        cov, change, _ = derivatives(weights, normal.cov)
        relative = np.linalg.solve(cov, change)
        return float(shift @ np.linalg.solve(cov, shift) + (relative * relative.T).sum() / 2)
    count, values = len(states), [math.nan]
    for level in range(_LEVELS):
        try:
            chances = apparatus.sums(states, np.eye(count), np.full(count, 1 / count), level).sums
        except LimitError:
            if level < 2:
                raise
            break
        values.append(of_chances(chances, weights, found.roughness, 10 * EPSILON))
        if math.isclose(*values[-2:], rel_tol=_AIM, abs_tol=EMPTY):
            break
    if not math.isclose(*values[-2:], rel_tol=_QUIET, abs_tol=EMPTY):
        warn(
            f"This Fisher information is good only to {abs(values[-2] / values[-1] - 1):.1g} of "
            "itself, since its outcomes are sampled. Measure fewer modes or stages for more digits."
        )
    return values[-1]
