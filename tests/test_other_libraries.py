"""What other libraries hand over, and what they are handed."""

import os
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
from pytest import approx
from scipy import stats
from thewalrus.symplectic import expand, rotation, two_mode_squeezing

import bayes_plugin as bp
import bayes_qutip
import bayes_sf
from bayes_plugin._numerics.compiled import compiled
from probes import case, program

import strawberryfields as sf
from strawberryfields import ops

TWIN = two_mode_squeezing(0.6, 0)
NARROW = stats.norm(0, 0.3)


def test_single_precision_gives_the_double_precision_answer():
    def arrays(kind):
        def moments(phi):
            turned = expand(rotation(phi), 0, 2) @ TWIN
            return np.zeros(4, kind), (turned @ turned.T).astype(kind)

        return bp.GaussianFamily(moments)

    gate = ops.Ggate(TWIN.astype("float32"), np.zeros(4))
    right = bp.optimum(bp.Problem(arrays(float), NARROW)).msl
    for family in (
        arrays("float32"),
        bayes_sf.family(program(lambda t: [(gate, [0, 1]), ops.Rgate(t)])),
    ):
        assert bp.optimum(bp.Problem(family, NARROW)).msl == approx(right, rel=1e-4)


def test_a_scalar_tensor_is_a_number():
    class Tensor:
        def __array__(self, dtype=None, copy=None):
            return np.asarray(np.float32(0.5), dtype)

    probe = program(lambda r, t: [ops.Sgate(r), ops.Rgate(t)], "r", "t")
    assert bayes_sf.family(probe, "t", args={"r": Tensor()})(0)[1][0, 0] == approx(np.exp(-1))
    with pytest.raises(bp.InputError, match="real number"):
        bayes_sf.family(probe, "t", args={"r": "0.5"})


def test_channels_from_a_solver_and_as_kraus_lists():
    decay = [0.3 * qutip.sigmam()]

    def exact(w):
        return (2 * qutip.liouvillian(w / 2 * qutip.sigmaz(), decay)).expm()

    def kraus(w):
        turn, kept = (-1j * w * qutip.sigmaz()).expm(), np.exp(-0.18)
        return [turn * qutip.Qobj(np.diag([kept**0.5, 1])), (1 - kept) ** 0.5 * qutip.sigmam()]

    def solved(w):
        return qutip.propagator(w / 2 * qutip.sigmaz(), 2.0, c_ops=decay)

    first, *others = (bayes_qutip.best_probe(c, NARROW).msl for c in (exact, kraus, solved))
    assert others == approx([first] * 2, rel=1e-4)


def test_restricted_spaces():
    a, b = qutip.enr_destroy([3, 3], 2)
    c, d = qutip.destroy(3) & qutip.qeye(3), qutip.qeye(3) & qutip.destroy(3)

    def mixer(t, a=a, b=b):
        return (t * (a.dag() * b - b.dag() * a)).expm()

    small = bayes_qutip.family(lambda t: mixer(t) * qutip.enr_fock([3, 3], 2, [1, 1]))
    whole = bayes_qutip.family(lambda t: mixer(t, c, d) * qutip.basis([3, 3], [1, 1]))
    found, right = (bp.optimum(bp.Problem(family, NARROW)).msl for family in (small, whole))
    assert found == approx(right)
    best = bayes_qutip.best_probe(mixer, NARROW)
    assert best.msl <= found * (1 + 1e-6) and (mixer(0.1) * best.state).norm() == approx(1)


@pytest.mark.parametrize("seeded", [False, True])
def test_averaged_trajectories_stop_at_their_noise(seeded):
    rng, calls = np.random.default_rng(0), []

    def averaged(t):
        calls.append(t)
        draws = np.random.default_rng(0) if seeded else rng
        jumped = np.mean(draws.exponential(size=500) < t)
        ket = np.array([np.cos(t), np.sin(t)])
        return (1 - jumped) * np.outer(ket, ket) + np.diag([0, jumped])

    with pytest.warns(bp.BayesWarning, match="trajectories"):
        bp.optimum(bp.Problem(bp.DensityFamily(averaged), stats.uniform(0.2, 1.2)))
    assert len(calls) < 3000


def test_a_normal_prior_cut_off_far_in_its_tail():
    if not hasattr(stats, "truncate"):
        pytest.skip("this SciPy has no stats.truncate")
    made = bp.Problem(case("shift").family, stats.truncate(stats.Normal(), lb=9))
    assert made.prior_msl == approx(stats.truncnorm(9, np.inf).var(), rel=1e-6)


