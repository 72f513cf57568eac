"""Measurements whose outcome is an index, and that are given by matrices."""

import math
from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._arrays import TINY, Array, blocks
from .._errors import InputError
from .._states.density import DensityStates
from .._states.finite import FiniteStates
from .._states.stack import States
from .apparatus import Apparatus, OutcomeSums
from .misfit import tally_misfit
from .samples import reject, sample_columns
from .shots import grouped


class Discrete(Apparatus):
    """On a Gaussian family the matrices act on the lowest number states, `dims`.

    One more outcome than `count` stands for whatever the others leave out.
    """

    dims: tuple[int, ...]
    count: int

    @abstractmethod
    def _born(self, states: FiniteStates) -> Array:
        """Of shape (states, count)."""

    @abstractmethod
    def _elements(self) -> Array: ...

    def is_runnable(self, bosonic: bool) -> bool:
        return not bosonic

    def povm(self, dims: tuple[int, ...], hbar: float) -> tuple[Array, Array]:
        size = math.prod(self.dims)
        if math.prod(dims) != size:
            raise InputError(f"This measurement acts on dims {self.dims}, not {dims}.")
        _limits.require(self.count * size**2, _limits.STATE_ENTRIES, "numbers", "Use fewer levels.")
        elements = self._elements()
        rest = np.eye(size) - elements.sum(axis=0)
        if np.abs(rest).max() > 1e-5:
            elements = np.concatenate([elements, rest[None]])
        return np.arange(len(elements))[:, None], elements

    def read(self, samples: ArrayLike, hbar: float) -> Array:
        table = sample_columns(samples, 1)
        known = np.isin(table[:, 0], np.arange(self.count + 1))
        reject(~known, table, f"is not the index of one of the {self.count} outcomes")
        return table.real

    def sums(self, states: States, weights: Array, importance: Array, level: int) -> OutcomeSums:
        if isinstance(states, FiniteStates):
            few, mixing = states.mixed(weights)
            inside = mixing @ self._born(few)
        else:
            inside = self._born(
                DensityStates(states.summed_matrices(weights, self.dims), self.dims)
            )
        return OutcomeSums(np.column_stack([inside, weights.sum(axis=1) - inside.sum(axis=1)]))

    def table(self, states: States) -> Array:
        """Every state's chance of every outcome."""
        if isinstance(states, FiniteStates):
            inside = self._born(states)
            return np.column_stack([inside, 1 - inside.sum(axis=1)])
        parts = [
            states[rows] for rows in blocks(len(states), max(2**14, math.prod(self.dims) ** 2))
        ]
        return np.vstack([self.sums(s, np.eye(len(s)), np.ones(len(s)), 0).sums for s in parts])

    def log_likelihood(self, states: States, outcomes: Array) -> Array:
        return np.asarray(np.log(self.table(states)[:, outcomes[:, 0].astype(int)].clip(min=TINY)))

    def summarised(
        self, outcomes: Array, repeats: Array | None, gaussian: bool
    ) -> tuple[Array, Array]:
        return grouped(outcomes, repeats, np.zeros(1, bool))

    def misfit(self, state: States, outcomes: Array, repeats: Array | None) -> float:
        tally = np.bincount(outcomes[:, 0].astype(int), repeats, minlength=self.count + 1)
        return tally_misfit(tally, self.table(state)[0])


class Projective(Discrete):
    """Outcome k is the projector on column k of `vectors`."""

    why_not_runnable = "it projects on the eigenvectors of a matrix, which optics alone cannot do."

    def __init__(self, vectors: Array, dims: tuple[int, ...]) -> None:
        self.vectors, self.dims, self.count = vectors, dims, vectors.shape[1]

    def __repr__(self) -> str:
        return f"projection on {self.count} orthonormal vectors"

    def _born(self, states: FiniteStates) -> Array:
        return states.probabilities(self.vectors)

    def _elements(self) -> Array:
        return np.asarray(self.vectors.T[:, :, None] * self.vectors.T[:, None, :].conj())
