"""Kets, diagonal states and a user's own detector, against the same problems as plain matrices."""

from pathlib import Path

import numpy as np
import pytest
import qutip
from pytest import approx
from scipy import sparse, special, stats

import bayes_plugin as bp
import bayes_qutip
from probes import case

FIXTURES = Path(__file__).parent / "fixtures"
QUBIT = bp.Problem(bp.DensityFamily(lambda t: [np.sin(t), np.cos(t)]), stats.uniform(0, np.pi / 2))
NOISY = [np.diag([0.1, 0.95]), np.diag([0.9, 0.05])]


def two_beams(size):
    n, rng = np.arange(size), np.random.default_rng(0)
    ket = np.zeros((size, size), complex)
    ket[:3, :3] = rng.normal(size=(3, 3, 2)) @ [1, 1j]
    ket /= np.linalg.norm(ket)
    # The global phase is as rough as an eigensolver's.
    return lambda t: (ket * np.exp(1j * t * n)).ravel() * np.exp(1e6j * t)


def as_problem(states, size):
    return bp.Problem(bp.DensityFamily(states, dims=[size] * 2, bosonic=True), stats.norm(0, 0.5))


SPLITTER = bp.GaussianUnitary(np.kron(np.eye(2), [[0.6, -0.8], [0.8, 0.6]]))


@pytest.mark.parametrize(
    "measurement",
    [
        bp.PhotonCounting(after=SPLITTER, efficiency=0.8, dark_counts=0.1),
        bp.Homodyne(0.4, modes=[0], after=SPLITTER) & bp.Threshold(modes=[1]),
        bp.Heterodyne(modes=[1], efficiency=0.7),
    ],
    ids=str,
)
def test_kets_give_what_their_matrices_give(measurement):
    kets = two_beams(9)
    made = as_problem(kets, 9), as_problem(lambda t: np.outer(kets(t), kets(t).conj()), 9)
    lean, plain = (bp.evaluate(one, measurement) for one in made)
    samples = np.array([[1, 0], [2, 1], [0, 1]])[:, : len(measurement.modes)]
    samples = samples * 1j if isinstance(measurement, bp.Heterodyne) else samples
    assert lean.msl == approx(plain.msl, rel=1e-7)
    assert lean.estimate(samples) == approx(plain.estimate(samples), abs=1e-6)
    assert bp.optimum(made[0]).msl == approx(bp.optimum(made[1]).msl, rel=1e-8)


def test_a_large_ket_has_an_optimum_a_strategy_and_a_file(tmp_path):
    large, small = (as_problem(two_beams(size), size) for size in (120, 5))
    best = bp.optimum(large).strategy()
    assert best.msl == approx(bp.optimum(small).msl, rel=1e-8)
    assert bp.evaluate(large, best.measurement).msl == approx(best.msl, rel=1e-7)
    counting = bp.evaluate(large, bp.PhotonCounting(after=SPLITTER))
    assert counting.msl == approx(bp.evaluate(small, bp.PhotonCounting(after=SPLITTER)).msl)
    with pytest.raises(bp.LimitError, match="dimensions"):
        _ = bp.optimum(large).operator


def as_qobj(probabilities):
    return qutip.qdiags(probabilities, 0)


def thermometer(spins, form):
    def state(temperature):
        return form(stats.binom.pmf(np.arange(spins + 1), spins, special.expit(-1 / temperature)))

    make = bayes_qutip.family if form is as_qobj else bp.DensityFamily
    return bp.Problem(make(state, bosonic=False), stats.loguniform(0.1, 10), "scale")


@pytest.mark.parametrize("form", [np.diag, sparse.diags, as_qobj], ids=["dense", "sparse", "Qobj"])
def test_diagonal_states_match_a_direct_sum(form):
    x, w = np.polynomial.legendre.leggauss(400)
    logs = np.log(10) * x
    table = w / 2 * stats.binom.pmf(np.arange(301)[:, None], 300, special.expit(-np.exp(-logs)))
    exact = w / 2 @ logs**2 - np.sum((table @ logs) ** 2 / table.sum(axis=1))
    assert bp.solve(thermometer(300, form)).msl == approx(exact, rel=1e-7)


