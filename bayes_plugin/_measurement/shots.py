"""Batches of shots, and many shots as few with the same total log likelihood."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._optics.moments import distinct_rows
from .._optics.symplectic import matrix_function
from .apparatus import Apparatus

_FEW = 20_000
_BINS_PER_UNIT = 500


class Batch(NamedTuple):
    """Outcomes of one measurement, each of which occurred once or as often as `repeats` says."""

    apparatus: Apparatus
    outcomes: Array
    repeats: Array | None = None

    @property
    def shots(self) -> int:
        return len(self.outcomes) if self.repeats is None else int(self.repeats.sum())


def sigma_points(outcomes: Array, repeats: Array | None) -> tuple[Array, Array]:
    """Points with the outcomes' mean and covariance, which is all that a Gaussian can see."""
    rows, width = outcomes.shape
    if rows <= 2 * width:
        return outcomes, np.ones(rows) if repeats is None else repeats
    shots = rows if repeats is None else repeats.sum()
    mean = np.average(outcomes, axis=0, weights=repeats)
    offsets = outcomes - mean
    scatter = (offsets.T if repeats is None else offsets.T * repeats) @ offsets
    root = matrix_function(scatter * width / shots, lambda v: np.sqrt(v.clip(min=0)))
    return mean + np.vstack([root, -root]), np.full(2 * width, shots / (2 * width))


def grouped(outcomes: Array, repeats: Array | None, analog: Array) -> tuple[Array, Array]:
    """Equal outcomes as one. In a long record, so are analog ones that are very close.

    Replacing a bin of 1/500 of a standard deviation by its mean changes a variance by 3e-7.
    """
    keys = outcomes + 0.0
    if len(outcomes) > _FEW and analog.any():
        unit = outcomes[:, analog].std(axis=0).clip(1e-100, 1)
        keys[:, analog] = np.floor(outcomes[:, analog] / unit * _BINS_PER_UNIT)
    if keys.shape[1] == 1:
        group = np.unique(keys[:, 0], return_inverse=True)[1]
    else:
        group = distinct_rows(keys)[1]
    sizes = np.bincount(group, repeats).astype(float)
    weighted = outcomes.T if repeats is None else outcomes.T * repeats
    means = np.column_stack([np.bincount(group, column) / sizes for column in weighted])
    return np.where(analog, means, np.round(means)), sizes
