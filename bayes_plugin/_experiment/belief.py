"""The posterior of a live run, as weights on a grid. The next setting is chosen from it."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .. import _limits
from .._arrays import TINY, Array
from .._inference.likelihood import Likelihood
from .._measurement.shots import Batch
from .._states.stack import States
from .choice import Targets, best_settings
from .controls import Setting
from .grid import RESOLVED, Grid
from .live_tables import LiveTable, LiveTables
from .tables import Outcomes
from .tracking import Filter

History: TypeAlias = Callable[[], list[tuple[Setting, Batch]]]

# Keep nodes whose log weight is within this of the largest, by number of parameters.
_DEPTHS = {1: 32.0, 2: 22.0, 3: 16.0}
# A new grid is this much finer than needed, because making its table is slow.
_SPARE = {1: 3, 2: 1, 3: 1}
_MOST_NODES, _MOST_NUMBERS = 40_000, 20_000_000  # past these a grid is not refined
_PRUNING = 1.3  # prune the grid again when the number of shots has grown by this factor
_CHECKING = 1.03  # check its resolution again when the number has grown by this factor
_FEW_SHOTS = 16  # up to this many shots are added one by one, without summarising them first
_KEPT_STATES = 64  # the states of this many settings are cached
_WANDERING = 64  # the grid of a drifting parameter has room for the drift of this many shots


class Belief:
    """`history` gives all the records so far. It is needed only when the grid is refined."""

    def __init__(self, tables: LiveTables, history: History) -> None:
        self._tables, self._outcomes, self._history = tables, tables.outcomes, history
        self._bench = self._outcomes.bench
        self._size, self._shots, self._next_pruning = len(self._bench.steps), 0, 4
        self._next_check = 0.0
        self._numbers = {setting: k for k, setting in enumerate(self._outcomes.settings)}
        self._start_on(tables.grid)

    def _place(self, grid: Grid, table: LiveTable) -> None:
        self._grid, self._targets = grid, Targets.of(self._bench.model.loss, grid.points)
        self._states: dict[Hashable, States] = {}
        self._table = table

    def _start_on(self, grid: Grid) -> None:
        self._place(grid, self._tables.on(grid))
        tallies, others = np.zeros(self._table.chances.shape[1:]), []
        for setting, batch in self._history():
            if self._is_in_table(setting, batch):
                np.add.at(tallies[self._numbers[setting]], batch.outcomes[:, 0].astype(int), 1)
            else:
                others.append((setting, batch))
        self._logs = grid.log_prior + Likelihood(self._bench.records(others))(grid.points)
        self._logs += np.log(self._table.chances[:, tallies > 0] + TINY) @ tallies[tallies > 0]
        self._normalise()

    def _is_in_table(self, setting: Setting, batch: Batch) -> bool:
        chances, are_outcomes = self._table
        return (
            are_outcomes
            and setting in self._numbers
            and batch.outcomes.max(initial=0) < chances.shape[2]
        )

    def _normalise(self) -> None:
        self._logs -= self._logs.max()
        weights = np.exp(self._logs)
        self._weights = weights / weights.sum()

    def choose(self, shots: int) -> Setting:
        if self._shots >= self._next_check:
            self._follow()
        chances, costs = self._table.chances, self._bench.costs
        (best,) = best_settings(self._weights[None], self._targets, chances, costs, shots)
        return self._outcomes.settings[int(best)]

    def add(self, setting: Setting, batch: Batch) -> None:
        self._shots += (count := len(batch.outcomes))
        if self._is_in_table(setting, batch):
            chances = self._table.chances[:, self._numbers[setting]]
            tally = np.bincount(batch.outcomes[:, 0].astype(int), minlength=chances.shape[1])
            self._logs += np.log(chances + TINY) @ tally
        elif count > _FEW_SHOTS:
            self._logs += Likelihood(self._bench.records([(setting, batch)]))(self._grid.points)
        else:
            reading = self._bench.reading(setting)
            shot, outcomes = reading.shot, reading.extended(batch.outcomes)
            if (key := shot.states_key) not in self._states:
                self._states = self._states if len(self._states) < _KEPT_STATES else {}
                self._states[key] = shot.states(self._grid.points)
            for _, logs in shot.in_parts(self._states[key], outcomes):
                self._logs += logs.sum(axis=1)
        self._normalise()

    def _follow(self) -> None:
        """Drop the nodes that have become impossible, and split those that are too coarse."""
        overlaps, self._next_check = self._grid.overlaps(self._weights), self._shots * _CHECKING
        if self._shots >= self._next_pruning:
            self._prune()
        while overlaps.min() < RESOLVED:
            self._prune()
            finer = self._grid.refined(overlaps, _SPARE[self._size])
            is_finest = max(axis.count for axis in finer.axes) > 1e15
            if is_finest or finer.size > min(_MOST_NODES, _MOST_NUMBERS / self._outcomes.size):
                return
            self._start_on(finer)
            overlaps = finer.overlaps(self._weights)

    def _prune(self) -> None:
        grid, self._next_pruning = self._grid, int(self._shots * _PRUNING) + 1
        kept = grid.occupied(self._logs, _DEPTHS[self._size])
        nodes = np.arange(grid.size).reshape(grid.shape)[np.ix_(*kept)].ravel()
        if len(nodes) < grid.size:
            axes = tuple(axis.only(own) for axis, own in zip(grid.axes, kept, strict=True))
            self._place(
                replace(grid, axes=axes), self._table._replace(chances=self._table.chances[nodes])
            )
            self._logs = self._logs[nodes]
            self._normalise()


class DriftingBelief:
    """The same for parameters that drift."""

    def __init__(self, tables: LiveTables, history: History) -> None:
        self._outcomes, self._bench, self._history = tables.outcomes, tables.outcomes.bench, history
        self._filter = Filter.through(self._bench.records(history()), tables.grid)
        self._table: tuple[Grid, Targets, Array] | None = None

    def choose(self, shots: int) -> Setting:
        self._filter.make_room(_WANDERING, only_if_needed=True)
        grid = self._filter.grid
        if self._table is None or self._table[0] is not grid:
            _limits.require(grid.size, _limits.NODES, "nodes", "Narrow the prior.")
            some = grid.points[np.linspace(0, grid.size - 1, 48).astype(int)]
            # The parameter may have left the values for which the outcomes were listed.
            is_inside = np.all((some >= self._outcomes.ends[0]) & (some <= self._outcomes.ends[1]))
            if not (is_inside or all(axis.is_circular for axis in grid.drifting.values())):
                self._outcomes = Outcomes(self._bench, self._outcomes.settings, some)
            chances = self._outcomes.table(grid.points).for_choosing()
            self._table = grid, Targets.of(self._bench.model.loss, grid.points), chances
        (best,) = best_settings(
            self._filter.predicted()[None], *self._table[1:], self._bench.costs, shots
        )
        return self._outcomes.settings[int(best)]

    def add(self, setting: Setting, batch: Batch) -> None:
        finer = self._filter.absorb(self._bench.records([(setting, batch)]), _WANDERING)
        if finer is not None:
            self._filter = Filter.through(self._bench.records(self._history()), finer)
