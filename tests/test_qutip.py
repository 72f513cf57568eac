"""Density families, from QuTiP and back."""

import numpy as np
import pytest
import qutip
from pytest import approx
from qutip.measurement import measurement_statistics
from scipy import linalg, special, stats
from thewalrus import symplectic

import bayes_plugin as bp
import bayes_qutip
import bayes_sf
from probes import agrees, case, problem, program

from strawberryfields import ops

ZERO, ONE = qutip.basis(2, 0), qutip.basis(2, 1)


def made(states, prior, loss="location", **options):
    return bp.Problem(bayes_qutip.family(states, **options), prior, loss)


def equator(t):
    return (ZERO + np.exp(1j * t) * ONE).unit()


def noon(t):
    return (qutip.basis([3, 3], [2, 0]) + np.exp(2j * t) * qutip.basis([3, 3], [0, 2])).unit()


def coherent_phase(t):
    return qutip.coherent(24, np.exp(1j * t))


class Haldane(stats.rv_continuous):
    def _pdf(self, t):
        return 1 / (2 * np.log(99) * t * (1 - t))

    def _cdf(self, t):
        return 0.5 + special.logit(t) / (2 * np.log(99))


def test_closed_forms():
    assert bp.optimum(made(equator, stats.uniform(-np.pi, 2 * np.pi))).msl == approx(
        np.pi**2 / 3 - 1, rel=1e-9
    )
    assert bp.optimum(made(noon, stats.uniform(-np.pi / 4, np.pi / 2))).msl == approx(
        np.pi**2 / 48 - 1 / np.pi**2, rel=1e-9
    )
    blend = made(
        lambda t: t * ZERO.proj() + (1 - t) * (1 + qutip.sigmax()) / 2,
        Haldane(a=0.01, b=0.99),
        "weight",
    )
    f, weights = np.log(99) * np.array(np.polynomial.legendre.leggauss(80))  # the logit is uniform
    t, weights = 1 / (1 + np.exp(-f[:, None, None])), weights / weights.sum()
    states = t * np.diag([1, 0]) + (1 - t) / 2
    mean, first = np.tensordot([weights, weights * f], states, 1)
    gain = np.trace(linalg.solve_continuous_lyapunov(mean, 2 * first) @ first)
    assert bp.optimum(blend).msl == approx(weights @ f**2 - gain, rel=1e-9)


