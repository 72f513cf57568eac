"""An experiment of many shots, with a fixed measurement and some controls."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._arrays import Array, number, whole
from .._bounds.bound import FORECAST_ERRORS
from .._errors import InputError
from .._files import PathLike
from .._problem.family import Family, require_family
from .._problem.losses.named import LossLike
from .._problem.prior import PriorLike, as_prior
from .._problem.problem import Estimated, Noise, Problem
from .._results.memory import require_above_known
from .._results.posterior import Posterior
from .._text.summary import summary
from .._threads import one_thread
from .._warnings import warn
from .bench import Bench, Cost, MeasurementLike
from .controls import Settings, Value
from .forecast import Forecaster, RunForecast, RunPlan, require_run_length, require_same_outcomes
from .run import Run
from .schedule import best_schedule
from .shared_work import SharedWork
from .tables import Outcomes
from .track import Track, followed


class Experiment:
    r"""An experiment of many shots, on a bench whose controls can change between shots.

    It analyses records, runs live, and forecasts whole runs. A live run takes the setting $s$ with
    the largest expected fall in the root of the posterior's loss $L$, for its cost $c$:

    $$s = \arg\max_s \frac{\sqrt{L_\text{now}} - \langle \sqrt{L_\text{after}} \rangle_s}{c(s)}$$

    Each control goes by name to the family, the measurement and the cost, whichever take it.

    Args:
        family: The states. Its arguments are the unknown parameters, and any noises and controls.
        prior: As for `Problem`, on up to three unknown parameters.
        measurement: A measurement, or a function from some controls to one.
        loss: As for `Problem`.
        estimate: As for `Problem`.
        controls: Each control's allowed values, as numbers or text. Every combination is allowed,
            up to 20,000.
        cost: The price of one shot, in time or photons: a number, or a function of some controls.
        noise: The distribution of each argument of the family that is drawn afresh in every shot.
        drift: For each parameter that wanders, the standard deviation of its normal step between
            two shots, in its own units.

    Raises:
        InputError: If no function takes a control, or a cost is not positive.
        LimitError: If there are too many settings or parameters.

    Examples:
        >>> beam = bp.GaussianFamily(lambda phi: ([4 * np.cos(phi), 4 * np.sin(phi)], np.eye(2)))
        >>> angles = {"angle": np.arange(8) * np.pi / 8}
        >>> bench = bp.Experiment(beam, stats.norm(0, 0.2), bp.Homodyne, controls=angles)
        >>> round(bench.start().ask()["angle"], 4)
        1.5708
    """

    def __init__(
        self,
        family: Family,
        prior: PriorLike,
        measurement: MeasurementLike,
        *,
        loss: LossLike = "location",
        estimate: Estimated = None,
        controls: Mapping[str, Iterable[Value]] | None = None,
        cost: Cost = 1,
        noise: Noise = None,
        drift: Mapping[str, float] | None = None,
    ) -> None:
        require_family(family, "An Experiment")
        if isinstance(drift, Mapping) and len(drift) == 1 and not as_prior(prior).names:
            (name,) = drift  # a single prior with no name is for the parameter that drifts
            if family._takes(name) and name not in {*(controls or ()), *(noise or ())}:
                prior = {name: as_prior(prior)}
        problem_of = partial(Problem, prior=prior, loss=loss, estimate=estimate, noise=noise)
        self._bench = Bench(family, measurement, problem_of, controls, cost, drift)
        self._work = SharedWork(self._bench)

    def problem(self, **settings: Value) -> Problem:
        """The problem of one shot at one setting, for `solve`, `optimum` and `bounds`.

        Args:
            **settings: A value for each control that the family takes. Others may be left out.

        Returns:
            The problem, with the experiment's noise. It knows nothing of drift.

        Raises:
            InputError: If a control is misspelt or missing.
        """
        bench = self._bench
        first = bench.controls.named(bench.controls.allowed[0])
        unused = {name: value for name, value in first.items() if name not in bench.of_family}
        setting = bench.controls.one(unused | settings)
        return bench.problem(setting) if bench.of_family else bench.first

    def posterior(
        self,
        samples: ArrayLike,
        *,
        settings: Settings | None = None,
        repeats: ArrayLike | None = None,
    ) -> Posterior:
        """Analyse shots that each have their own setting. It warns of data that do not fit.

        Args:
            samples: Of shape (rows, measured modes), as for `Strategy.posterior`.
            settings: For each control, one value or one for each row. They need not be among the
                allowed values.
            repeats: How often each row occurred, of shape (rows,).

        Returns:
            The posterior. Under drift it is that of the parameter at the last shot.

        Raises:
            InputError: If a sample is not valid, or a setting is missing or has the wrong length.
        """
        return self._work.posterior(
            self._bench.records(self._bench.batches(samples, settings, repeats))
        )

    def track(
        self, samples: ArrayLike, *, settings: Settings | None = None, smooth: bool = True
    ) -> Track:
        """Follow a drifting parameter through a record.

        Args:
            samples: Of shape (shots, measured modes), in the order in which they were taken.
            settings: As for `posterior`.
            smooth: Whether each estimate also uses the later shots. If not, it is what a live run
                would have known at that time.

        Returns:
            The estimate and its standard deviation at each shot.

        Raises:
            InputError: If a sample or a setting is not valid, or there is no shot.
        """
        records = self._bench.records(self._bench.batches(samples, settings))
        if not any(batch.shots for _, batch in records):
            raise InputError("There are no samples to track.")
        track, inference = followed(self._bench, records, smooth)
        for note in inference.verdict.notes:
            warn(note)
        return track

    def start(self, *, path: PathLike | None = None) -> Run:
        """Begin a live run.

        Args:
            path: A new file for its journal, from which `resume` goes on after a crash.

        Returns:
            A run with no shots.

        Raises:
            InputError: If the file exists.
        """
        return Run(self._work, path, resumes=False)

    def resume(self, path: PathLike) -> Run:
        """Go on with a live run, and keep writing to its journal.

        Args:
            path: The journal.

        Returns:
            The run, with all its shots. A setting that was asked for still stands.

        Raises:
            InputError: If this experiment would read the shots differently than the one that wrote
                them. Its allowed values, cost and loss may differ.
        """
        return Run(self._work, path, resumes=True)

    @one_thread()
    def forecast(
        self,
        shots: int | None = None,
        *,
        budget: float | None = None,
        settings: Settings | None = None,
        batch: int = 1,
        truth: Experiment | None = None,
        runs: int | None = None,
        seed: int = 0,
        executor: Executor | None = None,
    ) -> RunForecast:
        """Simulate whole runs, with true values drawn from the prior.

        Args:
            shots: The length of a run, up to 10,000,000.
            budget: In place of `shots`, the sum of the costs that a run may spend.
            settings: A fixed schedule: for each control, one value or one for each shot. Without
                it, each setting is chosen as in a live run.
            batch: The shots between two choices.
            truth: Another experiment that makes the data, to see what a wrong model would cost.
            runs: How many runs to simulate. By default, enough for a standard error of 2%, unless
                that would take long.
            seed: Of the random numbers.
            executor: A `concurrent.futures` executor or a Dask client that shares the runs. It does
                not change the result.

        Returns:
            The mean loss, its standard error and more.

        Raises:
            InputError: If the length of a run is missing, or is given twice. Give `shots`, a
                `budget`, or a schedule with one value for each shot.
            LimitError: If the table of outcomes on nodes that resolve the posterior is too large.
        """
        outcomes, plan = self._planned(shots, budget, settings, whole(batch, "batch", 1))
        count = None if runs is None else whole(runs, "runs", 2)
        _limits.require(count or 0, _limits.RUNS, "runs", "Ask for fewer.")
        made = outcomes if truth is None else self._as_truth(truth, outcomes)
        found = Forecaster(outcomes, made, plan, whole(seed, "seed")).forecast(count, executor)
        costs = {
            self._bench.cost(setting) if plan.has_budget else 1.0 for setting in outcomes.settings
        }
        if truth is not None or self._bench.of_family or self._bench.steps.any() or len(costs) > 1:
            return found
        price, error = costs.pop(), FORECAST_ERRORS * found.standard_error
        taken = max(int(plan.total / price), 1)
        require_above_known(self._bench.first, taken, found.msl, error, "The forecast")
        return replace(found, _floor=partial(self._work.floor, price=price))

    def _planned(
        self, shots: int | None, budget: float | None, settings: Settings | None, batch: int
    ) -> tuple[Outcomes, RunPlan]:
        bench = self._bench
        lengths = bench.controls.lengths(settings)
        if shots is None and budget is None and lengths:
            shots = lengths[0]
        if (shots is None) == (budget is None):
            raise InputError("Give either shots or a budget.")
        total = whole(shots, "shots", 1) if budget is None else number(budget, "budget", 0)
        if settings is None:
            if total < bench.costs.min() and budget is not None:
                raise InputError(
                    "The budget is too small for one shot: the cheapest costs "
                    f"{bench.costs.min():g}."
                )
            return self._work.outcomes, RunPlan(total, budget is not None, batch)
        rows = int(total) if budget is None else max(lengths, default=0)
        rows = rows or int(total / bench.cost(bench.controls.one(settings)) * (1 + 1e-12))
        require_run_length(rows)
        distinct, which = bench.controls.by_row(settings, rows)
        _limits.require(len(distinct), _limits.SETTINGS, "different settings", "Round them.")
        if budget is not None:
            spent = np.cumsum(np.array([bench.cost(setting) for setting in distinct])[which])
            if not len(which := which[spent <= total * (1 + 1e-12)]):
                raise InputError("The budget is too small for the first shot of this schedule.")
        return Outcomes(bench, distinct), RunPlan(total, budget is not None, schedule=which)

    def _as_truth(self, truth: Experiment, outcomes: Outcomes) -> Outcomes:
        if not isinstance(truth, Experiment):
            raise InputError(f"truth must be another bp.Experiment, not {type(truth).__name__}.")
        named = map(self._bench.controls.named, outcomes.settings)
        made = Outcomes(truth._bench, [truth._bench.controls.one(setting) for setting in named])
        require_same_outcomes(outcomes, made)
        return made

    @one_thread()
    def schedule(self, shots: int) -> dict[str, Array]:
        """Find good fixed settings, for a bench with no feedback.

        It is a search among a few designs, so a better schedule may exist. It takes no account of
        the cost.

        Args:
            shots: The length of the run, up to 10,000,000.

        Returns:
            For each control, its value in each shot, as `forecast` and `posterior` take them.

        Raises:
            LimitError: As for `forecast`.
        """
        _limits.require(
            whole(shots, "shots", 1), _limits.RUN_SHOTS, "shots", "Repeat a shorter schedule."
        )
        chosen, controls = best_schedule(self._work.outcomes, int(shots)), self._bench.controls
        columns = zip(controls.names, zip(*controls.allowed, strict=True), strict=True)
        return {name: np.array(values)[chosen] for name, values in columns}

    def __repr__(self) -> str:
        bench, names = self._bench, self._bench.model.steady.names
        controls = [
            f"{name} ({len(values):,} values)" for name, values in bench.controls.values.items()
        ]
        drifts = [
            f"{name} by {step:g} a shot"
            for name, step in zip(names, bench.steps, strict=True)
            if step
        ]
        rows = [
            ("prior", repr(bench.first.prior)),
            ("estimates", ", ".join(bench.first.estimated)),
            ("controls", ", ".join(controls)),
            (
                "measurement",
                f"{bench.reading(bench.controls.allowed[0]).apparatus!r}"
                + ", at the first setting" * bool(controls),
            ),
            ("noise", ", ".join(bench.first.noise)),
            ("drift", ", ".join(drifts)),
        ]
        return summary("Experiment", rows)
