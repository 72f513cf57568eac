"""Stacks of density matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, stats

from .. import _limits
from .._arrays import Array
from .symplectic import Frame


def lowering(dims: Sequence[int], mode: int) -> Any:
    """The annihilation operator of one mode, as a sparse matrix."""
    ladder = sparse.diags(np.sqrt(np.arange(1.0, dims[mode])), 1, shape=(dims[mode],) * 2)
    before, after = math.prod(dims[:mode]), math.prod(dims[mode + 1 :])
    return sparse.kron(sparse.identity(before), sparse.kron(ladder, sparse.identity(after))).tocsr()


def quadrature_matrices(dims: Sequence[int]) -> list[Any]:
    ladders = [lowering(dims, mode) for mode in range(len(dims))]
    return [a + a.T for a in ladders] + [-1j * (a - a.T) for a in ladders]


@dataclass(frozen=True)
class DensityStates:
    """Matrices (n, D, D) on subsystems of sizes `dims`. Weighted sums of states fit here too."""

    matrices: Array
    dims: tuple[int, ...]
    noise: Array | float = 0.0  # how far each matrix, as it was given, was from being a state

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, index: Any) -> "DensityStates":
        return DensityStates(self.matrices[index], self.dims)

    @property
    def modes(self) -> int:
        return len(self.dims)

    @property
    def tensors(self) -> Array:
        return self.matrices.reshape(len(self), *self.dims, *self.dims)

    @property
    def populations(self) -> Array:
        return np.asarray(np.einsum("nii->ni", self.matrices).real.reshape(len(self), *self.dims))

    def mixtures(self, weights: Array) -> "DensityStates":
        # A real view halves the work, since the weights are real.
        parts = np.ascontiguousarray(self.matrices).reshape(len(self), -1).view(float)
        sums = (weights @ parts).view(complex)
        return DensityStates(sums.reshape(-1, *self.matrices.shape[1:]), self.dims)

    def padded(self, extra: int) -> "DensityStates":
        dims = tuple(size + extra for size in self.dims)
        size = math.prod(dims)
        _limits.require(size, 2 * _limits.DIMENSION, "Fock states", "Lower the degree or cutoff.")
        tensors = np.pad(self.tensors, [(0, 0)] + [(0, extra)] * 2 * self.modes)
        return DensityStates(tensors.reshape(len(self), size, size), dims)

    def reduced(self, modes: Sequence[int]) -> "DensityStates":
        kets = list(range(1, self.modes + 1))
        bras = [k + self.modes if k - 1 in modes else k for k in kets]
        kept = [0, *(kets[m] for m in modes), *(bras[m] for m in modes)]
        dims = tuple(self.dims[m] for m in modes)
        tensors = np.einsum(self.tensors, [0, *kets, *bras], kept)
        return DensityStates(tensors.reshape(len(self), math.prod(dims), -1), dims)

    def attenuated(self, transmissions: Array, *, adjoint: bool = False) -> "DensityStates":
        """After loss on each mode. The adjoint is the same loss, acting on observables."""
        tensors = self.tensors
        for mode in np.flatnonzero(transmissions < 1):
            size, axes = self.dims[mode], (1 + mode, 1 + mode + self.modes)
            before = np.moveaxis(tensors, axes, (-2, -1))
            after = np.zeros_like(before)
            counts = np.arange(size)
            kraus = np.sqrt(stats.binom.pmf(counts[:, None], counts, 1 - transmissions[mode]))
            for lost in range(size):
                factor = np.outer(kraus[lost, lost:], kraus[lost, lost:])
                source, target = (slice(lost, size), slice(size - lost))[:: -1 if adjoint else 1]
                after[..., target, target] += factor * before[..., source, source]
            tensors = np.moveaxis(after, (-2, -1), axes)
        return DensityStates(tensors.reshape(self.matrices.shape), self.dims)

    def average(self, weights: Array) -> tuple[Array, Array]:
        """The mean and covariance of the quadratures in the mixture."""
        unit = np.eye(2 * self.modes, dtype=int)
        mean = self.weyl_moments(Frame(unit, np.zeros(len(unit))), unit, weights[None])[0]
        pairs = (unit[:, None] + unit[None]).reshape(-1, len(unit))
        cov = self.weyl_moments(Frame(unit, mean), pairs, weights[None])[0]
        return mean, cov.reshape(unit.shape)

    def weyl_moments(self, frame: Frame, exponents: Array, weights: Array) -> Array:
        """Sums over states, one for each row of `weights`, of symmetrically ordered monomials.

        The space is padded so that no product of quadratures meets its edge.
        """
        mixed = self.mixtures(weights).padded((int(exponents.sum(axis=1).max()) + 1) // 2)
        unit = sparse.identity(mixed.matrices.shape[1], format="csr")
        lab = [
            r - c * unit for r, c in zip(quadrature_matrices(mixed.dims), frame.centre, strict=True)
        ]
        axes = [sum(c * r for c, r in zip(row, lab, strict=True) if c) for row in frame.matrix]
        known = {(0,) * exponents.shape[1]: unit}

        def monomial(powers: tuple[int, ...]) -> Any:
            if powers not in known:
                first = next(k for k, power in enumerate(powers) if power)
                rest = monomial((*powers[:first], powers[first] - 1, *powers[first + 1 :]))
                known[powers] = (axes[first] @ rest + rest @ axes[first]) / 2
            return known[powers]

        operators = (monomial(tuple(powers)).tocoo() for powers in exponents.tolist())
        return np.array([mixed.matrices[:, b.col, b.row] @ b.data for b in operators]).real.T
