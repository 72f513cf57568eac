"""The losses that other tests quote, computed again with plain NumPy and none of the library."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, special, stats

SCORES = np.linspace(-8, 8, 321)
NORMAL = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
POINTS, WIDTHS = np.polynomial.legendre.leggauss(200)
COUNTS = np.arange(400)[:, None]


def posterior_mean_loss(f, weights, likelihoods):
    joint = likelihoods * weights
    return weights @ f**2 - ((joint @ f) ** 2 / (joint.sum(axis=1) + 1e-300)).sum()


def optimum(f, kets):
    mean, first = (kets.T * w @ kets.conj() for w in (NORMAL, NORMAL * f))
    levels, vectors = linalg.eigh(mean)
    sums, first = levels + levels[:, None], vectors.conj().T @ first @ vectors
    return NORMAL @ f**2 - (2 * np.abs(first) ** 2 / sums.clip(min=1e-15)).sum()


def homodyne_on_a_phase():
    x, phi = np.linspace(-12, 12, 481)[:, None], 0.5 * SCORES
    return posterior_mean_loss(phi, NORMAL, 0.05 * stats.norm.pdf(x, 2 * np.sin(phi)))


def homodyne_on_squeezing(sd, angle):
    r, x = sd * SCORES, np.exp(np.arange(-40, 12, 0.05))[:, None]  # |x|, evenly in its logarithm
    spreads = np.hypot(np.exp(-r) * np.cos(angle), np.exp(r) * np.sin(angle))
    return posterior_mean_loss(r, NORMAL, 0.1 * x * stats.norm.pdf(x, 0, spreads))


def counting_a_loss():
    kept = (POINTS + 1) / 2
    return posterior_mean_loss(kept, WIDTHS / 2, stats.poisson.pmf(COUNTS, 4 * kept))


def counting_thermal_light():
    f = np.log(10) * POINTS
    return posterior_mean_loss(f, WIDTHS / 2, stats.geom.pmf(COUNTS + 1, 1 / (1 + np.exp(f))))


def best_for_a_phase():
    n, phi = np.arange(20), 0.5 * SCORES
    return optimum(phi, stats.poisson.pmf(n, 1) ** 0.5 * np.exp(1j * np.outer(phi, n)))


def best_for_squeezing():
    pairs, r = np.arange(400), 0.1**0.5 * SCORES[:, None]
    sizes = (special.binom(2 * pairs, pairs) / 4.0**pairs / np.cosh(r)) ** 0.5
    return optimum(r[:, 0], sizes * (-np.tanh(r)) ** pairs)


@pytest.mark.parametrize(
    ("compute", "quoted"),
    [
        (homodyne_on_a_phase, 0.1407099483),
        (lambda: homodyne_on_squeezing(0.1**0.5, 0), 0.086217025),
        (lambda: homodyne_on_squeezing(1, 0), 0.4868585473),
        (lambda: homodyne_on_squeezing(1, 0.7), 0.9936872791),
        (counting_a_loss, 0.04627348196),
        (counting_thermal_light, 1.052349581),
        (best_for_a_phase, 0.1367271458),
        (best_for_squeezing, 0.08375521855),
    ],
)
def test_a_quoted_loss(compute, quoted):
    assert compute() == approx(quoted, rel=1e-8)
