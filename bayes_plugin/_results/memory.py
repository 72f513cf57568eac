"""Work that has been done for a problem, kept for as long as the problem is."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from .._optimum.methods import find_minimum
from .._optimum.minimum import Minimum
from .._problem.model import Model
from .._problem.problem import Problem, model_of
from .._search.hardware import Hardware
from .._search.search import Search

T = TypeVar("T")

# Values may refer to a problem's model but not to the problem, which would never be freed.
_KEPT: WeakKeyDictionary[Problem, dict[Hashable, Any]] = WeakKeyDictionary()


def remembered(problem: Problem, key: Hashable, compute: Callable[[Model], T]) -> T:
    model, kept = model_of(problem), _KEPT.setdefault(problem, {})
    if key not in kept:
        kept[key] = compute(model)
    return cast(T, kept[key])


def recalled(problem: Problem, key: Hashable) -> Any:
    """What is already known, or None. Printing uses this, since it must start no computation."""
    return _KEPT.get(problem, {}).get(key)


def minimum_of(problem: Problem) -> Minimum:
    return remembered(problem, "optimum", find_minimum)


def search_of(problem: Problem, hardware: Hardware) -> Search:
    """`solve` and `compare` share their work."""
    return remembered(problem, hardware, partial(Search, hardware=hardware))
