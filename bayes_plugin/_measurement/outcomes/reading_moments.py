"""The mean and covariance of detectors' readings on Gaussian states, for many rows at once."""

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import EPSILON, Array
from ..._states.gaussian import GaussianStates
from ..detectors.counter import Counter
from ..detectors.detector import Detector, Dyne

FEW_READINGS = 6  # with more, matrix routines are faster than the loops over readings here


def reading_moments(
    states: GaussianStates,
    detectors: Sequence[Detector],
    count: int,
    blocks: Array,
    turns: Array | None,
) -> tuple[Array, Array]:
    """Means (readings, rows, count) and covariances (readings, readings, rows, count).

    The states come in blocks of `count`, and each row reads one of the `blocks`. `turns` (rows,
    detectors) adds to the homodyne angles. A counter is taken to resolve every count.
    """
    modes = states.modes

    def taken(values: Array) -> Array:
        return values[:1] if values.strides[0] == 0 else values.reshape(-1, count)[blocks]

    def entries(i: int, j: int) -> list[list[Array]]:
        return [[taken(states.cov[:, a, b]) for b in (j, j + modes)] for a in (i, i + modes)]

    # Each reading has its detector, and its slope against the two quadratures.
    readings: list[tuple[int, Array, Array]] = []
    means = np.empty((sum(d.width for d in detectors), len(blocks), count))
    for k, detector in enumerate(detectors):
        q, p = taken(states.means[:, k]), taken(states.means[:, k + modes])
        if isinstance(detector, Counter):
            (qq, _), (_, pp) = entries(k, k)
            means[len(readings)] = (qq + pp + q * q + p * p - 2) / 4 + detector.dark_counts
            readings.append((k, q / 2, p / 2))
            continue
        assert isinstance(detector, Dyne)
        for x, y in detector.rows:
            angle = math.atan2(y, x) + (0 if turns is None else turns[:, k, None])
            readings.append((k, np.cos(angle), np.sin(angle)))
            means[len(readings) - 1] = q * readings[-1][1] + p * readings[-1][2]
    cov = np.empty((len(means), *means.shape))
    for a, b in zip(*np.triu_indices(len(means)), strict=True):
        (i, c, s), (j, u, v) = readings[a], readings[b]
        (qq, qp), (pq, pp) = entries(i, j)
        cov[a, b] = c * u * qq + c * v * qp + s * u * pq + s * v * pp
        if isinstance(detectors[i], Counter) and isinstance(detectors[j], Counter):
            cov[a, b] += (qq**2 + qp**2 + pq**2 + pp**2 - 2 * (i == j)) / 8
        if a == b:
            cov[a, a] += getattr(detectors[i], "noise", 0) + getattr(detectors[i], "dark_counts", 0)
            np.maximum(cov[a, a], 4 * EPSILON * (qq + pp), out=cov[a, a])
        cov[b, a] = cov[a, b]
    return means, cov


def normal_log_density(offsets: Array, cov: Array) -> Array:
    """For the shapes that `reading_moments` gives. Each reading is conditioned on those before."""
    logs = -(offsets[0] ** 2 / cov[0, 0] + np.log(2 * math.pi * cov[0, 0])) / 2
    if len(offsets) == 1:
        return np.asarray(logs)
    gain = cov[1:, 0] / cov[0, 0]
    rest = cov[1:, 1:] - gain[:, None] * cov[0, 1:]
    rest[0, 0] = np.maximum(rest[0, 0], EPSILON * cov[1, 1])
    return np.asarray(logs + normal_log_density(offsets[1:] - gain * offsets[0], rest))
