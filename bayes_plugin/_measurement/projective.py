"""A measurement in an orthonormal basis, given as vectors."""

import math
from typing import Any

import numpy as np

from .._arrays import TINY, Array
from .._errors import InputError
from .._optics.fock_states import fock_mixtures
from .._optics.gaussian import GaussianStates
from .._problem.family import States
from .base import Measurement, OutcomeSums, reject, sample_columns
from .misfit import tally_misfit
from .shots import grouped


def cropped(states: States, weights: Array, dims: tuple[int, ...]) -> Array:
    """Weighted sums of the states as matrices on `dims`."""
    if isinstance(states, GaussianStates):
        return fock_mixtures(states, weights, dims)
    return states.mixtures(weights).matrices


class Projective(Measurement):
    """Outcome k is the projector on column k of `vectors`.

    On a Gaussian family, one more outcome stands for everything beyond the cutoff.
    """

    _why_not_runnable = "it projects on the eigenvectors of a matrix, which optics alone cannot do."

    def __init__(self, vectors: Array, dims: tuple[int, ...]) -> None:
        self.vectors, self.dims = vectors, dims

    def __repr__(self) -> str:
        return f"projection on {len(self.vectors)} orthonormal vectors"

    def povm(self, dims: tuple[int, ...], *, hbar: float = 2) -> tuple[Array, Array]:
        """The outcomes 0, 1, ... and their projectors."""
        if math.prod(dims) != len(self.vectors):
            raise InputError(f"This measurement acts on dims {self.dims}, not {dims}.")
        kets = self.vectors.T
        return np.arange(len(kets))[:, None], kets[:, :, None] * kets[:, None, :].conj()

    def _table(self, states: States, weights: Array | None = None) -> Array:
        if weights is None and not isinstance(states, GaussianStates):
            matrices, totals = states.matrices, np.ones(len(states))
        else:
            weights = np.eye(len(states)) if weights is None else weights
            matrices, totals = cropped(states, weights, self.dims), weights.sum(axis=1)
        inside = ((matrices @ self.vectors) * self.vectors.conj()).sum(axis=1).real
        return np.column_stack([inside, totals - inside.sum(axis=1)])

    def _read(self, samples: Any, hbar: float) -> Array:
        table = sample_columns(samples, 1)
        known = np.isin(table[:, 0], np.arange(len(self.vectors) + 1))
        reject(~known, table, f"is not the index of one of the {len(self.vectors)} projectors")
        return table.real

    def _log_likelihood(self, states: States, outcomes: Array) -> Array:
        return np.asarray(np.log(self._table(states).clip(min=TINY))[:, outcomes[:, 0].astype(int)])

    def _sums(self, states: States, weights: Array, importance: Array, level: int) -> OutcomeSums:
        return OutcomeSums(self._table(states, weights))

    def _summarised(
        self, outcomes: Array, repeats: Array | None, gaussian: bool
    ) -> tuple[Array, Array]:
        return grouped(outcomes, repeats, np.zeros(1, bool))

    def _misfit(self, state: States, outcomes: Array, repeats: Array | None) -> float:
        chances = self._table(state)[0]
        return tally_misfit(
            np.bincount(outcomes[:, 0].astype(int), repeats, minlength=len(chances)), chances
        )
