"""Probes that are heralded by `select=`, against closed forms and Strawberry Fields' own engine."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_sf
from probes import agrees, program

import strawberryfields as sf
from strawberryfields import ops


def heralded(herald, r=0.2):
    return lambda t: [(ops.S2gate(r), [0, 1]), (herald, [1]), ops.LossChannel(t)]


def test_one_photon_and_a_click():
    photon = bayes_sf.family(program(heralded(ops.MeasureFock(select=1))), modes=[0], cutoff=8)
    assert np.diag(photon(0.7))[:3] == approx([0.3, 0.7, 0])
    click = bayes_sf.family(program(heralded(ops.MeasureThreshold(select=1))), modes=[0], cutoff=8)
    assert np.diag(click(1))[:4] == approx(stats.geom.pmf(range(4), np.cosh(0.2) ** -2))


@pytest.mark.parametrize(
    "herald", [ops.MeasureHomodyne(0.4, select=0.7), ops.MeasureHeterodyne(select=0.3 - 0.5j)]
)
def test_dyne_heralds_agree_with_the_stock_backend_and_the_number_basis(herald):
    gates = heralded(herald, 0.4)
    stock = sf.Engine("gaussian").run(program(gates, 0.8)).state
    means, cov = bayes_sf.family(program(gates))(0.8)
    assert means == approx(stock.means(), abs=1e-3) and cov == approx(stock.cov(), abs=1e-3)
    matrix = bayes_sf.family(program(gates), modes=[0], cutoff=14)(0.8)
    assert matrix == approx(stock.reduced_dm([0], cutoff=14), abs=1e-3)


def test_no_photon_is_a_gaussian_herald_and_one_photon_is_not():
    assert bayes_sf.family(program(heralded(ops.MeasureFock(select=0))))(1)[1] == approx(np.eye(4))
    with pytest.raises(bp.InputError, match="cutoff"):
        bayes_sf.family(program(heralded(ops.MeasureFock(select=1))))


@pytest.mark.parametrize(
    ("herald", "cutoff", "detector"),
    [
        (ops.MeasureThreshold(select=1), 6, bp.PhotonCounting()),
        (ops.MeasureHomodyne(0, select=3), None, bp.Homodyne()),
    ],
)
def test_the_emitted_circuit_delivers_the_loss(herald, cutoff, detector):
    probe = program(heralded(herald, 0.1))
    made = bp.Problem(bayes_sf.family(probe, modes=[0], cutoff=cutoff), stats.beta(2, 2))
    strategy = bp.evaluate(made, detector)
    assert agrees(bayes_sf.simulate(strategy, probe, trials=2000, seed=0), strategy.msl)


def test_a_herald_that_can_depend_on_the_unknown_is_refused():
    late = program(lambda t: [(ops.S2gate(t), [0, 1]), (ops.MeasureFock(select=1), [1])])
    with pytest.raises(bp.InputError, match="probability of that herald"):
        bayes_sf.family(late, cutoff=6)
    early = program(
        lambda t: [(ops.S2gate(0.2), [0, 1]), ops.LossChannel(t), (ops.MeasureFock(select=1), [1])]
    )
    assert bayes_sf.family(early, modes=[0], cutoff=6)(0.4)[1, 1] == approx(0.4)
