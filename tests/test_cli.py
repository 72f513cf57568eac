"""The command line."""

import json
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

from bayes_cli import main

import strawberryfields as sf

PROBES = {
    "phase": "Coherent(1.0) | 0\nRgate({theta}) | 0",
    "lossy": "Coherent({a}) | 0\nRgate({phi}) | 0\nLossChannel({T}) | 0",
    "kerr": "Kgate({theta}) | 0",
    "broken": "Rgate({theta} | 0",
}
PHASE = ["phase.xbb", "--prior", "normal(0, 0.5)"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, body in PROBES.items():
        (tmp_path / f"{name}.xbb").write_text(f"name probe\nversion 1.0\n\n{body}\n")


@pytest.fixture
def run(capsys):
    def runner(*arguments):
        assert main([*arguments, "--json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return runner


def test_help_imports_nothing_heavy():
    code = "import sys, bayes_cli\ntry:\n    bayes_cli.main(['solve', '--help'])\n"
    code += "finally:\n    assert 'numpy' not in sys.modules"
    assert b"normal(mean, sd)" in subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True
    ).stdout.replace(b"\n", b" ")


def test_solve_checks_writes_and_does_not_overwrite(run, capsys):
    found = run("solve", *PHASE, "--detectors", "homodyne", "--check", "--out", "out")
    assert found["msl"] == approx(0.1407099483)
    assert found["optimum"] == approx(found["reference"]["msl"])
    assert [str(c) for c in sf.load("out/circuit.xbb").circuit][1:] == [
        "Rgate({theta}) | (q[0])",
        "MeasureP | (q[0])",
    ]
    assert main(["solve", *PHASE, "--out", "out"]) == 2
    assert "--force" in capsys.readouterr().err
    assert run("simulate", "phase.xbb", "--strategy", "out/strategy.json", "--seed", "1")[
        "consistent"
    ]


def test_simulate_fails_on_another_probe(run, tmp_path):
    run("solve", *PHASE, "--detectors", "homodyne", "--out", "out")
    (tmp_path / "dim.xbb").write_text(
        (tmp_path / "phase.xbb").read_text().replace("(1.0)", "(0.5)")
    )
    assert main(["simulate", "dim.xbb", "--strategy", "out/strategy.json", "--seed", "1"]) == 1


def test_from_a_probe_with_a_nuisance_to_an_estimate(run):
    priors = ["--prior", "phi=normal(0, pi/8)", "--prior", "T=uniform(0.5, 0.9)"]
    run(
        "solve",
        "lossy.xbb",
        *priors,
        "--arg",
        "a=2",
        "--estimate",
        "phi",
        "--detectors",
        "heterodyne",
        "--efficiency",
        "0.9",
        "--out",
        "out",
    )
    run(
        "simulate",
        "lossy.xbb",
        "--strategy",
        "out/strategy.json",
        "--true",
        "phi=0.3",
        "--true",
        "T=0.6",
        "--records",
        "r.csv",
        "--seed",
        "0",
    )
    found = run("estimate", "out/strategy.json", "r.csv")
    assert found["shots"] == 1000 and found["fits"]
    assert abs(found["estimate"] - 0.3) < 3 * found["sd"] < np.pi / 32
    assert found["interval"][0] < found["estimate"] < found["interval"][1]


def test_records_in_other_units(run):
    run("solve", *PHASE, "--detectors", "homodyne", "--out", "out")
    np.save("r.npy", np.random.default_rng(0).normal(2 * np.sin(0.3), 1, 2000) / 2**0.5)
    assert "hbar" in run("estimate", "out/strategy.json", "r.npy")["warnings"][0]
    assert run("estimate", "out/strategy.json", "r.npy", "--hbar", "1")["estimate"] == approx(
        0.3, abs=0.04
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["phase.xbb"], "Give a prior"),
        (["missing.xbb", "--prior", "normal(0, 1)"], "not a file"),
        (["kerr.xbb", "--prior", "normal(0, 1)"], "not Gaussian"),
        (["broken.xbb", "--prior", "normal(0, 1)"], "line 4"),
        (["lossy.xbb", "--prior", "normal(0, 1)"], "--arg"),
        (["phase.xbb", "--prior", "normal(0, 0,5)"], "decimal points"),
        (["phase.xbb", "--prior", "uniform(2, 1)"], "low below high"),
        (["phase.xbb", "--prior", "normal(0, 9**9**9)"], "not valid"),
        (["phase.xbb", "--prior", "open('made', 'w')"], "none of"),
        (["phase.xbb", "--prior", "student_t(2, 0, 1)"], "variance"),
        ([*PHASE, "--loss", "scale"], "domain"),
        ([*PHASE, "--stages", "0"], "stages"),
        ([*PHASE, "--shots", "2000000"], "shots"),
        ([*PHASE, "--basis", "cubic"], "none of"),
        ([*PHASE, "--basis", "linear", "--efficiency", "0.9"], "ideal"),
        ([*PHASE, "--estimator", "projected"], "--basis"),
        ([*PHASE, "--efficiency", "90"], "efficiency"),
    ],
)
def test_errors_are_one_line(arguments, message, capsys):
    assert main(["solve", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and message in line


def test_the_projected_strategy(run):
    found = run("solve", *PHASE, "--basis", "linear", "--estimator", "projected", "--out", "out")
    pull, variance = 0.5 * np.exp(-0.125), 3 - 2 * np.exp(-0.5)
    assert float(found["operator"].removesuffix(" p0")) == approx(pull / variance, rel=1e-5)
    assert found["msl"] == approx(0.25 - pull**2 / variance)
    assert run("solve", *PHASE, "--basis", "homodyne(3, pi/2)")["msl"] == approx(0.1407099483)
    assert run("solve", *PHASE, "--basis", "quadratic")["circuit"] is None


@pytest.mark.slow
def test_stages_and_shots_on_the_circle(run):
    circle = [
        "phase.xbb",
        "--prior",
        "vonmises(3, 1)",
        "--loss",
        "circular",
        "--detectors",
        "homodyne",
    ]
    found = run("solve", *circle, "--stages", "3", "--shots", "50", "--out", "out")
    assert (
        found["files"] == ["out/strategy.json"] and "Blackbird cannot hold" in found["warnings"][0]
    )
    assert (found["squeezing_db"], found["photons"], found["shots"]) == (0, None, 50)
    assert found["bounds"][2]["msl"] < found["msl_after_shots"] < found["msl"] / 20
    run(
        "simulate",
        "phase.xbb",
        "--strategy",
        "out/strategy.json",
        "--true",
        "3.2",
        "--records",
        "r.csv",
        "--seed",
        "0",
    )
    found = run("estimate", "out/strategy.json", "r.csv")
    assert found["fits"] and abs(found["estimate"] - 3.2) < 3 * found["sd"] < 0.1


def test_a_fock_probe(run, tmp_path):
    (tmp_path / "fock.xbb").write_text("name a\nversion 1.0\nFock(3) | 0\nLossChannel({T}) | 0\n")
    bench = ["--detectors", "counting", "--max-squeezing", "0"]
    found = run(
        "solve", "fock.xbb", "--prior", "beta(2, 3)", "--cutoff", "4", *bench, "--out", "out"
    )
    assert (found["msl"], found["cutoff_loses"], len(found["files"])) == (approx(1 / 40), 0, 3)
    run(
        "simulate",
        "fock.xbb",
        "--strategy",
        "out/strategy.json",
        "--true",
        "0.3",
        "--records",
        "r.csv",
        "--seed",
        "0",
    )
    assert run("estimate", "out/strategy.json", "r.csv")["estimate"] == approx(0.3, abs=0.03)
