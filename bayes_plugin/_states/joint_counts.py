"""Joint photon statistics of several Gaussian modes, from their generating function."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._arrays import Array, blocks
from .gaussian import GaussianStates

_CURE = "Count fewer modes, or pool counts with max_photons."


class Stencil(NamedTuple):
    """For one mode, outcome probabilities are matrix @ G(points), with G(z) = <z^n>."""

    points: Array
    matrix: Array

    def only(self, outcome: int) -> "Stencil":
        used = self.matrix[outcome] != 0
        return Stencil(self.points[used], self.matrix[[outcome]][:, used])

    def halved(self) -> "Stencil":
        """G(conj z) = conj G(z), so one mode needs only the upper half plane."""
        upper, real = self.points.imag > 1e-12, np.abs(self.points.imag) <= 1e-12
        kept = upper | real
        return Stencil(self.points[kept], (self.matrix * (1 + upper))[:, kept])


def stencil(top: int, bound: float, dark_counts: float, accuracy: float) -> Stencil:
    """Cauchy's formula for P(0), ..., P(top) and P(more), where counts stay below `bound`.

    Counts beyond the number of points fold back. If there may be any, a smaller circle damps them.
    """
    _limits.require(top, 1000, "resolved photons in each of several correlated modes", _CURE)
    if top == 0:
        points, matrix = np.zeros(1, complex), np.ones((1, 1), complex)
    else:
        enough = (top + 1) * (4 if accuracy < 1e-8 else 1)
        count = int(np.clip(np.ceil(bound), top + 1, enough))
        damping = accuracy if accuracy < 1e-8 else accuracy**0.75
        radius = 1.0 if count >= bound else damping ** (1 / count)
        points = radius * np.exp(2j * np.pi * np.arange(count) / count)
        matrix = points ** -np.arange(top + 1.0)[:, None] / count
    matrix = matrix * np.exp(dark_counts * (points - 1))
    pooled = np.append(-matrix.sum(axis=0), 1)
    return Stencil(np.append(points, 1), np.vstack([np.pad(matrix, ((0, 0), (0, 1))), pooled]))


def joint_count_table(states: GaussianStates, stencils: Sequence[Stencil]) -> Array:
    """Probabilities (n, outcomes), with the last mode's outcome changing fastest."""
    stencils = [stencils[0].halved(), *stencils[1:]]
    size = math.prod(len(s.points) for s in stencils)
    _limits.require(size, _limits.OUTCOME_CELLS, "points for joint counts", _CURE)
    tables = []
    for rows in blocks(len(states), 32 * size):
        table = _generating_function(states[rows], [s.points for s in stencils])
        for mode in stencils:
            table = np.tensordot(table, mode.matrix, axes=(1, 1))
        tables.append(table.real.reshape(len(table), -1))
    return np.concatenate(tables).clip(min=0)


def _generating_function(states: GaussianStates, points: Sequence[Array]) -> Array:
    """G on the product grid, integrating out one mode at a time."""
    order = np.arange(2 * states.modes).reshape(2, -1).T.ravel()
    # Matrix indices come first, so that every entry is one contiguous array over the grid.
    mean = states.means[:, order].T
    excess = (states.cov[:, order[:, None], order] - np.eye(len(order))).transpose(1, 2, 0)
    exponent, root = np.zeros(len(states)), np.ones(len(states))
    for z in points:
        s = (1 - z) / 2
        mean, excess = mean[..., None], excess[..., None]
        (x, p), (a, b), d = mean[:2], excess[0, :2], excess[1, 1]
        determinant = 1 + s * (a + d + s * (a * d - b * b))
        # Without this turn the determinant's phase can pass pi, and the root's sign would jump.
        turn = np.exp(1j * np.angle(s))
        root = root[..., None] * turn * np.sqrt(determinant / turn**2)
        gain = s / determinant
        quadratic = x * x + p * p + s * (d * x * x - 2 * b * x * p + a * p * p)
        exponent = exponent[..., None] - gain * quadratic / 2
        if len(mean) > 2:
            with_x, with_p = excess[2:, 0], excess[2:, 1]
            pull_x = gain * (with_x * (1 + s * d) - with_p * s * b)
            pull_p = gain * (with_p * (1 + s * a) - with_x * s * b)
            mean = mean[2:] - pull_x * x - pull_p * p
            excess = excess[2:, 2:] - pull_x[:, None] * with_x - pull_p[:, None] * with_p
    return np.asarray(np.exp(exponent) / root)
