"""Records as named arrays, each of which gives one column or several."""

from typing import Any

import numpy as np

from .. import _limits
from .._arrays import Array
from .._errors import InputError
from .._warnings import warn
from .source import PREVIEW_ROWS, Column, has_channels_in_rows, is_line_of_shots


class ArrayFile:
    def __init__(self, arrays: dict[str, Any], line_width: int, needed: int | None) -> None:
        """`needed` is the number of columns that will be read, or None for all of them."""
        self.columns: list[Column] = []
        self._values: list[Array] = []
        tables = {name: array for name, array in arrays.items() if _is_table(array)}
        # A single number beside longer arrays is a setting, not a shot.
        tables = {name: array for name, array in tables.items() if array.size > 1} or tables
        self.passed_over = [f"the entry {name[:30]!r}" for name in arrays if name not in tables]
        if not tables:
            raise InputError("it holds no array of numbers, with one row for each shot.")
        for name, array in tables.items():
            is_one_line = array.shape[:-1] == (1,) and is_line_of_shots(array[0], line_width)
            table = np.asarray(array).reshape(array.size if is_one_line else len(array), -1)
            if needed and has_channels_in_rows(*table.shape, needed):
                warn(
                    f"Its table has {len(table)} rows and {table.shape[1]:,} columns, so it was "
                    "transposed: each row was read as a column. To be sure, save the file with "
                    "one row for each shot."
                )
                table = table.T
            _limits.require(len(table), _limits.RECORD_ROWS, "rows", "Split the file.")
            cure = "Save one row for each shot: this array may need transposing."
            _limits.require(table.shape[1], 2 * _limits.MODES, "columns", cure)
            for values in table.T:
                self.columns.append(Column(len(self.columns), (name,) if name else ()))
                self._values.append(values)

    def preview(self) -> list[Array]:
        return [values[:PREVIEW_ROWS] for values in self._values]

    def read(self, columns: list[Column]) -> Array:
        values = [self._values[column.number] for column in columns]
        if len(set(map(len, values))) > 1:
            raise InputError(
                "its arrays differ in length. Choose with --column (column= in Python)."
            )
        return np.column_stack(values)

    def place(self, row: int) -> str:
        return f"row {row} (from 0)"


def _is_table(array: Any) -> bool:
    return (
        isinstance(array, np.ndarray)
        and array.dtype.kind in "biufc"
        and array.ndim in (1, 2)
        and array.size > 0
    )
