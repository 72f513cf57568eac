"""Batches of shots, and short summaries of them that have the same log likelihood."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._optics.moments import distinct_rows
from .._optics.symplectic import matrix_function
from .apparatus import Apparatus


class Batch(NamedTuple):
    """Outcomes of one measurement, each of which occurred once or as often as `repeats` says."""

    apparatus: Apparatus
    outcomes: Array
    repeats: Array | None = None
    rows: Array | None = None  # each outcome's place in the user's record, if not 0, 1, 2, ...
    log_unit: float = 0.0  # turns a shot's log density into that of the sample as it was given
    length: int = 0  # the rows in the user's record, if its last ones may have been masked

    @property
    def shots(self) -> int:
        return len(self.outcomes) if self.repeats is None else int(self.repeats.sum())

    @property
    def counts(self) -> Array:
        return np.ones(len(self.outcomes)) if self.repeats is None else self.repeats

    @property
    def places(self) -> Array:
        return np.arange(len(self.outcomes)) if self.rows is None else self.rows

    @property
    def end(self) -> int:
        """The number of rows in the user's record. Under drift, masked rows take time too."""
        return max(self.length, 1 + int(self.places.max(initial=-1)))

    def only(self, kept: Array) -> "Batch":
        repeats = None if self.repeats is None else self.repeats[kept]
        return self._replace(outcomes=self.outcomes[kept], repeats=repeats, rows=self.places[kept])


def bin_numbers(outcomes: Array, analog: Array, bins: int) -> Array:
    """A bin number for each row. `analog` columns are binned, and the others must be equal.

    Half of the edges are evenly spaced. The other half are quantiles, so that bins are narrow where
    there are many outcomes.
    """
    keys = outcomes + 0.0
    for column in np.flatnonzero(analog):
        values, shares = outcomes[:, column], np.arange(1, bins // 2) / max(bins // 2, 1)
        sample = values[:: 1 + len(values) // (50 * bins)]
        edges = np.append(np.quantile(sample, shares), values.min() + shares * np.ptp(values))
        keys[:, column] = np.searchsorted(np.sort(edges), values) if bins > 1 else 0
    if keys.shape[1] == 1:
        return np.asarray(np.unique(keys[:, 0], return_inverse=True)[1])
    return distinct_rows(keys)[1]


def summarised(batch: Batch, bins: int) -> tuple[Array, Array]:
    """Replace each bin's outcomes by a few weighted points with the same mean and covariance.

    For normal outcomes a single bin is exact. Otherwise the error goes as the bins' width^4.
    """
    outcomes, counts, analog = batch.outcomes, batch.counts, batch.apparatus.analog
    width = int(analog.sum())
    if len(outcomes) <= max(2 * width * bins**width, 1) or batch.apparatus.never_repeats:
        return outcomes, counts
    group = bin_numbers(outcomes, analog, bins)
    sizes = np.bincount(group, counts)
    if 2 * width * len(sizes) >= len(outcomes):
        return outcomes, counts
    points = np.empty((len(sizes), outcomes.shape[1]))
    points[group] = outcomes
    if not width:
        return points, sizes
    values = outcomes[:, analog].T
    means = np.array([np.bincount(group, counts * column) for column in values]) / sizes
    offsets = values - means[:, group]
    cov = np.array([[np.bincount(group, counts * a * b) for a in offsets] for b in offsets]) / sizes
    roots = matrix_function(width * cov.T, lambda v: np.sqrt(v.clip(min=0)))
    points = np.repeat(points, 2 * width, axis=0)
    points[:, analog] = (means.T[:, None] + np.hstack([roots, -roots])).reshape(-1, width)
    return points, np.repeat(sizes / (2 * width), 2 * width)
