"""What goes into a paper: pictures of circuits, tables as CSV, and summaries."""

import csv
import io
import json
import re

import numpy as np
import pytest
from scipy import stats

import bayes_plugin as bp

SHIFTED = bp.GaussianFamily(lambda x: ([x, 0], np.eye(2)))
PROBLEM = bp.Problem(SHIFTED, stats.norm())


def test_a_picture_shows_every_part_with_its_settings():
    after = bp.GaussianUnitary(displacement=[0.25j])
    strategy = bp.evaluate(PROBLEM, bp.Threshold(after=after, efficiency=0.8))
    labels = [text.get_text() for text in strategy.draw().texts]
    assert labels == [
        "mode 0",
        "displacement\n|α| = 0.25\nφ = π/2",
        "efficiency\nη = 0.8",
        "threshold",
    ]
    with pytest.raises(bp.NotRunnableError):
        bp.evaluate(
            bp.Problem(bp.DensityFamily(lambda p: np.diag([p, 1 - p])), stats.uniform()),
            bp.POVM([np.eye(2)]),
        ).draw()


def test_csv_keeps_every_digit_and_runs_no_formula(tmp_path):
    names = ["=1+1", " @x", "a;-2", 'say "hi", then', "plain"]
    table = bp.sweep(lambda **_: PROBLEM, {"=name": names, "size": [-1 / 3]}, compute=lambda _: 0.1)
    assert table.to_csv(tmp_path / "t.csv") == (tmp_path / "t.csv").read_text()
    rows = list(csv.DictReader(io.StringIO(table.to_csv())))
    assert [row["'=name"] for row in rows] == ["'=1+1", "' @x", "a;'-2", *names[3:]]
    assert float(rows[0]["size"]) == -1 / 3
    assert "nagaoka_hayashi,,," in bp.bounds(PROBLEM).to_csv()


def test_csv_keeps_every_entry_of_a_long_array():
    values = np.arange(2000) / 7
    table = bp.sweep(lambda **_: PROBLEM, {"values": [values]}, compute=lambda _: 0.1)
    (row,) = csv.DictReader(io.StringIO(table.to_csv()))
    assert json.loads(row["values"]) == values.tolist()


def test_heterodyne_is_heterodyne_and_summaries_give_the_root():
    table = bp.compare(PROBLEM, hardware=bp.Hardware(detectors=["homodyne", "heterodyne"]))
    assert table.strategies["best heterodyne"].msl == pytest.approx(2 / 3)
    assert "root mean square error  0.7071" in repr(table.strategies["best homodyne"])


def test_a_counter_that_needs_no_resolution_says_so():
    faint = bp.Problem(
        bp.GaussianFamily(lambda n: ([2 * n**0.5, 0], np.eye(2))), stats.uniform(0, 0.01)
    )
    assert "a threshold detector is within" in repr(bp.evaluate(faint, bp.PhotonCounting()))


def test_a_forecast_prints_its_root_mean_square_error():
    shifted = bp.GaussianFamily(lambda x: ([x, 0], np.eye(2)))
    forecast = bp.evaluate(bp.Problem(shifted, stats.norm()), bp.Homodyne()).expected_loss(99)
    (root,) = re.findall(r"root mean square error +(\S+)", str(forecast))
    assert float(root) == pytest.approx(0.1, rel=1e-2)


def test_the_plot_says_which_count_is_pooled():
    thermal = bp.GaussianFamily(lambda n: ([0, 0], (2 * n + 1) * np.eye(2)))
    strategy = bp.evaluate(
        bp.Problem(thermal, stats.uniform(0, 5)), bp.PhotonCounting(max_photons=3)
    )
    assert strategy.plot().get_xlabel() == "photon count (4 means 4 or more)"
