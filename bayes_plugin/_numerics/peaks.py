"""Integrating densities that may be far narrower than the range in which they are sought."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._errors import ConvergenceError
from .piecewise import ORDER, roughness
from .rules import panel_rule

_IMPOSSIBLE = -1e30
_DEPTH = 38  # in log mass: a panel this far below the total is left alone
_MOST_PANELS = 20_000


class Panels(NamedTuple):
    """Panel k belongs to density owners[k], whose log is logs[k] at its Gauss-Legendre points."""

    low: Array
    high: Array
    owners: Array
    logs: Array

    def log_masses(self) -> Array:
        top = self.logs.max(axis=1)
        widths = panel_rule(self.low, self.high, ORDER)[1]
        return np.asarray(top + np.log((widths * np.exp(self.logs - top[:, None])).sum(axis=1)))

    def log_totals(self, count: int) -> Array:
        totals = np.full(count, -np.inf)
        np.logaddexp.at(totals, self.owners, self.log_masses())
        return totals


def indivisible(low: Array, high: Array, edges: Array) -> Array:
    return np.asarray(high - low < np.maximum(1e-13 * np.abs(low), 1e-30 * np.ptp(edges)))


def resolve(
    log_density: Callable[[Array, Array], Array],
    edges: Array,
    count: int = 1,
    tolerance: float = 1e-9,
) -> Panels:
    """Halve panels until each of `count` densities log_density(x, owner) is resolved.

    A log density stays smooth however narrow its peaks, so a panel's values bound what it can
    hide between its points.
    """
    low, high = np.tile(edges[:-1], count), np.tile(edges[1:], count)
    owners = np.repeat(np.arange(count), len(edges) - 1)
    finished, totals = [], np.full(count, -np.inf)
    while len(low):
        if len(low) > _MOST_PANELS + 100 * count:
            raise ConvergenceError("The posterior has too much structure. Narrow the prior.")
        points = panel_rule(low, high, ORDER)[0]
        logs = log_density(points.ravel(), np.repeat(owners, ORDER)).reshape(points.shape)
        logs = np.maximum(logs, _IMPOSSIBLE)
        top = logs.max(axis=1)
        logs = np.where(logs > _IMPOSSIBLE, logs, top[:, None] - 100)
        panels = Panels(low, high, owners, logs)
        total = np.logaddexp(totals, panels.log_totals(count))[owners]
        spread, rough = np.ptp(logs, axis=1), roughness(logs - top[:, None])
        share = np.exp(panels.log_masses() - total)
        empty = top + 0.05 * spread + np.log(high - low) < total - _DEPTH
        smooth = (spread < 8) & (rough * share < tolerance + 1e-14 * np.abs(top))
        noisy = (spread < 0.5) & (share < 0.02) & (rough < 0.01)
        done = empty | smooth | noisy | indivisible(low, high, edges) | (top == _IMPOSSIBLE)
        finished.append(Panels(*(part[done] for part in panels)))
        totals = np.logaddexp(totals, finished[-1].log_totals(count))
        middle = (low + high)[~done] / 2
        low, high = np.append(low[~done], middle), np.append(middle, high[~done])
        owners = np.tile(owners[~done], 2)
    panels = Panels(*map(np.concatenate, zip(*finished, strict=True)))
    order = np.lexsort((panels.low, panels.owners))
    return Panels(*(part[order] for part in panels))
