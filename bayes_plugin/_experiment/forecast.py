"""The loss to expect from a whole run of an experiment."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import _limits
from .._arrays import Array
from .._errors import InputError, LimitError
from .._executors import as_executor
from .._numerics.rules import pick, sobol
from .._plots.experiments import plot_forecast
from .._text.progress import progress
from .._text.summary import msl_rows, summary
from .._warnings import warn
from .bench import Bench
from .choice import Targets
from .grid import RESOLVED, Grid, held_to
from .simulation import Finished, RunSimulator, Truths, Walk
from .tables import CURE, Outcomes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PILOT_RUNS, _FIRST_RUNS, _MOST_RUNS = 32, 256, 16_384
_LONG_RUN = 500  # shots: longer runs differ less from each other, so fewer are tried first
_AIM = 0.02  # the standard error that is enough, as a share of the loss
_QUIET = 0.2  # a larger relative standard error gives a warning
# multiplications, about 15 s: more runs are added past this only if the user asks.
_MOST_WORK = 3e11
_RUNS_TOGETHER = 128  # these runs share their nodes, and are one job for an executor
_MARKS = 25  # points on the curve of the loss against the shots
_GRID_ERROR = 0.003  # the relative error that the grid of parameters and the cells of outcomes add
# The overlap (see `Grid.overlaps`) on a drifting axis, whose true value is rounded to a node.
_FINER = 0.95


class RunPlan(NamedTuple):
    """What is to be simulated. Without a `schedule`, each setting is chosen as in a live run."""

    total: float  # shots, or a budget
    has_budget: bool
    batch: int = 1
    schedule: Array | None = None


@dataclass(frozen=True, repr=False, eq=False)
class RunForecast:
    """What to expect from a whole run, averaged over the prior.

    Attributes:
        msl: The mean loss at the end of a run.
        standard_error: That of `msl`, from the number of simulated runs.
        median: The loss of a typical run. If it is far below `msl`, rare runs go badly wrong.
        coverage: The share of runs whose 95% interval holds the true value of the (first) estimated
            parameter.
    """

    msl: float
    standard_error: float
    median: float
    coverage: float
    _plan: RunPlan
    _curve: tuple[Array, Array, Array]
    _runs: int
    _floor: Callable[[Array], tuple[Array, Array, str] | None] | None = None

    def plot(self, *, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
        """Draw the loss against the shots or the cost.

        If the controls change only the measurement, the optimum on all copies is drawn beneath.

        Args:
            ax: Where to draw. Give the same axes to several forecasts to compare them.
            label: The curve's name in the legend.

        Returns:
            The axes.
        """
        name = label or ("adaptive" if self._plan.schedule is None else "fixed settings")
        marks = self._curve[0]
        return plot_forecast(
            self._curve,
            name,
            self._plan.has_budget,
            lambda: self._floor(marks) if self._floor else None,
            ax,
        )

    def __repr__(self) -> str:
        length = (
            f"a budget of {self._plan.total:g}"
            if self._plan.has_budget
            else f"{int(self._plan.total):,} shot(s)"
        )
        rows = [
            *msl_rows(self.msl, self.standard_error, 4),
            ("median loss", f"{self.median:.4g}"),
            ("95% intervals cover", f"{self.coverage:.1%} of {self._runs:,} simulated runs"),
        ]
        return summary(f"Forecast for {length}", rows)


def require_run_length(shots: int) -> None:
    cure = "Ask for fewer, and scale the loss as 1/shots."
    _limits.require(shots, _limits.RUN_SHOTS, "shots in a run", cure)


class Forecaster:
    """Simulates runs. `truth` makes the data and `outcomes` analyses them, at the same settings."""

    def __init__(self, outcomes: Outcomes, truth: Outcomes, plan: RunPlan, seed: int) -> None:
        self._outcomes, self._truth, self._plan = outcomes, truth, plan
        self._bench, self._seeds = outcomes.bench, np.random.SeedSequence(seed)
        self._prices = np.array([self._bench.cost(setting) for setting in outcomes.settings])
        self._costs = self._prices if plan.has_budget else np.ones(len(self._prices))
        self._longest = int(plan.total / self._costs.min())
        require_run_length(self._longest)
        self._resolve()

    def _resolve(self) -> None:
        """Refine the grid until it resolves the posteriors at the end of a few runs."""
        grid = self._outcomes.first_grid()
        while True:
            self._prepare(self._with_room(grid))
            weights = self.simulated(_PILOT_RUNS, None).weights
            overlaps = self._grid.overlaps(weights)
            for k in grid.drifting:
                overlaps[k] = held_to(overlaps[k], _FINER)
            if overlaps.min() >= RESOLVED:
                break
            grid = grid.refined(overlaps)
        is_many = grid.size > 50 and self._bench.model.space.listed
        if is_many and np.median((weights**2).sum(axis=1)) > 0.2:
            warn(
                "These posteriors are narrower than the spacing of the prior's points. If the "
                "points approximate a continuous prior, give that prior instead."
            )

    def _with_room(self, grid: Grid) -> Grid:
        axes = [
            grid.drifting[k].around(np.ones(len(a.indices), bool), self._longest)
            if k in grid.drifting
            else a
            for k, a in enumerate(grid.axes)
        ]
        return replace(grid, axes=tuple(axes))

    def _prepare(self, grid: Grid) -> None:
        plan, model, is_wrong = self._plan, self._bench.model, self._truth is not self._outcomes
        try:
            _limits.require(grid.size, _limits.TRACKED_NODES, "nodes", CURE)
            if any(not axis.is_circular for axis in grid.drifting.values()):  # it may wander far
                some = grid.points[np.linspace(0, grid.size - 1, 64).astype(int)]
                self._outcomes = Outcomes(self._bench, self._outcomes.settings, some)
                self._truth = self._truth if is_wrong else self._outcomes
            own = self._outcomes.table(grid.points)
            logs = self._outcomes.table(grid.points, self._truth).logs if is_wrong else own.logs
        except LimitError as limit:
            raise LimitError(f"{limit} A forecast for fewer shots needs fewer nodes.") from None
        values, which = np.unique(grid.points[:, model.loss.columns[0]], return_inverse=True)
        is_listed = model.space.listed or grid.axes[model.loss.columns[0]].is_listed
        marks = np.geomspace(min(self._costs.min(), plan.total), plan.total, _MARKS)
        self._grid, self._simulation = (
            grid,
            RunSimulator(
                grid.log_prior,
                grid.shape,
                tuple(
                    Walk(k, a.kernel, "wrap" if a.wraps else "reflect")
                    for k, a in grid.drifting.items()
                ),
                logs,
                own.for_choosing() if plan.schedule is None else np.zeros((grid.size, 0, 0)),
                Targets.of(model.loss, grid.points),
                values[which],
                (0 * values if is_listed else np.gradient(values))[which],
                self._prices,
                self._costs,
                np.unique(marks if plan.has_budget else np.round(marks)),
                plan.batch,
                plan.schedule,
                is_wrong,
            ),
        )
        self._drifting_truths = self._on_a_grid(own.logs) if self._truth.bench.steps.any() else None

    def _on_a_grid(self, logs: Array) -> tuple[Truths, Grid]:
        grid = self._grid
        if self._truth is not self._outcomes:
            grid = self._truth.first_grid()
            # The true value is rounded to a node, so these must be as fine as the posterior's.
            own = np.diff(np.unique(self._simulation.values)).mean()
            grid = self._with_room(
                replace(
                    grid,
                    axes=tuple(
                        a.refined(math.ceil(grid.drifting[k].width / own))
                        if k in grid.drifting
                        else a
                        for k, a in enumerate(grid.axes)
                    ),
                )
            )
            some = grid.points[np.linspace(0, grid.size - 1, 64).astype(int)]
            self._truth = Outcomes(self._truth.bench, self._truth.settings, some)
            self._simulation = replace(
                self._simulation, logs=self._outcomes.table(self._grid.points, self._truth).logs
            )
            logs = self._truth.table(grid.points).logs
        steps = [
            axis.step / axis.width if (axis := grid.drifting.get(k)) else 0.0
            for k in range(len(grid.axes))
        ]
        wraps = [k in grid.drifting and grid.drifting[k].wraps for k in range(len(grid.axes))]
        return self._truths(grid.points, logs)._replace(
            shape=grid.shape, steps=tuple(steps), wraps=tuple(wraps)
        ), grid

    def _truths(self, points: Array, logs: Array) -> Truths:
        model = self._bench.model
        own = np.zeros((len(points), len(model.steady.names)))
        own[:, model.loss.columns] = points[:, _true_columns(self._bench, self._truth.bench)]
        return Truths(np.exp(logs), model.loss.targets(own), own[:, model.loss.columns[0]])

    def _jobs(self, runs: int) -> list[tuple[Truths, Array, np.random.SeedSequence]]:
        """Runs with neighbouring true values go together, since they need the same few nodes."""
        prior = self._truth.bench.model.steady
        seed = int(self._seeds.spawn(1)[0].generate_state(1)[0])
        uniforms = sobol(len(prior.names), (runs - 1).bit_length(), seed)[:runs]
        uniforms = uniforms[np.argsort(uniforms[:, 0])]
        together = max(8, min(_RUNS_TOGETHER, 2**19 // self._grid.size))
        jobs = []
        for part, own in zip(
            parts := np.array_split(uniforms, -(-runs // together)),
            self._seeds.spawn(len(parts)),
            strict=True,
        ):
            if self._drifting_truths:
                truths, grid = self._drifting_truths
                cells = [
                    pick(np.exp(axis.log_weights), u)
                    for axis, u in zip(grid.axes, part.T, strict=True)
                ]
                jobs.append((truths, np.column_stack(cells) + 0.5, own))
            else:
                points = prior.from_uniform(part)
                jobs.append(
                    (
                        self._truths(points, self._truth.table(points).logs),
                        np.arange(len(part)),
                        own,
                    )
                )
        return jobs

    def simulated(self, runs: int, executor: Executor | None) -> Finished:
        jobs = self._jobs(runs)
        mapped = as_executor(executor).map if executor else map
        done = mapped(self._simulation, *zip(*jobs, strict=True))
        return _joined(list(progress(done, "Simulating runs", len(jobs))))

    def tables(self) -> tuple[Array, Array, Targets]:
        return self._simulation.log_prior, self._simulation.logs, self._simulation.targets

    def mean_loss(self, schedule: Array, runs: int) -> float:
        """The mean loss of another schedule. Every call uses the same random numbers."""
        self._simulation, self._seeds = (
            replace(self._simulation, schedule=schedule),
            np.random.SeedSequence(0),
        )
        return float(self.simulated(runs, None).curves[:, -1].mean())

    def forecast(self, runs: int | None, executor: Executor | None) -> RunForecast:
        first = _FIRST_RUNS // 2 if self._longest > _LONG_RUN else _FIRST_RUNS
        done = self.simulated(runs or first, executor)
        while runs is None:
            count, losses = len(done.curves), done.curves[:, -1]
            wanted = 1.1 * (losses.std() / (_AIM * losses.mean() + 1e-300)) ** 2
            more = int(min(wanted, _MOST_RUNS, count * _MOST_WORK / (done.work + 1))) - count
            if more < max(count / 10, 32):
                break
            done = _joined([done, self.simulated(more, executor)])
        count, losses = len(done.curves), done.curves[:, -1]
        means, errors = done.curves.mean(axis=0), done.curves.std(axis=0, ddof=1) / count**0.5
        errors = np.hypot(errors, _GRID_ERROR * means * (not self._bench.model.space.listed))
        if (
            errors[-1]
            > _QUIET * means[-1]
            > 1e-6 * self._bench.model.prior_msl * bool(self._bench.model.space.listed)
        ):
            warn(
                f"The forecast is good only to {means[-1]:.3g} ± {errors[-1]:.1g}, since a few "
                "runs cause most of the loss. Ask for more runs."
            )
        curve = self._simulation.marks, means, errors
        return RunForecast(
            float(means[-1]),
            float(errors[-1]),
            float(np.median(losses)),
            float(done.covered.mean()),
            self._plan,
            curve,
            count,
        )


def _joined(parts: Sequence[Finished]) -> Finished:
    curves, covered, weights, work = zip(*parts, strict=True)
    return Finished(
        np.concatenate(curves), np.concatenate(covered), np.vstack(weights[:4]), sum(work)
    )


def _true_columns(own: Bench, truth: Bench) -> list[int]:
    """The index of each estimated parameter in the true experiment. Several are matched by name."""
    names = truth.model.steady.names
    if len(names) == len(own.model.steady.names) == 1:
        return [0]
    if missing := set(own.model.loss.names) - set(names):
        raise InputError(f"truth needs a parameter called {missing.pop()}, to score the estimates.")
    return [names.index(name) for name in own.model.loss.names]


def require_same_outcomes(own: Outcomes, truth: Outcomes) -> None:
    """Check that the true experiment gives outcomes that the assumed one can read."""
    _true_columns(own.bench, truth.bench)
    for first, second in zip(own.shots, truth.shots, strict=True):
        one, other = first.apparatus, second.apparatus
        if one.analog.tolist() != other.analog.tolist() or getattr(one, "count", 0) != getattr(
            other, "count", 0
        ):
            raise InputError("truth must have the same kinds of outcome as this experiment.")
