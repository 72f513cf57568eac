"""Large problems, bright probes and density matrices."""

import numpy as np
from scipy import stats

import bayes_plugin as bp
import bayes_sf
from engines import chain, phase
from timing import Row, peak_megabytes, timed


def density_optimum():
    rng, points = np.random.default_rng(0), np.linspace(-1, 1, 200)
    start, turn = rng.normal(size=(2, 60, 60)) + 1j * rng.normal(size=(2, 60, 60))
    factors = start + points[:, None, None] * turn
    states = factors @ factors.conj().swapaxes(1, 2)
    states /= np.einsum("nii->n", states)[:, None, None]
    family = bp.DensityFamily(dict(zip(points, states, strict=True)).get, bosonic=False)

    def floor():
        rho, pull = np.tensordot([np.ones(200) / 200, points / 200], states, axes=1)
        values, vectors = np.linalg.eigh(rho)
        rotated = vectors.conj().T @ pull @ vectors
        return points.var() - 2 * (abs(rotated) ** 2 / np.add.outer(values, values)).sum()

    baseline, expected = timed(floor, 20)
    building, _ = timed(lambda: bp.Problem(family, bp.Prior.from_points(points)))
    problems = [bp.Problem(family, bp.Prior.from_points(points)) for _ in range(10)]
    seconds, best = timed(lambda: bp.optimum(problems.pop()), 10)
    accuracy = f"agree to {abs(best.msl / expected - 1):.0e}"
    job = "60-dimensional optimum on 200 points; weighted sums and one `eigh`"
    yield Row(job, seconds, baseline, accuracy)
    yield Row(
        "The same, with the Problem's checks of 200 states", seconds + building, baseline, accuracy
    )


def large():
    def projection(degree):
        return lambda problem: bp.project(problem, bp.basis.polynomial(degree))

    for name, modes, compute in [
        ("Degree two in 20 modes", 20, projection(2)),
        ("Degree one in 100 modes", 100, projection(1)),
        ("Pure optimum in 100 modes, all informative", 100, bp.optimum),
        ("Degree six in one mode", 1, projection(6)),
        ("Degree four in two modes", 2, projection(4)),
    ]:

        def job(modes=modes, compute=compute):
            prior = stats.norm(0, 0.4 / modes**0.5)
            return compute(bp.Problem(bayes_sf.family(chain(modes)), prior))

        seconds, result = timed(job, 2)
        accuracy = f"{result.error / result.msl:.0e}; {peak_megabytes(job):.0f} MB"
        yield Row(name, seconds, None, accuracy)


def brightness():
    def job(amplitude):
        problem = bp.Problem(bayes_sf.family(phase(amplitude)), stats.norm(0, 0.5 / amplitude))
        return [bp.project(problem, bp.basis.polynomial(2)), bp.optimum(problem), bp.solve(problem)]

    baseline, dim = timed(lambda: job(1.0))
    seconds, bright = timed(lambda: job(1000.0))
    errors = [max(r.error / r.msl for r in results) for results in (bright, dim)]
    accuracy = "ours {:.0e}, baseline {:.0e}".format(*errors)
    yield Row("Projection, optimum and `solve` at α = 1000; at α = 1", seconds, baseline, accuracy)


def run():
    yield from density_optimum()
    yield from large()
    yield from brightness()
