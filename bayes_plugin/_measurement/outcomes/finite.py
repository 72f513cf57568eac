"""Born's rule for detectors on states in the number basis."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from ... import _limits
from ..._arrays import TINY, Array, blocks
from ..._numerics.rules import all_combinations
from ..._optics.fock_gates import through_gates
from ..._optics.gates import Instruction
from ..._states.density import DensityStates
from ..._states.finite import FiniteStates
from ..apparatus import OutcomeSums
from ..detectors.counter import Counter
from ..detectors.detector import Detector, Dyne
from .detected import Detected

_CURE = "Measure fewer modes, or lower the cutoff."


class DetectedFinite(Detected):
    """Counters need only populations, and kets only amplitudes.

    Other cases need density matrices.
    """

    def __init__(
        self,
        states: FiniteStates,
        gates: Sequence[Instruction],
        detectors: Sequence[Detector],
        modes: Sequence[int],
    ) -> None:
        self._given, self._gates, self.detectors, self._modes = states, gates, detectors, modes
        self._dynes = {k: d for k, d in enumerate(detectors) if isinstance(d, Dyne)}
        self._counters = {k: d for k, d in enumerate(detectors) if isinstance(d, Counter)}

    def sums(self, weights: Array, importance: Array, level: int) -> OutcomeSums:
        states, weights = self._given.mixed(weights)
        states = states.through(self._gates)
        pairs = zip(self.detectors, self._modes, strict=True)
        bins = [detector.fock_bins(states.dims[mode], level) for detector, mode in pairs]
        count = math.prod(len(volumes) for _, volumes in bins)
        _limits.require(count, _limits.OUTCOME_BINS, "outcome bins", _CURE)
        _limits.require(count * len(weights), _limits.STATE_ENTRIES, "probabilities", _CURE)
        grid = tuple(len(volumes) for _, volumes in bins)
        sums = self._summed(states, weights, bins)
        outcomes = partial(all_combinations, [points for points, _ in bins])
        return OutcomeSums(sums, grid=grid, counted=tuple(self._counters), outcomes=outcomes)

    def _summed(
        self, states: FiniteStates, weights: Array, bins: list[tuple[Array, Array]]
    ) -> Array:
        is_cheaper_mixed = self._dynes and len(states) > len(weights) * states.size
        if self._needs_matrices(states) or is_cheaper_mixed:
            if len(weights) >= len(states):
                return np.asarray(weights @ self._matrix_table(states, bins))
            return self._matrix_table(
                DensityStates(states.summed_matrices(weights), states.dims), bins
            )
        count = math.prod(len(volumes) for _, volumes in bins)
        total = np.zeros((len(weights), count))
        for rows in blocks(len(states), max(count, states.size)):
            total += weights[:, rows] @ self._table(states[rows], bins)
        return total

    def log_likelihood(self, outcomes: Array, turns: Array | None = None) -> Array:
        states = self._given.through(self._gates)
        columns = np.split(outcomes, np.cumsum([d.width for d in self.detectors])[:-1], axis=1)
        turns = np.zeros((len(outcomes), len(columns))) if turns is None else turns
        if self._needs_matrices(states):
            return self._matrix_likelihood(self._at_detectors(states), columns, turns)
        logs = np.empty((len(states), len(outcomes)))
        if not self._dynes:
            distinct = [np.unique(column[:, 0], return_inverse=True) for column in columns]
            table = self._table(states, [(c[:, None], np.ones(len(c))) for c, _ in distinct])
            bins = np.ravel_multi_index([k for _, k in distinct], [len(c) for c, _ in distinct])
            return np.asarray(np.log(table[:, bins].clip(min=TINY)))
        for rows in blocks(len(outcomes), len(states) * states.size // min(states.dims)):
            logs[:, rows] = self._ket_likelihood(states, [c[rows] for c in columns], turns[rows])
        return logs

    def moments(self, k: int, weights: Array) -> tuple[Array, Array]:
        states, mixing = self._given.mixed(weights[None])
        one = states.through(self._gates).reduced_matrices([self._modes[k]])
        lossy = DensityStates(one, one.shape[-1:]).attenuated(
            np.array([self.detectors[k].efficiency])
        )
        return lossy.average(mixing[0])

    def count_probabilities(self, k: int, counter: Counter, top: int) -> Array:
        of_mode = np.moveaxis(self._given.through(self._gates).populations, 1 + self._modes[k], 1)
        resolved = counter.counted(
            of_mode.reshape(*of_mode.shape[:2], -1).sum(axis=2), np.arange(top + 1)
        )
        return np.column_stack([resolved, np.maximum(1 - resolved.sum(axis=1), 0)])

    def count_table(self) -> Array:
        counts = [np.arange(counter.top + 2.0) for counter in self._counters.values()]
        bins = [(line[:, None], np.ones(len(line))) for line in counts]
        return self._table(self._given.through(self._gates), bins)

    def _needs_matrices(self, states: FiniteStates) -> bool:
        is_lossy = any(dyne.efficiency < 1 for dyne in self._dynes.values())
        return bool(self._dynes) and (is_lossy or states.amplitudes is None)

    def _table(self, states: FiniteStates, bins: list[tuple[Array, Array]]) -> Array:
        """The probability of every bin, of shape (states, bins)."""
        tensor = states.populations
        if self._dynes and (amplitudes := states.amplitudes) is not None:
            for k, dyne in self._dynes.items():
                (outcomes, volumes), axis = bins[k], 1 + self._modes[k]
                kets, log_unit = dyne.fock_kets(outcomes, amplitudes.shape[axis])
                bras = kets.conj().T * np.exp(log_unit) * np.sqrt(volumes)
                amplitudes = np.moveaxis(np.tensordot(amplitudes, bras, (axis, 0)), -1, axis)
            tensor = amplitudes.real**2 + amplitudes.imag**2
        tensor = tensor.sum(axis=tuple(1 + m for m in range(states.modes) if m not in self._modes))
        for k, counter in self._counters.items():
            counted = counter.counted(np.moveaxis(tensor, 1 + k, -1), bins[k][0][:, 0])
            tensor = np.moveaxis(counted, -1, 1 + k)
        return np.asarray(tensor.reshape(len(states), -1))

    def _ket_likelihood(self, states: FiniteStates, columns: list[Array], turns: Array) -> Array:
        """Project the dyne modes on each shot's outcome, and then the counted modes."""
        assert states.amplitudes is not None
        tensor, log_unit = states.amplitudes[..., None], np.zeros(len(turns))
        for k, dyne in self._dynes.items():
            axis = 1 + self._modes[k]
            kets, unit = dyne.fock_kets(columns[k], tensor.shape[axis])
            bras = (kets * np.exp(1j * turns[:, k, None] * np.arange(kets.shape[1]))).conj().T
            moved, log_unit = np.moveaxis(tensor, axis, -2), log_unit + 2 * unit
            first = moved.shape[-1] == 1
            summed = np.tensordot(moved[..., 0], bras, 1) if first else (moved * bras).sum(axis=-2)
            tensor = np.expand_dims(summed, axis)
        probabilities = tensor.real**2 + tensor.imag**2
        for k, counter in self._counters.items():
            axis = 1 + self._modes[k]
            response = counter.counted(np.eye(probabilities.shape[axis]), columns[k][:, 0])
            probabilities = np.expand_dims(
                (np.moveaxis(probabilities, axis, -2) * response).sum(axis=-2), axis
            )
        total = probabilities.reshape(len(states), -1, len(turns)).sum(axis=1)
        return np.asarray(np.log(total.clip(min=TINY)) + log_unit)

    def _at_detectors(self, states: FiniteStates) -> DensityStates:
        dims = tuple(states.dims[mode] for mode in self._modes)
        efficiencies = np.array([detector.efficiency for detector in self.detectors])
        return DensityStates(states.reduced_matrices(self._modes), dims).attenuated(efficiencies)

    def _matrix_table(self, states: FiniteStates, bins: list[tuple[Array, Array]]) -> Array:
        tensor, count = self._at_detectors(states).tensors, len(bins)
        for done, (detector, (outcomes, volumes)) in enumerate(
            zip(self.detectors, bins, strict=True)
        ):
            matrices = np.moveaxis(tensor, (1, 1 + count - done), (-2, -1))
            batches = blocks(len(volumes), matrices.size // matrices.shape[-1])
            parts = [detector.fock_born(matrices, outcomes[rows]) for rows in batches]
            tensor = np.concatenate(parts, axis=-1) * volumes
        return tensor.real.reshape(len(states), -1)

    def _matrix_likelihood(
        self, states: DensityStates, columns: list[Array], turns: Array
    ) -> Array:
        modes = states.modes
        # In this order of the indices, a trace is a dot product.
        order = [0, *(axis for m in range(1, modes + 1) for axis in (m + modes, m))]
        paired = states.tensors.transpose(order).reshape(len(states), -1)
        logs = np.empty((len(states), len(turns)))
        for rows in blocks(len(turns), paired.shape[1]):
            product, log_unit = np.ones((rows.stop - rows.start, 1)), np.zeros(1)
            for k, (detector, size) in enumerate(zip(self.detectors, states.dims, strict=True)):
                elements, unit = detector.fock_povm(columns[k][rows], size)
                if turns[:, k].any():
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
        matrix, outer = through_gates(matrix, dims, gates, np.ones(size), _limits.DIMENSION)
    factors = [np.eye(d)[None] for d in outer]
    bins = [d.fock_bins(outer[m], 1) for d, m in zip(detectors, modes, strict=True)]
    count = math.prod(len(volumes) for _, volumes in bins)
    _limits.require(count * size**2, _limits.STATE_ENTRIES, "numbers", _CURE)
    for detector, mode, (outcomes, volumes) in zip(detectors, modes, bins, strict=True):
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
    return all_combinations([outcomes for outcomes, _ in bins]), np.array(operators)
