"""What a type checker tells a user."""

import re
from pathlib import Path

import pytest
from mypy import api

ROOT = Path(__file__).parents[1]
START = """
import bayes_plugin as bp, bayes_sf, numpy as np
from scipy import stats
family = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
problem = bp.Problem(family, stats.norm())
"""
WRONG = [
    "bp.Problem(family, 0.5)",
    "bp.Problem(family, stats.norm(), 'squared')",
    "bp.project(problem, 2)",
    "bp.project(problem, bp.basis.polynomial(1)).strategy('mean')",
    "bp.evaluate(problem, 'homodyne')",
    "bp.solve(problem).estimate({'x': 1})",
    "bp.solve(problem, hardware='homodyne')",
    "bayes_sf.best_probe('encoding.xbb', 0.5, 2)",
]


@pytest.mark.slow
def test_wrong_arguments_fail_and_the_readme_passes(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    example = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S))
    (tmp_path / "readme.py").write_text(example)
    (tmp_path / "wrong.py").write_text(START + "\n".join(WRONG))
    report = api.run([str(tmp_path / "readme.py"), str(tmp_path / "wrong.py")])[0]
    found = set(re.findall(r"(\w+)\.py:(\d+): error", report))
    first = START.count("\n") + 1
    assert found == {("wrong", str(first + k)) for k in range(len(WRONG))}, report
