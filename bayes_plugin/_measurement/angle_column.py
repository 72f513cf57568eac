"""Find out whether a measurement depends on a control only through a homodyne angle."""

from typing import Any, NoReturn

import numpy as np

from .._arrays import Array


class AngleColumn(np.lib.mixins.NDArrayOperatorsMixin):
    """A control's values in all rows, which a user's function takes for a single number.

    Arithmetic works on it, and a homodyne detector accepts it as its angle. Any other use raises,
    so nothing else in the measurement can depend on it unnoticed.
    """

    def __init__(self, values: Array) -> None:
        self.values = values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or any(map(_is_array, inputs)):
            return NotImplemented
        return AngleColumn(ufunc(*(getattr(x, "values", x) for x in inputs)))

    def __bool__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("This is not a single number.")

    __array__ = __repr__ = __bool__


def _is_array(value: Any) -> bool:
    return not isinstance(value, AngleColumn) and np.ndim(value) > 0
