"""Working out how a text table is laid out, from its first lines, without guessing."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from .._errors import InputError

Line = tuple[int, str]

_NUMBER = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMERIC = re.compile(rf"\(?[-+]?{_NUMBER}(?:[-+]+{_NUMBER})?[ij]?\)?")
_MISSING = re.compile(
    r"[-+]?(nan|inf\w*|n/?a|null|none|#.*|-*|\?)|[-+]?[\d.,]+\S{0,3}", re.IGNORECASE
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_SIGNS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\ufeff": None, "\x1a": None})


@dataclass(frozen=True)
class Layout:
    delimiter: str | None  # None for runs of blanks
    decimal: str
    first_line: int
    width: int
    numeric: list[int]  # the columns that hold numbers
    names: list[str]


def content(lines: Iterable[str], skip: int = 0) -> Iterator[Line]:
    """Numbered lines, without comments. Empty lines stay."""
    for number, line in enumerate(lines, start=1):
        text = line.rstrip("\r\n")
        if not text.isascii() or "\x1a" in text:
            text = text.translate(_SIGNS)
        if number > skip and not _COMMENT.match(text.lstrip()):
            yield number, text


def cells_of(text: str, delimiter: str | None) -> list[str]:
    if '"' in text:
        try:
            cells = next(
                csv.reader(
                    [text if delimiter else text.strip()],
                    delimiter=delimiter or " ",
                    skipinitialspace=True,
                )
            )
        except csv.Error:
            return [text]
    else:
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def is_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


def detect(head: list[Line], analog: bool, decimal: str | None, settled_start: bool) -> Layout:
    """`analog` says that outcomes are not whole numbers."""
    head = [(number, text) for number, text in head if text.strip(" \t,;")]
    bulk = [text for _, text in head[len(head) // 2 :] if re.search(r"\d", text)]
    if not bulk:
        raise InputError("it holds no numbers.")
    delimiter = _delimiter(head, bulk, analog, decimal)
    rows = [cells_of(text, delimiter) for text in bulk]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    full = [row for row in rows if len(row) == width]
    numeric = [
        k for k in range(width) if 2 * sum(_holds_number(row[k]) for row in full) >= len(full)
    ]
    numeric = [k for k in numeric if any(is_numeric(row[k]) for row in full)]
    if not numeric:
        raise InputError(f"no column holds plain numbers: a row reads {bulk[-1][:60]!r}.")
    table = [(number, cells_of(text, delimiter)) for number, text in head]
    start = _first_data_row(table, width, numeric, analog, settled_start)
    headers = [cells for _, cells in table[:start] if len(cells) >= max(numeric) + 1]
    values = [row[k] for _, row in table[start:] if len(row) == width for k in numeric]
    mark = decimal or _decimal(values)
    return Layout(delimiter, mark, table[start][0], width, numeric, headers[-1] if headers else [])


def _holds_number(cell: str) -> bool:
    return is_numeric(cell) or (cell != "" and _MISSING.fullmatch(cell) is not None)


def _delimiter(head: list[Line], bulk: list[str], analog: bool, decimal: str | None) -> str | None:
    unquoted = [re.sub(r'"[^"]*"', "x", text).strip(" ") for text in bulk]

    def usual(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, text) is not None for text in unquoted) > len(unquoted)

    for mark in ";\t|":
        if usual(re.escape(mark) + (r"" if mark != "\t" else r"[^\t]*\S")):
            return mark
    if not usual(",") or decimal == ",":
        return None if decimal != "," or not any('"' in text for text in bulk) else ","
    tokens = [text.split() for text in unquoted]
    if decimal == "." or not all(
        is_numeric(t) and "." not in t and t[-1] != "," and t[0] != ","
        for row in tokens
        for t in row
        if re.search(r"\d", t)
    ):
        return ","
    if usual(r"\d +[-+\d]"):
        return None
    # Every row is like "1,5": one number with a decimal comma, or two whole ones.
    titles = [text for _, text in head if not re.match(r"\s*[-+]?\d", text)]
    if not analog or (titles and re.fullmatch(r"[^,]*,\S[^,]*", titles[-1]) and not usual(r"^-0,")):
        telling = any(re.search(r"^-0,|,0\d|[eE]", text) for text in unquoted)
        if not (analog and telling):
            return ","
    if any(re.search(r"^-0,|,0\d|[eE]", text) for text in unquoted):
        return None
    raise InputError(
        f"the comma in {bulk[0]!r} may be a decimal mark or divide two columns. Settle it with "
        "--decimal , or --decimal . (decimal= in Python)."
    )


def _decimal(values: list[str]) -> str:
    mark = "," if sum("," in v for v in values) > sum("." in v for v in values) else "."
    marked = [value for value in values if mark in value]
    if (
        marked
        and all(map(_THOUSANDS.fullmatch, marked))
        and (mark == "," or len(marked) < len(values) / 2)
    ):
        raise InputError(
            f"the {mark!r} in {marked[0]} may be a decimal mark or divide thousands. Remove "
            f"thousands marks, or pass --decimal {mark} (decimal= in Python)."
        )
    return mark


def _first_data_row(
    table: list[tuple[int, list[str]]], width: int, numeric: list[int], analog: bool, settled: bool
) -> int:
    """Titles and headers are text where the data are numbers. A row in doubt is never skipped."""
    for index, (number, cells) in enumerate(table):
        own = [cells[k] for k in numeric if k < len(cells)]
        counting = [str(k) for k in range(len(cells))]
        if len(cells) > 1 and cells == ["", *counting[:-1]] and index == 0:  # pandas' own header
            continue
        texts = [cell for cell in own if not is_numeric(cell) and not _MISSING.fullmatch(cell)]
        if (
            any(own)
            and not texts
            and (len(cells) == width or all(map(is_numeric, filter(None, cells))))
        ):
            if (
                analog
                and index == 0
                and cells == counting
                and not settled
                and any("." in c for _, row in table[1:2] for c in row)
                and len(table) > 2
            ):
                raise _in_doubt(number, cells, "the names of the columns")
            return index
        is_last = index + 1 < len(table) and all(
            _holds_number(cell) for k, cell in enumerate(table[index + 1][1]) if k in numeric
        )
        if (
            is_last
            and len(cells) == width
            and any(map(is_numeric, own))
            and any(_holds_number(c) for c in table[index + 1][1])
        ):
            if settled:
                return index
            raise _in_doubt(number, cells, "a title or a setting")
    raise InputError("it has no row of numbers.")


def _in_doubt(number: int, cells: list[str], other: str) -> InputError:
    return InputError(
        f"line {number}, {' '.join(cells)[:60]!r}, may be a shot or {other}. Settle it with "
        f"--skip-rows {number - 1} or --skip-rows {number} (skip_rows= in Python)."
    )
