"""Sweeps, in this process and in others."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_plugin as bp
import bayes_sf
from bayes_plugin._text import progress
from probes import case, probe, problem, shift


def build(width):
    return problem(shift, stats.norm(0, width))


def exact(widths):
    return approx([1 / (w**-2.0 + np.exp(0.8)) for w in widths])


def test_a_failing_point_is_recorded_and_the_others_go_on():
    with pytest.warns(bp.BayesWarning, match="1 of 3"):
        table = bp.sweep(build, {"width": np.array([1, -1, 2])}, compute=bp.optimum)
    frame = table.to_dataframe()
    assert frame.msl.dropna().tolist() == exact([1, 2])
    assert "not valid" in frame.failure[1]
    assert len(table.plot().lines) == 1


def test_an_interrupted_sweep_resumes(tmp_path):
    seen = []

    def fragile(width):
        seen.append(width)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return build(width)

    options = {"compute": bp.optimum, "path": tmp_path / "sweep.jsonl"}
    with pytest.raises(KeyboardInterrupt):
        bp.sweep(fragile, {"width": [1, 2, 3, 4]}, **options)
    assert [row["msl"] for row in bp.sweep(fragile, {"width": [1, 2, 3, 4]}, **options)] == exact(
        [1, 2, 3, 4]
    )
    assert seen == [1, 2, 3, 3, 4]
    with pytest.raises(bp.InputError, match="another path"):
        bp.sweep(build, {"width": [1]}, **options)


def test_users_text_stays_text():
    label = "<script>$\\x$\x1b"
    table = bp.sweep(
        lambda width, name: build(width), {"width": [1, 2], "name": [label]}, compute=bp.optimum
    )
    assert "<script>" not in table._repr_html_() and "\x1b" not in str(table)


@pytest.mark.slow
def test_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert [
            row["msl"]
            for row in bp.sweep(build, {"width": [1, 2]}, compute=bp.optimum, executor=pool)
        ] == exact([1, 2])


@pytest.mark.slow
def test_a_dask_cluster_on_loopback():
    distributed = pytest.importorskip("dask.distributed")
    strategy = bp.evaluate(case("loss"), bp.PhotonCounting())
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        table = bp.sweep(build, {"width": [1, 2, 3]}, compute=bp.optimum, executor=client)
        shared = bayes_sf.simulate(strategy, probe("loss"), trials=60_000, seed=0, executor=client)
    assert [row["msl"] for row in table] == exact([1, 2, 3])
    assert shared.msl == bayes_sf.simulate(strategy, probe("loss"), trials=60_000, seed=0).msl


def test_threads_can_build_programs():
    with ThreadPoolExecutor(4) as pool:
        table = bp.sweep(build, {"width": range(1, 13)}, compute=bp.optimum, executor=pool)
    assert [row["msl"] for row in table] == exact(range(1, 13))


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    bp.sweep(build, {"width": [1]}, compute=bp.optimum)
    assert ("Sweeping" in capsys.readouterr().err) == terminal


def threads(problem):
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_workers_use_one_thread_and_the_setting_comes_back():
    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        table = bp.sweep(lambda k: None, {"k": range(6)}, compute=threads, executor=pool)
        assert [row["msl"] for row in table] == [1] * 6 and threads(None) == 2


def test_solving_in_threads_leaves_the_users_setting():
    before = threads(None)
    bench = bp.Hardware(detectors="homodyne")
    problems = [build(width) for width in (1, 2, 3, 4)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda problem: bp.solve(problem, hardware=bench), problems))
    assert threads(None) == before
    with threadpool_limits(before + 1):
        assert threads(None) == before + 1
