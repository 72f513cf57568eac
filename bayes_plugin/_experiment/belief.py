"""What some runs know so far, and the settings that they choose next."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._arrays import TINY, Array, blocks
from .._inference.likelihood import Record
from .._inference.particles import DriftingParticles, MovingParticles, Particles
from .._inference.posterior import before_any_shots
from .._inference.search import Fringes, searched
from .._measurement.discrete import Discrete
from .._numerics.rules import resampled
from .._optics.moments import distinct_rows
from .bench import TUNING as BENCH
from .bench import Bench
from .grid import Grid, first_grid
from .grid_particles import GridParticles, OutgrownError
from .score import Table, after_drift, moment_weights, remaining, tabulated


@dataclass(frozen=True)
class Effort:
    """How much work a run gets. A live run gets more than each of many simulated ones."""

    first_cells: tuple[int, ...]  # along each axis of a grid, for one, two and three parameters
    most_cells: int  # beyond this, particles move freely instead
    particles: int  # that move freely
    scored: int  # of them, on which candidates are scored


LIVE = Effort((256, 24, 16), 100_000, 2048, 256)
SIMULATED = Effort((64, 20, 16), 10_000, 512, 128)


@dataclass(frozen=True)
class _Tuning:
    most_numbers: int = 6_000_000  # in a table of all the settings on a grid
    few_settings: int = 32  # so many are all scored, whatever the particles
    remembered: int = 6  # with more, the candidates are the last ask's best,
    fresh: int = 16  # some random ones,
    nearby: int = 8  # and some near the best of those
    first_rounds: int = 6  # the first ask has nothing to remember, so it tries so much more
    tied: float = 1e-7  # settings within this share of the best are equal, and the earlier wins
    loyalty: float = (
        0.01  # among candidates, the share by which a new one must beat the last choice
    )
    few_values: int = 16  # a prior on so few values has no finer detail for later shots to find


_TUNING = _Tuning()


def first_particles(
    bench: Bench, runs: int, effort: Effort, rng: np.random.Generator, on_a_grid: bool
) -> Particles:
    """It raises `OutgrownError` if a grid is asked for, but would be too large."""
    model, space = bench.model, bench.model.space
    if on_a_grid:
        grid = bench.cached(effort, _first_grid, bench, effort)
        return GridParticles(grid, runs, math.inf if space.listed else effort.most_cells)
    if bench.drift:
        return DriftingParticles(model, bench.drift, (runs, 2 * effort.particles), rng)
    return found_particles(bench, [], (runs, effort.particles), rng)


def found_particles(
    bench: Bench, records: Sequence[Record], shape: tuple[int, int], rng: np.random.Generator
) -> MovingParticles:
    space, earlier, _ = before_any_shots(bench.model.space)
    records = [*earlier, *records]
    return searched(bench.model, space, records, Fringes(space, records), shape, rng)


def _first_grid(bench: Bench, effort: Effort) -> Grid:
    space = bench.model.space
    if space.listed:
        return first_grid(space, bench.drift, np.zeros(0), 0)
    if len(space.marginals) > 2 + bool(bench.drift):
        raise OutgrownError("There are too many unknowns for a grid.")
    rates = bench.source.fringe_rates(space, bench.examples[:, bench.of_family]).max(axis=0)
    rates = np.maximum(rates, Fringes(space, before_any_shots(space)[1]).finest)
    if np.prod(20 * space.ends * rates + 1) > effort.most_cells:
        raise OutgrownError("There are too many fringes for a grid.")
    return first_grid(space, bench.drift, rates, effort.first_cells[len(rates) - 1])


class Belief:
    """A setting is worth the expected fall in the root of the loss, divided by its cost.

    The expected loss itself is dominated by the worst outcome, so a rule that lowers it takes too
    few risks. The root also rewards good outcomes, which let later shots resolve finer detail.
    """

    def __init__(
        self, bench: Bench, particles: Particles, effort: Effort, rng: np.random.Generator
    ) -> None:
        self.bench, self.particles, self._effort, self._rng = bench, particles, effort, rng
        listed = bench.model.space.listed
        self.power = 1.0 if listed and len(listed[1]) <= _TUNING.few_values else 0.5
        self._settled = particles.points, particles.weights  # as at the last shot, before any drift
        self._tables: tuple[object, Array, Array, list[Table]] | None = None
        self._remembered: Array | None = None
        self._targets: tuple[Array, Array] | None = None

    def copy(self) -> "Belief":
        twin = copy.copy(self)
        twin.particles, twin._rng = copy.copy(self.particles), copy.deepcopy(self._rng)
        for name, value in vars(self.particles).items():
            if isinstance(value, np.ndarray | list | np.random.Generator):
                setattr(
                    twin.particles,
                    name,
                    value.copy() if isinstance(value, list) else copy.deepcopy(value),
                )
        return twin

    @property
    def settled(self) -> tuple[Array, Array]:
        particles = self.particles
        return (
            self._settled
            if self.bench.drift and particles.is_ahead
            else (particles.points, particles.weights)
        )

    def targets(self, points: Array) -> Array:
        if (
            isinstance(self.particles, GridParticles)
            and self._targets
            and self._targets[0] is points.base
        ):
            return self._targets[1]
        targets = self.bench.model.loss.targets(points.reshape(-1, points.shape[2]))
        self._targets = points.base, targets.reshape(*points.shape[:2], -1)  # type: ignore[assignment]
        return self._targets[1]  # type: ignore[index]

    def losses(self, points: Array, weights: Array) -> Array:
        squares = self.bench.model.loss.posterior_losses(weights, self.targets(points))[1]
        return np.asarray(np.einsum("rn,rn->r", weights, squares))

    def keep(self, runs: Array) -> None:
        self.particles.keep(runs)
        self._remembered = None if self._remembered is None else self._remembered[runs]

    def add(self, records: Sequence[Record]) -> None:
        """Clicks on a grid are looked up in the table from which their settings were chosen."""
        particles, known = self.particles, self._looked_up(records)
        if known is None or not isinstance(particles, GridParticles):
            particles.add(records)
        else:
            particles.add(records, known)

    def _looked_up(self, records: Sequence[Record]) -> Array | None:
        if not self._tables or len(records) != 1 or not isinstance(self.particles, GridParticles):
            return None
        ((grid, *_), settings, _, (table, *others)), ((shot, batch),) = self._tables, records  # type: ignore[misc]
        if (
            grid is not self.particles.grid
            or others
            or table.size
            or not isinstance(shot.apparatus, Discrete)
        ):
            return None
        is_same = (settings[table.rows] == batch.settings[:, None]).all(axis=2)  # type: ignore[index]
        if not is_same.any(axis=1).all() or batch.outcomes.max() >= table.values.shape[1]:
            return None
        logs = np.log(
            np.maximum(table.values[is_same.argmax(axis=1), batch.outcomes[:, 0].astype(int)], TINY)
        )
        counts = np.zeros((len(self.particles.weights), len(logs)))
        counts[0 if batch.runs is None else batch.runs, np.arange(len(logs))] = batch.counts
        return np.asarray(counts @ logs)

    def choose(self, held: Array, shots: int, budgets: Array | None = None) -> Array:
        """A setting for each run. Controls that are not NaN in its row of `held` keep their value."""
        if not np.isnan(held).any():
            return held
        worth_of, chosen = self._judge(shots, budgets), held.copy()
        free = np.isnan(held)
        kinds, which = (
            distinct_rows(np.where(free, np.inf, held))
            if len(held) > 1
            else (held, np.zeros(1, int))
        )
        for k in range(len(kinds)):
            runs = np.flatnonzero(which == k)
            if (
                free[runs[0]].any()
                and len(kinds) <= _TUNING.few_settings
                and (found := self.all_scored(held[runs[0]], runs, shots))
            ):
                settings, costs, shares = found
                chosen[runs] = settings[_first_best(worth_of(runs, shares, costs), _TUNING.tied)]
        if len(runs := np.flatnonzero(np.isnan(chosen).any(axis=1))):
            chosen[runs] = self._searched(held[runs], runs, shots, worth_of)
        return chosen

    def _judge(self, shots: int, budgets: Array | None) -> Callable[[Array, Array, Array], Array]:
        """Let the drift act, and give the rule from remaining shares and costs to worths."""
        before = now = np.zeros(0)
        if self.bench.drift:
            self._settled = self.settled
            self.particles.advance()
            before, now = (
                self.losses(*self._settled),
                self.losses(self.particles.points, self.particles.weights),
            )

        def worth_of(runs: Array, shares: Array, costs: Array) -> Array:
            shares = after_drift(shares, before[runs], now[runs], shots) if len(now) else shares
            falls = 1 - shares**self.power
            # If the drift outruns every setting, a cheap one is no bargain.
            worths = np.where(falls > 0, falls * (costs.min() / costs), falls)
            return (
                worths if budgets is None else np.where(costs > budgets[runs, None], -1e100, worths)
            )

        return worth_of

    def all_scored(self, held: Array, runs: Array, shots: int) -> tuple[Array, Array, Array] | None:
        """Every setting, its cost and the share that it leaves, unless there are too many."""
        bench, particles, free = self.bench, self.particles, np.isnan(held)
        key = getattr(particles, "grid", None), held.tobytes(), shots
        if not self._tables or self._tables[0] != key:
            controls = bench.controls.as_lists(BENCH.range_points)
            count = controls.counts()[free].prod()
            if count <= _TUNING.few_settings or (key[0] and count <= BENCH.most_tabulated):
                settings = controls.listed(held)
                if not key[0] or 5 * count * particles.points.shape[1] > _TUNING.most_numbers:
                    candidates = np.broadcast_to(settings, (len(runs), *settings.shape))
                    return (
                        (settings, bench.costs(settings), self.scorer(runs, shots)(candidates))
                        if count <= _TUNING.few_settings
                        else None
                    )
                make = partial(
                    tabulated,
                    bench,
                    particles.points,
                    np.zeros(len(settings), int),
                    settings,
                    shots,
                )
                is_first = key[0] is bench.cached(self._effort, _first_grid, bench, self._effort)
                tables = bench.cached(key, make) if is_first and free.all() else make()
                self._tables = key, settings, bench.costs(settings), tables
            else:
                return None
        _, settings, costs, tables = self._tables
        rows = moment_weights(particles.weights[runs], self.targets(particles.points)).swapaxes(
            0, 1
        )
        shares, flat = np.empty((len(runs), len(settings))), rows.reshape(-1, rows.shape[2])
        for table in tables:
            sums = flat @ table.values.reshape(-1, flat.shape[1]).T
            shares[:, table.rows] = remaining(
                sums.reshape(*rows.shape[:2], *table.values.shape[:2]), table.size, self.power
            )
        return settings, costs, shares

    def scorer(self, runs: Array, shots: int) -> Callable[[Array], Array]:
        """From candidates (runs, n, controls) to the shares that they leave, on a few particles.

        Particles are picked by their part in the loss too, so that faint, far peaks are among them.
        """
        weights, points = self.particles.weights[runs], self.particles.points
        points = points if len(points) == 1 else points[runs]
        targets, rows = self.targets(points), np.arange(len(runs))[:, None]
        sizes = weights + moment_weights(weights, targets)[:, 1]
        chosen = resampled(sizes, self._effort.scored, self._rng.random(len(runs)))
        weights, points = (
            weights[rows, chosen] / sizes[rows, chosen],
            points[rows % len(points), chosen],
        )
        moments = transposed_weights(weights, targets[rows % len(targets), chosen])

        def shares_of(candidates: Array) -> Array:
            shares, count = np.empty(candidates.shape[:2]), candidates.shape[1]
            for some in blocks(
                len(runs), 16 * count * points.shape[1] * len(self.bench.noise.weights)
            ):
                owners, settings = (
                    np.arange(some.stop - some.start).repeat(count),
                    np.vstack(list(candidates[some])),
                )
                for table in tabulated(self.bench, points[some], owners, settings, shots):
                    sums = np.moveaxis(table.values @ moments[some][owners[table.rows]], 2, 0)
                    shares[some].reshape(-1)[table.rows] = remaining(sums, table.size, self.power)
            return shares

        return shares_of

    def _searched(
        self, held: Array, runs: Array, shots: int, worth_of: Callable[[Array, Array, Array], Array]
    ) -> Array:
        """Try the last best candidates and some random ones, and then look near the best."""
        bench, rng, shares_of, rows = (
            self.bench,
            self._rng,
            self.scorer(runs, shots),
            np.arange(len(runs))[:, None],
        )
        rounds, size = 1 if self._remembered is not None else _TUNING.first_rounds, held.shape[1]
        if self._remembered is None:
            self._remembered = rng.random((len(self.particles.weights), _TUNING.remembered, size))
        places = np.hstack(
            [self._remembered[runs], rng.random((len(runs), rounds * _TUNING.fresh, size))]
        )
        settings = bench.controls.at(places)
        if bench.has_costs:
            settings[:, -1] = bench.cheapest
        found = [np.zeros((len(runs), 0, size))] * 2 + [np.zeros((len(runs), 0))] * 2
        for _ in range(rounds + 1):
            settings = np.where(np.isnan(held[:, None]), settings, held[:, None])
            costs = bench.costs(settings.reshape(-1, size)).reshape(len(runs), -1)
            found = [
                np.hstack(pair)
                for pair in zip(found, (places, settings, shares_of(settings), costs), strict=True)
            ]
            worths = worth_of(runs, *found[2:])
            best = found[0][rows, _first_best(worths, _TUNING.tied)[:, None]]
            scales = 0.2 / 50 ** rng.random((len(runs), _TUNING.nearby, 1))
            places = (best + scales * rng.normal(size=(len(runs), _TUNING.nearby, size))).clip(0, 1)
            settings = bench.controls.at(places)
        worths[:, 0] += _TUNING.loyalty * np.minimum(
            np.abs(worths[:, 0]), found[2][:, 0] ** self.power
        )
        order = np.argsort(-worths.round(10), axis=1, kind="stable")
        # The best is kept with the best of the first round, since those near it add nothing new.
        first = np.argsort(-worths[:, : -rounds * _TUNING.nearby].round(10), axis=1, kind="stable")
        self._remembered[runs] = found[0][
            rows, np.hstack([order[:, :1], first[:, 1 : _TUNING.remembered]])
        ]
        return np.asarray(found[1][rows[:, 0], order[:, 0]])


def transposed_weights(weights: Array, targets: Array) -> Array:
    return np.ascontiguousarray(
        moment_weights(weights / weights.sum(axis=1, keepdims=True), targets).swapaxes(1, 2)
    )


def _first_best(worths: Array, tied: float) -> Array:
    best = worths.max(axis=1, keepdims=True)
    return np.asarray((worths >= best - tied * np.abs(best) - 1e-13).argmax(axis=1))
