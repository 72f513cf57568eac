"""Checking a strategy's loss by running its circuit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import bayes_plugin as bp
from bayes_plugin._adapters import Array, as_executor, model_of, one_thread

import strawberryfields as sf

from ._emit import to_program
from ._engine import checked_count
from ._family import ProgramLike, fixed_values, free_names
from ._number_basis.run import FockSampler
from ._program.steps import NON_GAUSSIAN, Step, defaults_of, outcome_name, read_steps
from ._simulator.register import most_lit
from ._simulator.run import Sampler, as_samples

_CHUNK = 25_000  # trials, for one or two modes


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """The result of `simulate`.

    Attributes:
        msl: The mean loss over the trials.
        standard_error: That of `msl`.
        true_values: One for each trial, or a row if several parameters are estimated.
        estimates: Of the same shape.
    """

    msl: float
    standard_error: float
    true_values: Array
    estimates: Array

    def __repr__(self) -> str:
        loss = f"{self.msl:.6g} ± {self.standard_error:.2g}"
        return f"Simulated loss {loss} from {len(self.estimates):,} trials"


def simulate(
    strategy: bp.Strategy,
    probe: ProgramLike,
    *,
    trials: int,
    seed: int | None = None,
    circuit: sf.Program | None = None,
    executor: Executor | None = None,
) -> Simulation:
    """Check a strategy's loss by running its circuit.

    Each trial draws θ from the prior, runs the circuit once, and scores the estimate.

    Args:
        strategy: From `solve`, `evaluate`, a projection or `load`.
        probe: The program that prepares the states.
        trials: How many, at least 2.
        seed: Of the random numbers. The same seed gives the same result.
        circuit: A whole program to run in place of `to_program(strategy, probe)`.
        executor: A `concurrent.futures` executor or a Dask client that shares the work. It does not
            change the result.

    Returns:
        The mean loss and its standard error.

    Raises:
        NotRunnableError: If no circuit of standard operations makes the measurement.
        InputError: If the probe's free parameters are not those of the problem.
    """
    count = checked_count(trials, "trials")
    if count < 2:
        raise bp.InputError("A standard error needs at least two trials.")
    program = to_program(strategy, probe) if circuit is None else circuit
    steps, problem = _steps_of(program, strategy), strategy.problem
    modes = len(program.reg_refs)
    known = {*problem.family.fixed, *map(outcome_name, program.reg_refs)}
    names = [name for name in free_names(steps) if name not in known]
    drawn = [*problem.prior.names, *problem.noise]
    if len(drawn) > 1 and set(names) == set(drawn):
        names = drawn
    elif len(names) != 1 or len(drawn) != 1:
        raise bp.InputError(
            f"The probe's free parameters are {names}, but the prior is for {drawn}."
        )
    size = max(64, min(_CHUNK, 2**20 // most_lit(steps) ** 2))
    sizes = [min(size, count - start) for start in range(0, count, size)]
    job = partial(_trials, strategy, steps, modes, names, sf.hbar)
    mapped = as_executor(executor).map if executor else map
    parts = mapped(job, sizes, np.random.SeedSequence(seed).spawn(len(sizes)))
    truths, estimates = map(np.concatenate, zip(*parts, strict=True))
    losses = problem.squared_errors(estimates, truths)
    truths = truths[:, [problem.prior.names.index(name) for name in problem.estimated]]
    error = float(losses.std(ddof=1)) / math.sqrt(count)
    return Simulation(float(losses.mean()), error, truths.reshape(estimates.shape), estimates)


def outcomes_at(
    strategy: bp.Strategy,
    probe: ProgramLike,
    truth: Mapping[str, float],
    shots: int,
    seed: int | None,
) -> dict[int, list[Any]]:
    """Each measured mode's outcomes, when the parameters have these values."""
    program = to_program(strategy, probe)
    steps = _steps_of(program, strategy)
    values: dict[str, Any] = defaults_of(program) | fixed_values(truth, program.free_params)
    rng, count = np.random.default_rng(seed), checked_count(shots, "shots")
    if noise := model_of(strategy.problem).noise:
        if fixed := set(truth) & set(noise.names):
            raise bp.InputError(f"{fixed.pop()} is noise, so it has no true value. Leave it out.")
        values |= dict(zip(noise.names, noise.sample(count, seed=rng).T, strict=True))
    return _runner(strategy, steps, len(program.reg_refs), rng).execute(
        steps, values, count, sf.hbar
    )


def _steps_of(program: sf.Program, strategy: bp.Strategy) -> list[Step]:
    return read_steps(
        program, sf.hbar, gaussian=isinstance(strategy.problem.family, bp.GaussianFamily)
    )


def _runner(
    strategy: bp.Strategy, steps: Sequence[Step], modes: int, rng: np.random.Generator
) -> Sampler | FockSampler:
    family = strategy.problem.family
    if isinstance(family, bp.DensityFamily) and any(step.name in NON_GAUSSIAN for step in steps):
        return FockSampler(modes, max(family.dims or ()), rng)
    return Sampler(modes, rng)


@one_thread()
def _trials(
    strategy: bp.Strategy,
    steps: Sequence[Step],
    modes: int,
    names: list[str],
    hbar: float,
    count: int,
    seed: Any,
) -> tuple[Any, Any]:
    rng, problem = np.random.default_rng(seed), strategy.problem
    truths = model_of(problem).prior.sample(count, seed=rng)  # with the noise
    values = {**problem.family.fixed, **dict(zip(names, truths.T, strict=True))}
    samples = as_samples(_runner(strategy, steps, modes, rng).execute(steps, values, count, hbar))
    return truths[:, : len(problem.prior.names)], strategy.estimate(samples)
