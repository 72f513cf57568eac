"""Programs as families, against Strawberry Fields' own engines and round their faults."""

import pickle

import numpy as np
import pytest
import sympy
from pytest import approx
from scipy import special
from thewalrus.random import random_covariance, random_interferometer, random_symplectic

import bayes_plugin as bp
import bayes_sf
from probes import phase, program

import strawberryfields as sf
from strawberryfields import ops

pytestmark = pytest.mark.filterwarnings("ignore:The circuit consists")


def random_circuit(seed):
    def gates(t):
        rng = np.random.default_rng(seed)
        np.random.seed(seed)

        def x():
            return rng.uniform(0.1, 0.5) * [1, t, t * t + 0.3, sf.math.sin(t)][rng.integers(4)]

        one = [
            ops.Dgate(x(), x()),
            ops.Xgate(x()),
            ops.Zgate(x()),
            ops.Rgate(t),
            ops.Sgate(x(), x()),
            ops.Pgate(x()),
            ops.Fouriergate(),
        ]
        two = [
            ops.BSgate(x(), x()),
            ops.S2gate(x(), x()),
            ops.CXgate(x()),
            ops.CZgate(x()),
            ops.MZgate(x(), x()),
            ops.sMZgate(x(), x()),
        ]
        steps = [
            (g.H if rng.random() < 0.4 else g, rng.permutation(3)[: g.ns].tolist())
            for g in one + two
        ]
        adjacency = rng.normal(size=(3, 3))
        steps += [
            (ops.LossChannel(x()), [1]),
            (ops.PassiveChannel(0.8 * random_interferometer(2)), [2, 0]),
            (ops.Interferometer(random_interferometer(3)), [1, 2, 0]),
            (ops.GaussianTransform(random_symplectic(2, scale=0.3)), [2, 1]),
            (ops.GraphEmbed(adjacency + adjacency.T, 0.3), [0, 1, 2]),
            (ops.BipartiteGraphEmbed(np.array([[0.7]]), edges=True), [0, 2]),
        ]
        states = [
            ops.Coherent(x(), x()),
            ops.Squeezed(x(), x()),
            ops.DisplacedSqueezed(x(), x(), x(), x()),
            ops.Thermal(x()),
            ops.Vacuum(),
        ]
        steps += [(states[seed % 5], [seed % 3])]
        first = ops.Gaussian(
            random_covariance(2, hbar=sf.hbar), np.array([0.1, x(), 0.3, -0.2]), decomp=False
        )
        return [(first, [2, 0]), *(steps[k] for k in rng.permutation(len(steps)))]

    return gates


@pytest.mark.parametrize("seed", range(10))
def test_random_circuits_match_the_gaussian_backend(seed):
    sf.hbar = [2, 1, 0.3][seed % 3]
    gates = random_circuit(seed)
    family = bayes_sf.family(program(gates))
    for theta in (0.2, 0.9):
        numeric = program(lambda t: [(plain(op), where) for op, where in gates(t)], theta)
        state = sf.Engine("gaussian").run(numeric).state
        means, cov = family(theta)
        assert means == approx(state.means(), abs=1e-9)
        assert cov == approx(state.cov(), abs=1e-9)


def plain(operation):
    operation.p = [float(x) if isinstance(x, sympy.Basic) else x for x in operation.p]
    if isinstance(operation, ops.Gaussian):
        operation.p[1] = operation.p[1].astype(float)
    return operation


@pytest.mark.parametrize("r", [0.4, -0.4])
def test_measurement_based_squeezing_matches_the_bosonic_backend(r):
    def gates(t):
        return [ops.Coherent(1, 0.3), ops.MSgate(t, 0.7, 1.2, 0.9)]

    state = sf.Engine("bosonic").run(program(gates, r)).state
    assert bayes_sf.family(program(gates))(r)[1] == approx(state.covs()[0].real)


def test_thermal_loss_heats_only_its_own_mode():
    family = bayes_sf.family(program(lambda t: [ops.ThermalLossChannel(t, 1)], modes=2))
    assert family(0.5)[1] == approx(np.diag([2, 1, 2, 1]))


