"""Timing a job beside its baseline."""

import time
import tracemalloc
from typing import NamedTuple


class Row(NamedTuple):
    job: str
    seconds: float
    baseline: float | None
    accuracy: str

    def __str__(self):
        against = "-" if self.baseline is None else f"{self.baseline:.3g} s"
        ratio = "-" if self.baseline is None else f"{self.baseline / self.seconds:.3g}"
        cells = [self.job, f"{self.seconds:.3g} s", against, ratio, self.accuracy]
        return "| " + " | ".join(cells) + " |"


HEADER = "| Job | Ours | Baseline | Baseline / ours | Accuracy and memory |\n|---|---|---|---|---|"


def timed(job, repeats=3):
    """The shortest of some runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
