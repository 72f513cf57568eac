"""The table that a physicist decides from."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .._errors import BayesError, LimitError
from .._measurement.optical import OpticalMeasurement
from .._optimum.optimum import optimum
from .._problem.problem import Problem, require_problem
from .._projection.project import Projection
from .._report.table import Table
from .._strategy.evaluate import evaluate
from .._strategy.strategy import Strategy
from .._warnings import held_warnings, warn
from .hardware import Hardware, as_hardware
from .search import Search
from .solve import solve

_COLUMNS = ("strategy", "msl", "error", "relative_loss", "runnable", "note")


class Comparison(Table):
    """Rows of strategy, msl, error, relative_loss (above the optimum), runnable and note.

    `strategies` holds the `Strategy` of each row that has one.
    """

    def __init__(self, rows: list[dict[str, Any]], strategies: dict[str, Strategy]) -> None:
        super().__init__(rows, {"error": ".1g", "relative_loss": ".3%"})
        self.strategies = strategies

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each row's loss between the optimum and the prior."""
        from .._report.plots import plot_comparison

        return plot_comparison(self.rows, ax)


def compare(problem: Problem, *, hardware: Hardware | None = None) -> Comparison:
    """The prior, each projection, each detector's best and the optimum, side by side.

    Projections assume ideal detectors, and count as runnable only if the hardware has them. A
    row that cannot be computed has no loss, and its note says why.
    """
    bench = as_hardware(hardware)
    search = Search.of(require_problem(problem), bench)
    jobs: dict[str, Callable[[], Any]] = {}
    if problem._bosonic:
        for degree, name in ((1, "linear"), (2, "quadratic")):
            jobs[f"{name} projection"] = partial(_projected, search, degree)
            jobs[f"{name}, posterior mean"] = partial(_posterior_mean, search, degree)
        for kind in bench.detectors:
            jobs[f"best {kind}"] = partial(_best, search, {kind})
        if problem.modes > 1 and len(bench.detectors) > 1:
            jobs["best mixed detectors"] = partial(_best, search, None)
    else:
        jobs["best projective"] = partial(solve, problem, hardware=hardware)
    joint = len(problem.estimated) > 1
    jobs["SPM lower bound" if joint else "optimum"] = partial(optimum, problem)

    rows = [_row("prior", problem.prior_msl, problem._prior_error, None, "no measurement")]
    strategies = {}
    for name, job in jobs.items():
        with held_warnings() as notes:
            try:
                result = job()
            except BayesError as error:
                rows.append(_row(name, math.nan, math.nan, None, str(error)))
                continue
        if isinstance(result, Strategy):
            strategies[name] = result
            runnable, note = _verdict(result, bench)
        else:
            runnable, note = None, f"method: {result.method}"
            note += "; generally not attainable" * (joint and not result.commute)
        rows.append(_row(name, result.msl, result.error, runnable, "; ".join([note, *notes])))
    floor = rows[-1]["msl"]
    for row in rows:
        row["relative_loss"] = (
            max(row["msl"] / floor - 1, 0) if floor > 0 and row["msl"] >= 0 else math.nan
        )
    return Comparison(rows, strategies)


def _row(name: str, msl: float, error: float, runnable: bool | None, note: str) -> dict[str, Any]:
    return dict(zip(_COLUMNS, (name, msl, error, None, runnable, note), strict=True))


def _verdict(strategy: Strategy, bench: Hardware) -> tuple[bool, str]:
    measurement = strategy.measurement
    if strategy.msl >= strategy.problem.prior_msl * (1 - 1e-10):
        return strategy.runnable, "learns nothing"
    if not isinstance(measurement, OpticalMeasurement):
        return strategy.runnable, repr(measurement) if strategy.runnable else "no Gaussian circuit"
    if (
        not bench._allows(measurement)
        or bench._fitted(measurement).detectors != measurement.detectors
    ):
        return False, "beyond this hardware"
    names = dict.fromkeys(
        step.name for step in measurement.instructions() if step.name != "LossChannel"
    )
    return True, ", ".join(names)


def _projection(search: Search, degree: int) -> Projection:
    projection, notes = search.projection(degree)
    if projection is None:
        raise LimitError(notes[0])
    for note in notes:
        warn(note)
    return projection


def _projected(search: Search, degree: int) -> Strategy:
    return _projection(search, degree).strategy("projected")


def _posterior_mean(search: Search, degree: int) -> Strategy:
    projection = _projection(search, degree)
    if not projection.informative:
        return projection.strategy()
    return evaluate(search.problem, projection._realisation.measurement)


def _best(search: Search, kinds: set[str] | None) -> Strategy:
    pool = [c for c in search.candidates if (c.kinds == kinds if kinds else len(c.kinds) > 1)]
    if not pool:
        raise LimitError(
            "Not searched: one mode carries all the information, or the grid is too large."
        )
    return search.best(pool)
