"""Many shots as few, with the same total log likelihood."""

import numpy as np

from .._arrays import Array
from .._optics.moments import distinct_rows
from .._optics.symplectic import matrix_function

_FEW = 20_000
_BINS_PER_UNIT = 500


def sigma_points(outcomes: Array) -> tuple[Array, Array]:
    """Points with the outcomes' mean and covariance, which is all that a Gaussian can see."""
    shots, width = outcomes.shape
    if shots <= 2 * width:
        return outcomes, np.ones(shots)
    mean = outcomes.mean(axis=0)
    offsets = outcomes - mean
    root = matrix_function(offsets.T @ offsets * width / shots, lambda v: np.sqrt(v.clip(min=0)))
    return mean + np.vstack([root, -root]), np.full(2 * width, shots / (2 * width))


def grouped(outcomes: Array, analog: Array) -> tuple[Array, Array]:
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
    sizes = np.bincount(group).astype(float)
    return np.column_stack([np.bincount(group, column) / sizes for column in outcomes.T]), sizes
