"""A program as plain steps that share nothing with it.

Strawberry Fields gives every program the same symbol for one parameter name, and keeps the
bound value on it. So steps hold plain SymPy symbols, and values are always passed in.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from thewalrus.symplectic import interferometer

import bayes_plugin as bp

import strawberryfields as sf
from strawberryfields import ops
from strawberryfields.parameters import MeasuredParameter

from ._channels import CHANNELS

MOST_MODES = 256
MEASUREMENTS = ("MeasureHomodyne", "MeasureHeterodyne", "MeasureFock", "MeasureThreshold")


@dataclass(frozen=True)
class Step:
    """`Xgate` and `Zgate` are at hbar = 2, and daggers have been multiplied out."""

    name: str
    arguments: tuple[Any, ...]
    modes: tuple[int, ...]
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def symbols(self) -> set[str]:
        entries = (x for argument in self.arguments for x in _entries(argument))
        return {symbol.name for x in entries for symbol in getattr(x, "free_symbols", ())}


def outcome_name(mode: int) -> str:
    """The symbol for a mode's last outcome. No free parameter can have this name in Blackbird."""
    return f"outcome of mode {mode}"


def map_entries(function: Any, argument: Any) -> Any:
    """Apply a function to a symbolic argument, or to each symbolic entry of a matrix."""
    if isinstance(argument, np.ndarray) and argument.dtype == object:
        mapped = np.empty(argument.shape, object)
        for index in np.ndindex(argument.shape):
            mapped[index] = map_entries(function, argument[index])
        return mapped
    return function(argument) if isinstance(argument, sympy.Basic) else argument


def read_steps(program: Any, hbar: float) -> list[Step]:
    if not isinstance(program, sf.Program) or isinstance(program, sf.TDMProgram):
        raise bp.InputError(f"Expected a plain sf.Program, not {type(program).__name__}.")
    require_modes(len(program.reg_refs))
    return [step for command in program.circuit for step in _steps(command.op, command.reg, hbar)]


def require_modes(count: int) -> None:
    if count > MOST_MODES:
        raise bp.LimitError(
            f"This needs {count:,} modes, and the limit is {MOST_MODES}. Use fewer."
        )


def _entries(argument: Any) -> Any:
    return (
        argument.ravel()
        if isinstance(argument, np.ndarray) and argument.dtype == object
        else [argument]
    )


def _detached(expression: Any) -> Any:
    plain = {
        s: sympy.Symbol(
            outcome_name(int(s.name[1:])) if isinstance(s, MeasuredParameter) else s.name
        )
        for s in expression.free_symbols
    }
    if plain:
        return expression.xreplace(plain)
    value = complex(expression)
    return value if value.imag else value.real


def _steps(op: Any, register: Any, hbar: float) -> Iterator[Step]:
    name, modes = type(op).__name__, tuple(int(r.ind) for r in register)
    arguments = [map_entries(_detached, x.copy() if isinstance(x, np.ndarray) else x) for x in op.p]
    unit, dagger = math.sqrt(hbar / 2), getattr(op, "dagger", False)
    if type(op) is not getattr(ops, name, None):
        raise bp.InputError(
            f"{name} is not a stock operation. Write it with Strawberry Fields' own."
        )
    if name in MEASUREMENTS:
        options = {"select": op.select, "dark_counts": getattr(op, "dark_counts", None)}
        yield Step(
            name, tuple(arguments), modes, {k: v for k, v in options.items() if v is not None}
        )
    elif name in ("GraphEmbed", "BipartiteGraphEmbed") or (
        dagger and name in ("MZgate", "sMZgate")
    ):
        for command in op.decompose(register):
            yield from _steps(command.op, np.atleast_1d(command.reg), hbar)
    elif name in ("Gaussian", "Ggate"):
        if dagger:
            raise bp.InputError("Ggate.H is not defined. Give the inverse matrix instead.")
        yield _checked(
            Step(name if name == "Gaussian" else "GaussianTransform", (arguments[0],), modes)
        )
        scale = unit if name == "Gaussian" else 1
        for k, shift in enumerate(arguments[1]):
            if shift != 0:
                yield Step(
                    "XZ"[k // len(modes)] + "gate", (shift / scale,), (modes[k % len(modes)],)
                )
    elif name in ("_Delete", "_New_modes"):
        yield from (Step("Vacuum", (), (mode,)) for mode in modes)
    elif name in CHANNELS or name == "Fouriergate":
        if name in ("Xgate", "Zgate") and unit != 1:
            arguments[0] = arguments[0] / unit
        if (
            name == "GaussianTransform" and op.vacuum
        ):  # this option leaves out the first interferometer
            arguments[0] = arguments[0] @ interferometer(op.U2 if op.active else op.U1).T
        if name == "MSgate" and not arguments.pop():
            raise bp.InputError(
                "MSgate(avg=False) measures an ancilla. Use its average map, avg=True."
            )
        if dagger:
            arguments[0] = -arguments[0]
        yield _checked(Step("Rgate" if name == "Fouriergate" else name, tuple(arguments), modes))
    elif name == "Fock" and arguments == [0]:
        yield Step("Vacuum", (), modes)
    else:
        raise bp.InputError(
            f"{name} on mode {', '.join(map(str, modes))} is not Gaussian. Remove it, or build "
            "the states in QuTiP and use bayes_qutip.family."
        )


def _checked(step: Step) -> Step:
    """Strawberry Fields looks at these matrices late, or not at all."""
    if step.name in ("Interferometer", "GaussianTransform", "Gaussian"):
        matrix = np.asarray(step.arguments[0], complex if step.name == "Interferometer" else float)
        if step.name == "Gaussian":
            try:
                bp.GaussianFamily(lambda _: (0 * matrix[0], matrix + 1e-7 * np.eye(len(matrix))))(0)
            except bp.InputError:
                raise bp.InputError(
                    "The state Gaussian(V) is unphysical: V breaks the uncertainty relation. "
                    "Check sf.hbar and the xxpp order."
                ) from None
        elif step.name == "GaussianTransform":
            bp.GaussianUnitary(matrix)
        elif not np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), rtol=0, atol=1e-6):
            raise bp.InputError(
                "The Interferometer's matrix is not unitary. Use PassiveChannel for loss."
            )
        else:  # the nearest unitary to a matrix that was typed with few digits
            left, _, right = np.linalg.svd(matrix)
            matrix = left @ right
        return Step(step.name, (matrix,), step.modes)
    return step
