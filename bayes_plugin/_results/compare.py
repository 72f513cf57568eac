"""The table that a physicist decides from."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from .._errors import BayesError
from .._inference.plan import Plan
from .._measurement.circuit import Circuit
from .._measurement.measurement import apparatus_of
from .._plots.tables import plot_comparison
from .._problem.problem import Problem
from .._search.hardware import Hardware, allows, as_hardware, fitted
from .._search.search import Search
from .._text.table import Table
from .._warnings import held_warnings
from .memory import search_of
from .optimum import optimum
from .solve import solve
from .strategy import Strategy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("strategy", "msl", "error", "relative_loss", "runnable", "note")


class Comparison(Table):
    """Rows of strategy, msl, error, relative_loss (above the optimum), runnable and note.

    `strategies` holds the `Strategy` of each row that has one.
    """

    def __init__(self, rows: list[dict[str, Any]], strategies: dict[str, Strategy]) -> None:
        super().__init__(rows, {"error": ".1g", "relative_loss": ".3%"})
        self.strategies = strategies

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each row's loss between the optimum and the prior."""
        return plot_comparison(self.rows, ax)


def compare(problem: Problem, *, hardware: Hardware | None = None) -> Comparison:
    """The prior, each projection, each detector's best and the optimum, side by side.

    Projections assume ideal detectors, and count as runnable only if the hardware has them. A
    row that cannot be computed has no loss, and its note says why.
    """
    bench = as_hardware(hardware)
    search = search_of(problem, bench)
    jobs: dict[str, Callable[[], Any]] = {}
    if search.model.bosonic:
        for degree, name in ((1, "linear"), (2, "quadratic")):
            jobs[f"{name} projection"] = partial(_projected, search, degree)
            jobs[f"{name}, posterior mean"] = partial(_posterior_mean, search, degree)
        for kind in bench.detectors:
            jobs[f"best {kind}"] = partial(search.best, {kind}.__eq__)
        if problem.modes > 1 and len(bench.detectors) > 1:
            jobs["best mixed detectors"] = partial(search.best, lambda kinds: len(kinds) > 1)
    else:
        jobs["best projective"] = partial(solve, problem, hardware=hardware)
    joint = len(problem.estimated) > 1
    jobs["SPM lower bound" if joint else "optimum"] = partial(optimum, problem)

    rows = [_row("prior", problem.prior_msl, search.model.prior_error, None, "no measurement")]
    strategies = {}
    for name, job in jobs.items():
        with held_warnings() as notes:
            try:
                result = job()
                result = Strategy(problem, result) if isinstance(result, Plan) else result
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
    measurement = apparatus_of(strategy.measurement)
    if strategy.msl >= strategy.problem.prior_msl * (1 - 1e-10):
        return strategy.runnable, "learns nothing"
    if not isinstance(measurement, Circuit):
        return strategy.runnable, repr(measurement) if strategy.runnable else "no Gaussian circuit"
    if (
        not allows(bench, measurement)
        or fitted(bench, measurement).detectors != measurement.detectors
    ):
        return False, "beyond this hardware"
    names = dict.fromkeys(
        step.name for step in measurement.instructions() if step.name != "LossChannel"
    )
    return True, ", ".join(names)


def _projected(search: Search, degree: int) -> Plan:
    return search.projection(degree).released().plan("projected")


def _posterior_mean(search: Search, degree: int) -> Plan:
    projection = search.projection(degree).released()
    if not projection.informative:
        return projection.plan("projected")
    return search.assessed(projection.realisation.apparatus).released()
