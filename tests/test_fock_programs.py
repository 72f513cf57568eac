"""Programs in the number basis, against the Gaussian route and Strawberry Fields' Fock backend."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_sf
from probes import agrees, program, random_gates

import strawberryfields as sf
from strawberryfields import ops


@pytest.mark.parametrize("seed", range(4))
def test_a_gaussian_program_agrees_with_the_gaussian_route(seed):
    modes = 1 + seed // 3
    probe, prior = (
        program(random_gates(seed, modes, mixed=seed == 1, strength=0.5)),
        stats.uniform(-0.5, 1),
    )
    gaussian = bp.Problem(bayes_sf.family(probe), prior)
    fock = bp.Problem(bayes_sf.family(probe, cutoff=24 // modes + 2), prior)
    for compute in (bp.optimum, lambda p: bp.evaluate(p, bp.Homodyne(0.3, modes=[0]))):
        assert compute(fock).msl == approx(compute(gaussian).msl, rel=1e-6)


@pytest.mark.parametrize(
    "gates",
    [
        lambda t: [ops.Catstate(1.1, 0.3, 1), ops.Kgate(t), ops.Zgate(0.2)],
        lambda t: [ops.GKP([0.7, 0.4], 0.35), ops.Rgate(t)],
        lambda t: [ops.Fock(1), ops.Vgate(0.1 * t).H, ops.Pgate(0.1)],
        lambda t: [
            ops.Ket(np.eye(36)[[0, 2]].T @ [0.6, 0.8j]),
            ops.Sgate(t, 1),
            ops.LossChannel(0.7),
        ],
        lambda t: [ops.DensityMatrix(np.diag([0.3, 0.7] + [0] * 34)), ops.Dgate(-t, 0.4)],
    ],
    ids=["cat", "GKP", "cubic", "ket", "matrix"],
)
def test_states_match_the_fock_backend(gates):
    sf.hbar = 1.3
    stock = (
        sf.Engine("fock", backend_options={"cutoff_dim": 36}).run(program(gates, 0.3)).state.dm()
    )
    assert bayes_sf.family(program(gates), cutoff=36)(0.3) == approx(stock, abs=2e-5)


@pytest.mark.slow
def test_modes_keep_their_places():
    def gates(t):
        return [
            (ops.Fock(2), [2]),
            (ops.Fock(1), [0]),
            (ops.BSgate(-t, 0.3), [2, 1]),
            (ops.CKgate(0.4), [0, 2]),
            (ops.MZgate(0.2, 0.5), [1, 0]),
        ]

    stock = sf.Engine("fock", backend_options={"cutoff_dim": 4}).run(program(gates, 0.6)).state
    wanted = stock.reduced_dm([0, 2]).transpose(0, 2, 1, 3).reshape(16, 16)
    assert bayes_sf.family(program(gates), modes=[0, 2], cutoff=4)(0.6) == approx(wanted, abs=1e-10)


def test_thermal_loss_has_its_photons():
    state = bayes_sf.family(
        program(lambda t: [ops.Fock(1), ops.ThermalLossChannel(t, 0.2)]), cutoff=14
    )(0.6)
    assert np.diag(state).real @ np.arange(14) == approx(0.6 + 0.4 * 0.2, rel=1e-7)


def test_the_lost_probability_is_reported():
    probe = program(lambda t: [ops.Coherent(1.5), ops.Kgate(t)])
    with pytest.warns(bp.BayesWarning, match=f"loses probability {stats.poisson.sf(5, 2.25):.2g}"):
        cropped = bp.Problem(bayes_sf.family(probe, cutoff=6), stats.norm(0, 0.1))
    whole = bp.Problem(bayes_sf.family(probe, cutoff=18), stats.norm(0, 0.1))
    assert f"loses probability {stats.poisson.sf(17, 2.25):.1g}" in str(whole)
    assert abs(bp.optimum(cropped).msl - bp.optimum(whole).msl) < bp.optimum(cropped).error


def cat(t):
    return [
        ops.Catstate(0.5),
        ops.Dgate(1),
        (ops.Fock(1), [1]),
        ops.Rgate(t),
        (ops.BSgate(0.3, 0), [0, 1]),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "measurement",
    [
        bp.Homodyne(0.1, modes=[0], efficiency=0.8) & bp.PhotonCounting(modes=[1], dark_counts=0.1),
        bp.Heterodyne(modes=[0]) & bp.Threshold(modes=[1]),
        bp.PhotonCounting(modes=[0], after=bp.GaussianUnitary(np.diag([0.8, 1, 1.25, 1]), [-1, 0])),
    ],
    ids=str,
)
def test_emitted_circuits_deliver_the_loss(measurement):
    made = bp.Problem(bayes_sf.family(program(cat), cutoff=14), stats.uniform(0, 2.5))
    strategy = bp.evaluate(made, measurement)
    run = bayes_sf.simulate(strategy, program(cat), trials=3000, seed=0)
    assert agrees(run, strategy.msl) and not agrees(run, made.prior_msl)


def test_a_file_holds_the_circuit(tmp_path):
    probe = program(lambda t: [ops.GKP([0.5, 0], 0.4), ops.Vgate(0.02), ops.Kgate(t)])
    bayes_sf.save(probe, tmp_path / "p.xbb")
    loaded, given = (bayes_sf.family(one, cutoff=30)(0.2) for one in (tmp_path / "p.xbb", probe))
    assert loaded == approx(given)


@pytest.mark.parametrize(
    ("first", "cutoff", "message"),
    [
        (ops.Fock(3), None, "cutoff="),
        (ops.Fock(3), 3, "below the cutoff"),
        (ops.Fock(1), 2.5, "whole number"),
        (ops.Fock(1), 10**6, "limit"),
        (ops.Ket(np.array([1, 1])), 4, "Normalise"),
        (ops.MSgate(0.1), 4, "no form"),
    ],
)
def test_refusals(first, cutoff, message):
    with pytest.raises(bp.BayesError, match=message):
        bayes_sf.family(program(lambda t: [first, ops.Rgate(t)]), cutoff=cutoff)
