"""Apply steps to a state in the number basis. Two-mode gates use thewalrus's tensors.

A state is an array of kets (count, cutoff, ...), and is the sum of their projectors. Gates have
their exact matrix elements below the cutoff, so the missing norm is the probability that the cutoff
has lost.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse, special
from thewalrus import fock_gradients

import bayes_plugin as bp
from bayes_plugin._adapters import limits

from .._program.arguments import channel, numbers
from .._program.build import from_instructions, safe_steps
from .._program.steps import FOCK_STATES, Step, register_size
from .states import hermite_functions, prepared

_TENSORS = {
    "BSgate": "beamsplitter",
    "S2gate": "two_mode_squeezing",
}
_PHASES = ("Rgate", "Kgate", "CKgate")
UNITARY = ("Dgate", "Sgate", *_TENSORS, *_PHASES, "Vgate")
MOST_PAIRED_LEVELS = 50  # a two-mode gate has levels^4 entries
_CURE = "Lower the cutoff, or use fewer modes."


def elementary(steps: Sequence[Step], size: int) -> list[Step]:
    """Rewrite preparations as gates on a vacuum, and thermal loss as mixing with an ancilla."""
    made = []
    for step in safe_steps(
        steps, max(size, 2) if any(s.name == "ThermalLossChannel" for s in steps) else size
    ):
        if step.name in ("Coherent", "Squeezed", "DisplacedSqueezed"):
            made.append(Step("Vacuum", (), step.modes))
            made += [Step("Sgate", step.arguments[-2:], step.modes)] * (step.name != "Coherent")
            made += [Step("Dgate", step.arguments[:2], step.modes)] * (step.name != "Squeezed")
        elif step.name in ("Xgate", "Zgate"):
            made.append(
                Step(
                    "Dgate",
                    (step.arguments[0] / 2, math.pi / 2 * (step.name == "Zgate")),
                    step.modes,
                )
            )
        elif step.name in ("MSgate", "PassiveChannel"):
            raise bp.InputError(
                f"{step.name} has no form in the number basis. Write it with gates and LossChannel."
            )
        else:
            made.append(step)
    return made


def vacuum(modes: int, cutoff: int) -> Any:
    limits.require(cutoff**modes, limits.AMPLITUDES, "number states", _CURE)
    return np.eye(1, cutoff**modes, dtype=complex).reshape(1, *[cutoff] * modes)


def applied(step: Step, values: Mapping[str, Any], kets: Any) -> Any:
    cutoff, axes = kets.shape[1], [1 + mode for mode in step.modes]
    if step.name in (*FOCK_STATES, "Vacuum", "Thermal"):
        new, rest = prepared(step, values, cutoff), traced(kets, step.modes)
        limits.require(2 * rest.size * new.size, limits.STATE_ENTRIES, "numbers", _CURE)
        joined = np.moveaxis(np.multiply.outer(new, rest), new.ndim, 0)
        joined = joined.reshape(-1, *joined.shape[2:])
        return fewest(np.moveaxis(joined, range(1, 1 + len(axes)), axes))
    if step.name == "LossChannel":
        limits.require(2 * kets.size * cutoff, limits.STATE_ENTRIES, "numbers", _CURE)
        kept = float(numbers(step, values)[0][0])
        return fewest(
            np.concatenate([losing(kets, axes[0], kept, np.array([k])) for k in range(cutoff)])
        )
    if step.name not in UNITARY:
        matrix, _, shift = channel(step, values)
        assert shift is None
        for gate in from_instructions(bp.GaussianUnitary(matrix[0]).instructions(), step.modes):
            kets = applied(gate, values, kets)
        return kets
    gate = _matrix(step.name, tuple(float(x[0]) for x in numbers(step, values)), cutoff)
    front = np.moveaxis(kets, axes, range(len(axes)))
    flat = front.reshape(cutoff ** len(axes), -1)
    moved = gate[:, None] * flat if step.name in _PHASES else gate @ flat
    return np.moveaxis(moved.reshape(front.shape), range(len(axes)), axes)


def losing(kets: Any, axis: int, kept: float, lost: Any) -> Any:
    """Apply the Kraus operator that loses `lost` photons. Each ket may have its own number."""
    last, n = np.moveaxis(kets, axis, -1), np.arange(kets.shape[axis])
    before = (n + lost[:, None]).reshape(len(lost), *[1] * (kets.ndim - 2), -1)
    gone = before - n
    logs = special.gammaln(before + 1) - special.gammaln(n + 1) - special.gammaln(gone + 1)
    factors = np.exp((logs + special.xlogy(n, kept) + special.xlogy(gone, 1 - kept)) / 2) * (
        before < len(n)
    )
    return np.moveaxis(np.take_along_axis(last, before.clip(max=n[-1]), -1) * factors, -1, axis)


def traced(kets: Any, modes: Sequence[int]) -> Any:
    """The state of the other modes."""
    front = np.moveaxis(kets, [1 + mode for mode in modes], range(1, 1 + len(modes)))
    return fewest(front.reshape(-1, *front.shape[1 + len(modes) :]))


def fewest(kets: Any) -> Any:
    flat = kets.reshape(len(kets), -1)
    flat = flat[flat.any(axis=1)] if flat.any() else flat[:1]
    if len(flat) > flat.shape[1]:
        flat = np.linalg.qr(flat, mode="r")
    return flat.reshape(-1, *kets.shape[1:])


@lru_cache(maxsize=32)
def _matrix(name: str, arguments: tuple[float, ...], cutoff: int) -> Any:
    """The gate's matrix, or only its diagonal if the gate only changes phases."""
    n = np.arange(cutoff)
    if name in _PHASES:
        return np.exp(
            1j * arguments[0] * {"Rgate": n, "Kgate": n * n, "CKgate": np.outer(n, n).ravel()}[name]
        )
    if name == "Vgate":  # exp(i gamma x^3 / 3 hbar), summed over positions
        reach = 2 * math.sqrt(cutoff) + 9
        step = 2 / (reach + abs(arguments[0]) * reach**2 / 2)
        limits.require(
            2 * reach / step * cutoff, limits.STATE_ENTRIES // 8, "numbers", "Use a weaker Vgate."
        )
        x = np.arange(-reach, reach, step)
        waves = hermite_functions(x, cutoff)
        return (waves * step * np.exp(1j * arguments[0] * x**3 / 6)) @ waves.T
    size, phase = arguments
    if size < 0:
        size, phase = -size, phase + math.pi
    if name in ("Dgate", "Sgate"):
        return _one_mode_gate(name, size, phase, cutoff) if size else np.eye(cutoff)
    limits.require(cutoff, MOST_PAIRED_LEVELS, "levels under a two-mode gate", "Lower the cutoff.")
    tensor = getattr(fock_gradients, _TENSORS[name])(size, phase, cutoff).reshape(cutoff**2, -1)
    return sparse.csr_matrix(tensor) if cutoff > 12 else tensor