def test_a_pure_gaussian_preparation_is_not_turned():
    cov = np.diag([np.e, 1 / np.e])
    assert bayes_sf.family(program(lambda t: [ops.Gaussian(cov), ops.Xgate(t)]))(0)[1] == approx(
        cov
    )


def test_the_triangular_mesh_gives_its_unitary():
    unitary = random_interferometer(3)
    family = bayes_sf.family(
        program(
            lambda t: [ops.Coherent(t), (ops.Interferometer(unitary, mesh="triangular"), [0, 1, 2])]
        )
    )
    assert family(0.5)[0] == approx(np.append(unitary[:, 0].real, unitary[:, 0].imag))


def test_strong_squeezing_and_daggers_keep_their_digits():
    cov = bayes_sf.family(program(lambda t: [ops.Sgate(t).H]))(-11)[1]
    assert np.diag(cov) == approx(np.exp([-22, 22]), rel=1e-12, abs=0)


def test_deleted_and_new_modes():
    made = sf.Program(3)
    with made.context as q:
        for k in range(3):
            ops.Xgate((k + 1) * made.params("t")) | q[k]
        ops.Del | q[0]
        ops.Xgate(7) | ops.New(1)[0]
    assert bayes_sf.family(made)(1)[0][:3] == approx([2, 3, 7])
    assert bayes_sf.family(made, modes=[2])(1)[0] == approx([3, 0])


def test_shared_symbols_do_not_leak_between_programs():
    first = program(lambda t: [ops.Xgate(2 * t)], "t")
    sf.Engine("gaussian").run(first, args={"t": 1})
    for k in range(3000):
        sympy.Symbol(f"other{k}")
    second = program(lambda t: [ops.Xgate(2 * t)], "t")
    assert [bayes_sf.family(p)(5)[0][0] for p in (first, second)] == [10, 10]
    assert bayes_sf.engine().run(second, args={"t": 5}).state.means()[0] == 10


def test_the_program_is_neither_locked_nor_changed_nor_followed():
    made = program(phase)
    before = [str(command) for command in made.circuit]
    family = pickle.loads(pickle.dumps(bayes_sf.family(made)))
    assert [str(command) for command in made.circuit] == before
    with made.context as q:
        ops.Xgate(5) | q[0]
    assert family(0)[0] == approx([2, 0])


def test_a_matrix_of_parameters_and_special_functions():
    made = program(
        lambda t: [
            ops.Coherent(sf.math.besselj(0, t)),
            ops.PassiveChannel(np.array([[t * 1j]], object)),
        ]
    )
    assert bayes_sf.family(made)(0.5)[0] == approx([0, special.j0(0.5)])


@pytest.mark.parametrize(
    ("gates", "names", "message"),
    [
        (lambda t: [ops.Kgate(t)], ["t"], "Kgate on mode 0 is not Gaussian"),
        (lambda t: [ops.Xgate(t), ops.MeasureX], ["t"], "has a measurement"),
        (lambda t: [ops.Xgate(1)], ["t"], "no free parameter"),
        (lambda t, r: [ops.Sgate(r, t)], ["t", "r"], "fix the others"),
        (lambda t: [ops.Thermal(-0.4), ops.Xgate(t)], ["t"], "photon number"),
        (lambda t: [ops.Xgate(t), ops.LossChannel(1.5)], ["t"], "transmission"),
        (lambda t: [ops.Xgate(t), ops.PassiveChannel(np.array([[2.0]]))], ["t"], "amplifies"),
        (lambda t: [ops.Gaussian(np.eye(2) / 2), ops.Xgate(t)], ["t"], "unphysical"),
    ],
)
def test_bad_probes(gates, names, message):
    with pytest.raises(bp.InputError, match=message):
        bayes_sf.family(program(gates, *names))


def test_too_many_modes():
    with pytest.raises(bp.LimitError, match="modes"):
        bayes_sf.family(program(phase, modes=1000))
