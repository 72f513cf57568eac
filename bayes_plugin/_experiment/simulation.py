"""Simulate many runs of an experiment at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from .._arrays import TINY, Array
from .._errors import InputError
from .._inference.drawing import draw
from .._inference.likelihood import Record
from .._numerics.rules import resampled, sobol
from .._problem.losses.circular import TURN
from .._threads import one_thread
from .belief import SIMULATED, Belief, first_particles
from .bench import Bench
from .controls import Value
from .grid_particles import GridParticles, OutgrownError
from .run_so_far import RunSoFar, SimulatedRun

Policy: TypeAlias = Callable[[RunSoFar], Mapping[str, Value]]


@dataclass(frozen=True)
class _Tuning:
    held_share: float = 0.015  # a setting is kept for this share of the shots so far, to save time
    marks: int = 25  # points on the curve of the loss against the shots
    mixed_parts: int = 24  # a fixed schedule is taken in so many equal parts, and at the marks
    tail_widening: float = 0.5  # true values are drawn from a prior that is so much wider
    furthest_truth: float = 5.5  # in sds
    uneven: float = 0.7  # runs are split when their effective share in the loss falls below this


_TUNING = _Tuning()


class RunPlan(NamedTuple):
    """`held` has a setting for each shot, or one for all. NaN is a control that is to be chosen."""

    total: float  # shots, or a budget
    has_budget: bool
    held: Array
    batch: int = 1
    policy: Policy | None = None
    in_order: bool = (
        False  # if not, a fixed schedule may be reordered, which changes only its curve
    )

    @property
    def is_fixed(self) -> bool:
        return not (self.policy or np.isnan(self.held).any())


class Finished(NamedTuple):
    """For each run: its weight, the first run that it is a copy of, and its loss at each mark."""

    weights: Array
    origins: Array
    curves: Array
    covered: Array  # whether its 95% interval holds the true value
    seconds: float  # roughly, from a count of the work, so that it is the same on every machine


def marks_of(bench: Bench, plan: RunPlan) -> Array:
    least = bench.costs(bench.cheapest[None])[0] if plan.has_budget else 1
    marks = np.geomspace(min(least, plan.total), plan.total, _TUNING.marks)
    return np.unique(marks if plan.has_budget else np.round(marks))


@one_thread()
def simulated(
    bench: Bench, truth: Bench | None, plan: RunPlan, runs: int, seed: np.random.SeedSequence
) -> Finished:
    try:
        return Runs(bench, truth, plan, runs, seed, on_a_grid=True).finished()
    except OutgrownError:
        return Runs(bench, truth, plan, runs, seed, on_a_grid=False).finished()


class Runs:
    """A run's loss is that of its posterior or, if another `truth` makes the data, its real error."""

    def __init__(
        self,
        bench: Bench,
        truth: Bench | None,
        plan: RunPlan,
        runs: int,
        seed: np.random.SeedSequence,
        on_a_grid: bool,
    ) -> None:
        self._bench, self._maker, self._plan, self._rng = (
            bench,
            truth or bench,
            plan,
            np.random.default_rng(seed),
        )
        self._truths, self.weights = _true_values(self._maker, runs, self._rng)
        self.belief = Belief(
            bench,
            first_particles(bench, runs, SIMULATED, self._rng, on_a_grid),
            SIMULATED,
            self._rng,
        )
        self._columns, self._marks = true_columns(bench, self._maker), marks_of(bench, plan)
        self._spent, self._shots, self._origins = (
            np.zeros(runs),
            np.zeros(runs, int),
            np.arange(runs),
        )
        self._views = [SimulatedRun(bench) for _ in range(runs if plan.policy else 0)]
        self._curves, self._covered, self._seconds = (
            np.zeros((runs, len(self._marks))),
            np.zeros(runs, bool),
            0.0,
        )
        self._note(np.ones(runs, bool), np.zeros(runs, bool))

    def finished(self) -> Finished:
        if self._plan.is_fixed and not (self._bench.drift or self._maker.drift):
            self._scheduled()
        else:
            self._step_by_step()
        return Finished(self.weights, self._origins, self._curves, self._covered, self._seconds)

    def _prices(self, settings: Array) -> Array:
        return self._bench.costs(settings) if self._plan.has_budget else np.ones(len(settings))

    def _step_by_step(self) -> None:
        plan, total, dearest = self._plan, self._marks[-1] * (1 + 1e-12), 0.0
        changes = np.append(
            1 + np.flatnonzero((np.nan_to_num(np.diff(plan.held, axis=0)) != 0).any(axis=1)),
            len(plan.held) if len(plan.held) > 1 else np.inf,
        )
        least = 0 if plan.policy or plan.is_fixed else min(self._prices(self._bench.cheapest[None]))
        while (
            going := (self._spent + least < total - 1e-13 * total)
            & (self._shots < changes[-1])
            & (plan.has_budget | (self._shots < plan.total))
        ).any():
            held, left = plan.held[self._shots.clip(max=len(plan.held) - 1)], total - self._spent
            if plan.policy:
                self._ask_the_policy(plan.policy, held, going)
            batch = int(min(plan.batch, max(left.max() / max(least, TINY), 1)))
            settings = self.belief.choose(held, batch, left if plan.has_budget else None)
            prices = self._prices(settings)
            counts, dearest = np.full(len(left), plan.batch * 1.0), max(dearest, prices.max())
            if not (
                plan.policy or self._bench.drift
            ):  # hold the setting, but stop at the next mark
                ends = self._marks[
                    np.searchsorted(self._marks, self._spent, "right").clip(
                        max=len(self._marks) - 1
                    )
                ]
                longest = _TUNING.held_share * self._shots // plan.batch * plan.batch
                counts = np.maximum(np.minimum(longest, (ends - self._spent) / prices), counts)
            same = (
                changes[np.searchsorted(changes, self._shots, "right").clip(max=len(changes) - 1)]
                - self._shots
            )
            counts = np.minimum.reduce([counts, left / prices, same]).astype(int) * going
            self._spent[going & (counts == 0)] = np.inf
            if counts.any():
                self.take(settings, counts, prices, dearest)

    def take(self, settings: Array, counts: Array, prices: Array, dearest: float) -> None:
        """So many shots of each run. Under drift they are taken one by one."""
        drifts = self._bench.drift or self._maker.drift
        for part in [counts > k for k in range(counts.max())] if drifts else [counts]:
            runs = np.flatnonzero(part)
            if drifts:
                moving = runs[self._shots[runs] > 0]
                self._truths[moving] = self._maker.drift.stepped(self._truths[moving], self._rng)
            self._add(runs, settings[runs], part[runs].astype(int))
            self._spent += part * prices
            is_ending = (self._spent + dearest > self._marks[-1]) | (
                self._shots == len(self._plan.held)
            )
            losses = self._note(part > 0, (part > 0) & is_ending)
        self._split(losses)

    def _scheduled(self) -> None:
        """Without drift the order does not matter. Mixed settings let a rare failure grow slowly."""
        plan, runs = self._plan, len(self._spent)
        settings, which = np.unique(plan.held, axis=0, return_inverse=True)
        which, prices = which.ravel(), self._prices(settings)
        count = len(which) if len(which) > 1 else int(plan.total / prices[0] * (1 + 1e-12))
        spent = np.cumsum(prices[which]) if len(which) > 1 else None
        ends = (
            (self._marks / prices[0] * (1 + 1e-12)).astype(int)
            if spent is None
            else np.searchsorted(spent, self._marks * (1 + 1e-12), "right")
        )
        if not plan.in_order:
            ends = np.linspace(0, count, _TUNING.mixed_parts + 1).astype(int)
            ends = np.append(ends, ends[1] // 4 ** np.arange(1, 4))
            which = (
                interleaved(np.bincount(which))
                if isinstance(self.belief.particles, GridParticles)
                else which
            )
        start = 0
        for end in np.unique(ends[ends > 0]):
            counts = np.bincount(which[start:end]) if spent is not None else np.array([end - start])
            used = np.flatnonzero(counts)
            self._add(
                np.arange(runs).repeat(len(used)),
                np.tile(settings[used], (runs, 1)),
                np.tile(counts[used], runs),
            )
            self._spent, start = self._spent + counts[used] @ prices[used], end
            losses = self._note(np.ones(runs, bool), np.full(runs, end == count))
            self._split(losses * (end < count))

    def _add(self, runs: Array, settings: Array, shots: Array) -> None:
        bench, maker, records = self._bench, self._maker, list[Record]()
        made = settings if maker is bench else translated(settings, bench, maker)
        may_summarise = not self._views and bench.model.is_gaussian and not bench.model.noise
        for shot, rows, turns in maker.groups(made, for_drawing=True):
            cases, outcomes, counts = draw(
                shot,
                self._truths[runs[rows]],
                made[rows][:, maker.of_family],
                turns,
                shots[rows],
                self._rng,
                may_summarise,
            )
            rows = rows[cases]
            records += bench.records(settings[rows], outcomes, repeats=counts, runs=runs[rows])
        np.add.at(self._shots, runs, shots)
        self.belief.add(records)
        for record in records if self._views else ():
            SimulatedRun.tell_all(self._views, record, self._rng)

    def _ask_the_policy(self, policy: Policy, held: Array, going: Array) -> None:
        controls, (points, weights) = self._bench.controls, self.belief.settled
        for run in range(len(held)):
            view, given = self._views[run], None
            view.knows = points[run % len(points)], weights[run]
            try:
                given = policy(view) if going[run] else controls.named(self._bench.cheapest)
                if not isinstance(given, Mapping):
                    raise InputError(f'It must be a dict, as in {{"{controls.names[0]}": value}}.')
                held[run] = np.where(np.isnan(held[run]), controls.held(given, 1)[0], held[run])
            except InputError as error:
                if given is None and "must be a dict" not in str(error):
                    raise
                raise InputError(
                    f"At shot {view.shots} (from 0) the policy gave {given!r:.80}. {error}"
                ) from None

    def _note(self, moved: Array, is_ending: Array) -> Array:
        """A true value beyond every particle was lost by them, and then its real error counts too."""
        loss, particles = self._bench.model.loss, self.belief.particles
        points, weights, truths = (
            particles.points,
            particles.weights,
            np.zeros((len(moved), len(self._bench.model.steady.names))),
        )
        truths[:, loss.columns] = self._truths[:, self._columns]
        best, squares = loss.posterior_losses(weights, self.belief.targets(points))
        losses = ((best - loss.targets(truths)) ** 2).sum(axis=1)
        if self._maker is self._bench:
            losses = np.einsum("rn,rn->r", weights, squares) + losses * (
                losses > squares.max(axis=1)
            )
        is_ahead = moved[:, None] & (self._marks * (1 + 1e-12) >= self._spent[:, None])
        self._curves = np.where(is_ahead, losses[:, None], self._curves)
        if is_ending.any():
            self._covered[is_ending] = self._covers(points, weights, best, truths)[is_ending]
        is_grid = isinstance(particles, GridParticles)
        self._seconds += 2e-3 + weights.size * (1.5e-7 if is_grid else 2e-6)
        return np.asarray(self._curves[:, -1])

    def _covers(self, points: Array, weights: Array, best: Array, truths: Array) -> Array:
        term, particles = self._bench.model.loss.terms[0], self.belief.particles
        values, true, widths = points[..., term.column], truths[:, term.column, None], 0.0
        if isinstance(particles, GridParticles) and not self._bench.model.space.listed:
            axis = particles.grid.axes[term.column]
            widths = np.median(np.abs(np.diff(axis.values[:, 0]))) * np.isfinite(axis.widest)
        if term.scoring.period:  # measure angles within half a turn of the estimate
            start = np.arctan2(best[:, 1], best[:, 0])[:, None] - TURN / 2
            values, true = (values - start) % TURN, (true - start) % TURN
        gaps = true - values
        below, up_to = (
            (weights * ((gaps / widths + 0.5).clip(0, 1) if widths else side)).sum(axis=1)
            for side in (gaps > 0, gaps >= 0)
        )
        return np.asarray((up_to > 0.025) & (below < 0.975))

    def _split(self, losses: Array) -> None:
        """If a few runs carry the loss, copy them at a lower weight, and drop some of the others."""
        sizes = self.weights * (1 + losses / (np.average(losses, weights=self.weights) + TINY))
        is_over = np.all(self._spent >= self._marks[-1] * (1 - 1e-12)) or not losses.any()
        if (
            self._maker is not self._bench
            or is_over
            or sizes.sum() ** 2 > _TUNING.uneven * len(sizes) * (sizes @ sizes)
        ):
            return
        order = np.argsort(losses.astype("float32"), kind="stable")
        runs = order[resampled(sizes[None, order], len(sizes), self._rng.random())[0]]
        self.weights = (self.weights * sizes.mean() / sizes)[runs]
        self.belief.keep(runs)
        self._views = [self._views[run].copy() for run in runs] if self._views else []
        for name in ("_truths", "_spent", "_shots", "_origins", "_curves", "_covered"):
            setattr(self, name, getattr(self, name)[runs])


def interleaved(counts: Array) -> Array:
    """So many of each index, spread evenly, so that a run that is cut short is still balanced."""
    indices = np.repeat(np.arange(len(counts)), counts)
    ranks = np.arange(len(indices)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.asarray(indices[np.argsort((ranks + 0.5) / counts[indices], kind="stable")])


def _true_values(bench: Bench, runs: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rare values in the tails can carry the loss, so they are drawn more often, with weights."""
    prior, space = bench.model.steady, bench.model.space
    scores = special.ndtri(
        sobol(len(prior.names), (runs - 1).bit_length(), int(rng.integers(2**31)))[:runs]
    )
    has_tails = np.array(
        [k not in space.flat and hasattr(m, "log_density") for k, m in enumerate(space.marginals)]
    ) & (prior.points is None)
    widening = 1 + has_tails * _TUNING.tail_widening / max(has_tails.sum(), 1)
    wide = (scores * widening).clip(-_TUNING.furthest_truth, _TUNING.furthest_truth)
    weights = np.exp((scores**2 - (scores * widening) ** 2).sum(axis=1) / 2) * widening.prod()
    return prior.from_uniform(special.ndtr(wide)), weights


def true_columns(bench: Bench, truth: Bench) -> list[int]:
    """The index of each estimated parameter in the true experiment. Several are matched by name."""
    names = truth.model.steady.names
    if len(names) == len(bench.model.steady.names) == 1:
        return [0]
    if missing := set(bench.model.loss.names) - set(names):
        raise InputError(f"truth needs a parameter called {missing.pop()}, to score the estimates.")
    return [names.index(name) for name in bench.model.loss.names]


def translated(settings: Array, bench: Bench, truth: Bench) -> Array:
    named = bench.controls.arguments(range(settings.shape[1]), settings)
    return truth.controls.table(named, len(settings))
