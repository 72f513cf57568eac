"""Measurements chosen for many shots, and what circuits demand of a bench."""

import re

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_sf
from probes import case, phase, problem, program

from strawberryfields import ops


def squeezed(t):
    return [ops.Squeezed(0.8), ops.Rgate(t)]


@pytest.mark.slow
def test_it_beats_the_rivals_and_real_records_agree():
    made = problem(squeezed, stats.uniform(0, np.pi / 2))
    best = bp.solve(made, shots=300)
    forecast = best.expected_loss(300, seed=1).msl
    homodyne = bp.solve(made, hardware=bp.Hardware(detectors="homodyne"))
    for rival in (bp.solve(made), homodyne, bp.evaluate(made, bp.Heterodyne())):
        assert forecast < 0.8 * rival.expected_loss(300, seed=1).msl
    assert float(re.search(r"after 300 shots +(\S+)", str(best))[1]) == approx(forecast, rel=0.03)
    assert best.msl == approx(bp.evaluate(made, best.measurement).msl)
    circuit, engine = bayes_sf.to_program(best, program(squeezed)), bayes_sf.engine(seed=0)
    spreads = [
        best.posterior(engine.run(circuit, args={"theta": t}, shots=300).samples).sd
        for t in np.linspace(0.1, 1.47, 8)
    ]
    assert np.mean(np.square(spreads)) == approx(forecast, rel=0.2)


def test_a_million_shots_reach_the_closed_form():
    best = bp.solve(
        case("shift"), hardware=bp.Hardware(detectors=["homodyne", "heterodyne"]), shots=10**6
    )
    assert best.expected_loss(10**6).msl == approx(np.exp(-0.8) / 10**6, rel=1e-3)


def test_a_confusion_is_named():
    made = problem(phase, stats.uniform(-np.pi, 2 * np.pi))
    with pytest.warns(bp.BayesWarning, match="cannot tell theta"):
        bp.solve(made, hardware=bp.Hardware(detectors="homodyne"), shots=200)


def test_a_rare_confusion_in_the_tails_reaches_the_forecast():
    """Beyond a quarter turn, 4.5 sd out, homodyne sees a mirror image."""
    strategy = bp.evaluate(problem(phase, stats.norm(0, 0.35)), bp.Homodyne(np.pi / 2))
    theta = np.linspace(0, np.pi / 2, 2001)
    near, far = stats.norm(0, 0.35).pdf([theta, np.pi - theta])
    mirrored = 2 * np.sum(near * far / (near + far) * (np.pi - 2 * theta) ** 2) * theta[1]
    local = 2 * np.sum((near / (4e6 * np.cos(theta) ** 2 + 1e3))[1:]) * theta[1]
    assert mirrored > 0.2 * local
    assert strategy.expected_loss(10**6).msl == approx(mirrored + local, rel=0.1)


def test_a_qubit_gets_a_basis_that_tells_all_values_apart():
    family = bp.DensityFamily(lambda t: [np.cos(t), np.sin(t)])
    made = bp.Problem(family, stats.beta(2, 6, scale=1.5))
    assert bp.solve(made, shots=1000).expected_loss(1000).msl == approx(1 / 4000, rel=0.05)


@pytest.mark.slow
def test_the_comparison_has_both_losses():
    bench = bp.Hardware(detectors=["homodyne", "heterodyne"], max_squeezing=0, stages=3)
    rows = {row["strategy"]: row for row in bp.compare(case("phase"), hardware=bench, shots=500)}
    assert rows["best heterodyne"]["msl_after_shots"] == approx(1 / 1004, rel=0.02)
    assert rows["homodyne in up to 3 stages"]["msl_after_shots"] < 0.7 / 1004


@pytest.mark.parametrize("shots", [0, -1, 2.5, 1e3, "10", 10**6 + 1])
def test_bad_shots(shots):
    with pytest.raises(bp.BayesError, match="shots"):
        bp.solve(case("phase"), shots=shots)


def test_the_stated_photons_are_the_fewest_that_keep_the_loss():
    def counting(top):
        after = bp.GaussianUnitary(np.diag([0.5, 2]), [1 + 2j])
        return bp.evaluate(case("phase"), bp.PhotonCounting(after=after, max_photons=top))

    whole = counting(None)
    needed = int(re.search(r"resolves (\d+) photon", str(whole))[1])
    assert counting(needed).msl <= 1.001 * whole.msl < counting(needed - 1).msl
    assert "6.0 dB" in str(whole)


def test_a_fragile_lead_is_named_and_a_sturdy_one_is_not(tmp_path):
    fragile = bp.solve(case("squeeze"))
    fragile.save(tmp_path / "s.json")
    for strategy in (fragile, bp.load(tmp_path / "s.json")):
        assert "efficiency=0.95" in str(strategy) and "dB" in str(strategy)
    assert "lead over" not in str(bp.solve(case("thermometry")))


def test_listed_values_that_many_shots_tell_apart_get_the_simplest_measurement():
    made = problem(phase, bp.Prior.from_points([-0.4, 0.1, 0.5]))
    bench = bp.Hardware(detectors="homodyne", stages=3)
    strategy = bp.solve(made, hardware=bench, shots=20_000)
    assert isinstance(strategy.measurement, bp.Homodyne)
    forecast = strategy.expected_loss(20_000)
    assert forecast.msl < 1e-12 < forecast.standard_error < 1e-4 * made.prior_msl


def test_a_qubit_in_a_large_space_is_searched_on_its_span():
    def embedded(size):
        family = bp.DensityFamily(
            lambda t: np.pad([1, np.exp(1j * t)], (0, size - 2)) / 2**0.5, bosonic=False
        )
        return bp.solve(bp.Problem(family, stats.norm(0, 0.3)), shots=50)

    large = embedded(100)
    vectors = large.measurement.vectors
    assert vectors.conj().T @ vectors == approx(np.eye(100), abs=1e-10)
    assert large.expected_loss(50).msl < 1.02 * embedded(2).expected_loss(50).msl
