"""Reading the samples that a bench wrote."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from .. import _limits
from .._arrays import Array, whole
from .._errors import InputError, warn
from .._files import PathLike, checked_file
from .._measurement.base import SampleError, reject
from .._measurement.detector import Dyne
from .._strategy.strategy import Strategy
from .text_table import TextTable

Columns: TypeAlias = int | str | Sequence[int | str] | None

_CLOCK = re.compile(r"(time\w*|t|index|idx|shot\w*|sample|trial|zeit|n[or]|#)?\b.*", re.IGNORECASE)


def read_records(
    path: PathLike,
    strategy: Strategy | None = None,
    *,
    column: Columns = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
) -> Array:
    """Samples, one row a shot, from a .npy file or a text table.

    The delimiter, decimal mark, encoding, titles and an index or time column are recognised.
    Where they are in doubt, an error names the argument that settles it. `column` picks columns
    by name or by number from 0. With a `strategy`, the samples are checked against its
    detectors, and a heterodyne outcome may be two real columns.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    file = checked_file(path, _limits.RECORD_BYTES)
    detectors = getattr(strategy and strategy.measurement, "detectors", None)
    widths = [d.width for d in detectors] if detectors else [1] if strategy else None
    lines = None
    try:
        with open(file, "rb") as stream:
            is_npy = stream.read(6) == b"\x93NUMPY"
        if is_npy:
            array = _npy(file)
            chosen = _choose(array[:1000], list(range(array.shape[1])), [], column, widths)
            values = np.array(array[:, chosen])
        else:
            analog = not strategy or any(isinstance(d, Dyne) for d in detectors or ())
            table = TextTable(
                file,
                analog,
                decimal,
                skip_rows if skip_rows is None else whole(skip_rows, "skip_rows"),
            )
            layout = table.layout
            chosen = _choose(
                table.read(layout.numeric, 1000).values,
                layout.numeric,
                layout.names,
                column,
                widths,
            )
            values, lines, blanks = table.read(chosen)
            if layout.width == 1 and blanks and blanks[0] < lines[-1]:
                warn(
                    f"{file}: line {blanks[0]} is empty and was skipped. Check that no shot is "
                    "lost."
                )
        reject(~np.isfinite(values).all(axis=1), values, "is not a finite number")
        if widths and values.shape[1] > len(widths):
            parts = np.split(values, np.cumsum(widths)[:-1], axis=1)
            values = np.column_stack(
                [part @ [1, 1j] if part.shape[1] == 2 else part for part in parts]
            )
        if strategy:
            strategy._outcomes(values, None)
    except SampleError as error:
        place = f"row {error.shot} (from 0)" if lines is None else f"line {lines[error.shot]}"
        raise InputError(f"{file}: {place}: {error.reason}. Mend or remove that row.") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    return values


def _npy(file: Path) -> Array:
    try:
        array = np.load(file, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError) as error:
        raise InputError(f"it is not a readable array of numbers ({error}).") from None
    if array.dtype.kind not in "biufc" or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"it must hold numbers, one row a shot, not {array.dtype} of shape {array.shape}."
        )
    _limits.require(len(array), _limits.RECORD_ROWS, "rows", "Split the file.")
    _limits.require(array.size // len(array), 2 * _limits.MODES, "columns", "Save one row a shot.")
    return np.asarray(array).reshape(len(array), -1)


def _choose(
    first_rows: Array,
    numeric: list[int],
    names: list[str],
    asked: Columns,
    widths: list[int] | None,
) -> list[int]:
    label = {k: names[k] if k < len(names) else "" for k in numeric}
    listing = ", ".join(f"{k}" + (f" ({name!r})" if name else "") for k, name in label.items())
    clocks = [
        k for k, values in zip(numeric, first_rows.T, strict=True) if _is_clock(values, label[k])
    ]
    is_complex = dict(zip(numeric, np.any(first_rows.imag != 0, axis=0), strict=True))

    def fits(chosen: list[int]) -> bool:
        if widths is None:
            return bool(chosen)
        return len(chosen) == (len(widths) if any(is_complex[k] for k in chosen) else sum(widths))

    if asked is None:
        data = [k for k in numeric if k not in clocks]
        chosen = numeric if len(first_rows) < 10 and widths and fits(numeric) else data
    else:
        wanted = [asked] if isinstance(asked, int | np.integer | str) else list(asked)
        chosen = [_find(one, label, listing) for one in wanted]
        if set(chosen) & set(clocks) and len(first_rows) >= 10:
            warn(f"A chosen column rises like an index or a time. Columns count from 0: {listing}.")
    if not fits(chosen):
        note = f"; {', '.join(map(str, clocks))} rises like an index" * bool(clocks)
        raise InputError(
            f"the strategy needs {sum(widths or [1])} real column(s), and the numeric ones are "
            f"{listing}{note}. Choose with --column (column= in Python)."
        )
    return chosen


def _find(asked: int | str, label: dict[int, str], listing: str) -> int:
    wanted = unicodedata.normalize("NFKC", str(asked)).strip().casefold()
    named = [k for k, name in label.items() if name and name.casefold() == wanted]
    if len(named) == 1 and isinstance(asked, str):
        return named[0]
    if str(asked).isdecimal() and int(asked) in label:
        return int(asked)
    raise InputError(
        f"it has no single numeric column {asked!r}. Counted from 0, they are {listing}."
    )


def _is_clock(values: Array, name: str) -> bool:
    """Outcomes are random, so a column that only rises is an index or a time."""
    steps = np.diff(values[np.isfinite(values)].real.astype(float))
    match = _CLOCK.fullmatch(name)
    if match and match[1] and np.all(steps > 0):
        return True
    if len(steps) >= 11:
        return bool(np.all(steps >= 0) and np.mean(steps > 0) > 0.5)
    return bool(
        len(steps) >= 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    )
