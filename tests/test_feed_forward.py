"""Probes that measure and feed forward, and our engine beside the stock one."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_sf
from bayes_sf._program.build import outcome_of
from probes import agrees, program

import strawberryfields as sf
from strawberryfields import ops


def teleporter(r=0.7):
    probe = sf.Program(3)
    with probe.context as q:
        ops.Xgate(probe.params("x")) | q[0]
        ops.S2gate(r) | (q[1], q[2])
        ops.BSgate() | (q[0], q[1])
        ops.MeasureX | q[0]
        ops.MeasureP | q[1]
        ops.Xgate(2**0.5 * q[0].par) | q[2]
        ops.Zgate(2**0.5 * q[1].par) | q[2]
    return probe


@pytest.mark.parametrize("hbar", [2, 1])
def test_a_teleporter_adds_its_known_noise(hbar):
    sf.hbar = hbar
    means, cov = bayes_sf.family(teleporter(), modes=[2])(0.4)
    assert means == approx([0.4, 0], abs=1e-12)
    assert cov == approx(hbar / 2 * (1 + 2 * np.exp(-1.4)) * np.eye(2), abs=1e-12)


def test_a_strategy_for_a_teleporter_runs():
    problem = bp.Problem(bayes_sf.family(teleporter(), modes=[2]), stats.norm())
    strategy = bp.evaluate(problem, bp.Homodyne())
    assert agrees(bayes_sf.simulate(strategy, teleporter(), trials=20_000, seed=0), strategy.msl)


def fed(measurement, gate):
    probe = sf.Program(2)
    with probe.context as q:
        ops.Coherent(probe.params("a"), 0.5) | q[0]
        measurement | q[0]
        gate(q[0].par) | q[1]
    return probe


def test_measuring_and_preparing_a_coherent_state_adds_two_vacua():
    probe = fed(ops.MeasureHD, lambda z: ops.Coherent(abs(z), sf.math.arg(z)))
    means, cov = bayes_sf.family(probe, modes=[1])(0.6)
    assert means == approx(1.2 * np.array([np.cos(0.5), np.sin(0.5)]))
    assert cov == approx(3 * np.eye(2), abs=1e-12)


@pytest.mark.parametrize(
    ("measurement", "gate"),
    [
        (ops.MeasureX, lambda x: ops.Xgate(x**2)),
        (ops.MeasureX, lambda x: ops.Xgate(abs(x))),
        (ops.MeasureX, ops.Rgate),
        (ops.MeasureX, lambda x: ops.Xgate(1)),
        (ops.MeasureHD, ops.Xgate),
        (ops.MeasureHomodyne(0, select=1), ops.Xgate),
        (ops.MeasureFock(), ops.Xgate),
    ],
)
def test_other_measurements_in_a_probe_are_refused(measurement, gate):
    with pytest.raises(bp.InputError, match=r"not Gaussian|Remove it|probability of that herald"):
        bayes_sf.family(fed(measurement, gate))


def test_rounded_matrices_pass_within_their_tolerance():
    rounded = np.array([[0.7071, 0.7071], [-0.7071, 0.7071]])
    split = program(lambda t: [ops.Xgate(t), (ops.Interferometer(rounded, tol=1e-3), [0, 1])])
    assert bayes_sf.family(split)(1)[1] == approx(np.eye(4))
    stretch = np.diag([1.6487, 0.6065])
    squeezed = program(lambda t: [ops.Xgate(t), ops.GaussianTransform(stretch, tol=1e-3)])
    assert bayes_sf.family(squeezed)(1)[1] == approx(np.diag([np.e, 1 / np.e]), rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_engine_follows_the_stock_one_over_lists_options_and_runs(seed):
    rng, programs = np.random.default_rng(seed), []
    for _ in range(4):
        programs.append(sf.Program(programs[-1] if programs else 2))
        with programs[-1].context as q:
            q = [*q, *ops.New(1)] if len(programs) > 1 and rng.random() < 0.4 else q
            first, second = (q[k] for k in rng.permutation(len(q))[:2])
            ops.Dgate(*rng.random(2)) | first
            ops.S2gate(*rng.random(2)) | (first, second)
            if rng.random() < 0.5:
                ops.MeasureHomodyne(rng.random(), select=rng.normal()) | first
                ops.Zgate(outcome_of(first)) | second  # `par` is shared between programs
    programs[2].run_options["modes"] = [[-1], [1, 0], [0], None][seed % 4]
    ours, stock = bayes_sf.engine(), sf.Engine("gaussian")
    for run in (programs[0], programs[1:3], programs[3]):
        stock.samples = []  # it would hand them to the wrong modes of the next program
        got, want = ours.run(run), stock.run(run)
        assert got.samples == approx(want.samples)
        assert got.state.means() == approx(want.state.means(), abs=2e-3)
        assert got.state.cov() == approx(want.state.cov(), abs=1e-4)


def test_counts_are_fed_forward_as_floats():
    circuit = sf.Program(2)
    with circuit.context as q:
        ops.Coherent(9.0) | q[0]
        ops.MeasureFock() | q[0]
        ops.Xgate(2 ** -q[0].par * q[0].par ** 12) | q[1]
    result = bayes_sf.engine(seed=1).run(circuit)
    count = float(result.samples[0, 0])
    assert result.state.means()[1] == approx(count**12 / 2**count)


def test_a_mixed_state_has_probabilities_that_sum_to_one():
    bright = program(lambda r: [ops.Thermal(1), ops.Sgate(r), ops.Dgate(3)], 1.0)
    state = bayes_sf.engine().run(bright).state
    assert state.all_fock_probs(cutoff=200).sum() == approx(1, abs=1e-6)
    assert state.fock_prob([80], cutoff=100) == approx(3.2e-5, rel=0.03)
