"""A sweep of ten two-mode searches, on two workers; the same in series."""

from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
from dask.distributed import Client
from scipy import stats

import bayes_plugin as bp
from problems import gaussian
from timing import Row, timed

from strawberryfields import ops


def build(width):
    def gates(t):
        return [(ops.S2gate(0.7), 0, 1), (ops.Rgate(t), 0), (ops.LossChannel(0.8), 0)]

    return gaussian(gates, stats.norm(0, width))


def swept(executor):
    table = bp.sweep(build, {"width": np.linspace(0.2, 0.5, 10)}, executor=executor)
    return np.array([row["msl"] for row in table])


def cluster():
    """By default Dask's workers hand freed memory straight back, which is slow for small arrays."""
    with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
        return Client(n_workers=2, threads_per_worker=1, dashboard_address=None)


def run():
    baseline, expected = timed(lambda: swept(None), 2)
    for name, start in [
        ("`ProcessPoolExecutor(2)`", lambda: ProcessPoolExecutor(2)),
        ("Dask, two processes", cluster),
    ]:
        with start() as executor:
            seconds, found = timed(lambda executor=executor: swept(executor), 2)
        yield Row(name, seconds, baseline, f"agree to {abs(found / expected - 1).max():.0e}")
