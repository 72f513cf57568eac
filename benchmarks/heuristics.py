"""What each heuristic of the search earns. The baseline is the search without it.

A heuristic stays if some problem loses 0.1% without it, or all together take 10% longer.
Distinct starts and spare counts stay because tests/test_reproducible.py fails without them.
Fewer starts and the first look save their time on brighter problems than these.
"""

import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
from scipy import stats

import bayes_plugin as bp
from bayes_plugin._search import settings
from problems import SEARCHED, gaussian
from timing import Row

from strawberryfields import ops

SWITCHED_OFF = {
    "Starts that null a state": {"NULLING": settings.SCATTERED},
    "Starts beside a saddle": {"STRONG": np.inf},
    "Starts in different valleys": {"DISTINCT": 0.0},
    "Spare counts": {"COUNT_MARGIN": 1.0},
    "Dropping circuits that lag": dict.fromkeys(["SCREEN_LAG", "ROUGH_LAG", "SIMPLER_LAG"], 1e9),
    "More rounds of descent": {"ROUNDS": 1},
    "More draws after a descent": {"CHECK_SAMPLES": 0},
    "Fewer starts on many nodes": {"FULL_EFFORT_NODES": 10**9},
    "A first look at pooled counts": {"FIRST_LOOK_LAG": np.inf},
    "Dropping faint nodes": {"FAINT_NODE": 0.0},
}
RANDOM_PROBLEMS = 12


def random_problem(seed):
    rng = np.random.default_rng(seed)
    size, r, turn, twin, kept = rng.uniform([0, 0, 0, 0.2, 0.6], [2, 0.8, 2 * np.pi, 0.7, 1])

    def gates(theta):
        encoded = [ops.Rgate(theta), ops.Sgate(theta), ops.Xgate(2 * theta)][seed % 3]
        idler = [(ops.S2gate(twin), 0, 1)] * (seed % 4 == 3)
        probe = (ops.DisplacedSqueezed(size, 0, r, turn), 0)
        return [probe, *idler, (encoded, 0), (ops.LossChannel(kept), 0)]

    return gaussian(gates, stats.norm(0, 0.4) if seed % 2 else stats.uniform(-0.6, 1.2))


def solve_all():
    jobs = [(build, 1.0) for build in SEARCHED.values()]
    jobs += [(partial(random_problem, k), (1.0, 0.8)[k // 2 % 2]) for k in range(RANDOM_PROBLEMS)]
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.BayesWarning)
        losses = [bp.solve(build(), hardware=bp.Hardware(efficiency=e)).msl for build, e in jobs]
    return time.process_time() - start, np.array(losses)


def run():
    solve_all()  # compiles
    seconds, losses = solve_all()
    for name, changes in SWITCHED_OFF.items():
        with mock.patch.multiple(settings, **changes):
            baseline, without = solve_all()
        yield Row(
            name, seconds, baseline, f"worst loss without it {max(without / losses) - 1:+.2%}"
        )
