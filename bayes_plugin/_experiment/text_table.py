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
from .cells import Line, cells_of, content, is_blank, is_numeric
from .layout import Layout, detect

_HEAD_LINES = 4000
_CHUNK_LINES = 100_000
_LONGEST_LINE = 100_000


class TextTable:
    def __init__(
        self, file: Path, analog: bool, decimal: str | None, skip_rows: int | None
    ) -> None:
        self._file, self._skip = file, skip_rows or 0
        self._encoding = _scan(file)
        head = list(itertools.islice(self._lines(), _HEAD_LINES))
        self.layout = detect(head, analog, decimal, skip_rows is not None)
        if not self.layout.names:
            self.layout = self.layout._replace(names=self._commented_names())

    def _raw(self) -> Iterator[str]:
        with open(self._file, encoding=self._encoding, errors="replace") as stream:
            yield from stream

    def _lines(self) -> Iterator[Line]:
        return content(self._raw(), self._skip)

    def _commented_names(self) -> list[str]:
        """NumPy writes its header as a comment."""
        above = list(itertools.islice(self._raw(), self.layout.first_line - 1))
        names = cells_of(above[-1].strip().lstrip("#% "), self.layout.delimiter) if above else []
        return names if len(names) == self.layout.width else []

    def read(self, columns: list[int], most: int | None = None) -> "Numbers":
        layout, parts, numbers, blanks = self.layout, [], [], []
        lines = itertools.islice((x for x in self._lines() if x[0] >= layout.first_line), most)
        while chunk := list(itertools.islice(lines, _CHUNK_LINES)):
            filled = [line for line in chunk if not is_blank(line[1])]
            if len(filled) < len(chunk):
                blanks += [number for number, text in chunk if is_blank(text)]
            if filled:
                parts.append(_parse(filled, layout, columns, strict=most is None))
                numbers.append(np.array([number for number, _ in filled], np.int32))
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


def _parse(lines: list[Line], layout: Layout, columns: list[int], strict: bool) -> Array:
    """NumPy's parser takes a clean chunk. Anything else goes cell by cell, to name the line."""
    texts = [text for _, text in lines]
    whole = "\n".join(texts)
    plain = '"' not in whole and (layout.decimal == "." or "." not in whole)
    if plain and len(layout.numeric) == layout.width:
        try:
            texts = texts if layout.decimal == "." else whole.replace(",", ".").split("\n")
            table = np.loadtxt(texts, delimiter=layout.delimiter, comments=None, ndmin=2)
            if table.shape == (len(lines), layout.width):
                return table[:, columns]
        except ValueError:
            pass
    return np.array([_row(number, text, layout, columns, strict) for number, text in lines])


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
