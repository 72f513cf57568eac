"""Gaussian states and their moments, from QuTiP's own operators at hbar = 1."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import qutip
from scipy import linalg

_COLDEST = 36.0  # at this inverse temperature a thermal state is pure, up to rounding


@lru_cache(maxsize=8)
def _operators(dims: tuple[int, ...]) -> tuple[list[Any], list[list[Any]]]:
    """The quadratures and their symmetric products, multiplied before they are cropped."""
    larger = [size + 1 for size in dims]
    kept = low_states(dims, larger)
    quadratures = [
        qutip.tensor(
            [make(size) if k == mode else qutip.qeye(size) for k, size in enumerate(larger)]
        )
        for make in (qutip.position, qutip.momentum)
        for mode in range(len(dims))
    ]

    def cropped(operator: Any) -> Any:
        return operator.to("CSR").data_as("csr_matrix")[kept][:, kept]

    products = [[cropped((a * b + b * a) / 2) for b in quadratures] for a in quadratures]
    return [cropped(r) for r in quadratures], products


def low_states(dims: Any, larger: Any) -> Any:
    """Where the number states below `dims` sit in a larger space."""
    return np.ravel_multi_index(tuple(np.indices(dims).reshape(len(dims), -1)), larger)


def moments(state: Any, dims: tuple[int, ...]) -> tuple[Any, Any]:
    quadratures, products = _operators(dims)
    means = np.array([r.multiply(state.T).sum().real for r in quadratures])
    second = np.array([[r.multiply(state.T).sum().real for r in row] for row in products])
    return means, second - np.outer(means, means)


def gaussian_state(means: Any, cov: Any, dims: tuple[int, ...], larger: tuple[int, ...]) -> Any:
    """The Gibbs state of a quadratic Hamiltonian, made in a larger space and then cropped."""
    modes = len(dims)
    values, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(values.clip(min=1e-14 * values[-1]))) @ vectors.T
    form = np.kron([[0, 1j], [-1j, 0]], np.eye(modes))
    widths, axes = np.linalg.eigh(root @ form @ root)
    widths = np.maximum(np.abs(widths), 0.5)
    temperatures = -np.log(np.maximum((widths - 0.5) / (widths + 0.5), math.exp(-_COLDEST)))
    inverse = np.linalg.inv(root)
    matrix = (inverse @ (axes * widths * temperatures) @ axes.conj().T @ inverse).real
    quadratures, products = _operators(larger)
    hamiltonian = sum(
        sum(matrix[i, j] / 2 * products[i][j] for j in range(2 * modes)) - linear * quadratures[i]
        for i, linear in enumerate(matrix @ means)
    )
    energies, kets = linalg.eigh(hamiltonian.toarray())  # type: ignore[union-attr, unused-ignore]
    weights = np.exp(energies[0] - energies)
    low = kets[low_states(dims, larger)][:, weights > 1e-17]
    return (low * weights[weights > 1e-17] / weights.sum()) @ low.conj().T
