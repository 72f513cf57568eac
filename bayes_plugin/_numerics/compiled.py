"""Loops that are compiled on first use, and kept on disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with fast arithmetic: the numbers must be finite, and sums may be reordered."""
    return cast(Function, _cached(numba.njit(fastmath=True, error_model="numpy")(function)))


def compiled_exactly(function: Function) -> Function:
    return cast(Function, _cached(numba.njit(function)))


class _OptionalCache(caching.FunctionCache):  # type: ignore[misc]
    """numba's own cache raises if the disk is full, though the compiled code is ready."""

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)


def _cached(dispatcher: Any) -> Any:
    if hasattr(dispatcher, "py_func"):  # it is a plain function if numba is switched off
        dispatcher._cache = _OptionalCache(dispatcher.py_func)
    return dispatcher


def inlined(function: Function) -> Function:
    """Compile the body of a loop inline. A call would spend its time on reference counts."""
    return cast(Function, numba.njit(inline="always")(function))
