"""Tables for a live run's grid as it is refined. Interpolating is far quicker than new states."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from .._arrays import EPSILON, Array
from .._measurement.discrete import Discrete
from .grid import Grid
from .tables import Outcomes

_DEGREE = 5
_TESTED_SETTINGS, _TESTED_NODES = 6, 3
# Allowed errors of the interpolation, as shares of an outcome's largest probability. They can be
# large, since the table only chooses settings. No reported posterior is made from it.
_CLOSE, _FLOOR = 3e-3, 1e-6


class LiveTable(NamedTuple):
    """`chances` has the shape (nodes, settings, cells). `are_outcomes` if no cells were merged."""

    chances: Array
    are_outcomes: bool


class LiveTables:
    def __init__(self, outcomes: Outcomes, grid: Grid) -> None:
        self.outcomes, self.grid = outcomes, grid
        self._is_discrete = all(
            isinstance(shot.apparatus, Discrete)
            and cells.outcomes[-1, 0] == len(cells.outcomes) - 1
            for shot, cells in zip(outcomes.shots, outcomes.cells, strict=True)
        )

    @cached_property
    def first(self) -> LiveTable:
        return self._computed(self.grid)

    @cached_property
    def _largest(self) -> Array:
        return np.asarray(self.first.chances.max(axis=0))

    def on(self, grid: Grid) -> LiveTable:
        """The table on a finer version of the first grid."""
        if grid is self.grid:
            return self.first
        if self.first.are_outcomes:
            chances = self._interpolated(grid)
            if self._is_close(grid, chances):
                return LiveTable(np.maximum(chances, _FLOOR * self._largest), True)
        return self._computed(grid)

    def _computed(self, grid: Grid) -> LiveTable:
        table = self.outcomes.table(grid.points)
        if self._is_discrete:
            return LiveTable(np.ascontiguousarray(np.exp(table.logs).transpose(2, 0, 1)), True)
        return LiveTable(table.for_choosing(), False)

    def _interpolated(self, grid: Grid) -> Array:
        chances = self.first.chances.reshape(*self.grid.shape, -1)
        for k, (old, new) in enumerate(zip(self.grid.axes, grid.axes, strict=True)):
            if old.count == new.count:
                chances = chances.take(new.indices, axis=k)
                continue
            places = (new.indices + 0.5) * (old.count / new.count) - 0.5
            low, high = max(int(places[0]) - 2 * _DEGREE, 0), int(places[-1]) + 2 * _DEGREE
            near = old.indices[low:high]
            spline = interpolate.make_interp_spline(
                near, chances.take(near, axis=k), _DEGREE, axis=k
            )
            chances = spline(places)
        return np.ascontiguousarray(chances).reshape(grid.size, *self.first.chances.shape[1:])

    def _is_close(self, grid: Grid, chances: Array) -> bool:
        """Far in a prior's tails, the first nodes can be too far apart."""
        nodes = np.linspace(0, grid.size - 1, _TESTED_NODES).astype(int)
        for k in np.unique(np.linspace(0, chances.shape[1] - 1, _TESTED_SETTINGS).astype(int)):
            exact = np.exp(
                self.outcomes.cells[k].log_chances(self.outcomes.shots[k], grid.points[nodes])
            )
            errors = np.abs(chances[nodes, k, : exact.shape[1]] - exact)
            if np.any(errors > _CLOSE * self._largest[k, : exact.shape[1]] + EPSILON):
                return False
        return True
