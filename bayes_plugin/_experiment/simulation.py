"""Simulate many runs of an experiment at once. Only plain arrays are used, so jobs can pickle."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._arrays import TINY, Array
from .._threads import one_thread
from .choice import Targets, best_settings

# Keep a setting for this share of the shots so far, which saves time and changes little.
_HELD_SHARE = 0.01
_DEPTH = 32.0  # keep nodes whose log weight is within this of the largest
_WORTH_PRUNING = 0.6  # prune only if at most this share of the nodes would be left
_TAIL = 0.025  # on each side of an interval


class Walk(NamedTuple):
    """How a drifting parameter moves along one axis of the grid."""

    axis: int
    kernel: Array
    mode: str


class Truths(NamedTuple):
    """The true values of the runs: their chances (settings, cells, values), targets and parameter.

    If they drift, the values are a grid of this `shape`, and `steps` are measured in its cells.
    """

    chances: Array
    targets: Array
    values: Array
    shape: tuple[int, ...] = ()
    steps: tuple[float, ...] = ()
    wraps: tuple[bool, ...] = ()


class Finished(NamedTuple):
    """For each run: its loss at each mark, and whether its interval covers the true value."""

    curves: Array
    covered: Array
    weights: Array  # of the first few runs at the end, on the whole grid
    work: float


@dataclass(frozen=True, eq=False)
class RunSimulator:
    """Runs that end when their cost reaches the last of the `marks`. Each mark records the loss.

    A `schedule` fixes the setting of each shot. The recorded loss is the posterior's own, which is
    right only if the model is. With `scores_errors` it is the squared error instead.
    """

    log_prior: Array
    shape: tuple[int, ...]
    walks: tuple[Walk, ...]
    logs: Array  # (settings, cells, nodes)
    choosing: Array  # (nodes, settings, cells)
    targets: Targets
    values: Array  # of the first estimated parameter at the nodes
    widths: Array  # of their cells
    prices: Array  # the cost of each setting, as used to choose one
    costs: Array  # the cost of each setting, as counted towards the end of a run
    marks: Array
    batch: int
    schedule: Array | None
    scores_errors: bool

    @one_thread()
    def __call__(self, truths: Truths, places: Array, seed: np.random.SeedSequence) -> Finished:
        """`places` has each run's first true value, as an index or a point of the truths' grid."""
        return _Runs(self, truths, places, np.random.default_rng(seed)).finished()


class _Runs:
    def __init__(
        self, plan: RunSimulator, truths: Truths, places: Array, rng: np.random.Generator
    ) -> None:
        self._plan, self._truths, self._places, self._rng = plan, truths, places.astype(float), rng
        count = len(places)
        self._nodes, self._table, self._choosing, self._targets = (
            np.arange(len(plan.log_prior)),
            plan.logs,
            plan.choosing,
            plan.targets,
        )
        self._logs = np.tile(plan.log_prior, (count, 1))
        self._weights = np.exp(self._logs)
        self._spent, self._shots, self._runs = (
            np.zeros(count),
            np.zeros(count, int),
            np.arange(count),
        )
        self._work = 0.0
        self._curves = np.tile(self._losses()[:, None], len(plan.marks))

    def finished(self) -> Finished:
        if self._plan.schedule is None:
            self._adaptive()
        else:
            self._scheduled(self._plan.schedule)
        whole = np.zeros((min(len(self._runs), 32), len(self._plan.log_prior)))
        whole[:, self._nodes] = self._weights[
            np.linspace(0, len(self._runs) - 1, len(whole)).astype(int)
        ]
        return Finished(self._curves, self._covered(), whole, self._work)

    def _adaptive(self) -> None:
        plan, budget = self._plan, self._plan.marks[-1] * (1 + 1e-12)
        while (affordable := plan.costs <= budget - self._spent[:, None]).any():
            going = affordable.any(axis=1)
            held = plan.batch * (
                1 if plan.walks else max(1, int(_HELD_SHARE * self._shots.min() / plan.batch))
            )
            settings = np.zeros(len(going), int)
            if len(plan.costs) > 1:
                prices = np.where(affordable[going], plan.prices, np.inf)
                batch = min(
                    plan.batch, max(1, int((budget - self._spent.min()) / plan.costs.min()))
                )
                settings[going] = best_settings(
                    self._predicted()[going], self._targets, self._choosing, prices, batch
                )
                self._work += (
                    going.sum()
                    * self._choosing.size
                    * (1 + len(self._targets.radii))
                    * min(batch, self._choosing.shape[2])
                )
            # A setting that is only held to save time stops at the next mark.
            ends = plan.marks[
                np.searchsorted(plan.marks, self._spent, "right").clip(max=len(plan.marks) - 1)
            ]
            room = np.maximum((ends - self._spent) / plan.costs[settings], plan.batch)
            room = np.minimum(room, (budget - self._spent) / plan.costs[settings]).astype(int)
            self._take(settings, np.minimum(room, held) * going)

    def _scheduled(self, schedule: Array) -> None:
        plan, everyone = self._plan, np.ones(len(self._runs), int)
        ends = np.searchsorted(np.cumsum(plan.costs[schedule]), plan.marks * (1 + 1e-12), "right")
        for part in np.split(schedule, ends[:-1]):
            # Without drift the order does not matter, so each setting's shots go together.
            pairs = (
                zip(part, np.ones(len(part), int), strict=True)
                if plan.walks
                else zip(*np.unique(part, return_counts=True), strict=True)
            )
            for setting, count in pairs:
                self._add(setting * everyone, count * everyone)
            self._note()

    def _take(self, settings: Array, counts: Array) -> None:
        for part in [counts > k for k in range(counts.max())] if self._plan.walks else [counts]:
            self._add(settings, part.astype(int))
            self._note()

    def _add(self, settings: Array, counts: Array) -> None:
        if self._plan.walks or self._truths.shape:
            self._drift(counts > 0)
        chances = self._truths.chances[settings, :, self._true_nodes()]
        if counts.max() == 1:
            running = np.cumsum(chances, axis=1)
            cells = (running < self._rng.random((len(counts), 1)) * running[:, -1:]).sum(axis=1)
            gained = self._table[settings, cells]
            self._logs += gained if counts.all() else gained * counts[:, None]
        else:
            tallies = self._rng.multinomial(
                counts, chances / chances.sum(axis=1, keepdims=True)
            ).astype(float)
            for setting in np.unique(settings):
                self._logs[settings == setting] += (
                    tallies[settings == setting] @ self._table[setting]
                )
        self._spent += counts * self._plan.costs[settings]
        self._shots += counts
        self._logs -= self._logs.max(axis=1, keepdims=True)
        self._weights = np.exp(np.maximum(self._logs, -3 * _DEPTH))
        self._weights /= self._weights.sum(axis=1, keepdims=True)
        self._work += 200 * self._logs.size + 1e6

    def _predicted(self) -> Array:
        weights = (
            self._weights.reshape(-1, *self._plan.shape) if self._plan.walks else self._weights
        )
        for axis, kernel, mode in self._plan.walks if self._shots.any() else ():
            weights = ndimage.convolve1d(weights, kernel, axis + 1, mode=mode)
        return np.reshape(weights, (len(self._runs), -1))

    def _drift(self, going: Array) -> None:
        if self._plan.walks:
            self._logs[going] = np.log(self._predicted()[going] + TINY)
        truths, moving = self._truths, going & (self._shots > 0)
        if truths.shape:
            self._places[moving] += (
                self._rng.normal(size=(moving.sum(), len(truths.shape))) * truths.steps
            )
            sizes = np.array(truths.shape)
            folded = sizes - np.abs(self._places % (2 * sizes) - sizes)
            self._places = np.where(truths.wraps, self._places % sizes, folded)

    def _true_nodes(self) -> Array:
        shape = self._truths.shape
        if not shape:
            return self._places.astype(int)
        return np.asarray(
            np.ravel_multi_index(tuple(self._places.astype(int).T), shape, mode="clip")
        )

    def _losses(self) -> Array:
        estimates = self._targets.estimates(self._weights)
        if self._plan.scores_errors:
            return np.asarray(
                ((estimates - self._truths.targets[self._true_nodes()]) ** 2).sum(axis=1)
            )
        return np.asarray(np.einsum("rn,rn->r", self._weights, self._targets.distances(estimates)))

    def _note(self) -> None:
        ahead = self._plan.marks * (1 + 1e-12) >= self._spent[:, None]
        self._curves = np.where(ahead, self._losses()[:, None], self._curves)
        if self._plan.walks:
            return
        # A peak between two nodes can be far above both, so their neighbours stay too.
        kept = ndimage.maximum_filter1d(self._logs.max(axis=0), 3) > -_DEPTH
        if kept.mean() < _WORTH_PRUNING:
            self._nodes, self._targets = self._nodes[kept], self._targets.only(kept)
            self._table, self._logs, self._weights = (
                x[..., kept] for x in (self._table, self._logs, self._weights)
            )
            self._choosing = self._choosing[kept] if self._plan.schedule is None else self._choosing

    def _covered(self) -> Array:
        values, widths = self._plan.values[self._nodes], self._plan.widths[self._nodes]
        truths = self._truths.values[self._true_nodes(), None]
        if self._targets.radii[0] > 0:  # measure angles within half a turn of the estimate
            x, y = self._targets.estimates(self._weights)[:, :2].T
            start = np.arctan2(y, x)[:, None] - math.pi
            values, truths = ((z - start) % (2 * math.pi) for z in (values, truths))
        gaps = truths - values
        below, up_to = (
            np.einsum(
                "rn,rn->r",
                self._weights,
                np.where(widths > 0, (gaps / (widths + TINY) + 0.5).clip(0, 1), side),
            )
            for side in (gaps > 0, gaps >= 0)
        )
        return np.asarray((up_to > _TAIL) & (below < 1 - _TAIL))
