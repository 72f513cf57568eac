"""Records in NumPy's and MATLAB's files, in which each array gives one column or several."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from .. import _limits
from .._arrays import Array
from .._errors import InputError
from .source import PREVIEW_ROWS, Column, is_line_of_shots

_UNREAD = {
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 7.3": "a MATLAB 7.3 file (save it with -v7)",
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file",
    b"TDSm": "a LabVIEW TDMS file",
    b"%PDF": "a PDF file",
    b"\x89PNG": "a picture",
    b"\x80\x04\x95": "a pickle, which is never opened",
    b"\x80\x05\x95": "a pickle, which is never opened",
}
_DAMAGED = (
    ValueError,
    EOFError,
    SyntaxError,
    TypeError,
    OSError,
    zipfile.BadZipFile,
    zlib.error,
    io.matlab.MatReadError,
)


def binary_file(what: str = "a binary file") -> InputError:
    return InputError(f"it is {what}. Save the table as text, .npy, .npz or .mat.")


def open_arrays(file: Path, line_width: int) -> "ArrayFile | None":
    """None if the file is not marked as binary. `line_width` is as in `is_line_of_shots`."""
    with open(file, "rb") as stream:
        head = stream.read(128)
    try:
        arrays = _arrays(file, head)
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"it is not a readable array of numbers ({str(error)[:100]}).") from None
    if arrays is not None:
        return ArrayFile(arrays, line_width)
    for mark, what in _UNREAD.items():
        if head.startswith(mark):
            raise binary_file(what)
    return None


def _arrays(file: Path, head: bytes) -> dict[str, Any] | None:
    if head.startswith(b"\x93NUMPY"):
        array = np.load(file, mmap_mode="r", allow_pickle=False)
        return {name: array[name] for name in array.dtype.names or ()} or {"": array}
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        if all(member.filename.endswith(".npy") for member in members):
            _require_room(sum(member.file_size for member in members))
            with np.load(file, allow_pickle=False) as named:
                return {name: _unless_pickled(named, name) for name in named.files}
    is_version_4 = file.suffix.lower() == ".mat" and head[2:4] == b"\0\0"
    if head.startswith(b"MATLAB 5") or is_version_4:
        _require_room(sum(8 * math.prod(shape) for _, shape, _ in io.whosmat(file)))
        return _fields(io.loadmat(file, simplify_cells=True), "")
    return None


def _require_room(size: int) -> None:
    _limits.require(size, _limits.RECORD_BYTES, "bytes once unpacked", "Split the file.")


def _unless_pickled(archive: Any, name: str) -> Any:
    try:
        return archive[name]
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        return None


def _fields(struct: dict[str, Any], prefix: str) -> dict[str, Any]:
    """MATLAB's variables, with a struct's fields as struct.field."""
    arrays: dict[str, Any] = {}
    for name, value in struct.items():
        if isinstance(value, dict):
            arrays |= _fields(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            arrays[prefix + name] = value
    return arrays


class ArrayFile:
    def __init__(self, arrays: dict[str, Any], line_width: int) -> None:
        self.columns: list[Column] = []
        self._values: list[Array] = []
        tables = {name: array for name, array in arrays.items() if _is_table(array)}
        # A single number beside longer arrays is a setting.
        tables = {name: array for name, array in tables.items() if array.size > 1} or tables
        self.passed_over = [f"the entry {name[:30]!r}" for name in arrays if name not in tables]
        if not tables:
            raise InputError("it holds no array of numbers, with one row a shot.")
        for name, array in tables.items():
            is_one_line = array.shape[:-1] == (1,) and is_line_of_shots(array[0], line_width)
            table = np.asarray(array).reshape(array.size if is_one_line else len(array), -1)
            _limits.require(len(table), _limits.RECORD_ROWS, "rows", "Split the file.")
            cure = "Save one row a shot: this array may need transposing."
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
