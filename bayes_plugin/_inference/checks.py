"""Test whether the data fit the model: outliers, drift, correlation and a wrong spread."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import TINY, Array
from .._measurement.apparatus import warn_of_mismatch
from .._measurement.misfit import Shots
from .._measurement.shots import Batch, bin_numbers
from .._problem.model import Model
from .._warnings import held_warnings
from . import order_checks
from .likelihood import Record
from .posterior import JointDensity
from .rounding import bin_widths, unrounding

FALSE_ALARMS = 1e-5  # the probability that one test warns on clean data
# An error of this many posterior sds is accepted: it widens the error bar by only 8%.
TOLERATED = 0.4
# Correlation may raise the variance by this factor, which widens an error bar by a tenth.
_TOLERATED_INFLATION = 1.2
# If more than this share of the rows is impossible, the model is wrong, not the rows.
_GLITCH_SHARE = 0.1
_REFITS = 4
_SLOPE_STEP = 0.02  # in posterior sds
_BINS = 4000  # in a long record, the shots of one analog detector are grouped into this many bins
_MOST_NAMED = 8  # rows in a message
_MOST_SETTINGS = 200  # the distribution of the outcomes is tested for at most this many settings
_TRACKING = "Steady the bench, analyse shorter stretches, or follow it with bp.Experiment(drift=)."


class Verdict(NamedTuple):
    fits: bool
    outliers: Array
    notes: list[str]


class FittedPosterior(Protocol):
    """What the checks need of a posterior."""

    @property
    def model(self) -> Model: ...
    @property
    def records(self) -> Sequence[Record]: ...
    @property
    def shots(self) -> int: ...
    @property
    def density(self) -> JointDensity: ...
    @property
    def best(self) -> Array: ...
    @property
    def centres(self) -> Array: ...
    @property
    def sds(self) -> Array: ...
    @property
    def spreads(self) -> dict[str, float]: ...
    def shift(self, change: Callable[[Array], Array], /) -> float: ...
    def with_records(self, records: Sequence[Record], /) -> "FittedPosterior": ...


def check(inference: FittedPosterior, row_names: Callable[[int], str]) -> Verdict:
    """Impossible shots are left out of the other tests, since they would make all of them fail."""
    records = inference.records
    if not records:
        return Verdict(True, np.zeros(0, int), [])
    clean, outliers = _without_outliers(inference)
    faults = []
    if clean is not inference:
        moved = np.abs(inference.centres - clean.centres) / (clean.sds + TINY)
        faults.append(outlier_note(outliers, row_names, float(moved.max())))
    widths = [bin_widths(batch) for _, batch in clean.records]
    notes = _rounding_notes(clean, widths)
    unsteady = _order_notes(clean, row_names)
    is_explained = bool(unsteady or notes)
    if (len(outliers) and clean is inference) or (not is_explained and _misfits(clean, widths)):
        faults.append(
            "The data do not fit the model at any parameter value. Check "
            f"{records[-1].batch.apparatus.suspects}, the detectors' efficiency and the prior's "
            "range."
        )
    return Verdict(
        not (faults or unsteady), outliers, faults + unsteady + notes + _model_notes(clean)
    )


def outlier_note(rows: Array, row_names: Callable[[int], str], moved: float | None) -> str:
    named = ", ".join(row_names(row) for row in rows[:_MOST_NAMED].tolist())
    more = f" and {len(rows) - _MOST_NAMED:,} more" * (len(rows) > _MOST_NAMED)
    effect = "" if moved is None else f" They move the estimate by {moved:.2g} standard deviations."
    return (
        f"The model cannot explain {len(rows):,} of the shots: {named}{more}.{effect} Nothing "
        "was dropped. If they are glitches, remove the rows in posterior.outliers "
        "(--drop-outliers on the command line)."
    )


def surprises(batch: Batch, logs: Array) -> Array:
    """A score s for each shot. If the model is right, one as high has probability below exp(-s).

    The score is the log ratio of a very wide distribution to the model's. Markov's inequality gives
    the bound.
    """
    columns = batch.outcomes[:, : max(len(batch.apparatus.vacuum_spreads), 1)]
    scales = 1 + np.median(np.abs(columns[:: 1 + len(columns) // 1000]), axis=0)
    return np.asarray(-np.log(np.pi * scales * (1 + (columns / scales) ** 2)).sum(axis=1) - logs)


def _each_shot(record: Record, points: Array) -> Array:
    """The log likelihood of every row, of shape (points, rows)."""
    shot, batch = record
    outcomes, analog = batch.outcomes, batch.apparatus.analog
    if not analog.any():
        numbers = bin_numbers(outcomes, analog, 1)
        distinct = np.empty((numbers.max() + 1, outcomes.shape[1]))
        distinct[numbers] = outcomes
        return shot.log_chances(points, distinct)[:, numbers]
    if shot.is_normal or outcomes.shape[1] > 1 or len(outcomes) < 3 * _BINS:
        return shot.log_chances(points, outcomes)
    values = np.sort(outcomes[:: 1 + len(outcomes) // _BINS, 0])
    ends = np.partition(outcomes[:, 0], [100, -100])  # the extremes are scored as they are
    grid = np.unique(np.concatenate([values, ends[:100], ends[-100:]]))
    return np.array(
        [np.interp(outcomes[:, 0], grid, x) for x in shot.log_chances(points, grid[:, None])]
    )


def _without_outliers(inference: FittedPosterior) -> tuple[FittedPosterior, Array]:
    """Remove outliers, the worst first. One can move the estimate so that good shots look bad."""
    records, fit = inference.records, inference
    places = np.concatenate([batch.places for _, batch in records])
    limit = math.log(inference.shots / FALSE_ALARMS)
    most, dropped = max(_GLITCH_SHARE * len(places), min(3, len(places) / 2 - 1)), places[:0]
    for _ in range(_REFITS):
        scores = np.concatenate(
            [surprises(r.batch, _each_shot(r, fit.best[None])[0]) for r in records]
        )
        outliers = np.sort(places[scores > limit])
        if np.array_equal(outliers, dropped):
            return fit, outliers
        worst = np.argsort(-scores)[: int(min(len(outliers), most))]
        dropped = np.sort(places[worst])
        kept = [Record(s, batch.only(~np.isin(batch.places, dropped))) for s, batch in records]
        with held_warnings():
            fit = inference.with_records(kept) if len(dropped) else inference
    return (fit if len(outliers) <= most else inference), outliers


def _misfits(inference: FittedPosterior, widths: Sequence[Array]) -> bool:
    pairs = sorted(zip(inference.records, widths, strict=True), key=lambda p: -p[0].batch.shots)
    p_values = [
        batch.apparatus.misfit(
            *shot.mixture(inference.best[None], np.ones(1)),
            Shots(batch.outcomes, batch.repeats, own),
        )
        for (shot, batch), own in pairs[:_MOST_SETTINGS]
    ]
    return min(p_values) * len(p_values) < FALSE_ALARMS


def _rounding_notes(inference: FittedPosterior, widths: Sequence[Array]) -> list[str]:
    rounded = [
        (record, own) for record, own in zip(inference.records, widths, strict=True) if own.any()
    ]
    if not rounded:
        return []
    shift = inference.shift(
        lambda points: np.sum([unrounding(*one, points) for one in rounded], axis=0)
    )
    if shift < TOLERATED:
        return []
    effect = f"move the estimate by about {shift:.2g} times the standard deviation"
    if rounded[0][0].batch.repeats is not None:
        return [
            f"The histogram's bins are too wide: they {effect}. Use narrower bins, or the shots."
        ]
    return [
        f"The outcomes are rounded to steps, as by a digitiser, which {effect}. Raise the gain "
        "before the digitiser, or save more digits."
    ]


def _order_notes(inference: FittedPosterior, row_names: Callable[[int], str]) -> list[str]:
    records, space = inference.records, inference.density.space
    places = np.concatenate([batch.places for _, batch in records])
    if len(places) < order_checks.FEWEST_SHOTS or any(_has_no_order(batch) for _, batch in records):
        return []
    columns = [] if space.listed else inference.model.loss.columns
    steps = _SLOPE_STEP * np.eye(len(inference.best))[columns] * inference.sds[: len(columns), None]
    points = (inference.best + np.vstack([steps, -steps, 0 * inference.best])).clip(*space.span.T)
    order = np.argsort(places, kind="stable")
    logs = np.hstack([_each_shot(record, points) for record in records])[:, order]
    lengths = np.linalg.norm(points[: len(steps)] - points[len(steps) : -1], axis=1) + TINY
    series = {
        name: (logs[k] - logs[len(steps) + k]) / lengths[k]
        for k, name in enumerate(inference.model.loss.names[: len(steps)])
    }
    if len(records) == 1 and not records[0].batch.apparatus.turns:  # all shots should be alike
        series[""] = logs[-1]
        if logs.shape[1] == len(records[0].batch.outcomes) and not columns:
            series[" "] = records[0].batch.outcomes[:, 0]
    return order_notes(series, lambda k: row_names(int(places[order[k]])), inference.spreads)


def _has_no_order(batch: Batch) -> bool:
    """Whether the rows have lost their order in time, as in a histogram or a sorted record."""
    if batch.repeats is not None:
        return True
    steps = np.diff(batch.outcomes[:, 0])
    is_sorted = np.all(steps >= 0) or np.all(steps <= 0)
    return bool(
        len(steps) >= order_checks.FEWEST_SHOTS and is_sorted and steps.any() and batch.rows is None
    )


def order_notes(
    series: dict[str, Array], row_names: Callable[[int], str], spreads: dict[str, float]
) -> list[str]:
    """Warnings about drift and correlation.

    `series` holds each shot's score for each parameter. It may also hold other numbers, which have
    no name.
    """
    notes: dict[str, str] = {}
    threshold = FALSE_ALARMS / max(len(series), 1)
    for name, given in series.items():
        values, inflation = given - given.mean(), 1.0
        if not np.ptp(values) > 1e-9 * (1 + np.abs(given).max()):
            continue
        found = order_checks.correlation(values)
        if found.p_value < threshold:
            inflation = 1.5 * max(found.inflation, 1)
            if abs(math.log(found.inflation)) > math.log(_TOLERATED_INFLATION):
                notes.setdefault(
                    "correlation",
                    (
                        f"Neighbouring shots are correlated, by {found.neighbours:.2g}, so the "
                        f"true error is about {found.inflation**0.5:.2g} times the standard "
                        "deviation that is given. If the detector was sampled faster than its "
                        f"bandwidth, keep only one row in {max(2, math.ceil(found.inflation))} or "
                        "more, here and in any vacuum record."
                    ),
                )
        change = order_checks.largest_change(values, inflation)
        if change.p_value < threshold:
            effect = (
                f"are {abs(change.difference) / values.std():.2g} standard deviations of one shot "
                "from the rest"
            )
            if name in spreads:
                moved = change.difference / values.var()
                effect = (
                    f"put {name} {abs(moved):.2g} {'above' if moved > 0 else 'below'} the rest, "
                    f"which is {abs(moved) / (spreads[name] + TINY):.2g} times the standard "
                    "deviation"
                )
            notes.setdefault(
                "drift",
                (
                    "The record changes as it goes on, so the bench drifts. The shots from "
                    f"{row_names(change.start)} to {row_names(change.stop - 1)} {effect}. "
                    f"{_TRACKING}"
                ),
            )
    return list(notes.values())


def _model_notes(inference: FittedPosterior) -> list[str]:
    """Check the model near the estimate, where its cutoff may be worse than over the prior."""
    model, (shot, batch) = inference.model, inference.records[0]
    notes = []
    if (moved := model.state_error * inference.shots**0.5) > TOLERATED / 4:
        notes.append(
            f"The family's states have errors of {model.state_error:.1g}, which over this many "
            f"shots can move the estimate by {2 * moved:.1g} times the standard deviation. "
            "Compute them more accurately."
        )
    with held_warnings() as mismatches:
        point, weights = (
            np.append(inference.best, model.middle[0, len(inference.best) :])[None],
            np.ones(1),
        )
        states = model.states(point)
        model.lost_at(point, weights, states)
        if not batch.apparatus.is_optical and not batch.apparatus.turns:
            warn_of_mismatch(shot.apparatus, model.family, states)
    return notes + [f"At the estimate: {note}" for note in mismatches]
