"""Emitted circuits on our engine and on untouched Strawberry Fields."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from sympy.core.cache import clear_cache
from thewalrus.quantum import density_matrix
from thewalrus.random import random_interferometer

import bayes_plugin as bp
import bayes_sf
from probes import agrees, case, loss, phase, probe, problem, program, shift

import strawberryfields as sf
from strawberryfields import ops

pytestmark = pytest.mark.filterwarnings("ignore:The circuit consists")
LINEAR = bp.basis.polynomial(1)


def sampled(steps, shots=40_000, **options):
    return (
        bayes_sf.engine(seed=0).run(program(lambda _: steps, 0.0), shots=shots, **options).samples
    )


@pytest.mark.parametrize(
    "first", ["", "try:\n    import strawberryfields\nexcept ImportError:\n    pass\n"]
)
def test_the_import_works_even_after_a_failed_one(first):
    code = first + (
        "import bayes_sf, strawberryfields as sf, scipy.integrate\n"
        "state = sf.Engine('fock', backend_options={'cutoff_dim': 3}).run(sf.Program(1)).state\n"
        "state.x_quad_values(0, [-1, 0, 1], [-1, 0, 1]); sf.apps.data; sf.ops.Rgate"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_counts_are_not_capped():
    assert isinstance(bayes_sf.engine(), sf.Engine)
    assert sampled([ops.Coherent(3), ops.MeasureFock()]).mean() == approx(9, abs=0.06)
    bright = sampled([ops.DisplacedSqueezed(40, 0, 0.5), ops.MeasureFock()], 4000)
    assert (bright.mean(), bright.var()) == (approx(1600.27, abs=2), approx(1600 / np.e, rel=0.1))


def test_joint_counts_follow_the_density_matrix():
    steps = [
        (ops.S2gate(0.4, 0.5), [0, 1]),
        ops.Dgate(0.5, 1),
        (ops.Squeezed(0.4), [2]),
        (ops.BSgate(0.8, 0.3), [1, 2]),
        ops.LossChannel(0.7),
    ]
    state = sf.Engine("gaussian").run(program(lambda _: steps, 0.0)).state
    probabilities = np.einsum(
        "aabbcc->abc", density_matrix(state.means(), state.cov(), cutoff=3)
    ).real
    counts = sampled(steps + [(ops.MeasureFock(), [m]) for m in (2, 0, 1)])  # separate commands
    seen = np.histogramdd(counts, [np.arange(4) - 0.5] * 3)[0]
    cells = [
        np.append(table, total - table.sum())
        for table, total in ((seen, len(counts)), (probabilities, 1))
    ]
    assert stats.chisquare(cells[0], len(counts) * cells[1]).pvalue > 1e-3


def test_dyne_outcomes_are_correlated_across_many_shots():
    sf.hbar = 1
    twin = [(ops.S2gate(0.8), [0, 1])]
    c, s = np.cosh(1.6), np.sinh(1.6)
    both = sampled([*twin, ops.MeasureX, (ops.MeasureX, [1])])
    assert np.cov(both.T) == approx(np.array([[c, s], [s, c]]) / 2, rel=0.03)
    alpha = sampled([*twin, ops.MeasureHD])[:, 0]
    assert np.var(alpha.imag) == approx((c + 1) / 4, rel=0.03)
    state = (
        bayes_sf.engine()
        .run(program(lambda _: [*twin, ops.MeasureHeterodyne(select=1)], 0.0))
        .state
    )
    assert state.means()[1] == approx(1.328 / 2**0.5, abs=1e-3)


def test_threshold_clicks_are_unbiased():
    assert sampled([ops.Squeezed(1), ops.MeasureThreshold()]).mean() == approx(
        1 - 1 / np.cosh(1), abs=0.008
    )


def test_programs_in_a_list_share_one_state_and_a_seed_repeats():
    parts = [program(lambda t: [ops.Xgate(t)]), program(lambda _: [ops.MeasureX], 0.0)]
    first, second = (
        bayes_sf.engine(seed=3).run(parts, args={"theta": 50}, shots=5).samples for _ in "ab"
    )
    assert first == approx(50, abs=5) and (first == second).all()


def test_a_missing_argument_is_never_taken_from_an_earlier_run():
    made = program(shift)
    sf.Engine("gaussian").run(made, args={"theta": 1})
    with pytest.raises(bp.InputError, match="theta"):
        bayes_sf.engine().run(made)


def test_rerunning_on_leftover_light_warns():
    made, engine = (
        program(lambda _: [(ops.S2gate(1), [0, 1]), ops.MeasureX], 0.0),
        bayes_sf.engine(),
    )
    engine.run(made, shots=10)
    with pytest.warns(bp.BayesWarning, match="reset"):
        engine.run(made, shots=3)


@pytest.mark.parametrize(
    ("name", "degree", "backend", "options"),
    [("mach zehnder", 1, "gaussian", {}), ("thermometry", 2, "fock", {"cutoff_dim": 60})],
)
def test_emitted_circuits_on_untouched_engines(name, degree, backend, options):
    made = case(name)
    strategy = bp.project(made, bp.basis.polynomial(degree)).strategy()
    circuit = bayes_sf.to_program(strategy, probe(name))
    np.random.seed(0)
    truths = made.prior.sample(600, seed=0)
    samples = [
        sf.Engine(backend, backend_options=options).run(circuit, args={"theta": t}).samples[0]
        for t in truths[:, 0]
    ]
    losses = made.squared_errors(strategy.estimate(samples), truths)
    assert (
        abs(losses.mean() - strategy.msl) < 3.5 * stats.sem(losses) < made.prior_msl - strategy.msl
    )


def test_a_wrong_circuit_fails_the_simulation():
    strategy = bp.project(case("phase"), LINEAR).strategy()
    assert agrees(bayes_sf.simulate(strategy, probe("phase"), trials=50_000, seed=0), strategy.msl)
    wrong = program(lambda t: [*phase(t), ops.MeasureHomodyne(np.pi / 2 + 0.2)])
    assert not agrees(
        bayes_sf.simulate(strategy, None, trials=50_000, seed=0, circuit=wrong), strategy.msl
    )


def test_a_seed_gives_one_result_whatever_the_workers():
    strategy = bp.project(case("phase"), LINEAR).strategy()
    with ThreadPoolExecutor(3) as pool:
        runs = [
            bayes_sf.simulate(strategy, probe("phase"), trials=60_000, seed=4, executor=e)
            for e in (None, pool)
        ]
    assert (runs[0].estimates == runs[1].estimates).all()


def test_kept_modes_fixed_arguments_and_hbar_carry_into_the_circuit():
    sf.hbar = 0.5
    made = program(
        lambda t, r: [(ops.Squeezed(r), [2]), (ops.Xgate(t), [2]), (ops.BSgate(0.3), [2, 0])],
        "t",
        "r",
    )
    family = bayes_sf.family(made, "t", args={"r": 0.6}, modes=[2])
    strategy = bp.project(bp.Problem(family, stats.norm(0, 0.5)), LINEAR).strategy()
    assert str(bayes_sf.to_program(strategy).circuit[-1]) == "MeasureX | (q[2])"
    for sf.hbar in (0.5, 2):
        assert agrees(bayes_sf.simulate(strategy, made, trials=30_000, seed=0), strategy.msl)


def troublesome(t):
    np.random.seed(0)
    return [
        ops.Gaussian(np.diag([np.e, 1 / np.e]), np.array([0.3, 0])),
        (ops.S2gate(0.3).H, [0, 1]),
        (ops.Interferometer(random_interferometer(2), mesh="triangular"), [0, 1]),
        ops.Sgate(0.3 - t**2 / 2, -t).H,
        (ops.sMZgate(t, 0.2).H, [0, 1]),
        (ops.MZgate(0, 0.4), [1, 0]),
        ops.Fouriergate().H,
        ops.ThermalLossChannel(0.5, 1),
        ops.PassiveChannel(np.array([[-0.9j]])),
    ]


def test_probes_are_rewritten_so_that_stock_engines_and_files_get_them_right(tmp_path):
    made = program(troublesome)
    family = bayes_sf.family(made)
    strategy = bp.evaluate(bp.Problem(family, bp.Prior.from_points([0, 1])), bp.Homodyne(modes=[0]))
    bayes_sf.save(bayes_sf.to_program(strategy, made), tmp_path / "circuit.xbb")
    clear_cache()  # so that stock sf.load binds its own symbol, not the probe's
    for circuit in (bayes_sf.to_program(strategy, made), sf.load(str(tmp_path / "circuit.xbb"))):
        circuit.circuit.pop()
        means, cov = (
            sf.Engine("gaussian").run(circuit, args={"theta": 0.7}).state.reduced_gaussian([0, 1])
        )
        assert means == approx(family(0.7)[0]) and cov == approx(family(0.7)[1])


def test_a_measurement_survives_stock_blackbird(tmp_path):
    after = bp.GaussianUnitary(np.diag([2, 1, 0.5, 1]), [1j, 0.2])
    counting = bp.PhotonCounting(after=after, efficiency=0.9, dark_counts=0.1)
    emitted = bayes_sf.to_program(bp.evaluate(case("entangled loss"), counting))
    for save in (lambda name: sf.save(name, emitted), lambda name: bayes_sf.save(emitted, name)):
        save(str(tmp_path / "m.xbb"))
        loaded = sf.load(str(tmp_path / "m.xbb"))
        assert list(map(str, loaded.circuit)) == list(map(str, emitted.circuit))
    assert str(emitted.circuit[-1]) == "MeasureFock(dark_counts=[0.1, 0.1]) | (q[0], q[1])"


@pytest.mark.parametrize("estimator", ["projected", "posterior_mean"])
@pytest.mark.parametrize(("gates", "degree"), [(shift, 1), (loss, 2)])
def test_the_estimate_drives_a_later_gate(gates, degree, estimator):
    strategy = bp.project(
        problem(gates, stats.beta(2, 2), "scale"), bp.basis.polynomial(degree)
    ).strategy(estimator)
    programs = [sf.Program(2), sf.Program(2)]  # two, since stock outcomes leak between programs
    for made in programs:
        with made.context as q:
            for gate in gates(0.6):
                gate | q[0]
            ops.Squeezed(9) | q[1]
            ops.Xgate(bayes_sf.measure(strategy, q)) | q[1]
    if degree == 1:
        result = sf.Engine("gaussian").run(programs[0])
        assert result.state.means()[1] == approx(strategy.estimate(result.samples)[0])
    with programs[1].context as q:
        ops.MeasureX | q[1]
    samples = bayes_sf.engine(seed=0).run(programs[1], shots=50).samples
    assert samples[:, 1] == approx(strategy.estimate(samples[:, 0]), abs=1e-3)
