"""Whole experiments. The baseline of a step is a bare NumPy grid with a table of probabilities."""

import numpy as np
from scipy import stats

import bayes_plugin as bp
from timing import Row, peak_megabytes, timed

PORTS = bp.POVM([np.diag([1, 0]), np.diag([0, 1])])
STEPS = 300


def bare_grid(probability, grid, settings, targets, truth):
    """The least that does the job: a fixed grid, two outcomes and no checks."""
    ones = probability(grid, settings[:, None])
    table, rng = np.array([1 - ones, ones]), np.random.default_rng(0)

    def steps():
        weights = np.full(len(grid), 1 / len(grid))
        for _ in range(STEPS):
            sums = table @ (weights * np.vstack([np.ones(len(grid)), targets])).T
            best = ((sums[..., 1:] ** 2).sum(axis=2) / (sums[..., 0] + 1e-300)).sum(axis=0).argmax()
            weights = weights * table[int(rng.random() < probability(truth, settings[best])), best]
            weights /= weights.sum()

    return timed(steps)[0] / STEPS


def step(experiment, draw):
    def steps():
        live, rng = experiment.start(), np.random.default_rng(0)
        for _ in range(STEPS):
            live.tell([draw(rng, *live.ask().values())])

    return timed(steps)[0] / STEPS


def two_outcomes(job, probability, prior, settings, loss, nodes, truth):
    family = bp.DensityFamily(
        lambda theta, s: np.diag([1 - probability(theta, s), probability(theta, s)])
    )
    experiment = bp.Experiment(family, prior, PORTS, loss=loss, controls={"s": settings})
    grid = prior.ppf((np.arange(nodes) + 0.5) / nodes)
    targets = [np.cos(grid), np.sin(grid)] if loss == "circular" else [grid]
    seconds = step(experiment, lambda rng, s: int(rng.random() < probability(truth, s)))
    return Row(
        job,
        seconds,
        bare_grid(probability, grid, settings, targets, truth),
        f"{nodes:,} nodes in the grid",
    )


def squeezed(phi, jitter=0.0):
    c, s = np.cos(2 * (phi + jitter)), np.sin(2 * (phi + jitter))
    return [0, 0], np.cosh(1.6) * np.eye(2) - np.sinh(1.6) * np.array([[c, s], [s, -c]])


def forecast(job, experiment, remark, **length):
    seconds, found = timed(lambda: experiment.forecast(**length), 1)
    return Row(
        job, seconds, None, f"loss {found.msl:.3g} ± {found.standard_error / found.msl:.1%}{remark}"
    )


def run():
    turn, phases = stats.uniform(-np.pi, 2 * np.pi), np.arange(64) * np.pi / 32
    yield two_outcomes(
        "A step, single photons, 64 phases",
        lambda phi, c: (1 - np.cos(phi - c)) / 2,
        turn,
        phases,
        "circular",
        1024,
        1.0,
    )
    yield two_outcomes(
        "A step, Ramsey, 200 times",
        lambda w, t: (1 - np.exp(-t / 100) * np.cos(w * t)) / 2,
        stats.uniform(),
        np.geomspace(0.5, 200, 200),
        "location",
        4096,
        0.4,
    )
    family, quadrant = bp.GaussianFamily(squeezed), stats.uniform(0, np.pi / 2)
    homodyne = bp.Experiment(family, quadrant, bp.Homodyne, controls={"angle": phases[:32]})
    seconds = step(
        homodyne, lambda rng, angle: rng.normal(0, squeezed(0.9 - angle)[1][0, 0] ** 0.5)
    )
    yield Row("A step, adaptive homodyne, 32 angles", seconds, None, "")
    for shots in (100, 1000):
        least = bp.optimum(homodyne.problem(), shots=shots).msl
        yield forecast(
            f"Forecast of {shots:,} adaptive homodyne shots",
            homodyne,
            f"; optimum {least:.3g}",
            shots=shots,
        )

    passes = bp.Experiment(
        bp.DensityFamily(
            lambda phi, k, c: np.diag(0.5 + np.array([0.5, -0.5]) * np.cos(k * phi - c))
        ),
        turn,
        PORTS,
        loss="circular",
        controls={"k": [1, 2, 4, 8, 16, 32], "c": phases[::2]},
        cost=lambda k: k,
    )
    yield forecast("Forecast of 378 passes, up to 32 a photon", passes, "", budget=378)

    rng = np.random.default_rng(0)
    problem = bp.Problem(family, quadrant, noise={"jitter": stats.norm(0, 0.1)})
    angles = 0.2 + rng.normal(0, 0.1, 10**5)
    x = rng.normal(0, (np.cosh(1.6) - np.sinh(1.6) * np.cos(2 * angles)) ** 0.5)
    seconds, _ = timed(lambda: bp.evaluate(problem, bp.Homodyne()).posterior(x), 1)
    yield Row("Posterior of 10⁵ homodyne shots with jitter", seconds, None, "")

    shifted = bp.GaussianFamily(lambda x: ([x, 0], np.eye(2)))
    wandering = bp.Experiment(shifted, stats.norm(), bp.Homodyne(), drift={"x": 0.05})
    x = np.cumsum(rng.normal(0, 0.05, 10**6)) + rng.normal(size=10**6)
    memory = f"{peak_megabytes(lambda: wandering.track(x)):.0f} MB for 10⁶ shots"
    yield Row(
        "Smoothing 10⁵ shots under drift",
        timed(lambda: wandering.track(x[: 10**5]), 1)[0],
        None,
        memory,
    )
