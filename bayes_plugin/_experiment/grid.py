"""An even grid of parameter values, which can be refined and pruned to follow a posterior."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import special

from .._arrays import Array
from .._numerics.rules import all_combinations
from .._problem.losses.circular import TURN
from .._problem.marginals import Density, Points
from .._problem.model import Model
from .._problem.space import Space

RESOLVED = 0.83  # the overlap of neighbouring nodes' weights when they are 1.2 sds apart
_TAIL_REACH = 2.0  # the grid covers a prior with tails as if the prior were this many times wider
_BULK = 6.0  # in standard deviations of a normal prior with the same quantiles


@dataclass(frozen=True, eq=False)
class GridAxis:
    """One axis, cut into `count` cells of similar prior weight. Only `indices` are in use."""

    space: Space  # of this parameter alone
    count: int
    indices: Array

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        even = special.ndtri((self.indices + 0.5) / self.count)
        ends = self.space.at_scores(np.array([[-_BULK], [-3], [-1], [1], [3], [_BULK]]))[:, 0]
        has_tails = max(ends[1] - ends[0], ends[5] - ends[4]) > 0.05 * abs(ends[3] - ends[2])
        return even, even * (_TAIL_REACH if has_tails else 1)

    @cached_property
    def values(self) -> Array:
        """Of shape (nodes, parameters)."""
        return self.space.at_scores(self._scores[1][:, None])

    @property
    def log_weights(self) -> Array:
        even, scores = self._scores
        return np.asarray((even**2 - scores**2) / 2)

    @property
    def is_listed(self) -> bool:
        return False

    def refined(self, factor: int) -> "GridAxis":
        indices = (factor * self.indices[:, None] + np.arange(factor)).ravel()
        return replace(self, count=factor * self.count, indices=indices)

    def only(self, kept: Array) -> "GridAxis":
        return replace(self, indices=self.indices[kept])


class ListedAxis(GridAxis):
    """The points of a discrete prior, which may have several parameters."""

    @cached_property
    def values(self) -> Array:
        assert self.space.listed
        return self.space.listed[0][self.indices]

    @property
    def log_weights(self) -> Array:
        assert self.space.listed
        return np.asarray(np.log(self.space.listed[1][self.indices]))

    @property
    def is_listed(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class DriftAxis(GridAxis):
    """One axis of equal cells. `count` of them span `start` to `end`, and more may lie outside.

    Between shots the parameter takes a normal step with sd `step`. It is reflected at the ends of a
    bounded prior, or goes round if it `is_circular`.
    """

    start: float
    end: float
    step: float
    is_circular: bool

    @property
    def width(self) -> float:
        return (self.end - self.start) / self.count

    @cached_property
    def values(self) -> Array:
        return np.asarray(self.start + (self.indices[:, None] + 0.5) * self.width)

    @property
    def log_weights(self) -> Array:
        (marginal,), values = self.space.marginals, self.values[:, 0]
        assert isinstance(marginal, Density)
        low, high = self.space.span[0]
        turns = (
            np.arange(
                math.floor((low - values.max()) / TURN), math.ceil((high - values.min()) / TURN) + 1
            )
            if self.is_circular
            else np.zeros(1)
        )
        logs = [marginal.log_density(values + TURN * turn) for turn in turns]
        return np.asarray(np.maximum(np.logaddexp.reduce(logs), -700))

    @property
    def wraps(self) -> bool:
        return self.is_circular and len(self.indices) == self.count

    @cached_property
    def kernel(self) -> Array:
        """The probability of a step of each number of cells.

        The variance is exact for any cell size.
        """
        size = self.step / self.width
        cells = np.arange(-(reach := math.ceil(6 * size) + 2), reach + 1)
        chances = np.exp(-((cells / size) ** 2) / 2) if size > 1 else special.ive(cells, size**2)
        return np.asarray(chances / chances.sum())

    def around(self, occupied: Array, shots: int) -> "DriftAxis":
        """The cells that so many steps can reach from the `occupied` ones."""
        cells = self.indices[occupied]
        if self.wraps:  # cut the circle at its widest gap
            first = int(np.argmax(np.diff(cells, prepend=cells[-1] - self.count)))
            cells = np.append(cells[first:], cells[:first] + self.count)
        margin = math.ceil(5 * self.step * shots**0.5 / self.width) + 3
        low, high = cells[0] - margin, cells[-1] + margin + 1
        if self.is_circular:
            low, high = (low, high) if high - low < self.count else (0, self.count)
        else:
            ends = (np.array(self.space.marginals[0].support) - self.start) / self.width
            low, high = (
                int(max(low, np.ceil(ends[0] - 1e-6))),
                int(min(high, np.floor(ends[1] + 1e-6))),
            )
        return replace(self, indices=np.arange(low, high))


@dataclass(frozen=True, eq=False)
class Grid:
    """Every combination of some axes' nodes. Weights are one list, with the last axis fastest."""

    axes: tuple[GridAxis, ...]
    space: Space

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.indices) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def points(self) -> Array:
        return all_combinations([axis.values for axis in self.axes])

    @property
    def log_prior(self) -> Array:
        logs = reduce(np.add.outer, [axis.log_weights for axis in self.axes]).ravel()
        logs = logs + (self.space.earlier(self.points) if self.space.earlier else 0)
        return np.asarray(logs - special.logsumexp(logs))

    @property
    def drifting(self) -> dict[int, DriftAxis]:
        return {k: axis for k, axis in enumerate(self.axes) if isinstance(axis, DriftAxis)}

    def overlaps(self, weights: Array) -> Array:
        """How well each axis resolves the weights (..., nodes): 1 is very fine, and 0 too coarse.

        It is the mean overlap of the weights with a copy that is moved by one node. For a normal
        peak that is exp(-(spacing / sd)^2 / 8), however many other peaks there are.
        """
        roots, found = np.sqrt(weights).reshape(-1, *self.shape), np.ones(len(self.axes))
        for k, axis in enumerate(self.axes):
            if not axis.is_listed:
                along = roots.swapaxes(k + 1, -1)
                products = along[..., 1:] * along[..., :-1]
                if getattr(axis, "wraps", False):
                    products = along * np.roll(along, 1, axis=-1)
                elif axis.indices[-1] - axis.indices[0] >= len(axis.indices):
                    products = products * (np.diff(axis.indices) == 1)
                found[k] = products.sum() / len(roots)
        return found

    def refined(self, overlaps: Array, spare: int = 1) -> "Grid":
        """Refine each axis whose overlap is too low, and then `spare` times more."""
        needs = np.sqrt(np.log(overlaps.clip(0.1, 1)) / math.log(RESOLVED))
        factors = [math.ceil(need) * spare if need > 1 else 1 for need in needs]
        return replace(
            self,
            axes=tuple(
                a.refined(k) if k > 1 else a for a, k in zip(self.axes, factors, strict=True)
            ),
        )

    def occupied(self, logs: Array, depth: float) -> list[Array]:
        """For each axis, the nodes near which log weights may come within `depth` of the top."""
        tensor = ceilings = logs.reshape(self.shape)
        for k, axis in enumerate(self.axes):
            if not axis.is_listed and len(axis.indices) > 2:
                # A peak between nodes can rise above them by an eighth of their second difference.
                along = tensor.swapaxes(0, k)
                bend = (-np.diff(along, 2, axis=0)).clip(min=0) / 4
                padded = np.concatenate([bend[:1], bend, bend[-1:]])
                ceilings = ceilings + padded.swapaxes(0, k)
        is_near = ceilings > tensor.max() - depth
        kept = [
            is_near.any(axis=tuple(j for j in range(tensor.ndim) if j != k))
            for k in range(tensor.ndim)
        ]
        return [
            x if axis.is_listed else np.convolve(x, np.ones(3))[1:-1] > 0
            for x, axis in zip(kept, self.axes, strict=True)
        ]

    def moved(self, weights: Array, other: "Grid") -> Array:
        """Copy the weights to another selection of the same cells. New cells get 0."""
        tensor = weights.reshape(self.shape)
        for k, (old, new) in enumerate(zip(self.axes, other.axes, strict=True)):
            own, wanted = (
                a.indices % old.count if getattr(old, "is_circular", False) else a.indices
                for a in (old, new)
            )
            order = np.argsort(own)
            places = order[np.searchsorted(own, wanted, sorter=order).clip(max=len(own) - 1)]
            tensor = (tensor.swapaxes(k, -1)[..., places] * (own[places] == wanted)).swapaxes(k, -1)
        return np.ascontiguousarray(tensor).ravel()


