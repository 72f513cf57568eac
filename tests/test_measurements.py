"""The loss of a chosen measurement, against direct integrals, QuTiP and simulation."""

import numpy as np
import pytest
import qutip
from pytest import approx
from scipy import special, stats
from thewalrus import symplectic
from thewalrus.random import random_symplectic

import bayes_plugin as bp
import bayes_sf
from bayes_plugin._states.gaussian import GaussianStates
from bayes_plugin._states.one_mode_counts import count_table, log_count_probabilities
from probes import agrees, case, problem, program, random_gates, squeeze

import strawberryfields as sf
from strawberryfields import ops


def loss_from_table(points, table):
    table = np.reshape(table, (len(points), -1))
    return points.var() - (
        ((points - points.mean()) @ table) ** 2 / (table.sum(axis=0) + 1e-300)
    ).sum() / len(points)


@pytest.mark.parametrize(
    ("name", "measurement", "expected"),
    [
        ("wide squeeze", bp.Homodyne(0), 0.4868585473),
        ("wide squeeze", bp.Homodyne(0.7), 0.9936872791),
        ("bright phase", bp.Homodyne(0.7), 7.411092436e-07),
        ("loss", bp.PhotonCounting(), 0.04627348196),
        ("thermometry", bp.PhotonCounting(), 1.052349581),
        ("shift", bp.Heterodyne(), 1 / (1 / 0.64 + 1 / (np.exp(-0.8) + 1))),
        ("shift", bp.Homodyne(efficiency=0.5), 1 / (1 / 0.64 + 1 / (np.exp(-0.8) + 1))),
        ("network", bp.Homodyne(), 0.004035819969),
    ],
)
def test_known_answers(name, measurement, expected):
    strategy = bp.evaluate(case(name), measurement)
    assert strategy.msl == approx(expected, rel=1e-8, abs=0)
    assert strategy.error < 1e-7 * expected


def test_bright_mixed_counts_where_thewalrus_probabilities_fails():
    points, size = np.array([0.7, 1.0, 1.3]), 700
    made = problem(
        lambda t: [ops.Thermal(1), ops.Sgate(t), ops.Dgate(3)], bp.Prior.from_points(points)
    )
    unitaries = [qutip.displace(size, 3) * qutip.squeeze(size, t) for t in points]
    table = [(u * qutip.thermal_dm(size, 1) * u.dag()).diag().real[:550].clip(0) for u in unitaries]
    assert bp.evaluate(made, bp.PhotonCounting()).msl == approx(
        loss_from_table(points, table), rel=1e-8
    )


@pytest.mark.parametrize(("photons", "thermal"), [(1e8, 3), (1e6, 1e4), (0, 1e6)])
def test_large_counts_of_noisy_light_are_a_mixture_of_poisson_counts(photons, thermal):
    state = GaussianStates(np.array([[2 * photons**0.5, 0]]), (1 + 2 * thermal) * np.eye(2)[None])
    intensity = stats.ncx2(2, 2 * photons / thermal, scale=thermal / 2)
    counts = intensity.ppf([0.01, 0.5, 1 - 1e-6]).round()
    means = counts + np.linspace(-9, 9, 2001)[:, None] * counts**0.5
    exact = (stats.poisson.pmf(counts, means) * intensity.pdf(means)).sum(0) * (means[1] - means[0])
    assert log_count_probabilities(state, counts, 0)[0] == approx(np.log(exact), abs=1e-5)


def test_single_large_counts_agree_with_the_whole_table():
    """Pure squeezed light is among these, and its probabilities oscillate."""
    rng = np.random.default_rng(0)
    for _ in range(60):
        r, extra, angle = rng.choice([0.5, 1.7, 4]), rng.choice([0, 0.1, 10]), rng.choice([0, 1])
        mean = rng.choice([0, 120, 300]) * np.array([np.cos(angle), np.sin(angle)])
        state = GaussianStates(mean[None], np.diag(np.exp([-2 * r, 2 * r]) + extra)[None])
        table = count_table(state, 40_000, 0.5)[0, :-1]
        for count in 2000 + np.flatnonzero(table[2000:] > 1e-30)[::997][:8]:
            found = log_count_probabilities(state, np.array([count]), 0.5)
            assert found[0, 0] == approx(np.log(table[count]), abs=1e-5)


def test_imperfect_counters_against_poisson():
    points = np.array([0.2, 0.5, 0.9])
    made = problem(lambda t: [ops.Coherent(2), ops.LossChannel(t)], bp.Prior.from_points(points))
    rates = 0.7 * 4 * points[:, None] + 0.3
    for top, measurement in [
        (0, bp.Threshold(efficiency=0.7, dark_counts=0.3)),
        (2, bp.PhotonCounting(efficiency=0.7, dark_counts=0.3, max_photons=2)),
    ]:
        table = np.hstack(
            [stats.poisson.pmf(np.arange(top + 1), rates), stats.poisson.sf(top, rates)]
        )
        assert bp.evaluate(made, measurement).msl == approx(
            loss_from_table(points, table), rel=1e-10
        )


