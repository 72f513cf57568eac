"""Families and simulations, against one Strawberry Fields run at a time."""

import numpy as np
from scipy import stats

import bayes_plugin as bp
import bayes_sf
from timing import Row, timed

import strawberryfields as sf
from strawberryfields import ops


def chain(modes):
    """Different squeezed beams, a phase on each, and two layers of beam splitters."""
    program = sf.Program(modes)
    with program.context as q:
        for k in range(modes):
            ops.DisplacedSqueezed(0.5, 0.1 * k, 0.2 + 0.2 * k / modes) | q[k]
            ops.Rgate(program.params("theta") * (0.5 + k / modes)) | q[k]
        for k in [*range(0, modes - 1, 2), *range(1, modes - 1, 2)]:
            ops.BSgate(0.6, 0.3) | (q[k], q[k + 1])
    return program


def phase(amplitude):
    program = sf.Program(1)
    with program.context as q:
        ops.Coherent(amplitude) | q[0]
        ops.Rgate(program.params("theta")) | q[0]
    return program


def run():
    program, nodes = chain(20), np.linspace(-1, 1, 200)
    seconds, (_, cov) = timed(lambda: bayes_sf.family(program).batch({"theta": nodes}))
    baseline, states = timed(
        lambda: [sf.Engine("gaussian").run(program, args={"theta": t}).state for t in nodes], 1
    )
    gap = abs(cov - [state.cov() for state in states]).max()
    yield Row(
        "20-mode family at 200 nodes; an engine run a node",
        seconds,
        baseline,
        f"agree to {gap:.0e}",
    )

    problem = bp.Problem(bayes_sf.family(phase(1.0)), stats.norm(0, 0.5))
    strategy = bp.evaluate(problem, bp.Homodyne(np.pi / 2))
    seconds, result = timed(lambda: bayes_sf.simulate(strategy, phase(1.0), trials=10**5, seed=0))
    circuit, truths = bayes_sf.to_program(strategy, phase(1.0)), problem.prior.sample(2000, seed=0)
    baseline, samples = timed(
        lambda: [
            sf.Engine("gaussian").run(circuit, args={"theta": t}).samples[0] for t in truths[:, 0]
        ],
        1,
    )
    stock = problem.squared_errors(strategy.estimate(samples), truths)
    accuracy = (
        f"exact {strategy.msl:.4f}, ours {result.msl:.4f} ± {result.standard_error:.4f}, "
        f"baseline {stock.mean():.3f} ± {stats.sem(stock):.3f}"
    )
    job = "10^5 homodyne trials; an engine run a trial, scaled up from 2,000"
    yield Row(job, seconds, 50 * baseline, accuracy)
