"""The controls of an experiment, and the settings that users give for them."""

import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._arrays import Array, unmasked
from .._errors import InputError

Value: TypeAlias = float | int | str
Setting: TypeAlias = tuple[Value, ...]  # one value for each control
Settings: TypeAlias = Mapping[str, ArrayLike]


class Controls:
    """`allowed` lists every combination of the values, with the last control changing fastest."""

    def __init__(self, controls: Mapping[str, Iterable[Value]] | None) -> None:
        if not isinstance(controls, Mapping | None):
            raise InputError('controls maps each name to its values, as in {"angle": [0, 0.5, 1]}.')
        self.values = {name: _allowed(name, values) for name, values in (controls or {}).items()}
        self.names = tuple(self.values)
        count = math.prod(map(len, self.values.values()))
        _limits.require(count, _limits.SETTINGS, "combinations of settings", "Allow fewer values.")
        self.allowed: list[Setting] = list(itertools.product(*self.values.values()))

    def named(self, setting: Setting, only: Collection[str] | None = None) -> dict[str, Any]:
        pairs = zip(self.names, setting, strict=True)
        return {name: value for name, value in pairs if only is None or name in only}

    def one(self, given: Settings | None) -> Setting:
        (setting,), _ = self.by_row(given, 1)
        return setting

    def lengths(self, given: Settings | None) -> list[int]:
        """The lengths of those settings that have one value for each row."""
        pairs = [] if given is None else self._complete(given)
        return [np.size(values) for _, values in pairs if np.ndim(values)]

    def by_row(self, given: Settings | None, rows: int) -> tuple[list[Setting], Array]:
        """The different settings, and which of them each row has."""
        columns = [self._column(name, value, rows) for name, value in self._complete(given)]
        if all(column.size == 1 for column in columns):
            return [tuple(column.item() for column in columns)], np.zeros(rows, int)
        columns = [np.broadcast_to(column, rows) for column in columns]
        codes = np.column_stack([np.unique(column, return_inverse=True)[1] for column in columns])
        _, first, which = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        _limits.require(len(first), _limits.RECORDED_SETTINGS, "different settings", "Round them.")
        return list(
            zip(*(column[first].tolist() for column in columns), strict=True)
        ), which.ravel()

    def _complete(self, given: Settings | None) -> list[tuple[str, ArrayLike]]:
        given = {} if given is None else given
        if not hasattr(given, "keys"):
            raise InputError('settings maps each control to its values, as in {"angle": angles}.')
        names = list(given.keys())
        if unknown := [name for name in names if name not in self.names]:
            known = (
                f"The controls are {', '.join(self.names)}." if self.names else "There are none."
            )
            raise InputError(f"There is no control called {unknown[0]!r}. {known}")
        if missing := [n for n in self.names if n not in names and len(self.values[n]) > 1]:
            raise InputError(f"Give settings for the control {missing[0]!r}.")
        return [
            (name, given[name] if name in names else self.values[name][0]) for name in self.names
        ]

    def _column(self, name: str, value: ArrayLike, rows: int) -> Array:
        column = np.asarray(unmasked(value, f"The settings of {name}"))
        if column.dtype == object:
            column = np.array(column.tolist())
        if column.shape not in ((), (rows,), (rows, 1)):
            raise InputError(
                f"{name} needs one setting, or one for each of the {rows:,} rows, not the shape "
                f"{column.shape}."
            )
        is_text = isinstance(self.values[name][0], str)
        if not (
            column.dtype.kind == "U"
            if is_text
            else column.dtype.kind in "biuf" and np.isfinite(column).all()
        ):
            raise InputError(
                f"The settings of {name} must be {'text' if is_text else 'finite real numbers'}."
            )
        return column.ravel()


def _allowed(name: str, values: Iterable[Value]) -> list[Value]:
    if not isinstance(name, str) or isinstance(values, str) or not np.iterable(values):
        raise InputError(f"The control {name!r} needs a list of its allowed values.")
    listed = [
        x.item() if isinstance(x, np.generic) else x
        for x in itertools.islice(values, _limits.SETTINGS + 1)
    ]
    are_numbers = all(isinstance(x, numbers.Real) and math.isfinite(x) for x in listed)
    if not listed or not (are_numbers or all(isinstance(x, str) for x in listed)):
        raise InputError(
            f"The values of the control {name!r} must be finite real numbers, or all text."
        )
    return list(dict.fromkeys(listed))


def taken_by(function: Callable[..., Any], names: Collection[str], what: str) -> list[str]:
    """The controls that a function takes. It must not need any other argument."""
    arguments = inspect.signature(function).parameters.values()
    plain = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    if needed := [a.name for a in plain if a.default is a.empty and a.name not in names]:
        raise InputError(
            f"{what} takes {needed[0]!r}, which is none of the controls "
            f"({', '.join(names) or 'there are none'})."
        )
    if any(a.kind == a.VAR_KEYWORD for a in arguments):
        return list(names)
    return [a.name for a in plain if a.name in names]