def test_joint_counts_of_a_lossy_twin_beam():
    points, n = np.array([0.2, 0.5, 0.9]), np.arange(60)
    made = problem(
        lambda t: [(ops.S2gate(0.8), [0, 1]), ops.LossChannel(t)], bp.Prior.from_points(points)
    )
    pairs = np.tanh(0.8) ** (2 * n) / np.cosh(0.8) ** 2
    table = np.array([stats.binom.pmf(n[:, None], n, t) * pairs for t in points])
    strategy = bp.evaluate(made, bp.PhotonCounting())
    assert strategy.msl == approx(loss_from_table(points, table), rel=1e-9)
    assert strategy.estimate([[2, 5]]) == approx(points @ table[:, 2, 5] / table[:, 2, 5].sum())
    pooled = np.add.reduceat(np.add.reduceat(table, [0, 1, 2], axis=1), [0, 1, 2], axis=2)
    assert bp.evaluate(made, bp.PhotonCounting(max_photons=1)).msl == approx(
        loss_from_table(points, pooled), rel=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modes", "make"),
    [
        (1, lambda u: bp.Heterodyne(after=u, efficiency=0.8)),
        (1, lambda u: bp.Threshold(after=u, dark_counts=0.1)),
        (2, lambda u: bp.Homodyne([0.3, 1.0], after=u)),
        (2, lambda u: bp.Heterodyne(after=u)),
        (2, lambda u: bp.PhotonCounting(after=u, efficiency=0.9, dark_counts=0.05)),
        (
            2,
            lambda u: (
                bp.PhotonCounting(modes=[0], after=u, max_photons=6) & bp.Homodyne(0.4, modes=[1])
            ),
        ),
        (2, lambda u: bp.Heterodyne(modes=[0], after=u) & bp.Threshold(modes=[1])),
        (3, lambda u: bp.PhotonCounting(after=u, max_photons=3)),
        (5, lambda u: bp.Threshold(after=u)),
    ],
)
def test_the_likelihood_agrees_with_the_independent_sampler(modes, make):
    np.random.seed(modes)
    unitary = bp.GaussianUnitary(
        random_symplectic(modes, scale=0.15), 0.3 * np.random.normal(size=modes)
    )
    gates = random_gates(3, modes)
    strategy = bp.evaluate(
        problem(gates, bp.Prior.from_points(np.linspace(-1.5, 1.5, 7))), make(unitary)
    )
    assert strategy.msl < 0.97 * strategy.problem.prior_msl
    assert agrees(bayes_sf.simulate(strategy, program(gates), trials=40_000, seed=0), strategy.msl)


def test_counting_many_modes_is_sampled_with_an_honest_error():
    def spread(t):
        return [ops.Thermal(t), *[(ops.BSgate(0.9), [k, k + 1]) for k in range(4)]]

    prior = bp.Prior.from_points([0.05, 0.3, 0.8])
    exact = bp.evaluate(problem(lambda t: [ops.Thermal(t)], prior), bp.PhotonCounting()).msl
    sampled = bp.evaluate(problem(spread, prior), bp.PhotonCounting())
    assert 1e-7 < sampled.error < 0.01 * exact
    assert abs(sampled.msl - exact) < 2 * sampled.error


def test_a_likelihood_far_sharper_than_the_prior():
    made = problem(lambda t: [ops.Xgate(t)], stats.norm(0, 100))
    assert bp.evaluate(made, bp.Homodyne()).msl == approx(1 / (1 + 1e-4), rel=1e-7)


def test_estimates_stay_finite_far_in_the_tails():
    for name, measurement, samples in [
        ("shift", bp.Homodyne(), [-1e300, -1e3, 50, 1e9]),
        ("thermometry", bp.PhotonCounting(), [0, 10**4, 10**10]),
        ("squeeze", bp.PhotonCounting(), [1, 3, 1001]),
        ("phase", bp.Heterodyne(), [1e5j, -1e200]),
        ("mach zehnder", bp.PhotonCounting(), [[0, 10**6], [300, 300]]),
    ]:
        estimates = bp.evaluate(case(name), measurement).estimate(samples)
        assert estimates.shape == (len(samples),) and np.isfinite(estimates).all()
    thermometer = bp.evaluate(case("thermometry"), bp.PhotonCounting())
    with pytest.warns(bp.BayesWarning, match="above the limit"):
        assert thermometer.estimate([5000, 10**12, 1e300]) == approx(10, rel=0.03)