def _one_mode_gate(name: str, size: float, phase: float, cutoff: int) -> Any:
    """From overlaps of wavefunctions, since thewalrus's recurrences fail at large cutoffs."""
    reach = 2 * math.sqrt(cutoff) + 9
    x, step = np.linspace(-reach, reach, int(reach**2 / 2), retstep=True)
    if name == "Dgate":
        left, right = hermite_functions(x + size, cutoff), hermite_functions(x - size, cutoff)
    else:
        narrowing, phase = math.exp(-size), phase / 2
        left = hermite_functions(narrowing * x, cutoff) * math.sqrt(narrowing)
        right = hermite_functions(x, cutoff)
    turns = np.exp(1j * phase * np.arange(cutoff))
    return turns[:, None] * (step * left @ right.T) * turns.conj()


class FockProbe:
    """Steps that come before any free parameter are worked out once."""

    def __init__(
        self, steps: Sequence[Step], size: int, cutoff: int, fixed: Mapping[str, float]
    ) -> None:
        steps = elementary(steps, size)
        self._fixed, self._rest = dict(fixed), list(steps)
        self._start = vacuum(register_size(steps, size), cutoff)
        while self._rest and self._rest[0].symbols <= fixed.keys():
            self._start = applied(self._rest.pop(0), fixed, self._start)

    def __call__(self, values: Mapping[str, float]) -> Any:
        kets, bound = self._start, {**self._fixed, **values}
        for step in self._rest:
            kets = applied(step, bound, kets)
        return kets
