"""The power series of one mode's generating function <z^n>, with its derivatives.

With s = (1 - z) / 2, the mean x and the covariance's excess A over the vacuum's,
G = d^(-1/2) exp(-(s q1 + s^2 q2) / 2d), where d = det(1 + sA), q1 = x.x and q2 = x.adj(A).x.
The moments may be complex, as they are once another mode's z has been integrated out.
"""

import math

import numpy as np

from .._arrays import Array
from .._numerics.compiled import compiled

_HEADROOM = 600.0  # the series is scaled by exp of this, so that 1,300 photons do not underflow


@compiled
def _series(terms: Array, dark: float, table: Array, dots: Array) -> None:
    """Fill `table` with G's series. If `dots` is not empty, fill that for the derivatives instead.

    `dots` then gets the dot products of `table` with the series of G and of some s^k G / d^j.
    """
    unit, weighing = math.exp(-_HEADROOM), len(dots) > 0
    for i in range(len(table)):
        p, t0, t1 = terms[0, i], terms[1, i], terms[2, i]
        a, b, c, d, e = terms[3, i], terms[4, i], terms[5, i], terms[6, i], terms[7, i]
        # u and v are G / d and G / d^2. A digit after them is a power of 2s.
        inner = u = outer = v = u1 = v1 = v2 = v3 = g0 = g1 = g2 = g3 = g4 = g5 = 0 * p
        for n in range(table.shape[1]):
            inner = p + t0 * inner
            new_u = inner + t1 * u
            outer = new_u + t0 * outer
            new_v = outer + t1 * v
            new_u1, new_v1 = new_u - u, new_v - v
            new_v2 = new_v1 - v1
            if weighing:
                weight, new_v3 = table[i, n], new_v2 - v2
                g0, g1, g2 = g0 + weight * p, g1 + weight * new_u1, g2 + weight * (new_u1 - u1)
                g3, g4, g5 = g3 + weight * new_v2, g4 + weight * new_v3, g5 + weight * (new_v3 - v3)
                v3 = new_v3
            else:
                table[i, n] = p * unit
            u, v, u1, v1, v2 = new_u, new_v, new_u1, new_v1, new_v2
            p = (dark * p + a * u + b * u1 + (c * v + d * v1 + e * v2)) * (1 / (n + 1))
        if weighing:
            dots[0, i], dots[1, i], dots[2, i] = g0, g1, g2
            dots[3, i], dots[4, i], dots[5, i] = g3, g4, g5


class CountSeries:
    """`table` is exp(log) times P(0), ..., P(top) and P(more), along a new last axis.

    Matrix indices come first in `mean` and `excess`, and their other axes broadcast.
    """

    def __init__(self, mean: Array, excess: Array, log: Array, top: int, dark: float) -> None:
        (x, p), (a, b), d = mean, excess[0], excess[1, 1]
        trace, determinant, gap = a + d, a * d - b * b, np.sqrt((a - d) ** 2 + 4 * b * b)
        q1, q2 = x * x + p * p, d * x * x - 2 * b * x * p + a * p * p
        wide, narrow = 4 + trace + gap, 4 + trace - gap
        gain = 16 / (wide * narrow)  # 1 / d at z = 0
        log_first = log + (_HEADROOM - dark) - gain * (q1 / 4 + q2 / 8)
        square = gain * gain / 4
        self._terms = np.empty((8, *log_first.shape), log_first.dtype)
        self._terms[0] = np.exp(log_first) * (4 / (np.sqrt(wide) * np.sqrt(narrow)))
        self._terms[1], self._terms[2] = 1 - 4 / wide, 1 - 4 / narrow
        self._terms[3], self._terms[4] = trace * gain / 4, determinant * gain / 4
        self._terms[5], self._terms[6] = q1 * square, q2 * square
        self._terms[7] = (trace * q2 - determinant * q1) * (square / 4)
        self._mean, self._excess, self._q, self._gain = mean, excess, (q1, q2), gain
        self._dark, self._total = float(dark), np.exp(log)
        self.table = np.empty((*log_first.shape, top + 2), log_first.dtype)
        self._run(self.table, np.empty((0, 0), log_first.dtype))
        self.table[..., -1] = self._total - self.table[..., :-1] @ np.ones(top + 1)

    def backward(self, slopes: Array) -> tuple[Array, Array, Array]:
        """The chain rule.

        From derivatives by `table` to those by the mean, the excess and `log`.
        """
        dots = np.empty_like(self._terms[:6])
        self._run(slopes - slopes[..., -1:], dots.reshape(6, -1))
        plain, u1, u2, v2, v3, v4 = dots * math.exp(-_HEADROOM)
        (x, p), (a, b), d = self._mean, self._excess[0], self._excess[1, 1]
        (q1, q2), gain = self._q, self._gain
        by_q1, by_q2 = u1 * (-gain / 4), u2 * (-gain / 8)
        by_trace = by_q1 + (q1 * v2 + q2 * v3 / 2) * (gain * gain / 8)
        by_determinant = by_q2 + (q1 * v3 + q2 * v4 / 2) * (gain * gain / 16)
        across = -by_determinant * b - by_q2 * x * p
        by_mean = [by_q1 * x + by_q2 * (d * x - b * p), by_q1 * p + by_q2 * (a * p - b * x)]
        by_excess = [
            [by_trace + by_determinant * d + by_q2 * p * p, across],
            [across, by_trace + by_determinant * a + by_q2 * x * x],
        ]
        return 2 * np.array(by_mean), np.array(by_excess), plain + slopes[..., -1] * self._total

    def _run(self, table: Array, dots: Array) -> None:
        rows = np.ascontiguousarray(table, self._terms.dtype).reshape(-1, table.shape[-1])
        _series(self._terms.reshape(8, -1), self._dark, rows, dots)
