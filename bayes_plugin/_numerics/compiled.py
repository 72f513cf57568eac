"""Loops that are compiled on first use, and kept on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with fast arithmetic: the numbers must be finite, and sums may be reordered."""
    return cast(Function, numba.njit(cache=True, fastmath=True, error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """Compile the body of a loop inline. A call would spend its time on reference counts."""
    return cast(Function, numba.njit(inline="always")(function))
