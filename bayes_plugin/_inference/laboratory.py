"""Samples as a laboratory keeps them: with angles, as histograms, or as raw signals."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._arrays import Array, finite
from .._errors import InputError
from .._measurement.apparatus import Apparatus
from .._measurement.cascade import Cascade
from .._measurement.circuit import Circuit
from .._measurement.homodyne import HomodyneDetector
from .._measurement.samples import reject
from .._measurement.shots import Batch
from .._measurement.swept import Swept
from .._warnings import warn
from .inference import Inference

_TOLERATED = 0.4  # of a posterior's sd: an independent error of this size widens it by 8%
_STEP = 0.01  # the most that outcomes are changed by, so that the response is linear


class Record(NamedTuple):
    """A batch, and the number of vacuum shots that calibrated it."""

    batch: Batch
    vacuum_shots: int


def read_record(
    measurement: Apparatus,
    samples: ArrayLike,
    hbar: float,
    angles: ArrayLike | None,
    repeats: ArrayLike | None,
    vacuum: ArrayLike | None,
) -> Record:
    outcomes, vacuum_shots = measurement.read(samples, hbar), 0
    if vacuum is not None:
        vacuum_shots = _calibrate(measurement, outcomes, vacuum, hbar)
    if isinstance(measurement, Cascade):
        readings = outcomes[:, : len(measurement.widths)]
        if angles is not None or vacuum is not None:
            used = None if angles is None else _checked_angles(angles, *readings.shape)
            outcomes = measurement.with_angles(readings, used)
    elif angles is not None:
        turns = _turns(measurement, angles, len(outcomes))
        assert isinstance(measurement, Circuit)
        measurement, outcomes = Swept(measurement), np.hstack([outcomes, turns])
    if repeats is None:
        return Record(Batch(measurement, outcomes), vacuum_shots)
    counts = _checked_repeats(repeats, len(outcomes))
    return Record(Batch(measurement, outcomes[counts > 0], counts[counts > 0]), vacuum_shots)


def warn_of_systematics(inference: Inference, record: Record) -> None:
    """Whether the calibration's noise, or a histogram's bins, move the estimate noticeably."""
    batch, shots = record
    if shots:
        changes = (
            change / math.sqrt(shots)
            for column, spread in _analog(batch.apparatus)
            for change in (
                _in_column(batch, column, spread),
                _in_column(batch, column, batch.outcomes[:, column] / math.sqrt(2)),
            )
        )
        shift = math.hypot(*(_response(inference, batch, change) for change in changes))
        if shift > _TOLERATED:
            warn(
                f"The vacuum record of {shots:,} shots is too short: its noise moves the estimate "
                f"by about {shift:.2g} times the standard deviation, which leaves that out. Take "
                f"{1.5 * shots * (shift / _TOLERATED) ** 2:,.0f} vacuum shots or more."
            )
    for column, _ in _analog(batch.apparatus) if batch.repeats is not None else ():
        values = batch.outcomes[:, column]
        offsets = values - np.average(values, weights=batch.repeats)
        gaps, variance = np.diff(np.unique(values)), np.average(offsets**2, weights=batch.repeats)
        if len(gaps) > 2:  # Sheppard: bins of width w add w^2 / 12 to the variance
            change = _in_column(batch, column, offsets * gaps.min() ** 2 / (24 * variance))
            if (shift := _response(inference, batch, change)) > _TOLERATED:
                warn(
                    f"The histogram's bins are too wide: they move the estimate by about "
                    f"{shift:.2g} times the standard deviation. Use narrower bins, or the shots."
                )


def _in_column(batch: Batch, column: int, values: Array | float) -> Array:
    change = np.zeros_like(batch.outcomes)
    change[:, column] = values
    return change


def _response(inference: Inference, batch: Batch, change: Array) -> float:
    """How far a change of the outcomes moves the estimate, in standard deviations."""
    step = _STEP / max(float(np.abs(change).max(initial=0)), _STEP)
    return inference.shift(batch._replace(outcomes=batch.outcomes + step * change)) / step


def _analog(measurement: Apparatus) -> Iterator[tuple[int, float]]:
    """The columns of dyne outcomes, and their standard deviations in the vacuum."""
    return ((k, spread) for k, spread in enumerate(measurement.vacuum_spreads) if spread)


def _calibrate(measurement: Apparatus, outcomes: Array, vacuum: ArrayLike, hbar: float) -> int:
    """Shift and scale the outcomes, in place, as the vacuum's need to be."""
    columns = list(_analog(measurement))
    if not columns:
        raise InputError("A vacuum record calibrates homodyne and heterodyne detectors only.")
    try:
        reference = measurement.read(vacuum, hbar)
    except InputError as error:
        raise InputError(f"In the vacuum record: {error}") from None
    for column, spread in columns:
        signal = reference[:, column]
        if len(signal) < 2 or np.ptp(signal) == 0:
            raise InputError("The vacuum record needs many shots, which must not all be equal.")
        outcomes[:, column] = (outcomes[:, column] - signal.mean()) * spread / signal.std(ddof=1)
    return len(reference)


def _turns(measurement: Apparatus, angles: ArrayLike, shots: int) -> Array:
    detectors = measurement.detectors if isinstance(measurement, Circuit) else ()
    own = {k: d.angle for k, d in enumerate(detectors) if isinstance(d, HomodyneDetector)}
    if not own:
        raise InputError("angles are for homodyne detectors of fixed angle, and there is none.")
    turns = np.zeros((shots, len(detectors)))
    turns[:, list(own)] = _checked_angles(angles, shots, len(own)) - list(own.values())
    return turns


def _checked_angles(angles: ArrayLike, shots: int, detectors: int) -> Array:
    given = finite(angles, "The angles")
    if given.ndim == 1:
        given = given[None] if shots == 1 else given[:, None]
    if given.ndim and given.shape != (shots, detectors):
        raise InputError(
            f"angles needs a row for each of the {shots:,} samples, and a column for each of the "
            f"{detectors} homodyne detector(s), not the shape {np.shape(angles)}."
        )
    widest = float(np.abs(given).max(initial=0))
    ends_a_turn = np.isclose(widest, [90, 180, 360], rtol=0.03).any()
    if 20 <= widest <= 720 and (ends_a_turn or np.all(4 * given % 1 == 0)):
        warn(f"The angles reach {widest:.4g}, like degrees. They are read as radians.")
    return np.broadcast_to(given, (shots, detectors))


def _checked_repeats(repeats: ArrayLike, rows: int) -> Array:
    counts = finite(repeats, "repeats")
    if counts.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"repeats needs one number for each of the {rows:,} samples, not the shape "
            f"{counts.shape}."
        )
    counts = counts.ravel()
    reject((counts < 0) | (counts % 1 != 0), counts, "is not a whole number of repeats, 0 or more")
    if not counts.any():
        raise InputError("The repeats are all zero, so there is no shot.")
    _limits.require(counts.sum(), _limits.REPEATED_SHOTS, "shots", "Analyse them in parts.")
    return counts
