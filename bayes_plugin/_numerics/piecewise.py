"""Functions kept as their values at Gauss-Legendre points of panels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from .. import _limits
from .._arrays import Array, blocks
from .rules import gauss_legendre, panel_rule

ORDER = 16
_MOST_PANELS = 8192


@cache
def to_legendre(order: int) -> Array:
    """The matrix from a panel's values to its Legendre coefficients."""
    points, _ = gauss_legendre(order)
    return np.linalg.inv(legendre.legvander(2 * points - 1, order - 1))


def roughness(values: Array) -> Array:
    """How far the polynomial through values (panels, order, ...) may be from the function."""
    last = np.einsum("ko,po...->pk...", to_legendre(values.shape[1])[-2:], values)
    return np.asarray(np.abs(last).sum(axis=1))


@dataclass(frozen=True)
class Axis:
    edges: Array
    order: int

    @property
    def points(self) -> Array:
        return panel_rule(self.edges[:-1], self.edges[1:], self.order)[0].ravel()

    def stencil(self, x: Array) -> tuple[Array, Array]:
        """For each x, the indices into `points` and the weights that interpolate there."""
        panel = (np.searchsorted(self.edges, x) - 1).clip(0, len(self.edges) - 2)
        low, high = self.edges[panel], self.edges[panel + 1]
        local = np.clip(2 * (x - low) / (high - low) - 1, -1, 1)
        weights = legendre.legvander(local, self.order - 1) @ to_legendre(self.order)
        return panel[:, None] * self.order + np.arange(self.order), weights


@dataclass(frozen=True)
class Listed:
    """An axis with nothing between its points, which ascend."""

    points: Array
    order = 1

    def stencil(self, x: Array) -> tuple[Array, Array]:
        index = np.searchsorted(self.points, x).clip(max=len(self.points) - 1)
        return index[:, None], np.where(self.points[index] == x, 1, np.nan)[:, None]


@dataclass(frozen=True)
class Piecewise:
    """A vector function on a box. `values` has one index for each axis, then the components."""

    axes: tuple[Axis | Listed, ...]
    values: Array

    def __call__(self, points: Array) -> Array:
        components = self.values.shape[-1]
        flat = self.values.reshape(-1, components)
        result = np.empty((len(points), components))
        for rows in blocks(len(points), components * int(np.prod([a.order for a in self.axes]))):
            count = rows.stop - rows.start
            index, weights = np.zeros((count, 1), int), np.ones((count, 1))
            for axis, size, x in zip(self.axes, self.values.shape, points[rows].T, strict=False):
                near, factors = axis.stencil(x)
                index = (index[:, :, None] * size + near[:, None, :]).reshape(count, -1)
                weights = (weights[:, :, None] * factors[:, None, :]).reshape(count, -1)
            result[rows] = np.einsum("ns,nsc->nc", weights, flat[index])
        return result


def fit_axis(function: Callable[[Array], Array], edges: Array, tolerance: float) -> Axis:
    """Halve panels until polynomials follow `function`, then take the lowest order that does."""
    low, high = edges[:-1], edges[1:]
    found, order = [edges], 1
    while len(low):
        count = sum(map(len, found))
        _limits.require(count, _MOST_PANELS, "panels to tabulate", "Truncate the prior's tails.")
        points, _ = panel_rule(low, high, ORDER)
        values = function(points.ravel()).reshape(len(low), ORDER, -1)
        size = np.abs(values).max(axis=1, keepdims=True)
        allowed = tolerance * (size + 1) + 1e-14 * size.max(axis=2, keepdims=True)
        # Rounding the points themselves blurs a steep function.
        blur = 1e-14 * np.maximum(np.abs(low), np.abs(high)) / (high - low)
        allowed += blur[:, None, None] * np.ptp(values, axis=1, keepdims=True)
        needed = (np.abs(to_legendre(ORDER) @ values) > allowed).any(axis=2)
        # A kink or a singular end is never resolved: stop where the panel no longer matters.
        divisible = high - low > np.maximum(1e-14 * np.ptp(edges), 1e-12 * np.abs(low))
        rough = needed[:, -2:].any(axis=1) & divisible
        order = max(order, 2 + int(np.flatnonzero(needed[~rough].any(axis=0)).max(initial=0)))
        middle = (low + high)[rough] / 2
        found.append(middle)
        low, high = np.concatenate([low[rough], middle]), np.concatenate([middle, high[rough]])
    return Axis(np.unique(np.concatenate(found)), min(order, ORDER))


def fit_curve(function: Callable[[Array], Array], edges: Array, tolerance: float) -> Piecewise:
    axis = fit_axis(function, edges, tolerance)
    return Piecewise((axis,), function(axis.points)[:, None])
