"""One calculation over a grid of problems."""

import contextlib
import importlib
import itertools
import json
import math
import numbers
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import Any

import numpy as np

from .. import _limits
from .._errors import InputError, held_warnings, warn
from .._files import PathLike, append_line, write_text
from .._problem.problem import Problem
from .._report.progress import progress
from .._report.table import Table
from .._search.solve import solve
from .._storage.document import header, journal_line, read_journal

_KIND = "sweep"
_RESERVED = {"msl", "error", "prior_msl", "failure", "warning"}

_BUILDING = threading.RLock()  # Strawberry Fields builds one program at a time

Rows = list[dict[str, Any]]


class Sweep(Table):
    """A row for each point: its settings, its results, and any `warning` or `failure`."""

    def __init__(self, rows: Rows, settings: list[str]) -> None:
        super().__init__(rows, {"error": ".1g"})
        self.columns.sort(
            key=lambda name: (
                ("warning", "failure").index(name) + 1 if name in ("warning", "failure") else 0
            )
        )
        self._settings = settings

    def plot(self, x: str | None = None, y: str = "msl", *, ax: Any = None) -> Any:
        """Draw `y` against the setting `x`, with a curve for each value of the other settings."""
        from .._report.plots import plot_curves

        x = x or self._settings[0]
        if not {x, y} <= set(self.columns):
            raise InputError(f"The columns are {', '.join(self.columns)}, without {x!r} or {y!r}.")
        others = [
            name for name in (*self._settings, "strategy") if name != x and name in self.columns
        ]
        return plot_curves(self.rows, x, y, others, ax)


def sweep(
    build: Callable[..., Problem],
    grid: Mapping[str, Iterable[Any]],
    *,
    compute: Callable[[Problem], Any] = solve,
    executor: Executor | None = None,
    path: PathLike | None = None,
) -> Sweep:
    """Run `compute(build(**point))` at every combination of the grid's values.

    `compute` returns a result with `.msl`, a number, a dict of columns or a comparison.
    `executor` is any `concurrent.futures` executor, or a Dask client. A point that fails is
    recorded while the others go on. With a `path`, finished points are kept in that file, and
    running the sweep again computes only the rest.

    >>> shifted = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
    >>> def build(width):
    ...     return bp.Problem(shifted, stats.norm(0, width))
    >>> [round(row["msl"], 6) for row in bp.sweep(build, {"width": [1, 2]}, compute=bp.optimum)]
    [0.5, 0.8]
    """
    points = _points(grid)
    keys = [json.dumps(_plain(point), sort_keys=True) for point in points]
    done = _finished(path, [_name(build), _name(compute)]) if path else {}
    pending = {key: point for key, point in zip(keys, points, strict=True) if key not in done}
    for key, rows in progress(
        _results(build, compute, pending, executor), "Sweeping", len(pending)
    ):
        done[key] = rows
        if path and not rows[0]["failure"]:
            append_line(path, journal_line({"point": key, "rows": rows}))
    table = [point | row for key, point in zip(keys, points, strict=True) for row in done[key]]
    for column in ("failure", "warning"):
        noted = [row[column] for row in table if row.get(column)]
        if noted:
            warn(f"{len(noted)} of {len(table)} rows have a {column}. The first: {noted[0]}")
    return Sweep(table, list(grid))


def _points(grid: Mapping[str, Iterable[Any]]) -> Rows:
    if not isinstance(grid, Mapping) or not grid or _RESERVED & set(grid):
        raise InputError(f"The grid is a dict of lists, with no key among {sorted(_RESERVED)}.")
    axes = []
    for name, values in grid.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"The grid needs a list of values for {name}, not {values!r}.")
        listed = itertools.islice(values, _limits.SWEEP_POINTS + 1)
        axes.append([value.item() if isinstance(value, np.generic) else value for value in listed])
    _limits.require(math.prod(map(len, axes)), _limits.SWEEP_POINTS, "points", "Coarsen the grid.")
    if not all(axes):
        raise InputError("Each list of the grid needs at least one value.")
    return [dict(zip(grid, point, strict=True)) for point in itertools.product(*axes)]


def _name(function: Any) -> str:
    if hasattr(function, "func"):  # a partial
        return f"{_name(function.func)}{_plain([function.args, function.keywords])}"
    return str(getattr(function, "__qualname__", type(function).__qualname__))


def _plain(value: Any) -> Any:
    """As JSON holds it."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else repr(value)


def _finished(path: PathLike, functions: list[str]) -> dict[str, Rows]:
    if not Path(path).exists():
        write_text(path, journal_line(header(_KIND) | {"functions": functions}) + "\n")
    first, *entries = read_journal(path, _KIND)
    if first["functions"] != functions:
        raise InputError(
            f"{path} holds a sweep of {first['functions']}, not {functions}. Use another path."
        )
    return {entry["point"]: entry["rows"] for entry in entries}


class _Job:
    """A worker imports the loaded adapters before it unpickles functions that rely on them."""

    def __init__(self, *functions: Callable[..., Any]) -> None:
        self._adapters = [
            _Import(name) for name in list(sys.modules) if re.fullmatch(r"bayes_\w+", name)
        ]
        self._build, self._compute = functions

    def __call__(self, point: dict[str, Any]) -> Rows:
        return _run(self._build, self._compute, point)


def _imported(name: str) -> "_Import":
    with contextlib.suppress(ImportError):
        importlib.import_module(name)
    return _Import(name)


class _Import(str):
    def __reduce__(self) -> tuple[Any, ...]:
        return _imported, (str(self),)


def _results(
    build: Callable[..., Problem],
    compute: Callable[[Problem], Any],
    pending: dict[str, dict[str, Any]],
    executor: Any,
) -> Iterator[tuple[str, Rows]]:
    if executor is None:
        yield from ((key, _run(build, compute, point)) for key, point in pending.items())
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    job = _Job(build, compute)
    futures = {executor.submit(job, point): key for key, point in pending.items()}
    try:
        for future in as_completed(futures):
            error = future.exception()
            yield futures[future], _failed(error) if error else future.result()
    finally:
        for future in futures:
            future.cancel()


def _run(
    build: Callable[..., Problem], compute: Callable[[Problem], Any], point: dict[str, Any]
) -> Rows:
    with held_warnings() as notes:
        try:
            with _BUILDING:
                problem = build(**point)
            rows = _rows(compute(problem))
        except Exception as error:
            return _failed(error)
    common = {
        "prior_msl": getattr(problem, "prior_msl", None),
        "warning": " ".join(notes) or None,
        "failure": None,
    }
    return [_plain(row | common) for row in rows]


def _rows(result: Any) -> Rows:
    if isinstance(result, Table):
        return result.rows
    if isinstance(result, Mapping):
        return [dict(result)]
    if isinstance(result, numbers.Real):
        return [{"msl": float(result)}]
    return [{"msl": result.msl, "error": getattr(result, "error", None)}]


def _failed(error: BaseException) -> Rows:
    return [{"msl": math.nan, "warning": None, "failure": f"{type(error).__name__}: {error}"}]
