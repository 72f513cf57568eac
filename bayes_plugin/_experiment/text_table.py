"""The numbers in a text table, each with its line."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._arrays import Array
from .._errors import InputError
from .._files import encoding_of
from .cells import cells_of, content, is_blank, is_numeric
from .layout import Layout, detect

_HEAD_LINES = 4000
_CHUNK_LINES = 100_000
_LONGEST_LINE = 100_000


class TextTable:
    def __init__(
        self, file: Path, analog: bool, decimal: str | None, skip_rows: int | None
    ) -> None:
        self._file, skip = file, skip_rows or 0
        self._encoding = _scan(file)
        lines = content(itertools.islice(self._raw(), skip, None), skip + 1)
        head = list(itertools.islice(lines, _HEAD_LINES))
        self.layout = detect(head, analog, decimal, skip_rows is not None)
        if not self.layout.names:
            self.layout = self.layout._replace(names=self._commented_names())

    def _raw(self) -> Iterator[str]:
        with open(self._file, encoding=self._encoding, errors="replace") as stream:
            yield from stream

    def _commented_names(self) -> list[str]:
        """NumPy writes its header as a comment."""
        above = list(itertools.islice(self._raw(), self.layout.first_line - 1))
        names = cells_of(above[-1].strip().lstrip("#% "), self.layout.delimiter) if above else []
        return names if len(names) == self.layout.width else []

    def read(self, columns: list[int], most: int | None = None) -> "Numbers":
        """With `most`, only a look at the first rows, in which bad cells are NaN."""
        layout, start = self.layout, self.layout.first_line
        parts, numbers, blanks = [], [], []
        raw = itertools.islice(self._raw(), start - 1, most and start - 1 + most)
        while chunk := list(itertools.islice(raw, _CHUNK_LINES)):
            values, lines = (
                _clean(chunk, layout),
                np.arange(start, start + len(chunk), dtype=np.int32),
            )
            if values is None:  # go cell by cell, to name the line
                kept = list(content(chunk, start))
                blanks += [number for number, text in kept if is_blank(text)]
                kept = [line for line in kept if not is_blank(line[1])]
                rows = [_row(number, text, layout, columns, most is None) for number, text in kept]
                values = np.array(rows).reshape(len(rows), len(columns))
                lines = np.array([number for number, _ in kept], np.int32)
            else:
                values = values[:, columns]
            parts.append(values)
            numbers.append(lines)
            start += len(chunk)
        return Numbers(np.concatenate(parts), np.concatenate(numbers), blanks)


class Numbers(NamedTuple):
    values: Array
    lines: Array
    blank_lines: list[int]


def _scan(file: Path) -> str:
    """Refuse a file with too many rows before parsing any, and find its encoding."""
    feeds = returns = 0
    with open(file, "rb") as stream:
        block = head = stream.read(2**22)
        while block:
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            _limits.require(
                max(feeds, returns), _limits.RECORD_ROWS, "rows or more", "Split the file."
            )
            if len(block) > _LONGEST_LINE and b"\n" not in block and b"\r" not in block:
                raise InputError("it has a very long line. Write one shot a line.")
            block = stream.read(2**22)
    encoding = encoding_of(head[:4096])
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("it is a workbook or an archive. Save the table as CSV or .npy.")
    if encoding == "utf-8" and "\ufffd" in head.decode(errors="replace")[:-1]:
        return "cp1252"
    return encoding


def _clean(lines: list[str], layout: Layout) -> Array | None:
    """NumPy's fast parser, for a chunk in which every cell is a plain number."""
    whole = "".join(lines)
    if not whole.strip() or (layout.decimal == "," and ("." in whole or layout.delimiter == ",")):
        return None
    texts = lines if layout.decimal == "." else whole.replace(",", ".").split("\n")
    try:
        table = np.loadtxt(texts, delimiter=layout.delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape == (len(lines), layout.width) else None


def _row(number: int, text: str, layout: Layout, columns: list[int], strict: bool) -> list[complex]:
    cells = cells_of(text.split(" #")[0], layout.delimiter)
    ragged = len(cells) != layout.width and layout.delimiter is None
    if strict and (ragged or any(cells[layout.width :]) or len(cells) <= max(layout.numeric)):
        raise InputError(
            f"line {number} has {len(cells)} cell(s) where the others have {layout.width}: "
            f"{text[:60]!r}. Mend it or, if it is a title, pass --skip-rows {number}."
        )
    values: list[complex] = []
    for column in columns:
        cell = cells[column] if column < len(cells) else ""
        if is_numeric(cell) and {".": ",", ",": "."}[layout.decimal] not in cell:
            cell = cell.replace(",", ".").replace("i", "j").replace("+-", "-")
            try:
                values.append(complex(cell) if "j" in cell else float(cell))
                continue
            except ValueError:
                pass
        if strict:
            found = f"holds {cell[:40]!r}, which is not a number" if cell else "is empty"
            header = f", or pass --skip-rows {number} if it is a header" * (
                number == layout.first_line
            )
            raise InputError(f"line {number}: column {column} {found}. Mend or remove it{header}.")
        values.append(np.nan)
    return values
