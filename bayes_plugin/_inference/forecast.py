"""The loss to expect from many shots, before any are taken."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._arrays import TINY, Array, blocks, normalised_exp, number, whole
from .._errors import ConvergenceError, LimitError
from .._measurement.apparatus import Apparatus
from .._numerics.rules import pick
from .._problem.model import Model
from .._warnings import warn
from .simulated_records import CURE, SimulatedRecords

TRIALS = 2000
_PILOT_TRIALS = 100
_GROUPS = 40  # of neighbouring true values, which share the nodes near them
_HEAVIEST, _UNRESOLVED = 0.5, 0.03  # nodes resolve a posterior if none holds this, in all but these
_TAIL_SHARE, _TAIL_POWER = 0.25, 0.3  # of the true values, drawn from this power of the prior
_STRIDE, _DEPTH = 16, 400  # a peak between every 16th node shows there within this log likelihood
_HEAVY = 0.1  # the least that each part of a split posterior holds
_WIDER = 1.5  # than its effective width; one peak spans 0.7 of that between these shares
_SAMPLE_GAP = 0.02  # of the loss, between half of the sampled outcomes and all: more needs more
_DOUBLINGS = (0, 2, 4)  # of the sampled outcomes, tried in turn
_UNSEEN = 1e-5  # of the loss between two neighbouring values: about what the records can show
_CONFUSED = 0.02  # of the records
_MOST_GRID_AXES = 3
_MOST_SHOTS = 10**9
_MOST_NODES = 70_000
_QUICK_NUMBERS = 10**7  # nodes times outcomes, which take about a second


class Forecast(NamedTuple):
    """The expected mean square loss after some shots, and the standard error of its simulation."""

    shots: int
    msl: float
    standard_error: float


class Outlook(NamedTuple):
    """A forecast, the level of nodes that it needed, and warnings for whoever reports it."""

    forecast: Forecast
    level: int
    confusion: str = ""
    unconfused: float = 0.0  # the loss if no record's were more than twice the median
    doubt: str = ""
    headroom: float = math.inf  # how many times the nodes would still be quick to simulate

    def reported(self) -> Forecast:
        if self.doubt:
            warn(self.doubt)
        return self.forecast


def expected_loss(model: Model, measurement: Apparatus, shots: int, seed: int) -> Forecast:
    return simulate(model, measurement, whole(shots, "shots"), seed=seed).reported()


def shots_needed(model: Model, measurement: Apparatus, msl: float, seed: int) -> int:
    """Secant steps on 1/loss, which is nearly linear in the shots."""
    goal = 1 / number(msl, "The loss", low=TINY)
    few, enough = (0, 1 / model.prior_msl), None
    shots, level, gained = 1, 1, math.inf
    while goal > few[1]:
        outlook = simulate(model, measurement, shots, seed=seed, level=level)
        forecast, level = outlook.reported(), outlook.level
        before, precision = few, 1 / max(forecast.msl, TINY)
        if precision >= goal * (1 - 1e-9):
            enough = shots, precision
        else:
            few, gained = (shots, precision), precision / few[1] - 1
        if enough is None:
            if (shots > 100 and gained < 0.02 and precision < goal / 1.1) or shots >= _MOST_SHOTS:
                raise ConvergenceError(
                    f"More shots do not bring the loss below about {forecast.msl:.3g}: this "
                    "measurement cannot tell some values apart. Narrow the prior or change it."
                )
            slope = max(precision - before[1], TINY) / (shots - before[0])
            shots = math.ceil(min(max(shots + (goal - precision) / slope, 1.2 * shots), 30 * shots))
        elif enough[0] - few[0] <= max(1, 0.002 * enough[0]):
            return enough[0]
        else:
            share = min(max((goal - few[1]) / (enough[1] - few[1]), 0.1), 0.9)
            shots = min(
                max(round(few[0] + share * (enough[0] - few[0])), few[0] + 1), enough[0] - 1
            )
            level = max(1, level - 1)
    return 0


def simulate(
    model: Model,
    apparatus: Apparatus,
    shots: int,
    *,
    seed: int,
    trials: int = TRIALS,
    level: int = 1,
) -> Outlook:
    """Average the posterior's loss over simulated records, on nodes fine enough to hold it."""
    if not apparatus.has_outcomes:
        raise apparatus.no_outcomes()
    _limits.require(shots, _MOST_SHOTS, "shots", CURE)
    if shots == 0:
        return Outlook(Forecast(0, model.prior_msl, 0.0), 1)
    while True:
        ensemble = model.ensemble(level)
        _limits.require(len(ensemble.weights), _MOST_NODES, "nodes", CURE)
        records = SimulatedRecords(model, ensemble, apparatus, shots)
        if model.prior.points is not None:
            break
        heaviest = _Trials(model, records, _PILOT_TRIALS, seed).heaviest
        if np.mean(heaviest > _HEAVIEST ** len(model.names)) < _UNRESOLVED:
            break
        level += 2 if len(model.names) == 1 and np.median(heaviest) > 0.99 else 1
    run = _Trials(model, records, trials, seed)
    noise, doubt = run.noise, ""
    for doublings in _DOUBLINGS if records.is_sampled else ():
        if doublings:
            try:
                records = SimulatedRecords(model, ensemble, apparatus, shots, doublings)
            except LimitError:
                break
            run = _Trials(model, records, trials, seed)
        # A small sample of outcomes biases every record alike, which their spread cannot show.
        gap = abs(_Trials(model, records.halved(), trials, seed).msl - run.msl)
        noise, doubt = math.hypot(run.noise, gap), ""
        if gap < _SAMPLE_GAP * run.msl + 4 * run.noise + unseen_loss(model):
            break
        doubt = f"The forecast is good only to {run.msl:.3g} ± {noise:.1g}. {CURE}"
    noise += unseen_loss(model)
    unconfused = float(run.weights @ run.losses.clip(max=2 * np.median(run.losses)))
    headroom = min(_MOST_NODES / len(ensemble.weights), _QUICK_NUMBERS / records.natural.size)
    forecast = Forecast(shots, run.msl, noise)
    return Outlook(forecast, level, run.confusion(), unconfused, doubt, headroom)


