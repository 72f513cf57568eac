"""Gaussian gates acting on density matrices, in a space enlarged until nothing meets its edge."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.sparse.linalg import expm_multiply

from .. import _limits
from .._arrays import Array
from .density import DensityStates, lowering
from .unitary import Instruction

_CURE = "Use weaker gates before the detector, a lower cutoff or a GaussianFamily."


def through_gates(states: DensityStates, gates: Sequence[Instruction]) -> DensityStates:
    if not gates:
        return states
    support = np.abs(np.einsum("nii->ni", states.matrices)).max(axis=0)
    used = np.flatnonzero(support > 1e-30)
    matrix, dims = isometry(gates, states.dims, used, support[used])
    _limits.require(len(states) * len(matrix) ** 2, _limits.STATE_ENTRIES, "numbers", _CURE)
    return DensityStates(matrix @ states.matrices[:, used[:, None], used] @ matrix.conj().T, dims)


def isometry(
    gates: Sequence[Instruction], dims: Sequence[int], used: Array, weights: Array
) -> tuple[Array, tuple[int, ...]]:
    """The images of the number states `used`, and the dims of the space that holds them."""
    levels = np.array(np.unravel_index(used, dims))
    conserving = all(gate.name in ("BSgate", "Rgate") for gate in gates)
    size = int(levels.sum(axis=0).max()) + 1 if conserving else 8 * (max(dims) // 8 + 2)
    while True:
        _limits.require(size ** len(dims), _limits.DIMENSION, "Fock states", _CURE)
        columns = np.zeros((size,) * len(dims) + (len(used),), complex)
        columns[(*levels, np.arange(len(used)))] = 1
        spilled = 0.0
        for gate in gates:
            columns = _apply(gate, columns)
            for mode in () if conserving else gate.modes:
                edge = np.abs(columns.take(range(size - 4, size), axis=mode)) ** 2
                spilled += edge.reshape(-1, len(used)).sum(axis=0) @ weights
        if spilled < 1e-13 * weights.sum():
            return columns.reshape(-1, len(used)), columns.shape[:-1]
        size = 8 * math.ceil(size * 1.4 / 8)


@lru_cache(maxsize=64)
def _spectrum(name: str, size: int) -> tuple[Array, Array]:
    """Of i times the generator of a one-mode gate at phase zero."""
    a = lowering([size], 0).toarray()
    half = a.T if name == "Dgate" else a @ a / 2
    values, vectors = np.linalg.eigh(1j * (half - half.T))
    return values, vectors


def _apply(gate: Instruction, columns: Array) -> Array:
    size, front = columns.shape[0], range(len(gate.modes))
    moved = np.moveaxis(columns, gate.modes, front)
    flat = moved.reshape(size ** len(gate.modes), -1)
    if gate.name == "Rgate":
        flat = np.exp(1j * gate.parameters[0] * np.arange(size))[:, None] * flat
    elif len(gate.modes) == 1:
        amount, phase = gate.parameters
        values, vectors = _spectrum(gate.name, size)
        turn = phase if gate.name == "Dgate" else phase / 2
        vectors = np.exp(1j * turn * np.arange(size))[:, None] * vectors
        flat = vectors @ (np.exp(-1j * amount * values)[:, None] * (vectors.conj().T @ flat))
    else:
        amount, phase = gate.parameters
        a, b = lowering([size, size], 0), lowering([size, size], 1)
        half = amount * np.exp(1j * phase) * ((a if gate.name == "BSgate" else a.T) @ b.T)
        flat = expm_multiply(half - half.conj().T, flat, traceA=0)
    return np.asarray(np.moveaxis(flat.reshape(moved.shape), front, gate.modes))
