"""Choosing, by simulation, the measurement whose posterior is best after many shots."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from .. import _limits
from .._arrays import TINY, whole
from .._errors import BayesError, LimitError
from .._inference.forecast import TRIALS, Outlook, simulate, unseen_loss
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
    """Among equals, the simplest wins. Only one that could win is simulated in full."""
    if not field:
        raise LimitError("Not searched: one mode carries all the information.")
    pilot, rough = _pilot(model, field, shots)

    def scaled(msl: float, count: int) -> float:
        """From `count` shots to all, if each adds as much to the precision."""
        gained = max(1 / max(msl, TINY) - 1 / model.prior_msl, 0)
        return max(1 / (1 / model.prior_msl + gained * shots / count), unseen_loss(model))

    def hope(outlook: Outlook) -> float:
        """More shots may also end its confusions."""
        lowest = outlook.forecast.msl - settings.LEADING * outlook.forecast.standard_error
        return scaled(lowest if pilot == shots else min(lowest, outlook.unconfused), pilot)

    fine: dict[Apparatus, Outlook] = {}
    losses = {apparatus: hope(outlook) for apparatus, outlook in rough.items()}
    while (winner := _simplest_best(losses)) not in fine:
        fine[winner] = _in_full(model, winner, rough[winner], shots)
        losses[winner] = scaled(fine[winner].forecast.msl, fine[winner].forecast.shots)
    if fine[winner].forecast.shots < shots:
        warn(
            f"The posterior after {shots:,} shots is too narrow to simulate, so the loss is given "
            f"for {fine[winner].forecast.shots:,}. Scaled up, it is about {losses[winner]:.2g}. "
            "Narrow the prior to go further."
        )
    return with_outlook(assessed(winner), fine[winner])


def _in_full(model: Model, apparatus: Apparatus, pilot: Outlook, shots: int) -> Outlook:
    """For all the shots or, if the nodes for those are too many, for fewer."""
    done, level, axes = pilot.forecast.shots, pilot.level, len(model.names)
    counts = [shots]
    if axes == 1:
        level += round(math.log(shots / done) / (2 * math.log(REFINEMENT)))
    else:  # the nodes grow as the root of the shots along every axis, and a level at a time
        stride = REFINEMENT ** (axes**0.5)
        sure, most = (done * int((pilot.headroom * k) ** (2 / axes)) for k in (1 / stride, stride))
        counts = [shots] * (shots <= most) + [sure] * (done < sure < shots)
    for count in counts:
        # Far past the pilot each record costs more, and the records differ less.
        trials = TRIALS if count <= 10 * done and axes == 1 else settings.ROUGH_TRIALS
        with suppress(LimitError):
            return simulate(model, apparatus, count, seed=0, trials=trials, level=level)
    return pilot


def _simplest_best(losses: Mapping[Apparatus, float]) -> Apparatus:
    tied = min(losses.values()) * (1 + settings.TIED)
    return min(
        (apparatus for apparatus, loss in losses.items() if loss <= tied),
        key=lambda a: (complexity(a) if isinstance(a, Circuit) else (math.inf,), losses[a]),
    )


def with_outlook(plan: Plan, outlook: Outlook) -> Plan:
    if outlook.confusion:
        warn(outlook.confusion)
    return plan._replace(forecast=outlook.reported())


def _pilot(
    model: Model, field: Sequence[Apparatus], shots: int
) -> tuple[int, dict[Apparatus, Outlook]]:
    """Rough forecasts for all, at a number of shots that is quick to simulate."""
    count = min(shots, settings.PILOT_SHOTS.get(len(model.names), 1))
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