@pytest.mark.parametrize(
    ("measurement", "samples"),
    [
        (bp.Homodyne(), [np.nan]),
        (bp.Homodyne(), [1j]),
        (bp.Homodyne(), [[1, 2]]),
        (bp.Homodyne(), ["a"]),
        (bp.PhotonCounting(), [-1]),
        (bp.PhotonCounting(), [0.5]),
        (bp.Threshold(), [2]),
        (bp.Heterodyne(), [0.3]),
    ],
)
def test_bad_samples(measurement, samples):
    with pytest.raises(bp.InputError):
        bp.evaluate(case("phase"), measurement).estimate(samples)


def test_too_much_light_for_a_counter_is_refused():
    with pytest.raises(bp.LimitError, match="Displace"):
        bp.evaluate(case("bright phase"), bp.PhotonCounting())


def test_counts_that_never_end_are_reported():
    with pytest.warns(bp.BayesWarning, match="converged only"):
        bp.evaluate(problem(squeeze, stats.norm(0, 1.7)), bp.PhotonCounting())


@pytest.mark.parametrize("seed", range(6))
def test_decompositions_multiply_back_on_stock_operations(seed):
    np.random.seed(seed)
    modes = 1 + seed % 3
    # Unmixed squeezers with phases are where thewalrus's blochmessiah goes wrong.
    unmixed = symplectic.squeezing(np.linspace(0.3, 0.7, modes), np.random.uniform(0, 6, modes))
    matrix = unmixed if seed < 3 else random_symplectic(modes)
    steps = bp.GaussianUnitary(matrix, np.arange(modes) * 1j).instructions()
    made = program(lambda _: [(getattr(ops, s.name)(*s.parameters), s.modes) for s in steps], 0.0)
    state = sf.Engine("gaussian").run(made).state
    assert state.cov() == approx(matrix @ matrix.T, abs=1e-9)
    assert state.means() == approx(np.append(np.zeros(modes), 2 * np.arange(modes)), abs=1e-9)
    assert seed >= 3 or len(steps) == 2 * modes - 1


def test_a_two_mode_squeezer_is_one_gate():
    after = bp.GaussianUnitary(symplectic.two_mode_squeezing(0.3, 1.0))
    assert [s.name for s in bp.PhotonCounting(after=after).instructions()] == [
        "S2gate",
        "MeasureFock",
        "MeasureFock",
    ]


def test_a_counter_that_a_homodyne_outcome_leaves_dark():
    def gates(t):
        return [
            (ops.S2gate(0.5), [0, 1]),
            ops.Xgate(t),
            (ops.Sgate(0.05), [1]),
            (ops.Xgate(t), [1]),
        ]

    prior = stats.norm(0, 0.03)
    both = bp.evaluate(problem(gates, prior), bp.Homodyne(modes=[0]) & bp.Threshold(modes=[1]))

    # Given x, the second mode is pure, with var q = e^-0.1 / cosh 1 and var p its inverse.
    x, t = np.linspace(-12, 12, 24_001)[:, None], np.linspace(-0.27, 0.27, 109)
    variance, mean = np.exp(-0.1) / np.cosh(1), np.exp(-0.05) * np.tanh(1) * (x - t) + t
    dark = 2 / np.sqrt(2 + variance + 1 / variance) * np.exp(-(mean**2) / (2 + 2 * variance))
    joint = stats.norm.pdf(x, t, np.cosh(1) ** 0.5) * prior.pdf(t) * 0.005
    gain = sum(((p @ t) ** 2 / p.sum(axis=1)).sum() for p in (joint * dark, joint * (1 - dark)))
    assert both.msl == approx(prior.var() - 1e-3 * gain, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("photons", [150, 1000])
def test_heterodyne_of_a_bright_phase_on_the_whole_circle(photons):
    """The loss is 2 - 2 <cos>, for the phase of a complex normal number with this mean square."""
    beam = bp.GaussianFamily(lambda t: (2 * photons**0.5 * np.r_[np.cos(t), np.sin(t)], np.eye(2)))
    made = bp.Problem(beam, stats.uniform(-np.pi, 2 * np.pi), "circular")
    cosine = (np.pi * photons) ** 0.5 * (special.i0e(photons / 2) + special.i1e(photons / 2)) / 2
    assert bp.evaluate(made, bp.Heterodyne()).msl == approx(2 - 2 * cosine, rel=1e-5)


def test_counts_on_twelve_correlated_modes_are_refused():
    even = np.kron(np.eye(2), np.full((12, 12), 1 / 12))
    shared = bp.GaussianFamily(lambda n: (np.zeros(24), np.eye(24) + 2 * n * even))
    with pytest.raises(bp.LimitError, match="joint counts"):
        bp.evaluate(bp.Problem(shared, stats.uniform(0.5, 2)), bp.PhotonCounting())
