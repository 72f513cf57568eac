"""The first two derivatives of a family of states along a line.

The states are fitted by a polynomial through Chebyshev points. Its last coefficients show whether
the step was short enough. So the result does not depend on the parameter's units.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import EPSILON, TINY, Array
from .._errors import BayesError, ConvergenceError
from .._states.checks import TIGHTEN
from .._states.stack import States

_DEGREE = 10
_DISTANCE = 0.2  # the step, in standard deviations of one shot
# The step is short enough if the last coefficients are this share of the entries' change.
_SMOOTH = 1e-10
_ROUGH = 1e-4  # if they stay above this share, the family has no derivative
# Enough to handle a square root whose branch point is 1e-13 of a step away.
_SHRINKINGS, _SHRINKING = 22, 4.0
_FIRST_STEP, _LONGEST_STEP = 1e-100, 1e100
_SIDES = ((-1.0, 1.0), (0.0, 1.0), (-1.0, 0.0))  # one-sided at the edge of the family's range
_OUTSIDE = (BayesError, ValueError, ArithmeticError)

Along: TypeAlias = Callable[[Array], States]  # the states at some distances along a line


class Differences(NamedTuple):
    """`weights` has rows for the value and two derivatives, in units of `step`."""

    states: States
    weights: Array
    step: float
    roughness: float


def natural_step(along: Along, size: float) -> float:
    """A signed step over which the states change noticeably. `size` is the size of theta."""
    step, reached = max(1e-13 * size, _FIRST_STEP), None
    while abs(step) < _LONGEST_STEP:
        sides = {sign * abs(step): _distance(along, sign * abs(step)) for sign in (1, -1)}
        known = {side: distance for side, distance in sides.items() if distance is not None}
        if not known:
            if reached is None or abs(step) < 3 * abs(reached):
                break
            step = math.sqrt(abs(step)) * math.sqrt(abs(reached))
            continue
        reached, distance = max(known.items(), key=lambda item: item[1])
        if distance > _DISTANCE / 3:
            return reached * min(1, _DISTANCE / distance)
        # The distance may grow as the square of the step, so scale the step by its square root.
        step = abs(step) * min(math.sqrt(_DISTANCE / max(distance, EPSILON)), 1e7)
    if reached is None:
        along(np.array([0, step]))  # raises the family's own error
    return reached or step


def _distance(along: Along, step: float) -> float | None:
    try:
        with np.errstate(all="ignore"):
            return float(along(np.array([0, step])).strides()[0])
    except _OUTSIDE:
        return None


def differences_at(along: Along, step: float) -> Differences:
    best: Differences | None = None
    for attempt in range(_SHRINKINGS):
        length = abs(step) / _SHRINKING**attempt
        for side in _SIDES:
            offsets, weights, last = _rule(side)
            try:
                with np.errstate(all="ignore"):
                    states = along(length * offsets)
            except _OUTSIDE:
                continue
            entries = states.entries()
            change = np.ptp(entries, axis=0).max()
            tail = np.abs(last @ entries).max() - 8 * EPSILON * np.abs(entries).max()
            is_lost = change < EPSILON / _ROUGH * np.abs(entries).max() and attempt > 0
            found = Differences(states, weights, length, max(tail, 0) / (change + TINY))
            if not is_lost and (best is None or found.roughness < best.roughness):
                best = found
            if best and (best.roughness < _SMOOTH or is_lost):
                return _checked(best)
        # A step that is shorter still would only amplify a numerical solver's noise.
        if best and best.roughness < _ROUGH and length < best.step / _SHRINKING:
            break
    return _checked(best)


def _checked(best: Differences | None) -> Differences:
    if best is None or best.roughness > _ROUGH:
        raise ConvergenceError(
            "The family has no derivative here, so its Fisher information is infinite or "
            f"undefined. Move away from the edge of its range. {TIGHTEN}"
        )
    return best


@cache
def _rule(side: tuple[float, float]) -> tuple[Array, Array, Array]:
    """Offsets; weights for the value and derivatives at zero; weights for the last coefficients."""
    low, high = side
    x = np.sin(np.pi * np.arange(-_DEGREE // 2, _DEGREE // 2 + 1) / _DEGREE)
    to_series = np.linalg.inv(chebyshev.chebvander(x, _DEGREE))
    half, origin = (high - low) / 2, -(high + low) / (high - low)
    rows = [chebyshev.chebval(origin, chebyshev.chebder(to_series, k)) / half**k for k in (1, 2)]
    return (x - origin) * half, np.array([x == origin, *rows]), to_series[-2:]