def held_to(overlap: float, needed: float) -> float:
    """Rescale the overlap of an axis that needs more than usual, so that `needed` is RESOLVED."""
    return float(overlap ** (math.log(RESOLVED) / math.log(needed)))


def grid_over(model: Model, steps: Array, counts: list[int]) -> Grid:
    """Over the whole prior, with so many cells along each continuous parameter."""
    space = model.space
    if space.listed:
        return Grid((_listed(*space.listed),), space)
    circular = {term.column for term in model.loss.terms if term.scoring.period}
    axes: list[GridAxis] = []
    for k, (marginal, count) in enumerate(zip(space.marginals, counts, strict=True)):
        own = Space((marginal,), space.span[k : k + 1])
        if isinstance(marginal, Points):
            axes.append(_listed(marginal.values[:, None], marginal.weights))
        elif not steps[k]:
            axes.append(GridAxis(own, count, np.arange(count)))
        else:
            assert isinstance(marginal, Density)
            start, end = np.where(
                np.isfinite(marginal.support),
                marginal.support,
                marginal.at_scores(np.array([-_BULK, _BULK])),
            )
            if k in circular:
                start = start if end - start < 1.01 * TURN else (start + end - TURN) / 2
                count, end = count * math.ceil(TURN / min(end - start, TURN) - 1e-9), start + TURN
            axes.append(
                DriftAxis(own, count, np.arange(count), start, end, steps[k], k in circular)
            )
    return Grid(tuple(axes), space)


def _listed(points: Array, weights: Array) -> ListedAxis:
    return ListedAxis(
        Space((), np.zeros((0, 2)), (points, weights)), len(weights), np.arange(len(weights))
    )
