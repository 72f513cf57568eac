"""Nuisance parameters and joint estimation."""

import numpy as np
import pytest
import qutip
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_qutip
import bayes_sf
from probes import agrees, problem, program

import strawberryfields as sf
from strawberryfields import ops

HOMODYNE = bp.Hardware(detectors="homodyne")


def shifts(theta, *others):
    return [ops.Squeezed(0.3), ops.Xgate(theta + sum(others))]


def shift_problem(others):
    priors = {"theta": stats.norm(0.1, 0.7)} | {
        f"nu{k}": stats.norm(0, 0.4 / others**0.5) for k in range(others)
    }
    return problem(shifts, priors, estimate="theta")


@pytest.mark.parametrize(("others", "tolerance"), [(1, 1e-7), (2, 1e-6), (4, 3e-3)])
def test_a_nuisance_shift_adds_to_the_noise(others, tolerance):
    made, expected = shift_problem(others), 1 / (1 / 0.49 + 1 / (np.exp(-0.6) + 0.16))
    for result in (
        bp.project(made, bp.basis.polynomial(2)),
        bp.optimum(made),
        bp.solve(made, hardware=HOMODYNE),
    ):
        assert result.msl == approx(expected, rel=tolerance)
        assert abs(result.msl - expected) < 3 * result.error + 1e-10


@pytest.mark.parametrize(
    ("others", "shots", "tolerance"), [(1, 3, 1e-6), (1, 10**6, 1e-6), (2, 10**4, 1e-2)]
)
def test_the_posterior_cannot_separate_the_two_shifts(others, shots, tolerance):
    samples = np.random.default_rng(0).normal(0.5, np.exp(-0.3), shots)
    noise = 0.16 + np.exp(-0.6) / shots
    variance = 1 / (1 / 0.49 + 1 / noise)
    posterior = bp.evaluate(shift_problem(others), bp.Homodyne()).posterior(samples)
    assert posterior.sd == approx(variance**0.5, rel=tolerance)
    assert posterior.estimate == approx(
        variance * (0.1 / 0.49 + samples.mean() / noise), abs=tolerance
    )


def lossy_phase(phi, kept):
    return [ops.Coherent(1.5), ops.Rgate(phi), ops.LossChannel(kept)]


def test_a_phase_under_uncertain_loss():
    made = problem(
        lossy_phase, {"phi": stats.norm(0, 0.4), "T": stats.uniform(0.3, 0.6)}, estimate="phi"
    )
    strategy, probe = bp.solve(made), program(lossy_phase, "phi", "T")
    assert bp.optimum(made).msl == approx(bayes_qutip.reference(made).msl, rel=1e-4)
    assert bp.optimum(made).msl < strategy.msl < bp.project(made, bp.basis.polynomial(1)).msl
    assert agrees(bayes_sf.simulate(strategy, probe, trials=20_000, seed=0), strategy.msl)
    run = bp.Adaptive(made, hardware=HOMODYNE)
    for seed in range(2):
        circuit = bayes_sf.to_program(run.ask(), probe)
        run.tell(
            bayes_sf.engine(seed=seed).run(circuit, args={"phi": 0.5, "T": 0.8}, shots=200).samples
        )
    assert abs(run.posterior.estimate - 0.5) < 3 * run.posterior.sd < 0.2


def both_shifts(x, y):
    return [ops.Xgate(x), ops.Zgate(y)]


def test_two_shifts_of_a_coherent_state():
    sf.hbar, s2 = 1, 0.8
    made = problem(both_shifts, {"x": stats.norm(0, s2**0.5), "y": stats.norm(0, s2**0.5)})
    bound, projection = bp.optimum(made), bp.project(made, bp.basis.polynomial(1))
    assert bound.msl == approx(2 * s2 / (1 + 2 * s2)) and "not attainable" in str(bound)
    assert not projection.commute and not projection.strategy("projected").runnable
    assert projection.operator["y"].terms() == approx({("p0",): s2 / (s2 + 0.5)})
    strategy = bp.solve(made)
    assert isinstance(strategy.measurement, bp.Heterodyne) and strategy.msl == approx(
        2 * s2 / (1 + s2)
    )
    posterior = strategy.posterior([0.5 + 1j])
    assert posterior.estimate == approx(strategy.estimate([0.5 + 1j])[0], abs=1e-6)
    assert posterior.sd == approx([(s2 / (1 + s2)) ** 0.5] * 2)


def test_entanglement_lets_two_homodynes_beat_the_coherent_bound():
    def gates(x, y):
        return [(ops.S2gate(0.8), [0, 1]), *both_shifts(x, y)]

    sf.hbar, s2 = 1, 0.8
    strategy = bp.solve(problem(gates, {"x": stats.norm(0, s2**0.5), "y": stats.norm(0, s2**0.5)}))
    assert isinstance(strategy.measurement, bp.Homodyne)
    assert strategy.msl <= 2 / (1 / s2 + np.exp(1.6)) * 1.001 < 2 * s2 / (1 + 2 * s2)
    assert agrees(
        bayes_sf.simulate(strategy, program(gates, "x", "y"), trials=10_000, seed=0), strategy.msl
    )


def test_two_qubits():
    def state(a, b):
        return qutip.tensor(
            [qutip.Qobj(np.exp([[-0.5j * t], [0.5j * t]]) / 2**0.5) for t in (a, b)]
        )

    flat = stats.uniform(-np.pi / 4, np.pi / 2)
    made = bp.Problem(
        bayes_qutip.family(state), {"a": flat, "b": flat}, estimate={"a": 0.5, "b": 0.5}
    )
    bound = bp.optimum(made)
    assert bound.msl == approx(np.pi**2 / 48 - (4 - np.pi) ** 2 / (2 * np.pi**2), rel=1e-7)
    assert bound.commute
    assert bp.evaluate(made, bp.solve(made).measurement).msl == approx(bound.msl)


def test_a_qubit_whose_operators_do_not_commute_still_gets_a_measurement():
    def state(x, y):
        return (1 + x * qutip.sigmax() + y * qutip.sigmay()) / 2

    made = bp.Problem(
        bayes_qutip.family(state), {"x": stats.uniform(-0.6, 1.2), "y": stats.uniform(-0.3, 0.6)}
    )
    assert not bp.optimum(made).commute
    assert bp.solve(made).msl == approx(0.12 + 0.03 - 0.12**2, rel=1e-6)


def test_names_must_match():
    family = bayes_sf.family(program(both_shifts, "x", "y"), ["x", "y"])
    for prior, estimate in [
        (stats.norm(), None),
        ({"x": stats.norm(), "z": stats.norm()}, None),
        ({"x": stats.norm(), "y": stats.norm()}, "z"),
    ]:
        with pytest.raises(bp.InputError, match="x, y"):
            bp.Problem(family, prior, estimate=estimate)


def test_three_displacements_get_heterodyne_and_homodyne():
    """Heterodyne adds noise of variance 2 to a and to b. Homodyne adds 1 to c."""
    family = bp.GaussianFamily(lambda a, b, c: ([a, c, b, 0], np.eye(4)), vectorized=True)
    strategy = bp.solve(bp.Problem(family, dict.fromkeys("abc", stats.norm())))
    assert strategy.msl == pytest.approx(2 / 3 + 2 / 3 + 1 / 2, rel=2e-3)
