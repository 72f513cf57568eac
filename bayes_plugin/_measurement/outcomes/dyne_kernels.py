"""The innermost loops of homodyne and heterodyne detection on Gaussian states, compiled."""

import math

from ..._arrays import EPSILON, Array
from ..._numerics.compiled import compiled


@compiled
def add_normal_densities(
    means: Array, roots: Array, reaches: Array, weights: Array, x: Array, y: Array, sums: Array
) -> None:
    """Add each node's density on the grid x by y, times its row of `weights`, to sums (x, y, row).

    `roots` are Cholesky factors. A density counts as zero beyond `reaches` standard deviations.
    """
    for i in range(len(means)):
        a, b, c, reach = roots[i, 0, 0], roots[i, 1, 0], roots[i, 1, 1], reaches[i]
        norm, inverse = 1 / (2 * math.pi * a * c), 1 / c
        for j in range(_place(x, means[i, 0] - reach * a), _place(x, means[i, 0] + reach * a)):
            u = (x[j] - means[i, 0]) / a
            centre, half = means[i, 1] + b * u, c * math.sqrt(max(reach * reach - u * u, 0.0))
            for k in range(_place(y, centre - half), _place(y, centre + half)):
                v = (y[k] - centre) * inverse
                density = norm * math.exp(-(u * u + v * v) / 2)
                for row in range(weights.shape[1]):
                    sums[j, k, row] += weights[i, row] * density


@compiled
def _place(ascending: Array, value: float) -> int:
    """np.searchsorted, which is slow to compile."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def one_mode_readings(nodes: Array, readings: Array, exponents: Array, determinants: Array) -> None:
    """The normal density of two readings x = h.R + noise, for each shot and each packed state.

    `nodes` has a column for each state, and `readings` the two rows (h, x) of each shot. The
    density is exp(-exponent / 2) / sqrt(determinant), up to a constant.
    """
    for shot in range(len(readings)):
        a, b, x = readings[shot, 0, 0], readings[shot, 0, 1], readings[shot, 0, 2]
        c, d, y = readings[shot, 1, 0], readings[shot, 1, 1], readings[shot, 1, 2]
        for i in range(nodes.shape[1]):
            q, p, qq, qp, pp = nodes[0, i], nodes[1, i], nodes[2, i], nodes[3, i], nodes[5, i]
            first = max(1 + a * a * qq + 2 * a * b * qp + b * b * pp, EPSILON)
            gain = (a * c * qq + (a * d + b * c) * qp + b * d * pp) / first
            second = max(
                1 + c * c * qq + 2 * c * d * qp + d * d * pp - gain * gain * first, EPSILON
            )
            u = x - a * q - b * p
            v = y - c * q - d * p - u * gain
            determinants[shot, i] = first * second
            exponents[shot, i] = (u * u * second + v * v * first) / determinants[shot, i]
