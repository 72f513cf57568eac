"""Priors and states are taken as the user meant them."""

import numpy as np
import pytest
import qutip
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_qutip
import bayes_sf
from bayes_cli import main
from probes import program

import strawberryfields as sf
from strawberryfields import ops

SHIFTED = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))


class Gapped(stats.rv_discrete):
    def _pmf(self, k, mass):
        return 0.6 * (k == 0) + mass * (k == 500)


@pytest.mark.parametrize(
    ("prior", "variance"),
    [
        (stats.poisson(3, loc=0.3), 3),
        (stats.binom(20, 0.5, -1e-3), 5),
        (stats.randint(low=0, high=7, loc=0.1), 4),
        (Gapped()(0.4), 0.24 * 500**2),
    ],
)
def test_discrete_priors_keep_every_mass(prior, variance):
    assert bp.Problem(SHIFTED, prior).prior_msl == approx(variance, rel=1e-10)


def test_masses_that_do_not_sum_to_one_are_refused():
    with pytest.raises(bp.InputError, match=r"sum to 0\.9"):
        bp.Problem(SHIFTED, Gapped(b=1000)(0.3))


@pytest.mark.parametrize("names", [("P", "x"), ("p", "y"), ("P", "X"), ("p",)])
def test_a_name_cannot_land_on_another_argument(names):
    family = bp.GaussianFamily(lambda x, p=0: ([x, 0.1 * p], np.eye(2)))
    with pytest.raises(bp.InputError, match="Matched in order"):
        bp.Problem(family, dict.fromkeys(names, stats.norm()))


def test_solver_noise_ends_the_refinement_and_is_in_the_error():
    def solved(options):
        rates = []

        def state(rate):
            rates.append(rate)
            drive, decay = rate / 2 * qutip.sigmax(), [0.1 * qutip.sigmam()]
            return qutip.mesolve(
                drive, qutip.fock_dm(2, 0), [0, 10], decay, options=options
            ).states[-1]

        return bp.optimum(bp.Problem(bayes_qutip.family(state), stats.uniform(6.2, 0.1))), len(
            rates
        )

    (tight, few), (loose, many) = solved({"atol": 1e-12, "rtol": 1e-10}), solved({})
    assert many <= 2 * few
    assert abs(loose.msl - tight.msl) < loose.error < 1e-3 * loose.msl


def test_small_faults_are_projected_away_and_large_ones_are_measured():
    def family(fault):
        return bp.DensityFamily(lambda t: np.diag([t, 1 - t + fault, -fault]), bosonic=False)

    best = bp.optimum(bp.Problem(family(3e-6), stats.uniform()))
    assert 0 < abs(best.msl - 1 / 18) < best.error < 1e-5
    with pytest.raises(bp.InputError, match=r"by 0\.02.*atol"):
        family(0.02)(0.5)


@pytest.mark.parametrize("kept", [1, 0.8], ids=["ket", "dm"])
def test_tensors_from_the_fock_backend(kept):
    def gates(t):
        loss = [ops.LossChannel(kept)] * (kept < 1)
        return [ops.Dgate(t), (ops.Sgate(0.1), [1]), (ops.BSgate(0.4, 0.3), [0, 1]), *loss]

    def tensor(t):
        state = sf.Engine("fock", backend_options={"cutoff_dim": 10}).run(program(gates, t)).state
        return state.ket() if kept == 1 else state.dm()

    prior = bp.Prior.from_points([0.1, 0.3, 0.6])
    got, want = (
        bp.evaluate(bp.Problem(family, prior), bp.Homodyne(0.2, modes=[1])).msl
        for family in (bp.DensityFamily(tensor, dims=[10, 10]), bayes_sf.family(program(gates)))
    )
    assert got == approx(want, rel=1e-6)


def test_optics_on_an_atom_warn_and_a_spin_gets_none():
    def state(g):
        return np.cos(g) * np.eye(12)[1] + np.sin(g) * np.eye(12)[2]

    both = bp.Problem(bp.DensityFamily(state, dims=[6, 2]), stats.uniform(0, 1))
    bp.evaluate(both, bp.PhotonCounting(modes=[0]))
    with pytest.warns(bp.BayesWarning, match="bosonic=False"):
        bp.evaluate(both, bp.PhotonCounting())
    spin = bp.Problem(bp.DensityFamily(state, bosonic=False), stats.uniform(0, 1))
    useless = bp.project(spin, [np.diag(np.eye(12)[5])]).strategy()
    assert not isinstance(useless.measurement, bp.Homodyne)
    assert useless.estimate([3]) == approx(0.5)


def test_solve_leaves_the_saddle_of_a_symmetric_problem():
    def copies(a, b):
        qubit = np.array([[1, a - 1j * b], [a + 1j * b, 1]]) / 2
        return np.kron(qubit, qubit)

    flat = stats.uniform(-0.7, 1.4)
    problem = bp.Problem(bp.DensityFamily(copies, bosonic=False), {"a": flat, "b": flat})
    assert bp.solve(problem).msl == approx(0.2625116900, abs=1e-8)  # the Nagaoka-Hayashi bound,
    assert bp.bounds(problem).nagaoka_hayashi == approx(0.2625116900, abs=1e-6)  # from an SDP


def test_the_command_takes_negative_values(tmp_path):
    probe, records = tmp_path / "a.xbb", tmp_path / "r.npy"
    probe.write_text("name p\nversion 1.0\nXgate({x}) | 0\n")
    options = ["--prior", "normal(0, 1)", "--records", str(records), "--seed", "0"]
    assert main(["simulate", str(probe), *options, "--true", "-pi/4"]) == 0
    assert np.load(records).mean() == approx(-np.pi / 4, abs=0.1)
