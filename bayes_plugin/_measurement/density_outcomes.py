"""Born's rule for detectors on density matrices in the number basis."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from .. import _limits
from .._arrays import TINY, Array, blocks
from .._numerics.rules import product_rule
from .._optics.density import DensityStates
from .._optics.fock_gates import isometry
from .._optics.unitary import Instruction
from .detector import Detector

_CURE = "Measure fewer modes, or lower the cutoff."


def _paired(states: DensityStates) -> Array:
    """Shape (states, d0 * d0, d1 * d1, ...), transposed so that a trace is a dot product."""
    modes = states.modes
    order = [0, *(axis for m in range(1, modes + 1) for axis in (m + modes, m))]
    return states.tensors.transpose(order).reshape(len(states), *(d * d for d in states.dims))


def table(states: DensityStates, detectors: Sequence[Detector], level: int) -> Array:
    """The probability of every cell, of shape (states, cells)."""
    cells = [d.fock_cells(size, level) for d, size in zip(detectors, states.dims, strict=True)]
    count = math.prod(len(volumes) for _, volumes in cells)
    _limits.require(count, _limits.OUTCOME_CELLS, "outcome cells", _CURE)
    _limits.require(count * len(states), _limits.STATE_ENTRIES, "probabilities", _CURE)
    tensor = states.tensors
    for done, (detector, (outcomes, volumes)) in enumerate(zip(detectors, cells, strict=True)):
        matrices = np.moveaxis(tensor, (1, 1 + states.modes - done), (-2, -1))
        stretches = blocks(len(volumes), matrices.size // matrices.shape[-1])
        parts = [detector.fock_born(matrices, outcomes[rows]) for rows in stretches]
        tensor = np.concatenate(parts, axis=-1) * volumes
    return tensor.real.reshape(len(states), -1)


def log_likelihood(
    states: DensityStates,
    detectors: Sequence[Detector],
    columns: Sequence[Array],
    turns: Array | None = None,
) -> Array:
    """`turns` (shots, detectors) adds to each detector's angle."""
    paired = _paired(states).reshape(len(states), -1)
    logs = np.empty((len(states), len(columns[0])))
    for rows in blocks(logs.shape[1], paired.shape[1]):
        product, log_unit = np.ones((rows.stop - rows.start, 1)), np.zeros(1)
        for k, (detector, size) in enumerate(zip(detectors, states.dims, strict=True)):
            elements, unit = detector.fock_povm(columns[k][rows], size)
            if turns is not None:
                phases = np.exp(1j * turns[rows, k, None] * np.arange(size))
                elements = elements * phases[:, :, None] * phases[:, None].conj()
            product = product[:, :, None] * elements.reshape(len(elements), 1, -1)
            product, log_unit = product.reshape(len(elements), -1), log_unit + unit
        logs[:, rows] = np.log((paired @ product.T).real.clip(min=TINY)) + log_unit
    return logs


def povm(
    gates: Sequence[Instruction],
    detectors: Sequence[Detector],
    modes: Sequence[int],
    dims: Sequence[int],
) -> tuple[Array, Array]:
    """Outcomes, and the operators of the whole measurement on the space before the gates."""
    size = math.prod(dims)
    _limits.require(size, _limits.DIMENSION, "dimensions", _CURE)
    matrix, outer = np.eye(size), tuple(dims)
    if gates:
        matrix, outer = isometry(gates, dims, np.arange(size), np.ones(size))
    factors = [np.eye(d)[None] for d in outer]
    cells = [d.fock_cells(outer[m], 1) for d, m in zip(detectors, modes, strict=True)]
    count = math.prod(len(volumes) for _, volumes in cells)
    _limits.require(count * size**2, _limits.STATE_ENTRIES, "numbers", _CURE)
    for detector, mode, (outcomes, volumes) in zip(detectors, modes, cells, strict=True):
        _limits.require(len(volumes) * outer[mode] ** 2, _limits.STATE_ENTRIES, "numbers", _CURE)
        elements, log_unit = detector.fock_povm(outcomes, outer[mode])
        ideal = DensityStates(
            elements * (volumes * np.exp(log_unit))[:, None, None], (outer[mode],)
        )
        factors[mode] = ideal.attenuated(np.array([detector.efficiency]), adjoint=True).matrices
    operators = [
        matrix.conj().T
        @ reduce(np.kron, [f[k] for f, k in zip(factors, index, strict=True)])
        @ matrix
        for index in np.ndindex(*map(len, factors))
    ]
    indices = product_rule([(np.arange(len(v)), v) for _, v in cells])[0].astype(int)
    chosen = [outcomes[index] for (outcomes, _), index in zip(cells, indices.T, strict=True)]
    return np.hstack(chosen), np.array(operators)
