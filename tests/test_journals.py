"""Journals and sweeps lose nothing and mix up nothing."""

import json
import multiprocessing
import os
import shutil
import signal
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_qutip

FIXTURES = Path(__file__).parent / "fixtures"
SHIFTED = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
BENCH = bp.Hardware(detectors="homodyne")
FORK = multiprocessing.get_context("fork")


def build(width):
    return bp.Problem(SHIFTED, stats.norm(0, width))


def compute(problem):
    return {"msl": bp.optimum(problem).msl, "spare": float("nan")}


def started(path, shots=(0.1, 0.2)):
    run = bp.Adaptive(build(1), hardware=BENCH, path=path)
    run.ask()
    run.tell(shots)
    return run


def strict_lines(path):
    return [json.loads(line, parse_constant=pytest.fail) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("version", [1, 2])
def test_released_sweep_journals_resume(tmp_path, version):
    path = Path(shutil.copy(FIXTURES / f"sweep-v{version}.jsonl", tmp_path))
    rows = bp.sweep(build, {"width": [1, 2.5, 3]}, compute=compute, path=path).rows
    assert [row["msl"] for row in rows] == approx([1 / 2, 6.25 / 7.25, 0.9])
    assert all(np.isnan(row["spare"]) for row in rows)
    assert len(path.read_text().splitlines()) == 4
    if version == 2:
        assert strict_lines(path)[0]["version"] == 2


def scaled(factor):
    return lambda x: factor * x


@pytest.mark.parametrize(
    ("make", "prior_of"),
    [
        (lambda w: bp.Prior.from_points([-9, -w, w, 9], [1e-30, 1, 1, 1e-30]), lambda prior: prior),
        (lambda w: stats.norm(0, w), lambda prior: prior),
        (scaled, lambda f: stats.norm(0, f(1))),
    ],
    ids=["points", "scipy", "closure"],
)
def test_points_are_known_by_their_content(tmp_path, make, prior_of):
    built = []

    def problem(value):
        built.append(value)
        return bp.Problem(SHIFTED, prior_of(value))

    for widths in ([1, 2], [3, 2, 1]):
        grid = {"value": list(map(make, widths))}
        table = bp.sweep(problem, grid, compute=lambda p: p.prior_msl, path=tmp_path / "s.jsonl")
        assert [row["msl"] for row in table] == approx(np.square(widths))
        np.random.seed(1)
    assert len(built) == 3


def test_what_a_partial_binds_is_part_of_the_point(tmp_path):
    def problem(prior, unused):
        return bp.Problem(SHIFTED, prior)

    for width in (1, 2):
        bound = partial(problem, stats.norm(0, width))
        table = bp.sweep(bound, {"unused": [0]}, compute=bp.optimum, path=tmp_path / "s.jsonl")
        assert table.rows[0]["prior_msl"] == approx(width**2)


def test_a_point_of_unknown_content_is_computed_again(tmp_path):
    for width in (1, 2):
        grid = {"source": [(width for _ in "x")]}
        table = bp.sweep(
            lambda source: build(next(source)), grid, compute=compute, path=tmp_path / "s"
        )
        assert table.rows[0]["prior_msl"] == approx(width**2)


def deadly(width):
    return os._exit(1) if width == 2 else build(width)


def test_a_dead_worker_fails_its_points_and_the_rest_are_kept(tmp_path):
    with ProcessPoolExecutor(1, FORK) as pool, pytest.warns(bp.BayesWarning, match="failure"):
        rows = bp.sweep(deadly, {"width": [1, 2, 3]}, compute=compute, executor=pool).rows
    assert rows[0]["msl"] == approx(0.5) and "Broken" in rows[1]["failure"]


def test_cancelled_futures_fail_their_points():
    pool = ThreadPoolExecutor(1)

    def cancelling(width):
        time.sleep(0.2)
        pool.shutdown(wait=False, cancel_futures=True)
        return build(width)

    with pytest.warns(bp.BayesWarning, match="2 of 3"):
        rows = bp.sweep(cancelling, {"width": [1, 2, 3]}, compute=compute, executor=pool).rows
    assert rows[0]["msl"] == approx(0.5) and rows[2]["failure"]


def test_every_warning_reaches_its_row_and_threads_leave_the_filters():
    def noisy(problem):
        if problem.prior_msl > 10:
            warnings.warn("from the user", stacklevel=1)
        return bayes_qutip.reference(problem, cutoff=3 if problem.prior_msl > 10 else 20)

    filters, shown = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(4) as pool, pytest.warns(bp.BayesWarning, match="4 of 8"):
        rows = bp.sweep(build, {"width": [0.1, 4] * 4}, compute=noisy, executor=pool).rows
    assert all("from the user" in r["warning"] and "rough" in r["warning"] for r in rows[1::2])
    assert warnings.filters == filters and warnings.showwarning is shown


def test_a_handle_that_is_left_behind_adds_nothing(tmp_path):
    first = started(tmp_path / "r")
    first.ask()
    second = bp.Adaptive.resume(tmp_path / "r")
    first.tell([0.3])
    with pytest.raises(bp.InputError, match="Nothing was added"):
        second.tell([5.0, 6.0])
    second.save(tmp_path / "other")
    assert second.tell([0.5, 0.6]).shots == 4
    assert bp.Adaptive.resume(tmp_path / "r").posterior.shots == 3


def test_saving_keeps_another_run_beside_the_file(tmp_path):
    run = started(tmp_path / "r")
    run.save(tmp_path / "r")
    for other, kept in ((started(None, [0.7]), "r.old"), (run.ask(), "r.old1")):
        with pytest.warns(bp.BayesWarning, match=kept):
            other.save(tmp_path / "r")
    assert [bp.Adaptive.resume(tmp_path / n).posterior.shots for n in ("r.old", "r.old1")] == [2, 1]


def test_a_failed_append_leaves_the_journal_as_it_was(tmp_path, monkeypatch):
    run = started(tmp_path / "r")
    run.ask()
    before = (tmp_path / "r").read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(bp.InputError, match="No space"):
        patch.setattr(os, "fsync", full)
        run.tell([0.3])
    assert (tmp_path / "r").read_bytes() == before
    assert run.tell([0.3]).shots == bp.Adaptive.resume(tmp_path / "r").posterior.shots == 3


def test_someone_who_may_not_write_can_read_a_torn_journal(tmp_path, monkeypatch):
    started(path := tmp_path / "r")
    path.write_bytes(before := path.read_bytes() + b'{"tell": [0.')
    monkeypatch.setattr(os, "access", lambda _, mode: mode != os.W_OK)  # root ignores file modes
    with pytest.warns(bp.BayesWarning, match="left out"):
        assert bp.Adaptive.resume(path).posterior.shots == 2
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_journal_saved_again_by_an_editor_can_be_added_to(tmp_path):
    started(tmp_path / "r")
    (tmp_path / "r").write_text((tmp_path / "r").read_text(), encoding="utf-16", newline="\r\n")
    run = bp.Adaptive.resume(tmp_path / "r")
    run.ask()
    run.tell([0.3])
    assert bp.Adaptive.resume(tmp_path / "r").posterior.shots == 3


def long_row(k):
    return {"msl": k, "padding": [k] * 5000}


def writing(path):
    return bp.sweep(lambda k: k, {"k": range(150)}, compute=long_row, path=path)


@pytest.mark.filterwarnings("ignore:The last line")
@pytest.mark.slow
def test_writers_that_are_killed_at_random_moments(tmp_path):
    path = tmp_path / "s.jsonl"
    for delay in np.random.default_rng(0).uniform(0, 0.15, 6):
        writers = [FORK.Process(target=writing, args=(path,)) for _ in range(2)]
        for writer in writers:
            writer.start()
        time.sleep(delay)
        for writer in writers:
            os.kill(writer.pid, signal.SIGKILL)
            writer.join()
    assert [row["padding"][-1] for row in writing(path)] == list(range(150))
    assert len(strict_lines(path)) > 150
