"""Work that has been done for a problem, kept for as long as the problem is."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from .._bounds.bound import TITLES, Bound, highest
from .._bounds.catalogue import find_bound
from .._optimum.copies import find_copies_minimum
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


def minimum_of(problem: Problem, shots: int = 1) -> Minimum:
    def floor() -> float:
        bounds = (bound_of(problem, name, shots) for name in ("van_trees", "ziv_zakai"))
        return max((bound.msl - bound.error for bound in bounds if bound.msl), default=0.0)

    find = find_minimum if shots == 1 else partial(find_copies_minimum, shots=shots, floor=floor)
    return remembered(problem, ("optimum", shots), find)


def bound_of(problem: Problem, name: str, shots: int) -> Bound:
    def find(model: Model) -> Bound:
        return find_bound(name, model, shots, partial(minimum_of, problem, shots))

    return remembered(problem, (name, shots), find)


def tightest(problem: Problem, shots: int) -> Bound | None:
    """The optimum is above all the bounds on one parameter, so they are needed only without it."""
    names = ["personick", "nagaoka_hayashi"]
    if bound_of(problem, "personick", shots).msl is None:
        names += ["van_trees", "ziv_zakai"]
    return highest(bound_of(problem, name, shots) for name in names)


def tightest_known(problem: Problem, shots: int) -> Bound | None:
    if recalled(problem, ("optimum", shots)):
        bound_of(problem, "personick", shots)
    return highest(filter(None, (recalled(problem, (name, shots)) for name in TITLES)))


def search_of(problem: Problem, hardware: Hardware) -> Search:
    """`solve` and `compare` share their work."""
    return remembered(problem, hardware, partial(Search, hardware=hardware))
