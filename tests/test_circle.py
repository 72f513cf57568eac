"""The circular loss, against sums over the number basis, QuTiP and simulation."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special, stats

import bayes_plugin as bp
import bayes_qutip
import bayes_sf
from probes import agrees, phase, problem, program

from strawberryfields import ops

TURN = stats.uniform(-np.pi, 2 * np.pi)
HOMODYNE = bp.Hardware(detectors="homodyne")


def heterodyned(theta, count, seed=0):
    noise = np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j] / 2**0.5
    return np.exp(1j * theta) + noise


def test_a_coherent_state_has_the_canonical_and_the_heterodyne_sharpness():
    made, n = problem(phase, TURN, "circular"), np.arange(60)
    pairs = np.sqrt(stats.poisson.pmf(n, 1) * stats.poisson.pmf(n + 1, 1))
    blurring = np.exp(special.gammaln(n + 1.5) - special.gammaln(n + 1)) / np.sqrt(n + 1)
    assert made.prior_msl == approx(2)
    assert bp.optimum(made).msl == approx(2 - 2 * pairs.sum(), rel=1e-8)
    assert bp.evaluate(made, bp.Heterodyne()).msl == approx(2 - 2 * pairs @ blurring, rel=1e-7)


def test_a_mixed_optimum_agrees_with_qutip():
    made = problem(
        lambda t: [ops.Thermal(0.2), ops.Dgate(1), ops.Rgate(t)], stats.vonmises(1.0), "circular"
    )
    assert bp.optimum(made).msl == approx(bayes_qutip.reference(made).msl, rel=1e-6)


def test_a_narrow_prior_gives_the_location_loss():
    made = [
        problem(lambda t: [ops.Coherent(300.0), ops.Rgate(t)], stats.norm(3.14, 2e-3), loss)
        for loss in ("circular", "location")
    ]
    assert bp.optimum(made[0]).msl == approx(bp.optimum(made[1]).msl, rel=1e-5)


@pytest.mark.parametrize("size", [5, 90])
def test_the_optimal_measurement_attains_the_optimum(size, tmp_path):
    k = np.arange(size)
    ket = np.sin(np.pi * (k + 1) / (size + 1)) * (2 / (size + 1)) ** 0.5
    family = bp.DensityFamily(lambda t: ket * np.exp(1j * k * t), bosonic=False)
    made = bp.Problem(family, stats.vonmises(2.0, loc=3), "circular")
    best = bp.solve(made)
    assert bp.evaluate(made, best.measurement).msl == approx(bp.optimum(made).msl, rel=1e-6)
    unitary = bp.optimum(made).operator
    assert unitary @ unitary.conj().T == approx(np.eye(size), abs=1e-8)
    best.save(tmp_path / "s.json")
    assert bp.load(tmp_path / "s.json").estimate(k) == approx(best.estimate(k))


@pytest.mark.parametrize("prior", [TURN, stats.uniform(0, 6 * np.pi), stats.norm(0, 8)])
def test_the_posterior_is_von_mises_across_the_seam(prior):
    alphas, strategy = (
        heterodyned(3.1, 30),
        bp.evaluate(problem(phase, prior, "circular"), bp.Heterodyne()),
    )
    got, kappa, x = strategy.posterior(alphas), 2 * abs(alphas.sum()), np.linspace(-1.5, 1.5, 3001)
    exact = stats.vonmises(kappa)
    centre = np.angle(alphas.sum())
    assert np.exp(1j * got.estimate) == approx(np.exp(1j * centre), abs=1e-6)
    assert got.sd == approx(np.average(x**2, weights=exact.pdf(x)) ** 0.5, rel=1e-6)
    assert exact.pdf(got.interval()[1] - got.estimate) == approx(
        exact.pdf(got.estimate - got.interval()[0])
    )
    assert integrate.quad(exact.pdf, *np.subtract(got.interval(), got.estimate))[0] == approx(0.95)
    assert got.density([centre + 0.1, centre + 0.1 - 2 * np.pi]) == approx(exact.pdf(0.1), rel=1e-6)
    assert len(got.peaks) == 1 and got.plot().has_data()
    assert abs(got.estimate - prior.median()) <= np.pi


def test_a_prior_typed_with_few_digits_splits_no_peak():
    strategy = bp.evaluate(problem(phase, stats.uniform(-3.14, 6.28), "circular"), bp.Heterodyne())
    assert len(strategy.posterior(heterodyned(3.14, 30)).peaks) == 1


def test_the_location_loss_points_to_the_circle():
    strategy = bp.evaluate(problem(phase, TURN), bp.Heterodyne())
    with pytest.warns(bp.BayesWarning) as caught:
        strategy.posterior(heterodyned(3.1, 30))
    assert any('loss="circular"' in str(warning.message) for warning in caught)
    assert strategy.posterior(heterodyned(1, 30)).sd < 0.2


def test_stages_beat_heterodyne_and_deliver():
    made = problem(phase, TURN, "circular")
    staged = bp.solve(made, hardware=bp.Hardware(detectors="homodyne", stages=6))
    assert staged.msl < 0.95 * bp.evaluate(made, bp.Heterodyne()).msl
    assert agrees(bayes_sf.simulate(staged, program(phase), trials=30_000, seed=0), staged.msl)
    assert "[-3.142, 3.142)" in str(staged)


def test_many_shots_choose_what_sees_the_whole_circle():
    made = problem(phase, TURN, "circular")
    best = bp.solve(made, hardware=bp.Hardware(detectors=["homodyne", "heterodyne"]), shots=300)
    assert best.expected_loss(300).msl == approx(1 / 600, rel=0.02)
    with pytest.warns(bp.BayesWarning, match="cannot tell"):
        bp.solve(made, hardware=HOMODYNE, shots=300)


def test_it_can_be_one_of_several_parameters():
    def gates(t, kept):
        return [ops.Coherent(2.0), ops.Rgate(t), ops.LossChannel(kept)]

    made = problem(gates, {"t": TURN, "kept": stats.uniform(0.3, 0.6)}, {"t": "circular"})
    strategy = bp.evaluate(made, bp.Heterodyne())
    assert agrees(
        bayes_sf.simulate(strategy, program(gates, "t", "kept"), trials=10_000, seed=0),
        strategy.msl,
    )
    got = strategy.posterior(heterodyned(3.1, 100) + 0.5 * np.exp(3.1j))
    assert abs(np.exp(1j * got.estimate[0]) - np.exp(3.1j)) < 4 * got.sd[0] < 0.25


def test_an_adaptive_run_crosses_the_seam_and_resumes(tmp_path):
    run = bp.Adaptive(problem(phase, TURN, "circular"), hardware=HOMODYNE, path=tmp_path / "run")
    engine = bayes_sf.engine(seed=0)
    for _ in range(6):
        circuit = bayes_sf.to_program(run.ask(), program(phase))
        got = run.tell(engine.run(circuit, args={"theta": 3.1}, shots=4).samples)
    assert abs(np.exp(1j * got.estimate) - np.exp(3.1j)) < 4 * got.sd < 1
    assert bp.Adaptive.resume(tmp_path / "run").posterior.estimate == approx(got.estimate, abs=1e-6)


def test_tuning_spends_the_light():
    def build(alpha):
        return problem(lambda t: [ops.Coherent(alpha), ops.Rgate(t)], TURN, "circular")

    assert bp.tune(build, {"alpha": (0.5, 1.5)}, objective="optimum").settings == {"alpha": 1.5}


def test_what_does_not_fit_the_circle_is_said():
    with pytest.warns(bp.BayesWarning, match="do not repeat"):
        problem(lambda t: [ops.Coherent(1.0), ops.Rgate(t / 2)], TURN, "circular")
    with pytest.raises(bp.InputError, match="no projection"):
        bp.project(problem(phase, TURN, "circular"), bp.basis.polynomial(1))
    bp.Problem(bp.DensityFamily(lambda t: np.exp([0.5j * t, -0.5j * t]) / 2**0.5), TURN, "circular")
