"""Gaussian gates acting on kets, in a space enlarged until nothing meets its edge."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg

from .. import _limits
from .._arrays import Array
from .gates import Instruction

_SPILL = 1e-13  # the probability that may reach the edge
_CURE = "Use weaker gates before the detector, a lower cutoff or a GaussianFamily."


def through_gates(
    kets: Array,
    dims: Sequence[int],
    gates: Sequence[Instruction],
    weights: Array,
    most: int,
    spill: float = _SPILL,
) -> tuple[Array, tuple[int, ...]]:
    """The images of kets (amplitudes, count), and the dims of the space that holds them.

    `weights` says how much each ket matters, and `most` is the limit on the space's dimension.
    """
    occupied = np.flatnonzero(np.abs(kets).max(axis=1) > 1e-16)
    levels = np.array(np.unravel_index(occupied, dims))
    conserving = all(gate.name in ("BSgate", "Rgate") for gate in gates)
    size = int(levels.sum(axis=0).max()) + 1 if conserving else 8 * (max(dims) // 8 + 2)
    while True:
        _limits.require(size ** len(dims), most, "Fock states", _CURE)
        _limits.require(size ** len(dims) * len(weights), _limits.STATE_ENTRIES, "numbers", _CURE)
        columns = np.zeros((size,) * len(dims) + (len(weights),), complex)
        columns[*levels] = kets[occupied]
        spilled = 0.0
        for gate in gates:
            columns = _apply(gate, columns)
            for mode in () if conserving else gate.modes:
                edge = np.abs(columns.take(range(size - 4, size), axis=mode)) ** 2
                spilled += edge.reshape(-1, len(weights)).sum(axis=0) @ weights
        if spilled < spill * weights.sum():
            return columns.reshape(-1, len(weights)), columns.shape[:-1]
        size = 8 * math.ceil(size * 1.4 / 8)


@lru_cache(maxsize=1024)
def _chain(name: str, size: int, start: int) -> tuple[Array, Array, Array]:
    """A gate couples number states in chains. Return one chain's states and its spectrum.

    If state k gets the phase i^k, the gate's generator on a chain is a real tridiagonal matrix.
    """
    if name == "BSgate":  # `start` photons in all
        second = np.arange(max(0, start - size + 1), min(start, size - 1) + 1)
        states, links = (start - second) * size + second, (start - second[:-1]) * second[1:]
    elif name == "S2gate":  # `start` more photons in the first mode
        second = np.arange(max(0, -start), min(size, size - start))
        states, links = (start + second) * size + second, (start + second[1:]) * second[1:]
    elif name == "Sgate":  # of parity `start`
        states = np.arange(start, size, 2)
        links = states[1:] * (states[1:] - 1) / 4
    else:
        states = np.arange(size)
        links = states[1:]
    values, vectors = linalg.eigh_tridiagonal(np.zeros(len(states)), np.sqrt(links))
    return states, values, vectors


def _apply(gate: Instruction, columns: Array) -> Array:
    size, front = columns.shape[0], range(len(gate.modes))
    moved = np.moveaxis(columns, gate.modes, front)
    flat = moved.reshape(size ** len(gate.modes), -1)
    if gate.name == "Rgate":
        turned = np.exp(1j * gate.parameters[0] * np.arange(size))[:, None] * flat
        return np.asarray(np.moveaxis(turned.reshape(moved.shape), front, gate.modes))
    amount, phase = gate.parameters
    starts = {"BSgate": range(2 * size - 1), "S2gate": range(1 - size, size), "Sgate": range(2)}
    phase += math.pi / 2 if gate.name != "Sgate" else -math.pi / 2
    result = np.zeros(flat.shape, complex)
    for start in starts.get(gate.name, range(1)):
        states, values, vectors = _chain(gate.name, size, start)
        turns = np.exp(1j * phase * np.arange(len(states)))[:, None]
        # A real view halves the work, since the vectors are real.
        inner = (vectors.T @ np.ascontiguousarray(flat[states] / turns).view(float)).view(complex)
        inner *= np.exp(-1j * amount * values)[:, None]
        result[states] = turns * (vectors @ inner.view(float)).view(complex)
    return np.asarray(np.moveaxis(result.reshape(moved.shape), front, gate.modes))