@pytest.mark.parametrize(
    "gate",
    [
        ops.BSgate(0.7, 0.4),
        ops.CXgate(0.2),
        ops.CZgate(0.2),
        ops.MZgate(0.5, 0.9),
        ops.Interferometer(stats.unitary_group.rvs(2, random_state=0)),
    ],
    ids=lambda gate: type(gate).__name__,
)
def test_the_stock_fock_backend_gets_gates_onto_mode_zero_right(gate):
    probe = program(
        lambda t: [ops.Dgate(0.5), (ops.Dgate(0.2, 1), [1]), ops.Rgate(t), (gate, [1, 0])]
    )
    family = bayes_sf.family(probe)
    circuit = bayes_sf.to_program(bp.evaluate(bp.Problem(family, NARROW), bp.Homodyne()), probe)
    del circuit.circuit[-2:]
    state = (
        sf.Engine("fock", backend_options={"cutoff_dim": 9}).run(circuit, args={"theta": 0.3}).state
    )
    means = [state.quad_expectation(mode, angle)[0] for angle in (0, np.pi / 2) for mode in (0, 1)]
    assert means == approx(family(0.3)[0], abs=1e-3)


@pytest.mark.parametrize(
    "state",
    [
        ops.Ket(np.array([0.6, 0.8j, 0, 0, 0, 0])),
        ops.GKP([0.7, 0.9], 0.6),
        ops.Catstate(0.3, 0.2, 1),
    ],
    ids=["ket", "gkp", "cat"],
)
def test_saved_states_run_after_the_stock_load(state, tmp_path):
    made = program(lambda t: [state, ops.Rgate(t)], 0.3)
    bayes_sf.save(made, tmp_path / "a.xbb")
    first, *others = (
        sf.Engine("fock", backend_options={"cutoff_dim": 6}).run(one).state.dm()
        for one in (made, sf.load(str(tmp_path / "a.xbb")), bayes_sf.load(tmp_path / "a.xbb"))
    )
    assert all(other == approx(first) for other in others)


def test_a_large_displacement_at_a_large_cutoff():
    family = bayes_sf.family(program(lambda t: [ops.Fock(40), ops.Dgate(t)]), cutoff=150)
    assert family(3.0) == approx(
        (qutip.displace(250, 3) * qutip.fock(250, 40)).proj().full()[:150, :150], abs=1e-9
    )


def test_a_read_only_install_says_what_to_set():
    code = (
        "from numba.core import caching\n"
        "caching._CacheLocator.ensure_cache_path = lambda self: open('/')\n"
        "import bayes_sf"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "NUMBA_CACHE_DIR" in run.stderr.splitlines()[-1]


def test_a_full_disk_does_not_stop_compiled_code(monkeypatch):
    attempts = []

    def full(*arguments):
        attempts.append(arguments)
        raise OSError(28, "No space left on device")

    def doubled(x):
        return 2 * x

    monkeypatch.setattr("numba.core.caching.FunctionCache.save_overload", full)
    assert compiled(doubled)(1.5) == 3 and attempts


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_private_file_stays_private(tmp_path):
    (file := tmp_path / "a").touch(0o600)
    bp.write_text(file, "new")
    assert file.stat().st_mode & 0o777 == 0o600


def test_ctrl_c_in_the_conic_solver_stops_a_sweep(monkeypatch):
    interrupted = {"info": {"status": "interrupted", "status_val": -5}}
    monkeypatch.setattr("scs.SCS.solve", lambda *_, **__: interrupted)
    qubit = bp.DensityFamily(lambda a, b: np.array([[1.3, a - 1j * b], [a + 1j * b, 0.7]]) / 2)
    flat = stats.uniform(-0.4, 0.8)
    with pytest.raises(KeyboardInterrupt):
        bp.sweep(lambda w: bp.Problem(qubit, {"a": flat, "b": flat}), {"w": [1]}, compute=bp.bounds)


def test_names_stay_text_and_columns_can_be_drawn():
    table = bp.sweep(
        lambda n, _k: n, {"n": [1, 2], "_k": [1]}, compute=lambda n: {"a": n, "b": 1 / n}
    )
    assert [t.get_text() for t in table.plot().get_legend().get_texts()] == [
        "a, _k = 1",
        "b, _k = 1",
    ]
    assert [t.get_text() for t in table.plot(y=["b"]).get_legend().get_texts()] == ["_k = 1"]
    plt.close("all")
    shifted = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
    assert "\x1b" not in str(bp.Problem(shifted, {"x\x1b[31m": NARROW}))
