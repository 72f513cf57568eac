"""A strategy as a circuit."""

from __future__ import annotations

import math
import secrets
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy

import bayes_plugin as bp

import strawberryfields as sf
from strawberryfields import ops, program_utils
from strawberryfields.program_utils import RegRef

from ._family import ProgramLike, as_program, probe_steps
from ._program.build import build, from_instructions, mode_zero_first, operation, outcome_of
from ._program.controller import Controller
from ._program.steps import (
    MEASUREMENTS,
    Step,
    called,
    map_entries,
    outcome_name,
    register_size,
    require_modes,
)

_INVERSES = {
    "location": lambda f: f,
    "scale": sympy.exp,
    "weight": lambda f: 1 / (1 + sympy.exp(-f)),
}


def to_program(strategy: bp.Strategy, probe: ProgramLike | None = None) -> sf.Program:
    """Turn a strategy into a program of standard Strawberry Fields operations.

    `strategy.estimate` reads its samples as they are. If the family's ħ is not `sf.hbar`, a
    squeezer before each homodyne detector converts the units. Stages use new modes, after the
    probe's.

    Args:
        strategy: From `solve`, `evaluate`, a projection or `load`.
        probe: The program that prepares the states. Parameters that the family fixed stay free,
            with their values as defaults. Without a probe, you get the measurement alone.

    Returns:
        The program.

    Raises:
        NotRunnableError: If no circuit of standard operations makes the measurement.

    Examples:
        >>> shifted = bp.GaussianFamily(lambda theta: ([0, theta], np.eye(2)))
        >>> problem = bp.Problem(shifted, stats.norm())
        >>> strategy = bp.project(problem, bp.basis.polynomial(1)).strategy()
        >>> bayes_sf.to_program(strategy).print()
        MeasureP | (q[0])
    """
    family = _checked(strategy).problem.family
    wires = family.wires or range(strategy.problem.modes)
    if probe is None:
        return build(_measuring(strategy, wires, max(wires) + 1), max(wires) + 1, {}, "measurement")
    program = as_program(probe)
    steps = probe_steps(
        program,
        family.hbar if family.wires else sf.hbar,
        fixed=family.fixed,
        cutoff=max(family.dims or ()) if isinstance(family, bp.DensityFamily) else None,
    )
    if len(program.reg_refs) <= max(wires):
        raise bp.InputError(
            f"The strategy needs {max(wires) + 1} modes, and the probe has {len(program.reg_refs)}."
        )
    defaults = {name: value for name, value in family.fixed.items() if name in program.free_params}
    measuring = _measuring(strategy, wires, register_size(steps, len(program.reg_refs)))
    return build(steps + measuring, len(program.reg_refs), defaults, "circuit")


def measure(
    strategy: bp.Strategy, q: RegRef | Sequence[RegRef]
) -> sympy.Expr | tuple[sympy.Expr, ...]:
    """Add a strategy's measurement to a program, inside `with program.context`.

    Stages add their own modes to the program.

    Args:
        strategy: From `solve`, `evaluate`, a projection or `load`.
        q: The program's register, or only the family's modes.

    Returns:
        The estimate, as an expression in the outcomes that later gates can use. For several
        parameters, a tuple of them.

    Raises:
        NotRunnableError: If no circuit of standard operations makes the measurement.
    """
    if program_utils.Program_current_context is None:
        raise bp.InputError("Call measure inside `with program.context as q`.")
    problem, register = _checked(strategy).problem, list(q) if isinstance(q, Sequence) else [q]
    wires = problem.family.wires or range(problem.modes)
    if len(register) != problem.modes:
        by_index = {reference.ind: reference for reference in register}
        if not by_index.keys() >= set(wires):
            raise bp.InputError(
                f"The strategy needs the modes {list(wires)}, or {problem.modes} in their place."
            )
        register = [by_index[wire] for wire in wires]
    read, steps = [], _measuring(strategy, range(problem.modes), problem.modes)
    if ancillas := register_size(steps, problem.modes) - problem.modes:
        register += ops.New(ancillas)
    symbols = {sympy.Symbol(outcome_name(k)): outcome_of(r) for k, r in enumerate(register)}
    for step in steps:
        placed = replace(step, modes=tuple(register[mode].ind for mode in step.modes))
        for gate in mode_zero_first(placed):
            arguments = [map_entries(lambda x: x.xreplace(symbols), x) for x in gate.arguments]
            operation(gate, arguments) | list(gate.modes)
        read += list(step.modes) * (step.name in MEASUREMENTS)
    outcomes = [outcome_of(register[mode]) for mode in sorted(read)]
    terms, (loss, *others) = strategy.polynomial, problem.losses.values()
    if terms is not None and loss.name in _INVERSES:
        total = sympy.Add(*(c * sympy.Mul(*(outcomes[k] for k in m)) for m, c in terms.items()))
        return _INVERSES[loss.name](total)
    estimates = tuple(
        called(f"estimate_{secrets.token_hex(4)}", partial(_estimate, strategy, k), outcomes)
        for k in range(1 + len(others))
    )
    return estimates if others else estimates[0]


def _checked(strategy: Any) -> bp.Strategy:
    if not isinstance(strategy, bp.Strategy):
        raise bp.InputError(
            "Expected a strategy, from bp.solve or projection.strategy(), not "
            f"{type(strategy).__name__}."
        )
    return strategy


def _measuring(strategy: bp.Strategy, wires: Sequence[int], spare: int) -> list[Step]:
    """The steps of the measurement. Stages use new modes, numbered from `spare`."""
    instructions = strategy.measurement.instructions()
    steps = from_instructions(instructions, [*wires, *range(spare, spare + len(instructions))])
    require_modes(register_size(steps, 0))
    steps = _steered(strategy, steps)
    rescaling = math.log(sf.hbar / strategy.problem.family.hbar) / 2
    emitted = []
    for step in steps:
        if step.name == "MeasureHomodyne" and abs(rescaling) > 1e-12:
            emitted.append(Step("Sgate", (rescaling, 2 * step.arguments[0]), step.modes))
        if step.name not in ("MeasureFock", "MeasureThreshold"):
            emitted.append(step)
    # Counts come last and in one command, or the stock backend forgets their correlations.
    for name in ("MeasureThreshold", "MeasureFock"):
        counters = [step for step in steps if step.name == name]
        dark = [sum(step.arguments, 0.0) for step in counters]
        if counters:
            modes = tuple(step.modes[0] for step in counters)
            emitted.append(Step(name, (), modes, {"dark_counts": dark} if any(dark) else {}))
    return emitted


def _steered(strategy: bp.Strategy, steps: list[Step]) -> list[Step]:
    """Give each later stage's homodyne detector its angle, as a function of earlier outcomes."""
    measurement: Any = strategy.measurement
    controller, steered = Controller(measurement, strategy.problem.family.hbar), []
    outcomes: list[Any] = []
    for step in steps:
        if step.name == "MeasureHomodyne":
            if not step.arguments:
                beam = len(outcomes) % len(measurement.modes)
                angle = controller.expression(beam, outcomes[: len(outcomes) - beam])
                step = replace(step, arguments=(angle,))
            outcomes.append(sympy.Symbol(outcome_name(step.modes[0])))
        steered.append(step)
    return steered


def _estimate(strategy: bp.Strategy, column: int, *outcomes: Any) -> Any:
    samples = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, outcomes)))
    values = strategy.estimate(samples).reshape(len(samples), -1)[:, column]
    return values if np.ndim(outcomes[0]) else float(values[0])
