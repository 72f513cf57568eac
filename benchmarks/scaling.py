"""Time and memory at ten times the usual modes, shots and nodes."""

import numpy as np
from scipy import stats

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

    for name, job, usual, needed in [
        ("modes in a linear projection", linear, 10, "1/100"),
        ("nodes in an optimum and a loss", listed, 5000, "1/10"),
        (
            "simulated trials",
            lambda n: bayes_sf.simulate(strategy, phase(1.0), trials=n),
            10**5,
            "1/10",
        ),
        ("shots in a posterior", lambda n: strategy.posterior(record[:n]), 10**6, "1/10"),
    ]:
        small, large = (lambda job=job, size=size: job(size) for size in (usual, 10 * usual))
        memory = f"{peak_megabytes(large):.0f} MB against {peak_megabytes(small):.0f} MB"
        yield Row(
            f"{10 * usual:,} {name}; {usual:,}",
            timed(large, 2)[0],
            timed(small, 2)[0],
            memory,
            needed,
        )
