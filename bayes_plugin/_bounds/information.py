"""The Fisher information of states and of measurements.

Where a level empties, the usual formula jumps. These are the continuous values, which the Bures
distance gives: a level p = a theta^2 adds 4a, or twice its second derivative, even at zero.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._arrays import EPSILON, TINY, Array
from .._errors import LimitError
from .._measurement.apparatus import Apparatus
from .._measurement.circuit import Circuit
from .._measurement.outcomes.gaussian_likelihood import split
from .._optics.symplectic import thermal_frame
from .._states.diagonal import DiagonalStates
from .._states.finite import FiniteStates
from .._states.gaussian import GaussianStates
from .._states.stack import States
from .._warnings import warn
from .derivatives import Along, Differences, differences_at, natural_step

_EMPTY = 1e-12  # a level below this is not known well enough to divide by
_NOTHING = 1e-20  # over one step: rounding gives this much
_FAINT, _WEAK = 1e-5, 4e-3  # over one step, where a family that changes steadily has about 0.04
_NOISE_GAIN = 1e4  # from a polynomial's last coefficients to its second derivative at an end
_SHORTER_STEPS = 6
_STEEP = 1e3  # times the most that a level which only touches zero could have as its squared slope
_AIM, _QUIET, _LEVELS = 1e-8, 1e-4, 7  # of a sum over outcomes


def information(
    states_at: Callable[[Array], States],
    point: Array,
    apparatus: Apparatus | None = None,
    steps: Array | None = None,
    *,
    warns: bool = False,
) -> tuple[Array, Array]:
    """The matrix at a point, and a step for each parameter, which a nearby point can start from."""
    unit = np.eye(len(point))

    def along(direction: Array) -> Along:
        return lambda distances: states_at(point + distances[:, None] * direction)

    def over(direction: Array, length: float) -> tuple[float, float, float]:
        """The information over a step of at most this length, the step, and its roughness."""
        found = differences_at(along(direction), length)
        value = _quantum(found) if apparatus is None else _classical(found, apparatus)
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
    """The states barely change, as in a cold thermometer. Shorten the step until two agree."""
    raw, steps, _ = np.array([over(step / 4**k) for k in range(_SHORTER_STEPS)]).T
    values = raw / steps**2
    # A step so short that nothing changes agrees with the next one, but is no evidence.
    spreads = np.abs(np.diff(values)) / (np.abs(values[1:]) + TINY) + 2 * (values[1:] <= 0)
    spreads[np.diff(steps) >= 0] = 2
    best = int(spreads.argmin())
    value = float(values[best + 1]) if spreads[best] < 1 else 0.0
    if value and not quietly and (spreads[best] > _QUIET or raw[best + 1] < 10 * _EMPTY):
        warn(
            "The states change by little more than rounding here, so this tiny Fisher information "
            "may be right only in its order of magnitude."
        )
    return value


def _quantum(found: Differences) -> float:
    """The one place where the information asks which kind of state it has."""
    states, weights = found.states, found.weights
    if isinstance(states, GaussianStates):
        return _gaussian(*_derived(weights, states.means), *_derived(weights, states.cov))
    if isinstance(states, DiagonalStates):
        return _of_chances(states.chances, found, 0.0)
    assert isinstance(states, FiniteStates)
    rho, first, second = states.spanned(weights).matrices
    levels, vectors = np.linalg.eigh(rho)
    first, second = (vectors.conj().T @ x @ vectors for x in (first, second))
    squares, floor = np.abs(first) ** 2, _EMPTY + 10 * found.roughness
    full = levels > floor
    regular = 2 * (squares[np.ix_(full, full)] / np.add.outer(levels[full], levels[full])).sum()
    total = float(regular + 2 * second.diagonal().real[~full].sum())
    return _unless_steep(total, squares[np.ix_(~full, ~full)].sum(), floor)


def _derived(weights: Array, values: Array) -> tuple[Array, Array, Array]:
    middle = np.tensordot(weights[0], values, 1)
    first, second = np.tensordot(weights[1:], values - middle, 1)
    return middle, first, second


def _unless_steep(total: float, squared_slopes: float, floor: float) -> float:
    """A level that leaves zero at a slope carries infinite information."""
    return math.inf if squared_slopes > _STEEP * floor * max(abs(total), 1e-3) else total


def _of_chances(table: Array, found: Differences, rounding: float) -> float:
    chances, first, second = _derived(found.weights, table)
    floors = _EMPTY * table.max(axis=0) + (10 * found.roughness + rounding) * table.max() + TINY
    full = chances > floors
    total = float((first[full] ** 2 / chances[full]).sum() + 2 * second[~full].sum())
    return _unless_steep(total, (first[~full] ** 2).sum(), floors.max())


def _gaussian(
    mean: Array, shift: Array, _: Array, cov: Array, first: Array, second: Array
) -> float:
    """In Williamson's frame, a change of the covariance either moves photons or makes pairs."""
    frame, modes = thermal_frame(cov), len(cov) // 2
    widths = np.diagonal(frame @ cov @ frame.T).reshape(2, -1).mean(axis=0)
    (qq, qp), (pq, pp) = (frame @ first @ frame.T).reshape(2, modes, 2, modes).swapaxes(1, 2)
    moving, pairing = ((qq + pp) ** 2 + (qp - pq) ** 2) / 4, ((qq - pp) ** 2 + (qp + pq) ** 2) / 4
    floor = _EMPTY + 1e-14 * np.abs(cov).max() ** 2
    pure = widths < 1 + floor
    widths[pure] = 1
    products, both = np.outer(widths, widths), np.outer(pure, pure)
    total = ((frame @ shift) ** 2 / np.tile(widths, 2)).sum() + (pairing / (products + 1)).sum()
    total += (moving[~both] / (products[~both] - 1)).sum()
    # The second derivative of the pure modes' widths, by perturbation theory.
    total += np.diagonal(frame @ second @ frame.T).reshape(2, -1).mean(axis=0)[pure].sum()
    total -= 2 * (pairing[pure] / (1 + widths)).sum()
    total -= 2 * (moving[np.ix_(pure, ~pure)] / (widths[~pure] - 1)).sum()
    return _unless_steep(float(total), moving[both].sum(), floor)


def _classical(found: Differences, apparatus: Apparatus) -> float:
    states, weights = found.states, found.weights
    apparatus = apparatus.placed(states.modes)
    if isinstance(apparatus, Circuit) and isinstance(states, GaussianStates):
        parts = split(apparatus.gaussian_arriving(states), apparatus.detectors)
        if not parts.counters:
            shift = _derived(weights, parts.means)[1]
            (cov, change, _) = _derived(weights, parts.cov)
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
        values.append(_of_chances(chances, found, 10 * EPSILON))
        if math.isclose(*values[-2:], rel_tol=_AIM, abs_tol=_EMPTY):
            break
    if not math.isclose(*values[-2:], rel_tol=_QUIET, abs_tol=_EMPTY):
        warn(
            f"This Fisher information is good only to {abs(values[-2] / values[-1] - 1):.1g} of "
            "itself, since its outcomes are sampled. Measure fewer modes or stages for more digits."
        )
    return values[-1]
