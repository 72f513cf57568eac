"""Many shots: exact cases, coverage, warnings and forecasts."""

import numpy as np
import pytest
import qutip
from pytest import approx
from scipy import integrate, stats

import bayes_plugin as bp
import bayes_qutip
import bayes_sf
from probes import case, loss, phase, probe, problem, program

from strawberryfields import ops

VARIANCE = np.exp(-0.8)


def record(strategy, made, shots, seed=0, **truth):
    return (
        bayes_sf.engine(seed=seed)
        .run(bayes_sf.to_program(strategy, made), args=truth, shots=shots)
        .samples
    )


@pytest.mark.parametrize(
    ("shots", "truth"), [(0, 0), (1, 1), (7, -0.4), (10**6, 0.123), (10**4, 9)]
)
def test_the_conjugate_normal_case(shots, truth):
    samples = np.random.default_rng(0).normal(truth, VARIANCE**0.5, shots)
    precision = 1 / 0.64 + shots / VARIANCE
    exact = stats.norm((0.3 / 0.64 + samples.sum() / VARIANCE) / precision, precision**-0.5)
    posterior = bp.evaluate(case("shift"), bp.Homodyne()).posterior(samples)
    assert posterior.estimate == approx(exact.mean(), abs=1e-7 * exact.std())
    assert posterior.sd == approx(exact.std(), rel=1e-7)
    assert posterior.interval(0.9) == approx(exact.interval(0.9), abs=1e-6 * exact.std())
    assert posterior.density(exact.ppf([0.01, 0.6])) == approx(
        exact.pdf(exact.ppf([0.01, 0.6])), rel=1e-6
    )
    assert posterior.fits and len(posterior.peaks) == 1 and posterior.shots == shots


def test_the_conjugate_gamma_case_with_a_scale_loss():
    from scipy.special import digamma

    counts = np.random.default_rng(0).poisson(2.5, 10**6)
    made = problem(lambda t: [ops.Coherent(t**0.5)], stats.gamma(0.5), "scale")
    posterior = bp.evaluate(made, bp.PhotonCounting()).posterior(counts)
    shape, rate = 0.5 + counts.sum(), 1 + len(counts)
    assert posterior.estimate == approx(np.exp(digamma(shape)) / rate, rel=1e-9)
    assert posterior.sd == approx(shape**0.5 / rate, rel=1e-6)


def test_a_posterior_against_the_edge_of_the_prior():
    posterior = bp.evaluate(case("loss"), bp.Threshold()).posterior(np.zeros(10**5))
    assert (posterior.estimate, posterior.sd) == approx((2.5e-6, 2.5e-6), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "measurement"), [("phase", bp.Heterodyne()), ("loss", bp.PhotonCounting())]
)
def test_intervals_cover_the_truth_as_often_as_they_say(name, measurement):
    strategy, hits = bp.evaluate(case(name), measurement), []
    for seed, (truth,) in enumerate(strategy.problem.prior.sample(200, seed=1)):
        low, high = strategy.posterior(
            record(strategy, probe(name), 15, seed, theta=truth)
        ).interval(0.7)
        hits.append(low < truth < high)
    assert stats.binomtest(sum(hits), 200, 0.7).pvalue > 0.01
    assert stats.binomtest(sum(hits), 200, 0.85).pvalue < 0.01


def test_several_peaks_are_reported():
    strategy = bp.evaluate(case("phase"), bp.Homodyne(0))
    with pytest.warns(bp.BayesWarning, match="2 peaks"):
        posterior = strategy.posterior(record(strategy, probe("phase"), 10**5, theta=0.6))
    assert posterior.peaks == approx((-0.6, 0.6), abs=0.01)


def test_the_wrong_hbar_is_reported_and_can_be_corrected():
    strategy = bp.evaluate(case("phase"), bp.Homodyne(np.pi / 2))
    samples = record(strategy, probe("phase"), 300, theta=0.3)
    with pytest.warns(bp.BayesWarning, match="hbar"):
        assert not strategy.posterior(samples / 2**0.5).fits
    assert strategy.posterior(samples / 2**0.5, hbar=1).estimate == approx(
        strategy.posterior(samples).estimate
    )


