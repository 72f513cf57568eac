"""The search gives the same circuit whatever the rounding, and no worse a one on a better bench."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
from pytest import approx
from scipy import special, stats

import bayes_plugin as bp
import bayes_qutip
import bayes_sf
from probes import (
    entangled_loss,
    loss,
    mach_zehnder,
    phase,
    problem,
    program,
    random_gates,
    squeeze,
    thermal,
)

from strawberryfields import ops

DYNE = bp.Hardware(detectors=["homodyne", "heterodyne"])
TURN = stats.uniform(-np.pi, 2 * np.pi)


def twin_beams(x, y):
    return [(ops.S2gate(0.8), [0, 1]), ops.Xgate(x), ops.Zgate(y)]


def both(sd):
    return {"x": stats.norm(0, sd), "y": stats.norm(0, sd)}


# Each has the circuit that it must give on every machine, and takes a factor very near 1.
NUDGED = {
    "twin beams": (
        lambda e: problem(twin_beams, both(1.26 * e)),
        DYNE,
        "BSgate(0.785398, 0) | 0, 1; MeasureHomodyne(0) | 0; MeasureHomodyne(1.5708) | 1",
    ),
    "two shifts": (
        lambda e: problem(lambda x, y: [ops.Xgate(x), ops.Zgate(y)], both(e)),
        DYNE,
        "MeasureHeterodyne() | 0",
    ),
    "phase": (
        lambda e: problem(phase, stats.norm(0, 0.5 * e)),
        None,
        "Sgate(0.871, 1.131) | 0; Dgate(12.5, 0.937) | 0; MeasureFock() | 0",
    ),
    "squeezing": (
        lambda e: problem(squeeze, stats.norm(0, 0.3 * e)),
        None,
        "Sgate(1.866, 0) | 0; Dgate(2.156, 1.5708) | 0; MeasureFock() | 0",
    ),
    "lossy detector": (
        lambda e: problem(squeeze, stats.norm(0, 0.5 * e)),
        bp.Hardware(efficiency=0.7, max_squeezing=0.5),
        "Sgate(0.5, 3.14159) | 0; LossChannel(0.7) | 0; MeasureHomodyne(0) | 0",
    ),
    "loss": (lambda e: problem(loss, stats.beta(2 * e, 3)), None, "MeasureHomodyne(0) | 0"),
    "thermometry": (
        lambda e: problem(thermal, stats.loguniform(0.1, 10 * e), "scale"),
        DYNE,
        "MeasureHeterodyne() | 0",
    ),
    "mach zehnder": (
        lambda e: problem(mach_zehnder, stats.uniform(-np.pi / 4 * e, np.pi / 2 * e)),
        bp.Hardware(detectors="homodyne"),
        "MeasureHomodyne(0) | 0; MeasureHomodyne(0) | 1",
    ),
    "entangled loss": (
        lambda e: problem(entangled_loss, stats.beta(2 * e, 3)),
        bp.Hardware(detectors="counting"),
        "S2gate(1.298, 3.14159) | 0, 1; MeasureFock() | 0; MeasureFock() | 1",
    ),
    "entangled loss by dyne": (
        lambda e: problem(entangled_loss, stats.beta(2 * e, 3)),
        DYNE,
        "BSgate(0.785398, 0) | 0, 1; MeasureHomodyne(0) | 0; MeasureHomodyne(1.5708) | 1",
    ),
    "no symmetry": (
        lambda e: problem(random_gates(2), stats.norm(0, 0.5 * e)),
        None,
        "Sgate(0.74, 1.238) | 0; Dgate(4.264, 0.74) | 0; MeasureFock() | 0",
    ),
    "two modes with no symmetry": (
        lambda e: problem(random_gates(1, 2), stats.norm(0, 0.5 * e)),
        bp.Hardware(detectors="counting"),
        "BSgate(0.374, 2.759) | 0, 1; Sgate(1.024, 1.072) | 0; Sgate(0.843, 2.217) | 1; "
        "BSgate(0.686, 1.93) | 0, 1; Dgate(1.616, -1.597) | 0; Dgate(1.323, 0.742) | 1; "
        "MeasureFock() | 0; MeasureFock() | 1",
    ),
}


@pytest.mark.parametrize("name", NUDGED)
def test_the_thirteenth_digit_does_not_change_the_circuit(name):
    make, bench, wanted = NUDGED[name]
    for nudge in (0, 1e-13):
        steps = bp.solve(make(1 + nudge), hardware=bench).measurement.instructions()
        assert "; ".join(map(str, steps)) == wanted


def test_nor_a_qubit_s_basis():
    equator = bp.DensityFamily(lambda t: np.array([1, np.exp(1j * t)]) / 2**0.5)
    priors = (stats.uniform(-np.pi * e, 2 * np.pi * e) for e in 1 + 1e-13 * np.arange(4))
    first, *others = (bp.solve(bp.Problem(equator, p, "circular")).measurement for p in priors)
    assert all(other.vectors == approx(first.vectors, abs=1e-9) for other in others)


def test_a_click_detector_gets_an_attenuator():
    made = problem(thermal, stats.uniform(5, 25))
    bench = bp.Hardware(detectors="threshold")
    best = bp.solve(made, hardware=bench)
    scan = [bp.evaluate(made, bp.Threshold(efficiency=e)).msl for e in np.geomspace(0.02, 1, 25)]
    assert best.msl <= min(scan) * 1.001 < 0.98 * scan[-1]
    assert "attenuator" in str(best)
    assert bp.compare(made, hardware=bench).rows[-2]["runnable"]


def test_two_stages_can_act_as_heterodyne():
    made = problem(lambda t: [ops.Coherent(2.0), ops.Rgate(t)], TURN, "circular")
    found = bp.solve(made, hardware=bp.Hardware(detectors="homodyne", max_squeezing=0, stages=2))
    heterodyne = 2 - 2 * np.sqrt(np.pi) * (special.i0e(2) + special.i1e(2))
    assert found.msl - found.error <= 1.001 * heterodyne


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_better_bench_is_never_worse(seed):
    rng = np.random.default_rng(seed)
    made = problem(
        random_gates(seed, strength=rng.uniform(1, 3)), stats.norm(0, rng.uniform(0.3, 1))
    )
    kind = ["threshold", "counting", "homodyne"][seed % 3]
    poor = bp.Hardware(
        detectors=kind,
        efficiency=rng.uniform(0.1, 0.6),
        dark_counts=0.05,
        max_squeezing=0.2,
        max_photons=1,
    )
    upgrades = [{"efficiency": 1}, {"dark_counts": 0}, {"max_squeezing": 1}, {"max_photons": 4}]
    upgrades += [{"detectors": [kind, "heterodyne"]}] + [{"stages": 2}] * (kind == "homodyne")
    before = bp.solve(made, hardware=poor)
    for upgrade in upgrades:
        after = bp.solve(made, hardware=replace(poor, **upgrade))
        assert after.msl - after.error <= 1.001 * before.msl + before.error, upgrade


def test_nor_the_stages():
    def solved(nudge):
        made = problem(
            lambda t: [ops.Squeezed(0.8), ops.Rgate(t)], stats.uniform(0, np.pi / 2 * (1 + nudge))
        )
        return bp.solve(made, hardware=bp.Hardware(detectors="homodyne", stages=4))

    first, second = solved(0), solved(1e-12)
    assert second.measurement.shares == approx(first.measurement.shares, abs=1e-9)
    assert second.msl == approx(first.msl, rel=1e-8)


def test_nor_the_circuit_for_many_shots():
    priors = (stats.norm(0, 0.5 * (1 + nudge)) for nudge in (0, 1e-13))
    first, second = (bp.solve(problem(phase, p), shots=1000).measurement for p in priors)
    assert list(map(str, first.instructions())) == list(map(str, second.instructions()))


def test_nor_a_tuned_angle_that_does_not_matter():
    probe = program(lambda t, r, a: [ops.Coherent(r, a), ops.Rgate(t)], "t", "r", "a")
    ranges, linear = {"r": (-1, 1), "a": (-3, 3)}, bp.basis.polynomial(1)
    first, second = (
        bayes_sf.tune(probe, stats.norm(0, 0.3 * (1 + nudge)), ranges, objective=linear)
        for nudge in (0, 1e-13)
    )
    assert second.settings == approx(first.settings, abs=1e-4)


def test_nor_the_best_gaussian_probe():
    turn, linear = program(lambda t: [ops.Rgate(t)]), bp.basis.polynomial(1)
    first, second = (
        bayes_sf.best_probe(turn, stats.norm(0, 0.4 * (1 + nudge)), 1, objective=linear).probe
        for nudge in (0, 1e-13)
    )
    for one, other in zip(first.circuit, second.circuit, strict=True):
        assert other.op.p == approx(one.op.p, abs=1e-4)


@pytest.mark.parametrize(("spin", "axis"), [(3, "z"), (1, "y")])
def test_nor_the_best_state_of_a_spin(spin, axis):
    """A turn about the axis gives another state that is just as good."""

    def turn(angle):
        return (-1j * angle * qutip.jmat(spin, axis)).expm()

    priors = (stats.norm(0, 0.4 * e) for e in 1 + 1e-13 * np.arange(4))
    first, *others = (bayes_qutip.best_probe(turn, prior).state.full() for prior in priors)
    assert all(other == approx(first, abs=1e-5) for other in others)
