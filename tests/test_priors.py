"""Quadrature of every kind of prior, against SciPy's own moments and integrals."""

import math
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special, stats

import bayes_plugin as bp
from bayes_plugin._problem.problem import model_of
from probes import Box, loss, problem, shift, squeeze, thermal

from strawberryfields import ops

QUADRATIC = bp.basis.polynomial(2)
HISTOGRAM = stats.rv_histogram(([1, 3, 0, 2], [0, 0.5, 1.2, 2, 3]), density=False)


class TwoHumps(stats.rv_continuous):
    def _pdf(self, x):
        return 1.5 * x**2

    def _cdf(self, x):
        return (x**3 + 1) / 2


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(1e4, 1e-2),
        stats.uniform(-1, 3),
        stats.beta(0.5, 0.5),
        stats.gamma(0.7),
        stats.lognorm(0.8),
        stats.laplace(0.2, 0.5),
        stats.triang(0.3),
        stats.trapezoid(0.2, 0.7),
        stats.t(5),
        stats.truncnorm(-1, 2),
        stats.poisson(3.5),
        stats.binom(10, 0.3, loc=-2),
        stats.rv_discrete(values=([0.5, 2, 3], [0.2, 0.5, 0.3])),
        HISTOGRAM,
        TwoHumps(a=-1, b=1),
    ],
    ids=lambda prior: type(getattr(prior, "dist", prior)).__name__,
)
def test_the_linear_loss_follows_from_any_priors_variance(prior):
    made = problem(shift, prior)
    assert made.prior_msl == approx(prior.var(), rel=2e-8)
    expected = 1 / (1 / prior.var() + math.exp(0.8))
    assert bp.project(made, bp.basis.polynomial(1)).msl == approx(expected, rel=2e-8)


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy's random variables")
def test_new_random_variables_and_mixtures():
    parts = [stats.Normal(mu=-3, sigma=0.05), stats.Uniform(a=1, b=2)]
    for prior in (*parts, stats.Mixture(parts, weights=[0.3, 0.7]), stats.exp(stats.Normal())):
        made = problem(shift, prior)
        assert made.prior_msl == approx(prior.variance(), rel=1e-8)
        assert made.prior.sample(40_000, seed=0).mean() == approx(prior.mean(), abs=0.05)
    if hasattr(stats, "Binomial"):
        assert problem(shift, stats.Binomial(n=10, p=0.3)).prior_msl == approx(2.1)


def test_losses_match_direct_integrals():
    prior = stats.beta(2, 3)
    for name, f in [
        ("scale", np.log),
        ("weight", special.logit),
        (bp.Loss(math.sqrt, lambda x: x * x), np.sqrt),
    ]:
        mean, square = (
            integrate.quad(lambda t, k=k, f=f: prior.pdf(t) * f(t) ** k, 0, 1)[0] for k in (1, 2)
        )
        assert problem(loss, prior, name).prior_msl == approx(square - mean**2, rel=1e-7)


def test_a_singular_prior_reports_the_error_that_rounding_causes():
    made = problem(loss, stats.beta(0.5, 0.5), "weight")
    assert abs(made.prior_msl - np.pi**2) < 3 * model_of(made).prior_error < 1e-5


@pytest.mark.parametrize(
    "prior", [stats.laplace(0, 0.5), stats.t(5), stats.t(30, 0, 0.01), stats.geom(0.9)]
)
def test_diverging_moments_are_an_error(prior):
    with pytest.raises(bp.ConvergenceError, match="lighter tails"):
        bp.project(problem(squeeze, prior), QUADRATIC)


def test_tails_that_only_just_converge():
    b = 0.2  # E exp(k theta) = 1 / (1 - (k b)^2)
    second, fourth, pull = (
        1 / (1 - 4 * b * b),
        1 / (1 - 16 * b * b),
        4 * b * b / (1 - 4 * b * b) ** 2,
    )
    expected = 2 * b * b - pull**2 / (3 * fourth - second**2)
    found = bp.project(problem(squeeze, stats.laplace(0, b)), bp.basis.homodyne(2))
    assert found.msl == approx(expected, rel=1e-8)


def test_only_the_quadratures_of_the_basis_need_moments():
    made = problem(squeeze, stats.expon())
    assert 0 < bp.project(made, bp.basis.homodyne(2)).msl < 1
    with pytest.raises(bp.ConvergenceError):
        bp.project(made, bp.basis.homodyne(2, np.pi / 2))


class Haldane(stats.rv_continuous):
    def _pdf(self, x):
        return 1 / (x * (1 - x) * 2 * np.log(99))


class PowerTail(stats.rv_continuous):
    def _pdf(self, x, power):
        return (power - 1) * (1 + x) ** -power


