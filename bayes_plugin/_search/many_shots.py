"""Choosing, by simulation, the measurement whose posterior is best after many shots."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from .. import _limits
from .._arrays import whole
from .._errors import BayesError, LimitError
from .._inference.forecast import TRIALS, Outlook, simulate
from .._inference.plan import Plan
from .._measurement.apparatus import Apparatus
from .._measurement.circuit import Circuit
from .._noted import noted
from .._problem.model import Model
from .._problem.prior import REFINEMENT
from .._text.progress import progress
from .._warnings import warn
from . import settings
from .hardware import detector_on
from .search import Admits, Search
from .tidying import complexity


def checked_shots(shots: int) -> int:
    cure = "Past this the choice hardly changes: ask for fewer, and use expected_loss."
    _limits.require(whole(shots, "shots", 1), _limits.PLANNED_SHOTS, "shots", cure)
    return int(shots)


def contenders(search: Search, shots: int, admits: Admits | None = None) -> list[Apparatus]:
    """The stand-in's finalists, one shot's answer, its homodyne, and plain heterodyne."""
    bench, wanted = search.hardware, admits or (lambda kinds: True)
    found: list[Apparatus] = [f.circuit for f in search.race(shots).finalists(wanted)]
    choices = [wanted] + [{"homodyne"}.__eq__] * (
        "homodyne" in bench.detectors and wanted({"homodyne"})
    )
    plans = (noted(partial(search.best, choice)).result for choice in choices)
    found += [plan.apparatus for plan in plans if isinstance(plan, Plan)]
    if "heterodyne" in bench.detectors and wanted({"heterodyne"}):
        found.append(Circuit([detector_on(bench, "heterodyne")], range(search.model.modes), None))
    if bench.stages > 1 and admits is None:
        try:
            found += staged_contenders(search, shots)
        except BayesError as error:
            warn(f"Stages were not searched, only single measurements. {error}")
    return list(dict.fromkeys(found))


def staged_contenders(search: Search, shots: int) -> list[Apparatus]:
    return [search.cascade(count).released() for count in (shots, 1)]


def best_repeated(
    model: Model, field: Sequence[Apparatus], shots: int, assessed: Callable[[Apparatus], Plan]
) -> Plan:
    """All meet the same true values. Among equals, the simplest wins."""
    if not field:
        raise LimitError("Not searched: one mode carries all the information.")
    pilot, rough = _pilot(model, field, shots)
    share, levels = pilot / shots, math.log(shots / pilot) / (2 * math.log(REFINEMENT))

    def hope(apparatus: Apparatus) -> float:
        """More shots may end its confusions, but bring the rest down only as 1 / shots."""
        forecast, unconfused = rough[apparatus].forecast, rough[apparatus].unconfused
        lowest = forecast.msl - settings.LEADING * forecast.standard_error
        return share * (lowest if pilot == shots else min(lowest, unconfused))

    # Far past the pilot each record costs more, and the records differ less.
    trials = TRIALS if shots <= 10 * pilot else settings.ROUGH_TRIALS
    fine: dict[Apparatus, Outlook] = {}
    losses: dict[Apparatus, float] = {}
    for apparatus in sorted(rough, key=hope):
        if hope(apparatus) <= min(losses.values(), default=math.inf):
            level = rough[apparatus].level + round(levels) * (len(model.names) == 1)
            try:
                fine[apparatus] = simulate(
                    model, apparatus, shots, seed=0, trials=trials, level=level
                )
            except LimitError:
                fine[apparatus] = rough[apparatus]
            losses[apparatus] = (
                fine[apparatus].forecast.msl * fine[apparatus].forecast.shots / shots
            )
    winner = min(
        (a for a, loss in losses.items() if loss <= min(losses.values()) * (1 + settings.TIED)),
        key=lambda a: (complexity(a) if isinstance(a, Circuit) else (math.inf,), losses[a]),
    )
    if fine[winner].forecast.shots < shots:
        warn(
            f"The posterior after {shots:,} shots is too narrow to simulate, so the loss is given "
            f"for {pilot:,}, and was scaled as 1/shots to choose. Narrow the prior to go further."
        )
    return with_outlook(assessed(winner), fine[winner])


def with_outlook(plan: Plan, outlook: Outlook) -> Plan:
    if outlook.confusion:
        warn(outlook.confusion)
    return plan._replace(forecast=outlook.reported())


def _pilot(
    model: Model, field: Sequence[Apparatus], shots: int
) -> tuple[int, dict[Apparatus, Outlook]]:
    """Rough forecasts for all, at a number of shots that is quick to simulate."""
    count = min(shots, settings.PILOT_SHOTS // 10 ** (len(model.names) - 1) or 1)
    while True:
        found, level, failure = {}, 1, None
        for apparatus in progress(field, "Simulating finalists"):
            try:
                found[apparatus] = simulate(
                    model, apparatus, count, seed=0, trials=settings.ROUGH_TRIALS, level=level
                )
                level = max(1, found[apparatus].level - 1)
            except LimitError as limit:
                failure = limit
        if found and (count == 1 or 2 * len(found) > len(field)):
            if failure:
                warn(f"{len(field) - len(found)} finalist(s) could not be simulated. {failure}")
            return count, found
        if failure and count == 1:
            raise failure
        count = max(1, count // 10)
