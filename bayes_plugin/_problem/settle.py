"""The one mechanism that refines a calculation until its answer stops changing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import EPSILON, TINY
from .._errors import ConvergenceError, LimitError
from .._states.checks import TIGHTEN
from .._text.progress import progress
from .._warnings import warn
from .ensemble import Ensemble

_LEVELS = 19
_MANY_NODES, _MANY_NUMBERS = 1000, 10**6  # past these, a level only to confirm is too dear
_PLUNGE = 0.01  # a change this much below the last shows exponential convergence
_USELESS = 0.05
_NOISE_GAIN = 10  # a solver's smooth bias is several times the noise that can be seen
_QUIET_NOISE = 2e-3  # the share of a loss that noise may blur without a warning


class Accuracy(NamedTuple):
    """Relative errors: the one aimed for, and the largest that passes without a warning."""

    aim: float
    quiet: float


QUADRATURE = Accuracy(1e-9, 1e-6)
PRODUCT = Accuracy(1e-7, 1e-4)
KINKED = Accuracy(2e-6, 3e-5)  # a circular loss has a kink at outcomes that favour no direction
KINKED_PRODUCT = Accuracy(2e-5, 1e-4)  # there a kink falls too slowly for the nodes' growth
SAMPLED = Accuracy(5e-4, 1e-2)


class Attempt(NamedTuple):
    """One level's loss, the error known from within it, and whatever else it found."""

    msl: float
    error: float = 0.0
    details: Any = None
    accuracy: Accuracy = QUADRATURE
    at_limit: bool = False  # no later level can lower `error`


class Settled(NamedTuple):
    msl: float
    error: float
    details: Any
    ensemble: Ensemble
    level: int


def settle(
    ensembles: Callable[[int], Ensemble],
    compute: Callable[[Ensemble, int], Attempt],
    *,
    what: str,
    accuracy: Accuracy,
    listed: bool,
    exact: bool,
    cure: str,
    noise: float = 0.0,
    footprint: int = 0,
) -> Settled:
    """Raise the level until two agree.

    `listed` says that every level has the same ensemble, and `exact` that `compute` has no grid
    of its own. `noise` is that of the states: refining stops there, and the error includes it.
    `footprint` is the size of one state.
    """
    best, before, wanted = None, None, accuracy
    changes: list[float] = []
    for level in progress(iter(range(1 if listed and exact else _LEVELS)), what):
        try:
            ensemble = ensembles(level)
            attempt = compute(ensemble, level)
        except LimitError as limit:
            if level < 2:
                raise
            cure = str(limit)
            break
        if not np.isfinite(attempt.msl):
            raise ConvergenceError(f"{what} is not finite: moments overflow or diverge. {cure}")
        if before is not None:
            changes.append(abs(attempt.msl - before.msl))
        wanted = max(accuracy, attempt.accuracy)
        if accuracy is PRODUCT and wanted is KINKED:
            wanted = KINKED_PRODUCT
        is_dear = (
            exact and accuracy is QUADRATURE and len(ensemble.weights) * footprint > _MANY_NUMBERS
        )
        is_erratic = accuracy is SAMPLED or wanted is KINKED
        remaining = _remaining(changes, is_erratic, attempt.msl if is_dear else 0)
        error = remaining + attempt.error + 4 * EPSILON * ensemble.variance
        best = Settled(max(attempt.msl, 0.0), error, attempt.details, ensemble, level)
        floor = _NOISE_GAIN * noise * ensemble.variance
        if before is not None and (
            error < floor / 2 or _finished(best, attempt, before, wanted, listed, footprint)
        ):
            break
        before = attempt
    assert best is not None
    # Distinct points can be told apart perfectly, so their loss has no natural scale near zero.
    scale = max(best.msl, 1e-8 * best.ensemble.variance * listed)
    if best.error > _USELESS * scale:
        raise ConvergenceError(
            f"{what} did not converge: {best.msl:.3g} ± {best.error:.1g}. {cure}"
        )
    if best.error > max(wanted.quiet * scale, floor):
        warn(f"{what} converged only to {best.msl:.8g} ± {best.error:.1g}. {cure}")
    elif floor > _QUIET_NOISE * scale:
        warn(
            f"{what} is good only to {best.msl:.8g} ± {floor:.1g}, since the states have noise of "
            f"{noise:.1g}. {TIGHTEN}"
        )
    return best._replace(error=best.error + floor)


def _remaining(changes: list[float], is_erratic: bool, dear_msl: float) -> float:
    """How much more the answer may move, judging by how it has moved.

    The trapezoid rule's error falls faster than geometrically. Where another level would be dear
    and that fall has plainly set in, its rate stands in for the level.
    """
    if len(changes) < 2:
        return sum(changes)
    earlier, last = changes[-2:]
    if is_erratic:  # two levels can agree by luck
        return max(last, earlier / 2)
    ratio = min(last / max(earlier, TINY), 0.75)
    is_plunging = len(changes) > 2 and ratio < min(_PLUNGE, earlier / max(changes[-3], TINY))
    if is_plunging and last < 10 * QUADRATURE.quiet * dear_msl:
        return last * ratio / (10 * _PLUNGE)
    return last * max(1, 1.5 * ratio / (1 - ratio))  # the rest of a slow geometric series


def _finished(
    best: Settled, attempt: Attempt, before: Attempt, wanted: Accuracy, listed: bool, footprint: int
) -> bool:
    nodes, aim = len(best.ensemble.weights), wanted.aim
    if wanted is QUADRATURE and (nodes > _MANY_NODES or nodes * footprint > _MANY_NUMBERS):
        aim = wanted.quiet / 2 if nodes * footprint > _MANY_NUMBERS else 30 * aim
    if best.error <= aim * best.msl:
        return wanted is not SAMPLED or best.level > 1 or attempt.error > 0
    rounding = 100 * EPSILON * best.ensemble.variance
    if best.msl < rounding and not listed:
        return False  # nodes so far apart that each is recognised: keep refining
    stalled = attempt.error >= 0.9 * before.error and best.level > 2 and wanted is not SAMPLED
    stuck = stalled or attempt.at_limit
    return stuck and abs(attempt.msl - before.msl) <= attempt.error + rounding
