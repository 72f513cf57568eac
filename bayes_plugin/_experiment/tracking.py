"""Following a drifting parameter: a filter forwards through the shots, and a smoother backwards."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._arrays import Array
from .._errors import InputError
from .._inference.likelihood import Record
from .._states.stack import States
from .._text.progress import progress
from .filter_kernel import filtered
from .grid import RESOLVED, DriftAxis, Grid, held_to

_LONGEST_STRETCH = 256  # shots that share one window of the grid
_STRETCH_NUMBERS = 2**21  # the most shots times nodes in one stretch
_DEPTH = 30.0  # a window keeps nodes whose log weight is within this of the largest
# The overlap (see `Grid.overlaps`) that a drifting axis needs. The first is above the usual value
# because the smoothed posterior is narrower than the filtered one. The second is for steps of less
# than a cell, which add up to a normal spread only on a very fine grid.
_FINER, _FINEST = 0.92, 0.985
_EDGE = 1e-9  # the window is moved when this much weight reaches its edge
_CURE = "Narrow the prior, or fix a parameter."


class Stretch(NamedTuple):
    """Some consecutive rows, the window that they share, and the weights before them."""

    rows: slice
    grid: Grid
    weights: Array


class Passed(NamedTuple):
    """For each shot of a stretch: the weights before it, its likelihood, and their `totals`."""

    predicted: Array
    likelihoods: Array
    totals: Array
    log_chances: Array


class Rows:
    """Records as one sequence in time. A masked row is a shot with no information."""

    def __init__(self, records: Sequence[Record]) -> None:
        if any(batch.repeats is not None for _, batch in records):
            raise InputError(
                "Under drift the order of the shots matters, so give each its own row, with no "
                "repeats."
            )
        self.records = records
        self.count = max((batch.end for _, batch in records), default=0)
        self._owners, self._places = np.full(self.count, -1), np.zeros(self.count, int)
        for k, (_, batch) in enumerate(records):
            self._owners[batch.places], self._places[batch.places] = (
                k,
                np.arange(len(batch.outcomes)),
            )

    def log_likelihoods(self, rows: slice, points: Array, states: dict[Hashable, States]) -> Array:
        """Log likelihoods, of shape (rows, points). `states` caches the states at these points."""
        owners, logs = self._owners[rows], np.zeros((rows.stop - rows.start, len(points)))
        for k in set(owners.tolist()) - {-1}:
            (shot, batch), own = self.records[k], np.flatnonzero(owners == k)
            if (key := shot.states_key) not in states:
                states[key] = shot.states(points)
            for part, found in shot.in_parts(states[key], batch.outcomes[self._places[rows][own]]):
                logs[own[part]] = found.T + batch.log_unit
        return logs


class Filter:
    """The posterior at the last shot, as weights on a window of a grid."""

    def __init__(self, whole: Grid) -> None:
        self.whole, self.grid = whole, whole
        _limits.require(whole.size, _limits.TRACKED_NODES, "nodes to follow the parameters", _CURE)
        self.weights, self.shots = np.exp(whole.log_prior), 0
        self.stretches: list[Stretch] = []
        self._states: dict[Hashable, States] = {}

    @classmethod
    def through(cls, records: Sequence[Record], grid: Grid) -> "Filter":
        """Filter the records. Refine the grid and start again until it resolves every posterior."""
        finer: Grid | None = grid
        while finer:
            made = cls(finer)
            finer = made.absorb(records, keeps_stretches=True)
        return made

    def absorb(
        self, records: Sequence[Record], room: int = 0, *, keeps_stretches: bool = False
    ) -> Grid | None:
        """Read the shots. If the grid turns out too coarse, stop, and return a finer one."""
        rows, done = Rows(records), 0
        while done < rows.count:
            longest = min(_LONGEST_STRETCH, 1 + self.shots, 1 + _STRETCH_NUMBERS // self.grid.size)
            stretch = slice(done, min(done + longest, rows.count))
            count = stretch.stop - done
            self.make_room(max(count, room), only_if_needed=count == 1)
            if keeps_stretches:
                self.stretches.append(Stretch(stretch, self.grid, self.weights.copy()))
            passed = _passed(
                rows, Stretch(stretch, self.grid, self.weights), self.shots == 0, self._states
            )
            some = slice(None, None, -(1 + count // 8))
            overlaps = self.grid.overlaps(
                passed.predicted[some] * passed.likelihoods[some] / passed.totals[some, None]
            )
            for k, axis in self.grid.drifting.items():
                needed = _FINER if axis.step > axis.width else _FINEST
                overlaps[k] = held_to(overlaps[k], needed)
            if overlaps.min() < RESOLVED:
                return self.whole.refined(overlaps)
            done, self.shots = stretch.stop, self.shots + count
        return None

    def make_room(self, shots: int, *, only_if_needed: bool = False) -> None:
        """Move the window so that it holds the posterior for so many more shots."""
        grid, tensor = self.grid, self.weights.reshape(self.grid.shape)
        # Check only when the number of shots is a power of two.
        may_shrink = self.shots.bit_count() <= 1
        rooms = (
            a.wraps or _has_room(np.moveaxis(tensor, k, 0), a) for k, a in grid.drifting.items()
        )
        if only_if_needed and not may_shrink and all(rooms):
            return
        occupied = grid.occupied(np.log(self.weights + 1e-300).clip(min=-3 * _DEPTH), _DEPTH)
        axes = [
            grid.drifting[k].around(kept, shots) if k in grid.drifting else axis.only(kept)
            for k, (axis, kept) in enumerate(zip(grid.axes, occupied, strict=True))
        ]
        if not all(
            np.array_equal(new.indices, old.indices)
            for new, old in zip(axes, grid.axes, strict=True)
        ):
            self.grid, self._states = replace(grid, axes=tuple(axes)), {}
            _limits.require(
                self.grid.size, _limits.TRACKED_NODES, "nodes to follow the parameters", _CURE
            )
            self.weights = grid.moved(self.weights, self.grid)

    def predicted(self) -> Array:
        """The weights at the next shot."""
        ones = np.ones((1, self.grid.size))
        return np.asarray(stepped(self.grid, self.weights.copy(), ones, self.shots == 0)[0][0])

    def passes(
        self, records: Sequence[Record], smooth: bool
    ) -> Iterator[tuple[Stretch, Array, Passed]]:
        """Each stretch, from the last to the first, with the posterior's weights at each shot.

        A step has the same chance forwards and backwards, so the smoother is the filter in reverse.
        """
        rows, later, grid = Rows(records), np.ones(self.grid.size), self.grid
        states: dict[Hashable, States] = {}
        for stretch in progress(self.stretches[::-1], "Tracking"):
            if stretch.grid is not grid:
                later, grid, states = grid.moved(later, stretch.grid), stretch.grid, {}
            passed = _passed(
                rows,
                stretch._replace(weights=stretch.weights.copy()),
                stretch.rows.start == 0,
                states,
            )
            weights = passed.predicted * passed.likelihoods + 1e-300
            if smooth:
                reverse = np.ascontiguousarray(passed.likelihoods[::-1])
                weights *= stepped(grid, later, reverse, False)[0][::-1] + 1e-100
            yield stretch, weights / weights.sum(axis=1, keepdims=True), passed


def _has_room(tensor: Array, axis: DriftAxis) -> bool:
    """Whether one more step of drift stays in the window. Reaching the prior's own end is fine."""
    reach, (low, high) = len(axis.kernel) // 2, axis.space.marginals[0].support
    ends = axis.values[[0, -1], 0] + [-axis.width, axis.width]
    is_wall = np.array([ends[0] < low, ends[1] > high]) & (not axis.is_circular)
    return bool(np.all(is_wall | (np.array([tensor[:reach].sum(), tensor[-reach:].sum()]) < _EDGE)))


