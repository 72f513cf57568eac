"""The search, the hardware and the comparison."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats
from thewalrus.symplectic import squeezing

import bayes_plugin as bp
import bayes_sf
from bayes_plugin._measurement.apparatus import posterior_mean_loss
from bayes_plugin._measurement.measurement import apparatus_of
from bayes_plugin._problem.problem import model_of
from probes import agrees, case, probe, problem, program, random_gates, squeeze

from strawberryfields import ops


@pytest.mark.parametrize(
    ("name", "reachable"),
    [
        ("squeeze", 0.08532807619),
        ("loss", 0.04428056946),
        ("bright phase", 2.0000016e-07),
        ("entangled loss", 0.038258),
        ("mach zehnder", 0.1043128221),
    ],
)
def test_it_reaches_known_losses_with_circuits_that_deliver_them(name, reachable):
    strategy = bp.solve(case(name))
    assert bp.optimum(strategy.problem).msl * (1 - 1e-7) <= strategy.msl <= reachable * 1.001
    assert agrees(bayes_sf.simulate(strategy, probe(name), trials=40_000, seed=0), strategy.msl)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_it_matches_a_slow_search_from_random_starts(seed):
    made = problem(
        random_gates(seed, mixed=seed % 2), [stats.norm(0, 0.7), stats.uniform(-1, 2)][seed // 2]
    )
    ensemble, rng = model_of(made).ensemble(1), np.random.default_rng(seed)

    def counting(x):
        after = bp.GaussianUnitary(squeezing(np.clip(x[0], -2, 2), x[1]), [x[2] + 1j * x[3]])
        return posterior_mean_loss(
            apparatus_of(bp.PhotonCounting(after=after, max_photons=200)), ensemble, 0
        ).msl

    slow = min(
        optimize.minimize(
            counting, rng.normal(size=4) * [0.6, 2, 1.5, 1.5], options={"maxiter": 30}
        ).fun
        for _ in range(12)
    )
    assert bp.solve(made).msl < 1.002 * slow


@pytest.mark.slow
def test_the_simpler_circuit_wins_and_the_search_repeats():
    assert [str(c) for c in bayes_sf.to_program(bp.solve(case("shift"))).circuit] == [
        "MeasureX | (q[0])"
    ]
    assert [s.name for s in bp.solve(case("thermometry")).measurement.instructions()] == [
        "MeasureFock"
    ]
    assert bp.solve(case("network")).measurement.after is None
    assert str(bp.solve(case("phase"))) == str(bp.solve(case("phase")))


def test_a_worse_bench_is_never_better_and_simulations_honour_it():
    worsening = [
        {"max_squeezing": 0.1},
        {"efficiency": 0.8},
        {"detectors": ["counting", "threshold"]},
        {"dark_counts": 0.2},
        {"max_photons": 2},
        {"detectors": "threshold"},
    ]
    settings, before = {}, bp.solve(case("loss")).msl
    for change in worsening:
        settings |= change
        strategy = bp.solve(case("loss"), hardware=bp.Hardware(**settings))
        assert strategy.msl > before * 0.999
        assert all(
            s.parameters[0] < 0.1 + 1e-9
            for s in strategy.measurement.instructions()
            if s.name == "Sgate"
        )
        assert agrees(
            bayes_sf.simulate(strategy, probe("loss"), trials=40_000, seed=1), strategy.msl
        )
        before = strategy.msl


def test_squeezing_before_a_lossy_homodyne_detector_helps():
    bench = bp.Hardware(detectors="homodyne", efficiency=0.5, max_squeezing=0.7)
    expected = 1 / (1 / 0.64 + 1 / (np.exp(-0.8) + np.exp(-1.4)))
    assert bp.solve(case("shift"), hardware=bench).msl == approx(expected, rel=1e-6)


def test_general_dyne_is_found_for_unequal_shifts():
    priors = {"x": stats.norm(0, 2), "y": stats.norm(0, 0.9)}
    made = problem(lambda x, y: [ops.Xgate(x), ops.Zgate(y)], priors)
    best = optimize.minimize_scalar(
        lambda r: 1 / (1 / 4 + 1 / (1 + np.exp(-r))) + 1 / (1 / 0.81 + 1 / (1 + np.exp(r)))
    )
    assert bp.solve(made, hardware=bp.Hardware(detectors="heterodyne")).msl == approx(
        best.fun, rel=1e-3
    )


def test_many_informative_modes_still_beat_their_projection():
    def gates(t):
        return [
            step
            for m in range(6)
            for step in [
                (ops.DisplacedSqueezed(1, 0, 0.1 * m), [m]),
                (ops.Rgate(t * (1 + m) / 6), [m]),
            ]
        ]

    made = problem(gates, stats.norm(0, 0.2))
    strategy = bp.solve(made, hardware=bp.Hardware(detectors="homodyne"))
    assert strategy.msl <= bp.project(made, bp.basis.polynomial(1)).msl + strategy.error
    assert agrees(bayes_sf.simulate(strategy, program(gates), trials=20_000, seed=0), strategy.msl)


@pytest.mark.parametrize(
    "settings",
    [
        {"detectors": "camera"},
        {"detectors": []},
        {"efficiency": 1.2},
        {"efficiency": 0},
        {"dark_counts": -1},
        {"max_photons": 1.5},
        {"max_squeezing": np.nan},
    ],
)
def test_bad_hardware(settings):
    with pytest.raises(bp.InputError):
        bp.Hardware(**settings)


def test_the_comparison():
    table = bp.compare(case("squeeze"))
    frame = table.to_dataframe().set_index("strategy")
    assert frame.msl["quadratic projection"] == approx(0.08445332288)
    assert frame.relative_loss["best homodyne"] == approx(0.086217025 / 0.08375521855 - 1)
    assert frame.runnable["best counting"] and not frame.runnable["quadratic projection"]
    assert frame.msl.idxmin() == "optimum"
    assert "<td>best threshold</td>" in table._repr_html_() and "learns nothing" in str(table)
    assert len(table.plot().get_yticklabels()) == len(table)


def test_a_row_that_fails_says_why_and_leaves_the_others():
    table = bp.compare(
        problem(squeeze, stats.laplace(0, 0.3)), hardware=bp.Hardware(detectors="homodyne")
    )
    rows = {row["strategy"]: row for row in table}
    assert (
        np.isnan(rows["quadratic projection"]["msl"])
        and "diverge" in rows["quadratic projection"]["note"]
    )
    assert rows["optimum"]["msl"] < rows["best homodyne"]["msl"] < rows["prior"]["msl"]


@pytest.mark.parametrize(
    "measurement",
    [bp.Homodyne(1), bp.Heterodyne(), bp.Threshold(after=bp.GaussianUnitary(squeezing(0.3), [1j]))],
    ids=str,
)
def test_plots_draw_on_the_given_axes(measurement):
    from matplotlib.figure import Figure

    strategy = bp.evaluate(case("phase"), measurement)
    for drawn in (strategy, strategy.measurement):
        ax = Figure().add_subplot()
        assert drawn.plot(ax=ax) is ax and ax.has_data()


@pytest.mark.parametrize("r", [0.8, 1.0])
def test_the_search_finds_the_valley_beside_a_strong_squeezer(r):
    made = problem(lambda t: [ops.Squeezed(r), ops.Rgate(t)], stats.uniform(0, np.pi / 2))
    gates = bp.GaussianUnitary(squeezing(1.77, -2.7), [1.82 * np.exp(0.207j)])
    known = bp.evaluate(made, bp.PhotonCounting(after=gates))
    assert bp.solve(made).msl < 1.001 * known.msl
