"""Time and memory at ten times the usual size; the usual size."""

import numpy as np
from scipy import sparse, special, stats

import bayes_plugin as bp
import bayes_sf
from engines import chain, phase
from timing import Row, peak_megabytes, timed


def run():
    family = bayes_sf.family(phase(1.0))
    strategy = bp.evaluate(bp.Problem(family, stats.norm(0, 0.5)), bp.Homodyne(np.pi / 2))
    record = np.random.default_rng(0).normal(0.4, 1, 10**7)

    def linear(modes):
        problem = bp.Problem(bayes_sf.family(chain(modes)), stats.norm(0, 0.05))
        return bp.project(problem, bp.basis.polynomial(1))

    def listed(nodes):
        problem = bp.Problem(family, bp.Prior.from_points(np.linspace(-1, 1, nodes)))
        return bp.optimum(problem), bp.evaluate(problem, bp.Homodyne(1))

    def fresh(width=0.5):
        return bp.Problem(family, stats.norm(0, width))

    def staged(stages):
        bench = bp.Hardware(detectors="homodyne", max_squeezing=0, stages=stages)
        return bp.solve(fresh(0.7), hardware=bench)

    def ket(size):
        rates = np.linspace(-3, 3, size)
        states = bp.DensityFamily(lambda t: np.exp(1j * t * rates) / size**0.5, bosonic=False)
        return bp.optimum(bp.Problem(states, stats.norm(0, 0.5)))

    def spins(count):
        up = np.arange(count + 1)
        log_ways = -special.gammaln(up + 1) - special.gammaln(count - up + 1)
        states = bp.DensityFamily(
            lambda t: sparse.diags(special.softmax(log_ways - up / t)), bosonic=False
        )
        return bp.solve(bp.Problem(states, stats.loguniform(0.1, 10), "scale"))

    circuit = bayes_sf.to_program(staged(16), phase(1.0))
    for name, job, usual in [
        ("modes in a linear projection", linear, 10),
        ("nodes in an optimum and a loss", listed, 5000),
        ("simulated trials", lambda n: bayes_sf.simulate(strategy, phase(1.0), trials=n), 10**5),
        ("shots in a posterior", lambda n: strategy.posterior(record[:n]), 10**6),
        ("stages in `solve`", staged, 8),
        (
            "shots of 16 stages on the engine",
            lambda n: bayes_sf.engine().run(circuit, args={"theta": 0.3}, shots=n),
            10**4,
        ),
        ("shots in `solve`", lambda n: bp.solve(fresh(), shots=n), 10**5),
        ("amplitudes in an optimum", ket, 10**4),
        ("spins of a thermometer", spins, 1000),
        ("shots in `bounds`", lambda n: bp.bounds(fresh(), shots=n), 100),
    ]:
        small, large = (lambda job=job, size=size: job(size) for size in (usual, 10 * usual))
        memory = f"{peak_megabytes(large):.0f} MB against {peak_megabytes(small):.0f} MB"
        yield Row(
            f"{10 * usual:,} {name}; {usual:,}", timed(large, 1)[0], timed(small, 2)[0], memory
        )
