"""The chances of every outcome, at every setting and node."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._arrays import TINY, Array
from .._inference.cells import Cells, cells_for
from .._inference.cloud import cloud_of
from .._numerics.rules import pick, sobol
from .._text.progress import progress
from .bench import Bench
from .controls import Setting
from .grid import Grid, grid_over

_FEWEST_NODES = {1: 61, 2: 19, 3: 11}  # along each axis, by the number of parameters
_TEST_POINTS, _TEST_STEP = 4, 1e-5  # as a power of two, and as a share of an axis
_MOST_TESTED = 64  # settings
# The largest distance between neighbouring nodes, in sds of one shot at the best setting.
_LARGEST_STRIDE = 0.6
_PARTS = 12  # for choosing a setting, one analog reading is cut into this many cells
_FEW_CELLS = 24  # this many cells or fewer are not worth merging
_NUMBERS = "numbers in the table of outcomes"
CURE = "Allow fewer settings, narrow the prior, or fix a parameter."


class ChanceTable(NamedTuple):
    """`logs[setting, cell, node]`. Settings with fewer cells are padded with impossible ones."""

    logs: Array
    may_merge: Array  # for each setting, the analog readings in one outcome

    def for_choosing(self) -> Array:
        """Chances (nodes, settings, cells) on fewer cells. A choice needs no fine resolution."""
        parts = [
            _merged(np.exp(logs), int(n)) for logs, n in zip(self.logs, self.may_merge, strict=True)
        ]
        return np.ascontiguousarray(_stacked(parts, 0).transpose(2, 0, 1))


class Outcomes:
    """The cells of outcomes at some settings. They cover the states at `points`, or the prior."""

    def __init__(
        self, bench: Bench, settings: Sequence[Setting], points: Array | None = None
    ) -> None:
        self.bench, self.settings = bench, settings
        self.shots = [
            bench.fixed_shot(setting) for setting in progress(settings, "Preparing the settings")
        ]
        if points is None:
            cloud = cloud_of(bench.model, 8)
            points = cloud.points[np.unique(pick(cloud.weights**0.25, (np.arange(48) + 0.5) / 48))]
        self._points, self.ends = points, (points.min(axis=0), points.max(axis=0))

    @cached_property
    def cells(self) -> list[Cells]:
        weights = np.ones(len(self._points))
        if len(self.shots) > _MOST_TESTED:  # refuse before all the settings have been worked out
            first = len(cells_for(self.shots[0], self._points, weights).outcomes)
            size = len(self.bench.steps)
            least = first * len(self.shots) * _FEWEST_NODES[size] ** size
            _limits.require(
                least * (not self.bench.model.space.listed), _limits.STATE_ENTRIES, _NUMBERS, CURE
            )
        return [
            cells_for(shot, self._points, weights)
            for shot in progress(self.shots, "Listing the outcomes")
        ]

    @property
    def size(self) -> int:
        """The numbers that a table holds for each node."""
        return len(self.cells) * max(len(cells.outcomes) for cells in self.cells)

    def table(self, points: Array, of: "Outcomes | None" = None) -> ChanceTable:
        """The cells' chances. With `of`, the likelihoods of another experiment's cells."""
        _limits.require(
            len(points) * (of or self).size,
            _limits.STATE_ENTRIES,
            _NUMBERS,
            CURE,
        )
        parts, states = [], {}
        for shot, cells in zip(
            progress(self.shots, "Tabulating the outcomes"), (of or self).cells, strict=True
        ):
            key = shot.states_key
            if key not in states:  # settings that only change the measurement share their states
                states = {key: shot.states(points)}
            logs = np.hstack([part for _, part in shot.in_parts(states[key], cells.outcomes)])
            parts.append((logs if of else cells.normalised(logs)).T)
        readings = [
            shot.apparatus.analog.sum() * (not c.sampled)
            for shot, c in zip(self.shots, self.cells, strict=True)
        ]
        return ChanceTable(_stacked(parts, np.log(TINY)), np.array(readings))

    def first_grid(self, fewest: int = 0) -> Grid:
        """Fine enough that the chances change little between nodes, at every setting."""
        model, steps = self.bench.model, self.bench.steps
        size = len(steps)
        counts = [max(_FEWEST_NODES[size], fewest)] * size
        if model.space.listed:
            return grid_over(model, steps, counts)
        fine = grid_over(model, steps, [round(1 / _TEST_STEP)] * size)
        cells = [
            pick(np.exp(axis.log_weights), u)
            for axis, u in zip(fine.axes, sobol(size, _TEST_POINTS, 0).T, strict=True)
        ]
        pairs = [
            axis.only(
                np.append(own, (own + (not axis.is_listed)).clip(max=len(axis.indices) - 1))
            ).values.reshape(2, -1)
            for axis, own in zip(fine.axes, cells, strict=True)
        ]
        points = np.vstack(
            [
                np.column_stack([pair[int(j == k)] for j, pair in enumerate(pairs)])
                for k in range(size + 1)
            ]
        )
        tested = np.unique(np.linspace(0, len(self.shots) - 1, _MOST_TESTED).astype(int))
        speeds = np.zeros(size)
        for k in tested:
            roots = np.exp(self.cells[k].log_chances(self.shots[k], points) / 2).reshape(
                size + 1, len(cells[0]), -1
            )
            # A jump, or a solver's noise, spoils only a few of the points.
            speeds = np.maximum(
                speeds, np.quantile(2 * np.linalg.norm(roots[:-1] - roots[-1], axis=2), 0.8, axis=1)
            )
        speeds = (speeds - 10 * model.state_error).clip(min=0) / _TEST_STEP
        return grid_over(
            model, steps, np.maximum(counts, speeds / _LARGEST_STRIDE).astype(int).tolist()
        )


def _stacked(parts: Sequence[Array], filling: float) -> Array:
    stack = np.full((len(parts), max(map(len, parts)), parts[0].shape[1]), filling, float)
    for own, part in zip(stack, parts, strict=True):
        own[: len(part)] = part
    return stack


def _merged(chances: Array, readings: int) -> Array:
    """Drop cells (cells, nodes) that are nearly empty, and merge neighbouring analog ones."""
    chances = chances[chances.max(axis=1) > 1e-9]
    if not readings or len(chances) <= _FEW_CELLS:
        return np.asarray(chances)
    # The tails carry information about a variance, and roots give them more cells.
    roots = np.sqrt(chances)
    sizes = (roots / roots.sum(axis=0)).max(axis=1)
    groups = np.floor((np.cumsum(sizes) - sizes / 2) * _PARTS ** min(readings, 1.8))
    return np.asarray(np.add.reduceat(chances, np.flatnonzero(np.diff(groups, prepend=-1))))