@pytest.mark.parametrize("name", ["kets", "diagonal", "povm"])
def test_version_2_files_open_and_are_written_again(name, tmp_path):
    old = bp.load(FIXTURES / f"strategy-v2-{name}.json")
    assert bp.evaluate(old.problem, old.measurement).msl == approx(old.msl, rel=1e-5)
    old.save(tmp_path / "again.json")
    samples = [[1, 1]] if name == "kets" else [1]
    assert bp.load(tmp_path / "again.json").estimate(samples) == approx(old.estimate(samples))


def test_sizes_past_the_limits_are_refused_before_they_are_made():
    for state in (
        sparse.eye(10**6),
        sparse.diags([1.0, 1.0], [0, 1], (5000, 5000)),
        np.ones(500_000),
    ):
        with pytest.raises(bp.LimitError, match="dimensions"):
            bp.Problem(bp.DensityFamily(lambda t, state=state: state), stats.norm())


def test_a_povm_keeps_its_order_and_gives_bayes_rule(tmp_path):
    strategy = bp.evaluate(QUBIT, bp.POVM(map(qutip.Qobj, NOISY)))
    theta = (np.arange(20_000) + 0.5) * np.pi / 40_000
    first = 0.1 * np.sin(theta) ** 2 + 0.95 * np.cos(theta) ** 2
    (tmp_path / "r.csv").write_text("outcome\n" + "0\n" * 30 + "1\n" * 10)
    got = strategy.posterior(bp.read_records(tmp_path / "r.csv", strategy))
    assert got.estimate == approx(
        np.average(theta, weights=first**30 * (1 - first) ** 10), rel=1e-7
    )
    assert strategy.runnable and strategy.plot().has_data()
    assert strategy.expected_loss(1).msl == approx(strategy.msl, rel=0.02)
    with pytest.raises(bp.InputError, match="from 0 to 1"):
        strategy.estimate([1, 2])


def test_a_povm_on_a_gaussian_family_warns_of_its_cutoff():
    assert bp.evaluate(case("loss"), bp.POVM(map(np.diag, np.eye(30)))).msl == approx(
        bp.evaluate(case("loss"), bp.PhotonCounting()).msl
    )
    with pytest.warns(bp.BayesWarning, match="above the POVM's cutoff"):
        bp.evaluate(case("loss"), bp.POVM(map(np.diag, np.eye(4))))


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ([np.diag([1, 0])], "not complete"),
        ([np.diag([1.2, 0]), np.diag([-0.2, 1])], "Element 1 is not positive"),
        ([[[1, 1], [0, 0]], [[0, -1], [0, 1]]], "not Hermitian"),
        ([qutip.basis(2, 0), qutip.basis(2, 1)], "projector"),
        ([], "square matrices"),
        (qutip.qeye(2), "list"),
        ([np.eye(3)], "size 3"),
    ],
)
def test_bad_povms(elements, message):
    with pytest.raises(bp.InputError, match=message):
        bp.evaluate(QUBIT, bp.POVM(elements))


def test_outcomes_are_never_renumbered_unseen():
    with pytest.raises(bp.InputError, match=r"bp\.POVM"):
        bp.evaluate(QUBIT, NOISY)
    text = str(bp.project(QUBIT, [np.diag([1, 0])]).strategy())
    assert "0: 1 |1>" in text and "1: 1 |0>" in text


def test_a_posterior_in_two_parameters_of_a_qubit():
    def state(a, b):
        return np.array([[1, a - 1j * b], [a + 1j * b, 1]]) / 2

    flat = stats.uniform(-0.7, 1.4)
    halves = [state(*axis) / 2 for axis in [(1, 0), (-1, 0), (0, 1), (0, -1)]]
    strategy = bp.evaluate(
        bp.Problem(bp.DensityFamily(state), {"a": flat, "b": flat}), bp.POVM(halves)
    )
    got = strategy.posterior([0, 1, 2, 3], repeats=[300, 200, 220, 280])
    assert got.estimate == approx([2 * 301 / 502 - 1, 2 * 221 / 502 - 1], abs=1e-6)
