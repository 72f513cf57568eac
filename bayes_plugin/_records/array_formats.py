"""The named arrays in NumPy's, MATLAB's, Octave's and HDF5 files."""

import math
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import io, sparse

from .. import _limits
from .._arrays import Array
from .._errors import InputError
from .._files import read_text
from .._text.extras import optional
from .source import SURELY_SHOTS

Arrays: TypeAlias = dict[str, Any]  # None stands for an entry that holds no numbers

_WORKBOOK = "an Excel or OpenDocument workbook. Save its sheet as CSV, and read that"
_UNREAD = {
    b"PK\x03\x04": "a zip archive. Unpack it",
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
    b"\x1f\x8b": "a gzip archive. Unpack it",
    b"Octave-1-": "in Octave's binary format. Save it with -v7 or -text",
    b"CDF\x01": "a netCDF-3 file. Save it as netCDF-4",
    b"CDF\x02": "a netCDF-3 file. Save it as netCDF-4",
    b"PAR1": "a Parquet file. Save the table as CSV",
    b"TDSm": "a LabVIEW TDMS file. Export it as CSV or HDF5",
    b"%PDF": "a PDF file, not a table",
    b"\x89PNG": "a picture, not a table",
    b"\x80\x04\x95": "a pickle, which is never opened. Save the array with np.save",
    b"\x80\x05\x95": "a pickle, which is never opened. Save the array with np.save",
}
_DAMAGED = (
    ValueError,
    EOFError,
    SyntaxError,
    TypeError,
    KeyError,
    OSError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    io.matlab.MatReadError,
)
_OCTAVE_VARIABLE = re.compile(r"^# name: (.*)\n# type: (.*)\n", re.MULTILINE)
_NETCDF_UNWRITTEN = 9.969209968386869e36  # what netCDF reads where no value was stored


def read_arrays(file: Path) -> Arrays | None:
    """None if the file is none of these kinds, and so should be a text table."""
    with open(file, "rb") as stream:
        head = stream.read(1024)
    try:
        arrays = _arrays(file, head)
    except InputError:
        raise
    except _DAMAGED as error:
        kind = "HDF5 file" if _is_hdf5(head) else "array of numbers"
        raise InputError(f"it is not a readable {kind} ({str(error)[:100]}).") from None
    for mark, what in _UNREAD.items() if arrays is None else ():
        if head.startswith(mark):
            raise InputError(f"it is {what}.")
    return arrays


def _arrays(file: Path, head: bytes) -> Arrays | None:
    if head.startswith(b"\x93NUMPY"):
        array = np.load(file, mmap_mode="r", allow_pickle=False)
        return {name: array[name] for name in array.dtype.names or ()} or {"": array}
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
        return _zipped(file)
    if _is_hdf5(head):
        return _hdf5(file)
    if head.startswith(b"MATLAB 5") or (file.suffix.lower() == ".mat" and head[2:4] == b"\0\0"):
        with suppress(TypeError):  # whosmat fails on a datetime or a table, and loadmat does not
            _require_room(sum(8 * math.prod(shape) for _, shape, _ in io.whosmat(file)))
        variables = {k: v for k, v in io.loadmat(file).items() if not k.startswith("__")}
        return _rows_as_columns(_matlab_fields(variables))
    if _OCTAVE_VARIABLE.search(head.decode("latin-1").replace("\r", "")):
        return _rows_as_columns(_octave(read_text(file, most_bytes=_limits.RECORD_BYTES)))
    return None


def _is_hdf5(head: bytes) -> bool:
    return b"\x89HDF" in (head[:4], head[512:516])  # MATLAB 7.3 puts 512 bytes of its own first


def _require_room(size: int) -> None:
    _limits.require(size, _limits.RECORD_BYTES, "bytes once unpacked", "Split the file.")


def _zipped(file: Path) -> Arrays | None:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    names = [member.filename for member in members]
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        raise InputError(f"it is {_WORKBOOK}.")
    if not all(name.endswith(".npy") for name in names):
        return None
    _require_room(sum(member.file_size for member in members))
    with np.load(file, allow_pickle=False) as named:
        return {name: _unless_pickled(named, name) for name in named.files}


def _unless_pickled(archive: Any, name: str) -> Any:
    try:
        return archive[name]
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        return None


