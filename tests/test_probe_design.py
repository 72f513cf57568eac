"""The best probe."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_sf
from probes import agrees, program

import strawberryfields as sf
from strawberryfields import ops

HOMODYNE = bp.Hardware(detectors="homodyne")


@pytest.mark.parametrize(
    "objective", [bp.basis.polynomial(1), "optimum", HOMODYNE], ids=["basis", "optimum", "bench"]
)
def test_squeezed_vacuum_is_best_for_a_displacement(objective):
    best = bayes_sf.best_probe(
        program(lambda t: [ops.Xgate(t)]), stats.norm(0, 0.5), 1.5, objective=objective
    )
    state, narrow = sf.Engine("gaussian").run(best.probe).state, np.exp(-2 * np.arcsinh(1.5**0.5))
    assert state.cov() == approx(np.diag([narrow, 1 / narrow]), abs=1e-3)
    assert state.means() == approx([0, 0], abs=1e-3)
    assert best.msl == approx(1 / (4 + 1 / narrow), rel=1e-6)
    assert agrees(bayes_sf.simulate(best.strategy, best.program, trials=20_000, seed=0), best.msl)


@pytest.mark.slow
def test_the_budget_holds_and_a_larger_one_is_never_worse():
    losses = []
    for budget in (0, 0.3, 1, 4):
        best = bayes_sf.best_probe(
            program(lambda t: [ops.Rgate(t)]),
            stats.norm(0, 0.4),
            budget,
            objective=bp.basis.polynomial(1),
        )
        assert sf.Engine("gaussian").run(best.probe).state.mean_photon(0)[0] <= budget + 1e-12
        losses.append(best.msl)
    assert losses == sorted(losses, reverse=True) and losses[0] == approx(0.16)


@pytest.mark.slow
def test_an_idler_helps_with_two_shifts():
    encoding, prior = (
        program(lambda x, y: [ops.Xgate(x), ops.Zgate(y)], "x", "y"),
        stats.norm(0, 0.5),
    )
    best = bayes_sf.best_probe(
        encoding, {"x": prior, "y": prior}, 1, objective=bp.basis.polynomial(1), idler=True
    )
    assert best.probe.num_subsystems == 2 and best.photons == approx(1)
    assert best.msl < 2 / (4 + np.exp(2 * np.arcsinh(1)) / 2) * 1.0001


def test_tuning_a_programs_own_parameters():
    made = program(lambda t, r, a: [ops.Squeezed(r, a), ops.Xgate(t)], "t", "r", "a")
    tuned = bayes_sf.tune(
        made, stats.norm(), {"r": (0, 0.7), "a": (-1, 2)}, objective=bp.basis.homodyne(1)
    )
    assert tuned.settings == approx({"r": 0.7, "a": 0}, abs=1e-4)


def test_an_encoding_that_erases_the_probe():
    with pytest.raises(bp.InputError, match="erases"):
        bayes_sf.best_probe(program(lambda t: [ops.Coherent(t)]), stats.norm(), 1)
