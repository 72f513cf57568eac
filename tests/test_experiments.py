"""Whole experiments, against dense grids and against every branch of a short run."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import special, stats

import bayes_plugin as bp
import bayes_sf

import strawberryfields as sf
from strawberryfields import ops

PORTS = bp.POVM([np.diag([1, 0]), np.diag([0, 1])])
WAITS = [1.0, 2.0, 4.0, 7.0]
GRID = (np.arange(2000) + 0.5) / 2000
ANGLES = {"angle": np.arange(16) * np.pi / 16}
BEAM = bp.GaussianFamily(lambda phi: ([4 * np.cos(phi), 4 * np.sin(phi)], np.eye(2)))


def flipped(w, t, contrast=0.9):
    return (1 - contrast * np.cos(w * t)) / 2


def ramsey(contrast=0.9, prior=None, **options):
    family = bp.DensityFamily(
        lambda w, t: [1 - flipped(w, t, contrast), flipped(w, t, contrast)] * np.eye(2)
    )
    return bp.Experiment(
        family, prior or stats.uniform(), PORTS, **{"controls": {"t": WAITS}} | options
    )


def variance(weights):
    weights = weights / weights.sum()
    return weights @ GRID**2 - (weights @ GRID) ** 2


def enumerated(choose, told=(), shots=5):
    """The mean loss over every sequence of outcomes."""
    weights = np.prod([np.abs(1 - x - flipped(GRID, t)) for t, x in told] or [GRID**0], axis=0)
    if len(told) == shots:
        return weights.mean() * variance(weights)
    t = choose(told, weights)
    return sum(enumerated(choose, (*told, (t, x)), shots) for x in (0, 1))


def by_the_rule(_, weights):
    def after(t):
        parts = [weights * flipped(GRID, t), weights * (1 - flipped(GRID, t))]
        return sum(part.sum() * variance(part) ** 0.5 for part in parts)

    return min(WAITS, key=after)


def test_live_runs_and_forecasts_follow_the_rule():
    bench = ramsey()

    def live(told, _):
        run = bench.start()
        for t, x in told:
            run.tell([x], settings={"t": t})
        return run.ask()["t"]

    want, forecast = enumerated(by_the_rule), bench.forecast(5, runs=16384)
    assert enumerated(live) == pytest.approx(want, rel=1e-3)
    assert abs(forecast.msl - want) < 4 * forecast.standard_error < 0.04 * want
    assert abs(forecast.coverage - 0.95) < 0.015


def test_a_schedule_is_forecast_exactly_and_beats_one_setting():
    bench = ramsey()
    waits = bench.schedule(8)["t"]
    want = enumerated(lambda told, _: waits[len(told)], shots=8)
    forecast = bench.forecast(settings={"t": waits}, runs=8192)
    assert abs(forecast.msl - want) < 4 * forecast.standard_error
    assert want < 1.001 * min(enumerated(lambda *_, t=t: t, shots=8) for t in WAITS)


def test_the_standard_error_is_honest():
    found = [ramsey().forecast(12, runs=200, seed=seed) for seed in range(24)]
    spread = np.std([one.msl for one in found], ddof=1)
    assert 0.4 < spread / np.mean([one.standard_error for one in found]) < 1.5


def test_a_budget_buys_fewer_costly_shots():
    cheap, costly = ramsey().forecast(10, runs=256), ramsey(cost=3).forecast(budget=31, runs=256)
    assert costly.msl == pytest.approx(cheap.msl, rel=0.1)
    assert ramsey(cost=lambda t: t**4).start().ask() == {"t": 1.0}


@pytest.mark.slow
def test_a_wrong_model_costs_coverage():
    right = ramsey().forecast(300, truth=ramsey(), runs=512)
    wrong = ramsey().forecast(300, truth=ramsey(0.5), runs=512)
    assert right.coverage > 0.91 and wrong.coverage < 0.85 and wrong.msl > 2 * right.msl


@pytest.mark.slow
def test_workers_do_not_change_a_forecast():
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert (
            ramsey().forecast(6, runs=300, executor=pool).msl == ramsey().forecast(6, runs=300).msl
        )


def test_turning_the_oscillator_nears_the_optimum():
    bench = bp.Experiment(BEAM, stats.uniform(-np.pi / 2, np.pi), bp.Homodyne, controls=ANGLES)
    least, found = bp.optimum(bench.problem(), shots=100).msl, bench.forecast(100)
    assert 0.98 * least < found.msl < 1.05 * least
    assert least < bench.forecast(100, batch=25).msl < 2 * least
    names = [line.get_label() for line in found.plot().lines]
    assert "optimum on all copies" in names


def test_rows_with_their_own_settings_are_analysed_and_checked():
    rng = np.random.default_rng(0)
    waits = rng.uniform(1, 9, 20).repeat(300)
    rng.shuffle(waits)
    x = rng.binomial(1, flipped(0.4, waits))
    weights = special.softmax(stats.bernoulli.logpmf(x, flipped(GRID[:, None], waits)).sum(axis=1))
    found = ramsey().posterior(x, settings={"t": waits})
    assert (found.estimate, found.sd) == pytest.approx(
        (weights @ GRID, variance(weights) ** 0.5), rel=1e-5
    )
    moving = rng.binomial(1, flipped(np.linspace(0.3, 0.5, len(waits)), waits))
    with pytest.warns(bp.BayesWarning, match="drifts"):
        assert not ramsey().posterior(moving, settings={"t": waits}).fits


def test_three_parameters_and_a_control_that_is_text():
    def state(a, b, c, axis):
        p = {"x": a, "y": b, "z": c}[axis]
        return np.diag([1 - p, p])

    priors = dict.fromkeys("abc", stats.beta(2, 2))
    bench = bp.Experiment(
        bp.DensityFamily(state), priors, PORTS, estimate="b", controls={"axis": list("xyz")}
    )
    run = bench.start()
    for x in (1, 1, 0, 1):
        assert run.ask() == {"axis": "y"}
        run.tell([x])
    assert run.posterior.estimate == pytest.approx(5 / 8, rel=1e-4)
    assert bench.forecast(6).msl == pytest.approx(0.05 * 4 / 10, rel=0.03)


def test_a_program_takes_controls_and_its_counts_are_read():
    program = sf.Program(1)
    with program.context as q:
        ops.Xgate(program.params("x")) | q[0]
        ops.Xgate(program.params("offset")) | q[0]
    family = bayes_sf.family(program, ["x", "offset"])
    bench = bp.Experiment(
        family, {"x": stats.norm()}, bp.PhotonCounting(), controls={"offset": [-2, 0, 2]}
    )
    run, rng = bench.start(), np.random.default_rng(3)
    for _ in range(30):
        run.tell(rng.poisson((0.7 + run.ask(10)["offset"]) ** 2 / 4, 10))
    assert run.posterior.sd == pytest.approx(301**-0.5, rel=0.1)
    assert abs(run.posterior.estimate - 0.7) < 4 * run.posterior.sd


@pytest.mark.filterwarnings("ignore:The posterior has 2 peaks")
def test_a_journal_survives_a_crash_and_knows_its_experiment(tmp_path):
    path = tmp_path / "run.jsonl"
    run = ramsey().start(path=path)
    for x in (1, 0, 0, 1):
        run.ask()
        run.tell([x])
    asked = run.ask()
    with path.open("a") as file:
        file.write('{"tell": [{"sett')
    with pytest.warns(bp.BayesWarning):
        again = ramsey().resume(path)
    assert again.ask() == asked and again.posterior.estimate == run.posterior.estimate
    again.tell([1])
    assert ramsey(controls={"t": [3.0]}).resume(path).shots == 5
    for other in (ramsey(0.8), ramsey(prior=stats.uniform(0, 2)), ramsey(drift={"w": 0.1})):
        with pytest.raises(bp.InputError, match="another experiment"):
            other.resume(path)
    with pytest.raises(bp.InputError, match="exists"):
        ramsey().start(path=path)


def test_a_bad_tell_adds_nothing():
    run = ramsey().start()
    with pytest.raises(bp.InputError, match="ask"):
        run.tell([1])
    asked = run.ask()
    with pytest.raises(bp.InputError):
        run.tell([0, 2])
    assert run.shots == 0 and run.ask() == asked


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ramsey(controls={"tt": WAITS}), bp.InputError, "tt"),
        (lambda: ramsey().posterior([0], settings={"tt": 1}), bp.InputError, "no control"),
        (lambda: ramsey().posterior([0, 1, 1], settings={"t": [1, 2]}), bp.InputError, "3 rows"),
        (lambda: ramsey().posterior([0]), bp.InputError, "Give settings"),
        (lambda: ramsey(cost=lambda t: t - 1), bp.InputError, "positive"),
        (lambda: ramsey(controls={"t": range(10**9)}), bp.LimitError, "20,000"),
        (lambda: ramsey().forecast(10**8), bp.LimitError, "10,000,000"),
        (lambda: ramsey().forecast(5, budget=5), bp.InputError, "either"),
        (lambda: ramsey(drift={"t": 1}), bp.InputError, "drift"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_long_live_run_does_as_well_as_its_forecast():
    """Its grid is refined several times, on tables that are interpolated."""
    bench, rng, variances = (
        ramsey(controls={"t": np.geomspace(1, 100, 12)}),
        np.random.default_rng(4),
        [],
    )
    for truth in (0.2, 0.45, 0.8):
        run = bench.start()
        for _ in range(400):
            run.tell([int(rng.random() < flipped(truth, run.ask()["t"]))])
        assert abs(run.posterior.estimate - truth) < 4 * run.posterior.sd
        variances.append(run.posterior.sd**2)
    assert np.median(variances) < 2 / (400 * 0.81 * 67**2)
