"""Compute the points of a sweep, here or on an executor. One point's failure stops no others."""

import contextlib
import importlib
import math
import numbers
import queue
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, Future
from typing import Any

from .._executors import as_executor
from .._problem.problem import Problem
from .._text.table import Table
from .._threads import one_thread
from .._warnings import all_warnings
from .finished import Row, plain

_BUILDING = threading.RLock()  # Strawberry Fields builds one program at a time


class Job:
    """A worker imports the loaded adapters before it unpickles functions that rely on them."""

    def __init__(
        self, build: Callable[..., Problem], compute: Callable[[Problem], Any], *, is_shared: bool
    ) -> None:
        """A job that `is_shared` between workers uses only one BLAS thread."""
        self._is_shared = is_shared
        self._adapters = [
            _Import(name) for name in list(sys.modules) if re.fullmatch(r"bayes_\w+", name)
        ]
        self._build, self._compute = build, compute

    def __call__(self, point: Row) -> list[Row]:
        threads = one_thread() if self._is_shared else contextlib.nullcontext()
        with all_warnings() as notes, threads:
            try:
                with _BUILDING:
                    problem = self._build(**point)
                common = {"prior_msl": getattr(problem, "prior_msl", None), "failure": None}
                rows = [plain(row | common) for row in _rows(self._compute(problem))]
            except Exception as error:
                rows = _failed(error)
        return [row | {"warning": " ".join(dict.fromkeys(notes)) or None} for row in rows]


def _imported(name: str) -> "_Import":
    with contextlib.suppress(ImportError):
        importlib.import_module(name)
    return _Import(name)


class _Import(str):
    def __reduce__(self) -> tuple[Any, ...]:
        return _imported, (str(self),)


def results(job: Job, points: Mapping[int, Row], executor: Any) -> Iterator[tuple[int, list[Row]]]:
    """Each point's number and rows, as they are finished."""
    if executor is None:
        yield from ((number, job(point)) for number, point in points.items())
        return
    executor = as_executor(executor)
    # `as_completed` would wait for ever for a future that a shutdown has cancelled.
    finished: queue.SimpleQueue[Future[list[Row]]] = queue.SimpleQueue()
    futures: dict[Future[list[Row]], int] = {}
    try:
        for number, point in points.items():
            future: Future[list[Row]] = Future()
            try:
                future = executor.submit(job, point)
            except Exception as error:
                future.set_exception(error)
            futures[future] = number
            future.add_done_callback(finished.put)
        for _ in futures:
            future = finished.get()
            failure = (
                CancelledError("the job was cancelled")
                if future.cancelled()
                else future.exception()
            )
            if isinstance(failure, KeyboardInterrupt):  # Ctrl-C reaches worker processes too
                raise failure
            yield futures[future], _failed(failure) if failure else future.result()
    finally:
        for future in futures:
            future.cancel()


def _rows(result: Any) -> list[Row]:
    if isinstance(result, Table):
        return result.rows
    if isinstance(result, Mapping):
        return [dict(result)]
    if isinstance(result, numbers.Real):
        return [{"msl": float(result)}]
    return [{"msl": result.msl, "error": getattr(result, "error", None)}]


def _failed(error: BaseException) -> list[Row]:
    return [{"msl": math.nan, "warning": None, "failure": f"{type(error).__name__}: {error}"}]
