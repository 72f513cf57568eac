"""Files of format version 3 keep opening. Each holds the same shots of a normal problem."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bayes_plugin as bp

FIXTURES = Path(__file__).parent / "fixtures"
KICKED = bp.GaussianFamily(lambda x, kick: ([x + kick, 0], np.eye(2)))
KICK, SHOTS = {"kick": stats.norm(0, 0.5)}, [0.4, -0.3, 1.1]


def experiment():
    controls = {"angle": [0, np.pi / 2]}
    return bp.Experiment(KICKED, {"x": stats.norm()}, bp.Homodyne, controls=controls, noise=KICK)


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("strategy-v3.json", lambda path: bp.load(path).posterior(SHOTS)),
        ("adaptive-v3.jsonl", lambda path: bp.Adaptive.resume(path).posterior),
        ("experiment-v3.jsonl", lambda path: experiment().resume(path).posterior),
    ],
)
def test_the_noise_is_still_drawn_for_each_shot(name, read, tmp_path):
    found = read(shutil.copy(FIXTURES / name, tmp_path))
    assert (found.estimate, found.sd**2) == pytest.approx((1.2 / 4.25, 1.25 / 4.25), rel=1e-4)