@pytest.mark.parametrize(("n", "a", "b"), [(1, 2, 3), (6, 0.5, 1.5)])
def test_a_fock_state_through_loss(n, a, b):
    def state(t):
        return qutip.Qobj(np.diag(stats.binom.pmf(np.arange(n + 3), n, t)))

    expected, lossy = a * b / ((a + b) * (a + b + 1) * (a + b + n)), made(state, stats.beta(a, b))
    assert bp.optimum(lossy).msl == approx(expected, rel=1e-9)
    assert bp.evaluate(lossy, bp.PhotonCounting()).msl == approx(expected, rel=1e-9)
    assert bp.project(lossy, [bp.q() ** 2 + bp.p() ** 2]).strategy("projected").msl == approx(
        expected
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_excess_is_the_squared_distance_from_the_spm_operator(seed):
    points = np.linspace(0, 1, 3)
    states = [
        qutip.rand_dm(4, distribution="ginibre", rank=1 + seed % 2, seed=10 * seed + k)
        for k in range(3)
    ]
    listed = made(states, bp.Prior.from_points(points), grid=points)
    projection = bp.project(
        listed, [qutip.rand_herm(4, density=1, seed=seed + k) for k in range(4)]
    )
    gap = bayes_qutip.to_operator(projection) - bayes_qutip.to_operator(bp.optimum(listed))
    assert projection.excess == approx((sum(states) / 3 * gap * gap).tr().real, rel=1e-8)
    assert bp.optimum(listed).msl == approx(bayes_qutip.reference(listed).msl, abs=1e-9)


def test_polynomials_are_right_at_the_edge_of_the_space():
    def padded(size):
        return made(
            lambda t: (qutip.basis(size, 1) + np.exp(1j * t) * qutip.basis(size, 2)).unit(),
            stats.norm(0.3, 0.5),
        )

    tight, roomy = (bp.project(padded(size), bp.basis.polynomial(3)) for size in (3, 12))
    assert tight.msl == approx(roomy.msl)
    assert (bp.q() ** 2).matrix(3, hbar=1)[2, 2] == approx(2.5)


@pytest.mark.parametrize("seed", range(4))
def test_gaussian_and_qutip_routes_agree(seed):
    rng, two = np.random.default_rng(seed), seed % 2
    size, (alpha, r, warm) = (13, 40)[not two], rng.uniform(0.05, 0.25, 3)
    prior = bp.Prior.from_points(rng.uniform(-1, 1, 4))

    def gates(t):
        first = [ops.Thermal(warm / 4), ops.Sgate(r, 0.3), ops.Dgate(2 * alpha), ops.Rgate(t)]
        return first + [(ops.Coherent(alpha), [1]), (ops.BSgate(t), [0, 1])] * two

    def state(t):
        u = (
            (1j * t * qutip.num(size)).expm()
            * qutip.displace(size, 2 * alpha)
            * qutip.squeeze(size, r * np.exp(0.3j))
        )
        rho = u * qutip.thermal_dm(size, warm / 4) * u.dag()
        if not two:
            return rho
        a, b = qutip.destroy(size) & qutip.qeye(size), qutip.qeye(size) & qutip.destroy(size)
        splitter = (t * (a * b.dag() - a.dag() * b)).expm()
        return splitter * (rho & qutip.coherent_dm(size, alpha)) * splitter.dag()

    gaussian, dense = problem(gates, prior), made(state, prior)
    converted = bp.Problem(bayes_qutip.gaussian_family(state), prior)
    after = bp.GaussianUnitary(
        symplectic.beam_splitter(0.4, 0.7) if two else symplectic.squeezing(0.3, 1.0),
        [0, 0] if two else [0.3 - 0.2j],
    )
    for job in [
        bp.optimum,
        lambda x: bp.project(x, bp.basis.polynomial(2)),
        lambda x: bp.project(x, bp.basis.counting(2)),
        lambda x: bp.evaluate(x, bp.Homodyne(0.8, after=after, efficiency=0.9)),
        lambda x: bp.evaluate(x, bp.Heterodyne(modes=[0], after=after)),
        lambda x: bp.evaluate(
            x, bp.PhotonCounting(after=after, efficiency=0.8, dark_counts=0.1, max_photons=3)
        ),
    ]:
        assert job(dense).msl == approx(job(gaussian).msl, rel=2e-6)
    assert bp.optimum(converted).msl == approx(bp.optimum(gaussian).msl, rel=2e-6)


def test_mesolve_output():
    def decayed(rate):
        return qutip.mesolve(
            0 * qutip.sigmaz(),
            ONE,
            [0, 1],
            [rate**0.5 * qutip.destroy(2)],
            options={"atol": 1e-12, "rtol": 1e-10},
        ).states[-1]

    exact = made(lambda r: qutip.Qobj(np.diag([1 - np.exp(-r), np.exp(-r)])), stats.uniform(0, 2))
    assert bp.solve(made(decayed, stats.uniform(0, 2))).msl == approx(
        bp.optimum(exact).msl, rel=1e-7
    )


@pytest.mark.parametrize("kind", ["projective", "homodyne", "counting"])
def test_measurements_go_back_to_qutip(kind):
    points = np.array([-0.6, 0.1, 0.9])
    states = noon if kind == "projective" else lambda t: qutip.coherent(14, np.exp(1j * t))
    listed = made(states, bp.Prior.from_points(points))
    strategy = {
        "projective": lambda: bp.optimum(listed).strategy(),
        "homodyne": lambda: bp.evaluate(listed, bp.Homodyne(1.0, efficiency=0.8)),
        "counting": lambda: bp.evaluate(
            listed, bp.PhotonCounting(after=bp.GaussianUnitary(displacement=[0.7j]))
        ),
    }[kind]()
    operators, samples = bayes_qutip.to_measurement(strategy)
    assert operators[0].dims[0] == states(0).dims[0]
    estimates = strategy.estimate(samples)
    losses = [
        np.dot(measurement_statistics(states(t), operators)[1], (estimates - t) ** 2)
        for t in points
    ]
    assert np.mean(losses) == approx(strategy.msl, rel=1e-5)


def test_a_qutip_strategy_runs_in_strawberry_fields_with_hbar_converted():
    dense = made(coherent_phase, stats.norm(0, 0.5))
    strategy = bp.solve(dense, hardware=bp.Hardware(detectors="homodyne"))
    assert strategy.msl == approx(0.1407099483, rel=1e-6)
    probe = program(lambda t: [ops.Coherent(1.0), ops.Rgate(t)], "phi")
    assert agrees(bayes_sf.simulate(strategy, probe, trials=50_000, seed=0), strategy.msl)


def test_solve_on_bosonic_states():
    assert bp.solve(made(coherent_phase, stats.norm(0, 0.5))).msl < 0.1375587415 * 1.002
    best = bp.solve(
        made(noon, stats.uniform(-np.pi / 4, np.pi / 2)), hardware=bp.Hardware(detectors="counting")
    )
    assert best.msl == approx(np.pi**2 / 48 - 1 / np.pi**2, rel=1e-4)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (lambda t: 2 * equator(t), "not normalised"),
        (lambda t: qutip.Qobj([[0.5, t], [0, 0.5]]), "not Hermitian"),
        (lambda t: qutip.Qobj([[0.5, 1 + t], [1 + t, 0.5]]), "not positive"),
        (lambda t: qutip.basis(2 + (t > 0.5), 0), "dims change"),
        (lambda t: qutip.basis([2, 2], [0, 0]) if t > 0.5 else qutip.basis(4, 0), "dims change"),
        (lambda t: [1, 0], "ket or a density matrix"),
    ],
)
def test_bad_states(states, message):
    with pytest.raises(bp.InputError, match=message):
        made(states, stats.uniform())


def test_states_on_a_grid_need_a_prior_on_it():
    with pytest.raises(bp.InputError, match="from_points"):
        made([ZERO, ONE], stats.uniform(), grid=[0, 1])


def test_weight_at_the_cutoff_warns():
    with pytest.warns(bp.BayesWarning, match="cutoff of 8"):
        made(lambda t: qutip.coherent(8, 2 + t), stats.uniform())
    assert (
        made(lambda t: qutip.spin_coherent(3, t, 0), stats.uniform(0, 3), bosonic=False).modes == 1
    )


def test_a_cat_is_not_gaussian():
    cat = bayes_qutip.gaussian_family(
        lambda t: (qutip.coherent(30, t) + qutip.coherent(30, -t)).unit()
    )
    with pytest.raises(bp.InputError, match="not Gaussian"):
        cat(1.5)


def test_the_reference_reports_what_its_cutoff_loses():
    with pytest.warns(bp.BayesWarning, match="loses probability"):
        rough = bayes_qutip.reference(case("phase"), cutoff=4)
    assert rough.lost == approx(stats.poisson.sf(3, 1), rel=1e-4)
    assert rough.operator.dims == [[4], [4]]
    assert bayes_qutip.reference(case("phase")).msl == approx(0.1367271458, rel=1e-7)
