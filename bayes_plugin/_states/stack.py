"""What a stack of states provides, whatever its kind."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from .._arrays import Array
from .._optics.symplectic import Frame


class States(ABC):
    """One state for each node. Weighted sums over them take a row of `weights` for each sum."""

    dims: tuple[int, ...]  # the sizes of the subsystems, or none for modes with no cutoff

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, index: Any) -> Self: ...

    @property
    @abstractmethod
    def modes(self) -> int: ...

    @property
    @abstractmethod
    def footprint(self) -> int:
        """About how many numbers one state takes."""

    @abstractmethod
    def entries(self) -> Array:
        """A row of real numbers that fixes each state, and is smooth wherever the family is."""

    @abstractmethod
    def weyl_moments(self, frame: Frame, exponents: Array, weights: Array) -> Array:
        """Weighted sums of the averages of symmetrically ordered monomials."""

    @abstractmethod
    def average(self, weights: Array) -> tuple[Array, Array]:
        """The mean and covariance of the quadratures in one mixture."""

    @abstractmethod
    def summed_matrices(self, weights: Array, dims: tuple[int, ...]) -> Array:
        """Weighted sums of the density matrices on the number states `dims`, as in Eq. (13)."""

    @abstractmethod
    def fidelities(self, others: "States") -> Array:
        """Uhlmann's, squared, of each state with its counterpart. Rounding only lowers it."""

    @abstractmethod
    def information(self, weights: Array, roughness: float) -> float:
        """The quantum Fisher information, for states along a line. See `information.py`."""

    def strides(self) -> Array:
        """About how many standard deviations of one shot lie between each state and the next."""
        return np.asarray(2 * np.linalg.norm(np.diff(self.entries(), axis=0), axis=1))

    def noise_level(self, weights: Array) -> float:
        """How far the states as they were given were from being states, on average."""
        return 0.0
