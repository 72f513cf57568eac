"""The paper's vacuum-squeezing figure: the optimum and four curves at twenty prior widths."""

import numpy as np
from scipy import special, stats

import bayes_plugin as bp
import bayes_sf
from timing import Row, timed

import strawberryfields as sf

VARIANCES = np.geomspace(0.001, 0.374, 20)
CUTOFF = 120


def ours():
    probe = sf.Program(1)
    with probe.context as q:
        sf.ops.Sgate(probe.params("r")) | q[0]
    family, curves = bayes_sf.family(probe), []
    for variance in VARIANCES:
        problem = bp.Problem(family, stats.norm(0, variance**0.5))
        full = bp.project(problem, bp.basis.polynomial(2))
        single = bp.project(problem, bp.basis.homodyne(2))
        results = [bp.optimum(problem), full, full.strategy(), single, single.strategy()]
        curves.append([(result.msl, result.error) for result in results])
    return np.array(curves)


def in_fock_space(scores):
    """Density matrices at each prior point, a Lyapunov solve, and truncated operators."""
    a = np.diag(np.sqrt(np.arange(1, CUTOFF)), 1)
    q, p = a + a.T, -1j * (a - a.T)
    rates, modes = np.linalg.eigh(0.5j * (a @ a - a.T @ a.T))
    probe = np.outer(modes[0].conj(), modes[0])  # the vacuum, in the generator's eigenbasis
    weights, curves = special.softmax(-(scores**2) / 2), []
    for variance in VARIANCES:
        rho, pull = np.zeros((2, CUTOFF, CUTOFF), complex)
        for r, weight in zip(scores * variance**0.5, weights, strict=True):
            turned = modes * np.exp(-1j * r * rates)
            state = turned @ probe @ turned.conj().T
            rho += weight * state
            pull += weight * r * state
        values, vectors = np.linalg.eigh(rho)
        sums = np.add.outer(values, values).clip(min=1e-15)
        gains = [2 * (abs(vectors.conj().T @ pull @ vectors) ** 2 / sums).sum()]
        for basis in ([q @ q, p @ p], [q @ q]):
            basis = [np.eye(CUTOFF), *basis]
            gram = [[np.vdot(x, y @ rho).real for x in basis] for y in basis]
            b = [np.vdot(x, pull).real for x in basis]
            alpha = np.linalg.solve(gram, b)
            kets = np.linalg.eigh(np.tensordot(alpha, basis, axes=1))[1]
            probabilities, first_moments = (
                (kets.conj() * (x @ kets)).sum(axis=0).real for x in (rho, pull)
            )
            gains += [alpha @ b, (first_moments**2 / probabilities.clip(min=1e-15)).sum()]
        curves.append(weights @ scores**2 * variance - np.array(gains))
    return np.array(curves)


def run():
    seconds, found = timed(ours)
    losses, errors = found[..., 0], found[..., 1]
    exact = VARIANCES - 4 * VARIANCES**2 / (3 * np.exp(4 * VARIANCES) - 1)
    own = max((errors / losses).max(), abs(losses[:, 3] / exact - 1).max())
    for name, scores in [
        ("2,000 prior points", np.linspace(-5, 5, 2000)),
        ("our 36 nodes", 0.441 * np.arange(-17.5, 18)),
    ]:
        baseline, curves = timed(lambda scores=scores: in_fock_space(scores), repeats=1)
        accuracy = f"ours {own:.0e}, baseline {abs(curves / losses - 1).max():.0e}"
        yield Row(f"Squeezing figure; cutoff 120 at {name}", seconds, baseline, accuracy)
