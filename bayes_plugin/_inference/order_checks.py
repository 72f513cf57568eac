"""Test whether the order of a record shows drift, or correlation between neighbouring shots.

The tests take one number for each shot, whose mean is zero if the model is right. They use
Bernstein's inequality, which holds for any distribution, even that of rare clicks.
"""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array

FEWEST_SHOTS = 32
_SHORTEST_WINDOW = 8
_LAGS = (1, 2, 3)
_FAR_LAG = 200  # a correlation between shots this far apart counts as drift
_LONGEST_MEMORY = 50  # lags that count towards the correlation time


class Change(NamedTuple):
    """The stretch of the record that differs most from the rest, and by how much on average."""

    p_value: float
    start: int
    stop: int
    difference: float


class Correlation(NamedTuple):
    """`inflation` is the true variance of a long sum, over that for independent shots."""

    p_value: float
    neighbours: float
    inflation: float


def largest_change(values: Array, inflation: float) -> Change:
    """Compare windows with the rest: first half of the record, then a quarter, and so on.

    Neighbouring windows of one length overlap by half.
    """
    count = len(values)
    sums, squares = (np.append(0, np.cumsum(x)) for x in (values, values**2))
    lengths = [count >> k for k in range(1, count.bit_length()) if count >> k >= _SHORTEST_WINDOW]
    found, largest = [], np.abs(values).max() * inflation
    for length in lengths:
        starts = np.append(np.arange(0, count - length, length // 2), count - length)
        totals, rest = sums[starts + length] - sums[starts], 1 - length / count
        # The shots inside the window, and those outside it, may be the more informative ones.
        inside = np.maximum(
            squares[starts + length] - squares[starts], squares[-1] * length / count
        )
        variances = inflation * (inside * rest**2 + (squares[-1] - inside) * (1 - rest) ** 2)
        exponents = _exponent(totals, variances, largest * rest)
        best = int(exponents.argmax())
        log_p = math.log(2 * len(starts) * len(lengths)) - exponents[best]
        found.append((log_p, int(starts[best]), length, totals[best] / (length * rest)))
    log_p, start, length, difference = min(found)
    return Change(math.exp(min(log_p, 0)), start, start + length, difference)


def correlation(values: Array) -> Correlation:
    far, variance = min(_FAR_LAG, len(values) // 4), values @ values / len(values) + TINY
    near = values[: len(values) - far]
    # Two far lags, so that outcomes which alternate are not taken for drift.
    drifting, exponents = near * (values[far:] + values[far - 1 : -1]) / 2, []
    for lag in _LAGS:
        terms = near * values[lag : lag + len(near)] - drifting
        spread = max(terms @ terms, 2 * len(terms) * variance**2)
        exponents.append(_exponent(terms.sum(), spread, np.abs(terms).max()))
    lags = range(1, min(_LONGEST_MEMORY, far // 2) + 1)
    shares = np.array([near @ values[k : k + len(near)] - drifting.sum() for k in lags])
    shares /= len(near) * variance
    last = np.flatnonzero(np.abs(shares) > 5 / len(near) ** 0.5).max(initial=0)
    inflation = max(1 + 2 * shares[: last + 1].sum(), 1 / len(values))
    return Correlation(2 * len(_LAGS) * math.exp(-max(exponents)), shares[0], inflation)


def zero_mean_p_value(values: Array) -> float:
    return 2 * math.exp(-_exponent(values.sum(), values @ values, np.abs(values).max()))


def _exponent(total: Array, variance: Array | float, largest: float) -> Array:
    """Bernstein's exponent: a sum of independent terms reaches `total` with chance exp(-result).

    No term may be larger than `largest`.
    """
    return np.asarray(total**2 / (2 * (variance + largest * np.abs(total) / 3) + TINY))