def _passed(rows: Rows, stretch: Stretch, is_first: bool, states: dict[Hashable, States]) -> Passed:
    """Filter one stretch. The weights after it are left in `stretch.weights`."""
    logs = rows.log_likelihoods(stretch.rows, stretch.grid.points, states)
    tops = logs.max(axis=1)
    likelihoods = np.exp((logs - tops[:, None]).clip(min=-200))
    predicted, totals = stepped(stretch.grid, stretch.weights, likelihoods, is_first)
    return Passed(predicted, likelihoods, totals, tops + np.log(totals))


def stepped(grid: Grid, weights: Array, likelihoods: Array, is_first: bool) -> tuple[Array, Array]:
    axes, shape = grid.drifting, grid.shape
    layouts = [
        (shape[k], math.prod(shape[k + 1 :]), len(a.kernel) // 2, a.wraps) for k, a in axes.items()
    ]
    kernels = np.zeros((len(axes), max((len(axis.kernel) for axis in axes.values()), default=0)))
    for row, axis in zip(kernels, axes.values(), strict=True):
        row[: len(axis.kernel)] = axis.kernel
    predicted, totals = np.empty(likelihoods.shape), np.empty(len(likelihoods))
    filtered(
        weights,
        likelihoods,
        is_first,
        np.array(layouts, np.int64).reshape(-1, 4),
        kernels,
        predicted,
        totals,
    )
    return predicted, totals
