"""Lines and cells of a text table."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator

Line = tuple[int, str]

_NUMBER = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMERIC = re.compile(rf"\(?[-+]?{_NUMBER}(?:[-+]+{_NUMBER})?[ij]?\)?")
_DAMAGED = re.compile(r"[-+]?(nan|inf(inity)?|n/?a|null|none|#\S+|-+|\?|[\d.,]+\S{0,3})", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_INVISIBLE = str.maketrans({"\u2212": "-", "\ufeff": None, "\x1a": None})


def content(lines: Iterable[str], first: int) -> Iterator[Line]:
    """Numbered lines, without comments. Empty lines stay."""
    for number, line in enumerate(lines, start=first):
        text = line.rstrip("\n")
        if not text.isascii() or "\x1a" in text:
            text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
        start = text.lstrip()
        is_comment = start.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(start)
        if not is_comment:
            yield number, text


def is_blank(text: str) -> bool:
    return not text.strip(" \t,;")


def cells_of(text: str, delimiter: str | None) -> list[str]:
    cells = text.split(delimiter)
    if '"' in text:
        line = text if delimiter else text.strip()
        try:
            cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error:
            return [text]
    return [cell.strip() for cell in cells]


def is_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def is_damaged(cell: str) -> bool:
    """Whether a cell is what a missing or mistyped number looks like."""
    return _DAMAGED.fullmatch(cell) is not None