def _matlab_fields(variables: Arrays) -> Arrays:
    """MATLAB's variables, with a struct's fields as struct.field."""
    arrays: Arrays = {}
    for name, value in variables.items():
        if sparse.issparse(value):
            _require_room(8 * math.prod(value.shape))
            arrays[name] = value.toarray()
        elif type(value) is not np.ndarray:  # an object, such as a datetime or a table
            arrays[name] = None
        elif value.dtype.names:
            arrays |= _matlab_fields({f"{name}.{key}": value[key] for key in value.dtype.names})
        elif value.dtype == object and value.size == 1:
            arrays |= _matlab_fields({name: value.flat[0]})
        elif value.dtype == object:  # cells, or a field of an array of structs, each with one shot
            shapes = {np.shape(cell) for cell in value.flat}
            are_shots = len(shapes) == 1 and 1 in value.shape and shapes.pop()[:1] == (1,)
            arrays[name] = np.vstack(list(value.flat)) if are_shots else None
        else:
            arrays[name] = value if value.ndim < 3 else np.squeeze(value)
    return arrays


def _rows_as_columns(arrays: Arrays) -> Arrays:
    """Read a single row as a column, since MATLAB has no 1-d arrays.

    A short row may be one shot.
    """
    rows = [k for k, x in arrays.items() if np.ndim(x) == 2 and len(x) == 1 and x.size > 1]
    flat = [name for name in rows if len(rows) > 1 or arrays[name].size >= SURELY_SHOTS]
    return arrays | {name: arrays[name][0] for name in flat}


def _octave(text: str) -> Arrays:
    """Octave's plain `save` writes one variable under another, each below a few comments."""
    parts = _OCTAVE_VARIABLE.split(text)[1:]
    arrays: dict[str, Any] = {}
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        lines = [line for line in body.split("\n") if line.strip() and not line.startswith("#")]
        while name in arrays:  # fields of different structs, or the elements of a cell
            name += "'"
        arrays[name] = None
        if "range" in kind:
            start, stop, step = map(float, lines[0].split()[:3])
            _require_room(8 * int((stop - start) / (step or 1)))
            arrays[name] = np.arange(start, stop + 1e-9 * step, step or 1)[None]
        elif re.fullmatch(r"(global )?((float|complex|bool|u?int\d+) )*matrix", kind) and lines:
            arrays[name] = _octave_matrix(lines, "complex" in kind, "# ndims:" in body)
    return arrays


def _octave_matrix(lines: list[str], is_complex: bool, is_listed: bool) -> Array:
    """Most are written row by row. A listed one has its shape, then its entries by columns."""
    entries = [re.sub(r"[(,)]", " ", line).replace("NA", "nan") for line in lines[is_listed:]]
    table = np.loadtxt(entries, ndmin=2)
    table = table[:, ::2] + 1j * table[:, 1::2] if is_complex else table
    return table.reshape(list(map(int, lines[0].split())), order="F") if is_listed else table


def _hdf5(file: Path) -> Arrays:
    h5py = optional("h5py", "an HDF5, netCDF-4 or MATLAB 7.3 file")
    datasets: dict[str, Any] = {}

    def collect(name: str, item: Any) -> None:
        # Read nothing from other files. `visititems` skips links, and this skips external data.
        is_own = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        if is_own and item.size and not name.startswith("#"):
            datasets[name] = item

    with h5py.File(file, "r") as opened:
        opened.visititems(collect)
        _require_room(sum(item.size * item.dtype.itemsize for item in datasets.values()))
        arrays: Arrays = {}
        for name, item in datasets.items():
            arrays |= _dataset(name, item)
        is_matlab = any("MATLAB_class" in item.attrs for item in datasets.values())
    if is_matlab:
        return _rows_as_columns({name.replace("/", "."): x for name, x in arrays.items()})
    return arrays


def _dataset(name: str, item: Any) -> Arrays:
    kind, fields = str(item.attrs.get("MATLAB_class", "")), item.dtype.names
    if "but not a netCDF variable" in str(item.attrs.get("NAME", "")):
        return {}
    if kind and not re.search("double|single|int|logical", kind):
        return {name: None}
    values = np.asarray(item[()])
    if fields in (("real", "imag"), ("r", "i")):
        values = values[fields[0]] + 1j * values[fields[1]]
    elif fields:
        return {f"{name}/{field}": values[field] for field in fields}
    if kind or values.dtype.kind not in "iuf":
        return {name: values.T if kind else values}  # MATLAB stores its axes in reverse
    marks = [np.ravel(item.attrs.get(key, [])) for key in ("_FillValue", "missing_value")]
    missing = np.isin(values, np.concatenate([*marks, [_NETCDF_UNWRITTEN]]))
    scale, offset = item.attrs.get("scale_factor", 1), item.attrs.get("add_offset", 0)
    if missing.any() or np.any(scale != 1) or np.any(offset != 0):  # netCDF's conventions
        values = np.where(missing, np.nan, values.astype(float) * scale + offset)
    return {name: values}