def von_mises_variance(kappa):
    k = np.arange(1, 200)
    return np.pi**2 / 3 + 4 * np.sum((-1) ** k * special.ive(k, kappa) / k**2) / special.i0e(kappa)


@pytest.mark.parametrize(
    ("prior", "variance"),
    [
        (stats.vonmises(4, loc=3), von_mises_variance(4)),
        (stats.vonmises(0.2), von_mises_variance(0.2)),
        (stats.exponnorm(1.5, 1e3, 1e-2), 3.25e-4),
        (stats.wald(), 1),
        (stats.betaprime(5, 6), 0.5),
        (Haldane(a=0.01, b=0.99)(), 0.25 - 0.49 / np.log(99)),
        (PowerTail(a=0)(4), 0.75),
        (Box(a=0, b=2)(1), 1 / 12),
    ],
)
def test_priors_whose_quantiles_scipy_lacks_or_loses(prior, variance):
    made = pickle.loads(pickle.dumps(problem(shift, prior)))
    assert made.prior_msl == approx(variance, rel=1e-8)
    assert np.median(made.prior.sample(20_000, seed=0)) == approx(
        prior.median(), abs=0.03 * variance**0.5
    )


def test_a_density_that_is_not_normalised():
    with pytest.raises(bp.InputError, match=r"integrates to 3, not 1"):
        problem(shift, Box(a=0, b=2)(3))


def test_a_pole_of_the_loss_is_in_every_error_and_teaches_nothing():
    made = problem(lambda t: [ops.Sgate(0.8), ops.LossChannel(t)], stats.beta(0.5, 0.5), "weight")
    linear = bp.project(made, bp.basis.polynomial(1))
    assert not linear.informative
    assert abs(linear.strategy().msl - np.pi**2) < 3 * linear.error < 1e-5


class Stalling(stats.rv_continuous):
    """Its quantiles stop at a cap, as those of Student's t do in SciPy 1.13."""

    def _pdf(self, x, b, cap):
        return b * x ** (-b - 1)

    def _ppf(self, q, b, cap):
        return self._isf(1 - q, b, cap)

    def _isf(self, q, b, cap):
        return np.minimum(q ** (-1 / b), cap)


CAPPED = [Stalling(a=1)(2, cap) for cap in (1e30, 1e69, 1e100)]


HEAVY = [stats.cauchy(), stats.t(2), stats.pareto(1.5), PowerTail(a=0)(1.5), PowerTail(a=0)(3)]


@pytest.mark.parametrize("prior", HEAVY + CAPPED)
def test_a_prior_with_no_variance(prior):
    with pytest.raises(bp.ConvergenceError, match="variance"):
        problem(shift, prior)


@pytest.mark.parametrize(
    ("gates", "prior", "kind", "message"),
    [
        (loss, stats.norm(0.8, 0.1), "location", "transmission"),
        (thermal, stats.uniform(-0.1, 1), "location", "photon number"),
        (shift, stats.norm(1, 1), "scale", "domain"),
        (shift, stats.uniform(0, 2), "weight", "domain"),
        (shift, stats.norm(), bp.Loss(np.square, np.sqrt), "monotonic"),
        (shift, stats.norm(), "absolute", "must be one of"),
        (shift, stats.norm(0, -1), "location", "not valid"),
        (shift, stats.norm, "location", "its parameters"),
        (shift, [0, 1], "location", "from_points"),
        (shift, bp.Prior.from_points([1, 1]), "location", "one value"),
        (lambda t: [ops.Xgate(t**0.5)], stats.norm(), "location", "not a real number"),
    ],
)
def test_bad_problems_name_their_cause(gates, prior, kind, message):
    with pytest.raises(bp.InputError, match=message):
        problem(gates, prior, kind)


def test_a_range_that_only_a_negligible_tail_crosses_is_fine():
    assert bp.project(problem(loss, stats.norm(0.5, 0.02)), QUADRATIC).msl < 4e-4


@pytest.mark.parametrize(
    ("values", "weights"), [([], None), ([0, np.nan], None), ([0, 1], [1, -1]), ([0, 1], [1])]
)
def test_bad_points(values, weights):
    with pytest.raises(bp.InputError):
        bp.Prior.from_points(values, weights)


def test_unphysical_moments():
    with pytest.raises(bp.InputError, match="uncertainty"):
        bp.Problem(bp.GaussianFamily(lambda t: ([t, 0], np.eye(2) / 2)), stats.norm())


def test_a_result_that_cannot_settle_raises():
    rng = np.random.default_rng(0)
    noisy = bp.GaussianFamily(lambda t: ([t + 0.05 * rng.normal(), 0], np.eye(2)))
    with pytest.warns(bp.BayesWarning, match="converged only"):
        bp.project(bp.Problem(noisy, stats.norm()), bp.basis.polynomial(1))
