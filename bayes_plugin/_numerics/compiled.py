"""Loops that are compiled on first use, and kept on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """For arithmetic on finite numbers, which may be reordered."""
    return cast(Function, numba.njit(cache=True, fastmath=True, error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """For the body of a compiled loop, where counting references to arrays would be the cost."""
    return cast(Function, numba.njit(inline="always")(function))