def test_counts_of_the_wrong_shape_are_reported():
    with pytest.warns(bp.BayesWarning, match="do not fit"):
        bp.evaluate(case("thermometry"), bp.PhotonCounting()).posterior(
            np.random.default_rng(0).poisson(3, 500)
        )


def test_density_states_give_the_gaussian_posterior():
    dense = bp.Problem(
        bayes_qutip.family(lambda t: qutip.coherent(20, np.exp(1j * t))), stats.norm(0, 0.5)
    )
    gaussian = bp.evaluate(case("phase"), bp.Homodyne(1.5))
    samples = record(gaussian, probe("phase"), 10**5, theta=0.1)
    found = bp.evaluate(dense, bp.Homodyne(1.5)).posterior(samples, hbar=2)
    assert found.estimate == approx(gaussian.posterior(samples).estimate, abs=0.01 * found.sd)


def test_a_discrete_prior():
    strategy = bp.evaluate(
        problem(loss, bp.Prior.from_points([0.7, 0.2], [1, 3])), bp.PhotonCounting()
    )
    odds = stats.poisson.pmf([1, 3], 2.8).prod() / stats.poisson.pmf([1, 3], 0.8).prod() / 3
    assert strategy.posterior([1, 3]).density([0.7, 0.5]) == approx([odds / (1 + odds), 0])


def test_a_posterior_is_the_next_prior():
    strategy = bp.evaluate(case("phase"), bp.Homodyne(1.2))
    samples = record(strategy, probe("phase"), 400, theta=-0.3)
    later = bp.evaluate(
        bp.Problem(strategy.problem.family, strategy.posterior(samples[:300])), bp.Homodyne(1.2)
    )
    assert later.problem.prior_msl == approx(strategy.posterior(samples[:300]).sd ** 2)
    assert later.posterior(samples[300:]).interval() == approx(
        strategy.posterior(samples).interval()
    )


def test_forecasts():
    normal = bp.evaluate(case("shift"), bp.Homodyne())
    assert normal.expected_loss(1000).msl == approx(1 / (1 / 0.64 + 1000 / VARIANCE), rel=1e-5)
    assert normal.shots_needed(0.01) == np.ceil((100 - 1 / 0.64) * VARIANCE)
    assert normal.shots_needed(1.0) == 0
    counting = bp.evaluate(case("loss"), bp.PhotonCounting())
    one, many = counting.expected_loss(1), counting.expected_loss(10**4)
    assert abs(one.msl - counting.msl) < 4 * one.standard_error
    assert many.msl == approx(integrate.quad(lambda t: t / 4e4, 0, 1)[0], rel=0.03)
    with pytest.raises(bp.ConvergenceError, match="cannot tell"):
        bp.evaluate(case("phase"), bp.Homodyne(0)).shots_needed(0.01)


def test_an_adaptive_run_survives_a_crash(tmp_path):
    path, bench = tmp_path / "run.jsonl", bp.Hardware(detectors="homodyne")
    run = bp.Adaptive(problem(phase, stats.uniform(-2, 4)), hardware=bench, path=path)
    for step in range(6):
        run.tell(record(run.ask(), program(phase), 20, step, theta=1.4))
    assert run.ask().measurement.angle == approx(1.4 - np.pi / 2, abs=0.2)
    assert run.posterior.shots == 120
    with path.open("a") as file:
        file.write('{"tell": [[0.1')
    with pytest.warns(bp.BayesWarning, match="cut short"):
        resumed = bp.Adaptive.resume(path)
    assert resumed.ask().measurement.angle == run.ask().measurement.angle
    run.save(tmp_path / "copy.jsonl")
    assert resumed.tell([0.5]).interval() == approx(run.tell([0.5]).interval(), abs=1e-7)
    with pytest.raises(bp.InputError, match="exists"):
        bp.Adaptive(case("phase"), path=path)
    with pytest.raises(bp.InputError, match="ask"):
        run.tell([0.5])