def unseen_loss(model: Model) -> float:
    """Between listed values the loss falls exponentially, into mistakes too rare to simulate."""
    if model.prior.points is None:
        return 0.0
    return _UNSEEN * model.prior_msl * (2 / len(model.ensemble(0).weights)) ** 2


class _Trials:
    """Simulated records, and what each one's posterior is like."""

    def __init__(self, model: Model, records: SimulatedRecords, trials: int, seed: int) -> None:
        ensemble, rng = records.ensemble, np.random.default_rng(seed)
        self._term, self._axes = model.loss.terms[0], len(model.names)
        values = ensemble.points[:, self._term.column]
        order = np.argsort(values, kind="stable")
        # At many shots a rare confusion in the tails can be most of the loss, so reach for them.
        flattened = ensemble.weights**_TAIL_POWER
        proposal = (1 - _TAIL_SHARE) * ensemble.weights + _TAIL_SHARE * flattened / flattened.sum()
        places = pick(proposal[order], (np.arange(trials) + rng.random(trials)) / trials)
        truths = order[places]
        self.weights = ensemble.weights[truths] / proposal[truths]
        self.weights /= self.weights.sum()
        statistics = records.drawn(truths, rng)
        self.losses, self.heaviest = np.empty(trials), np.empty(trials)
        self._pairs, self._is_split = np.empty((trials, 2)), np.empty(trials, bool)
        ranks = np.unique(values, return_inverse=True)[1]
        for rows, near, logs in self._log_likelihoods(records.natural, statistics, order, places):
            logs += np.log(ensemble.weights[near])
            posterior = normalised_exp(logs, axis=1)
            powers = ensemble.moment_weights[:, near] / ensemble.weights[near]
            self.losses[rows] = ensemble.cell_losses(powers @ posterior.T)
            self.heaviest[rows] = posterior.max(axis=1)
            self._look_for_gaps(rows, posterior, ranks[near], values[near])
        self.msl = float(self.weights @ self.losses)
        # The true values are stratified, so neighbouring trials show the noise that remains.
        self.noise = math.sqrt(np.sum(np.diff(self.weights * (self.losses - self.msl)) ** 2) / 2)

    def confusion(self) -> str:
        share = float(self.weights @ self._is_split)
        if share < _CONFUSED or self._axes > _MOST_GRID_AXES:
            return ""
        low, high = self._pairs[np.argmax(self._is_split * self.weights * self.losses)]
        return (
            f"This measurement cannot tell {self._term.name} = {low:.3g} from {high:.3g}: about "
            f"{share:.0%} of records leave two such values likely. Narrow the prior, or allow "
            "heterodyne or stages."
        )

    def _log_likelihoods(
        self, natural: Array, statistics: Array, order: Array, places: Array
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Some records at a time, with the nodes that can hold their posteriors."""
        trials = len(places)
        if self._axes > 1 or len(order) < _STRIDE**2:
            for rows in blocks(trials, len(order) // 4):
                yield rows, order, (statistics[rows] @ natural.T)[:, order]
            return
        glimpses = statistics @ natural[order[::_STRIDE]].T
        glimpses -= np.einsum("ij,ij->i", statistics, natural[order[places]])[:, None]
        for start in range(0, trials, at_once := max(1, trials // _GROUPS)):
            rows = slice(start, start + at_once)
            is_near = glimpses[rows].max(axis=0) > -_DEPTH
            is_near[places[rows] // _STRIDE] = True
            is_near = np.convolve(is_near, np.ones(3), "same") > 0
            near = order[np.repeat(is_near, _STRIDE)[: len(order)]]
            yield rows, near, statistics[rows] @ natural[near].T

    def _look_for_gaps(self, rows: slice, posterior: Array, ranks: Array, values: Array) -> None:
        """A posterior is split if there is a gap between two heavy parts."""
        starts = np.flatnonzero(np.diff(ranks, prepend=-1))
        masses = np.add.reduceat(posterior, starts, axis=1)
        below = np.cumsum(masses, axis=1)
        ends = np.column_stack([(below < share).sum(axis=1) for share in (_HEAVY, 1 - _HEAVY)])
        spans = np.diff(ranks[starts][ends], axis=1)[:, 0]
        self._pairs[rows] = pairs = values[starts][ends]
        self._is_split[rows] = spans > 1 + _WIDER / (masses**2).sum(axis=1)
        if period := self._term.scoring.period:  # the two ends of a turn are one place
            apart = np.abs(np.angle(np.exp(2j * np.pi * np.diff(pairs)[:, 0] / period)))
            peak = np.abs(masses @ np.exp(2j * np.pi * values[starts] / period))
            widths = np.ptp(values) / np.ptp(ranks).clip(min=1) / (masses**2).sum(axis=1)
            self._is_split[rows] &= (
                np.minimum(apart, 3 * np.sqrt(2 - 2 * peak.clip(max=1))) > 2 * _WIDER * widths
            )
