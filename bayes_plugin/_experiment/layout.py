"""Working out how a text table is laid out, from its first lines, without guessing."""

import re
from collections import Counter
from typing import NamedTuple

from .._errors import InputError
from .cells import Line, cells_of, is_blank, is_damaged, is_numeric

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# No whole number starts "-0", has a leading zero or has an exponent.
_ONLY_AS_DECIMAL = re.compile(r"^-0,|,0\d|,\d+[eE]")


class Layout(NamedTuple):
    delimiter: str | None  # None for runs of blanks
    decimal: str
    first_line: int
    width: int
    numeric: list[int]  # the columns that hold numbers
    names: list[str]


def detect(head: list[Line], analog: bool, decimal: str | None, start_is_given: bool) -> Layout:
    """`analog` says that outcomes need not be whole numbers."""
    head = [(number, text) for number, text in head if not is_blank(text)]
    bulk = [text for _, text in head[len(head) // 2 :] if re.search(r"\d", text)]
    if not bulk:
        raise InputError("it holds no numbers.")
    delimiter = _delimiter(head, bulk, analog, decimal)
    rows = [cells_of(text, delimiter) for text in bulk]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    numeric = [k for k, cells in enumerate(columns) if _holds_numbers(cells)]
    if not numeric:
        raise InputError(f"no column holds plain numbers: a row reads {bulk[-1][:60]!r}.")
    table = [cells_of(text, delimiter) for _, text in head]
    data = [_is_data(cells, width, numeric) for cells in table] + [True]
    # An empty cell just above a header is a spacer, not a lost shot.
    start = next(k for k, cells in enumerate(table) if data[k] and (any(cells) or data[k + 1]))
    if start_is_given:
        start -= start > 0 and _is_half_numeric(table[start - 1], width, numeric)
    else:
        _require_clear_start(head, table, start, numeric, analog)
    headers = [cells for cells in table[:start] if len(cells) > max(numeric)]
    values = [row[k] for row in table[start:] if len(row) == width for k in numeric]
    names = headers[-1] if headers else []
    return Layout(delimiter, decimal or _decimal(values), head[start][0], width, numeric, names)


def _holds_numbers(cells: tuple[str, ...]) -> bool:
    good, damaged = sum(map(is_numeric, cells)), sum(map(is_damaged, cells))
    return good > 0 and 2 * max(good, damaged) >= len([cell for cell in cells if cell])


def _delimiter(head: list[Line], bulk: list[str], analog: bool, decimal: str | None) -> str | None:
    bare = [re.sub(r'"[^"]*"', "quoted", text).strip() for text in bulk]

    def usual(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, text) is not None for text in bare) > len(bare)

    for mark in ";\t|":
        if usual(re.escape(mark)):
            return mark
    if not usual(","):
        return None
    if usual("quoted") or decimal == ".":
        return ","
    words = [word for text in bare for word in text.split() if "," in word]
    if decimal != "," and not all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", w) for w in words):
        return ","
    if decimal == "," or usual(r"\s"):
        return None
    # Every row is like "1,5": one number with a decimal comma, or two whole ones.
    if not analog:
        return ","
    if any(map(_ONLY_AS_DECIMAL.search, bare)):
        return None
    if any(re.fullmatch(r"[^\d,][^,]*,\S[^,]*", text) for _, text in head):  # two names
        return ","
    raise InputError(
        f"the comma in {bulk[0]!r} may be a decimal mark or divide two columns. Settle it with "
        "--decimal , or --decimal . (decimal= in Python)."
    )


def _decimal(values: list[str]) -> str:
    mark = "," if sum("," in v for v in values) > sum("." in v for v in values) else "."
    marked = [value for value in values if mark in value]
    unusual = mark == "," or len(marked) < len(values) / 2
    if marked and unusual and all(map(_THOUSANDS.fullmatch, marked)):
        raise InputError(
            f"the {mark!r} in {marked[0]} may be a decimal mark or divide thousands. Remove "
            f"thousands marks, or pass --decimal {mark} (decimal= in Python)."
        )
    return mark


def _is_data(cells: list[str], width: int, numeric: list[int]) -> bool:
    """Titles and headers have words where the data have numbers. A damaged shot is data."""
    if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:  # pandas' own header
        return False
    own = [cells[k] for k in numeric if k < len(cells) and cells[k]]
    if len(cells) != width:
        return all(is_numeric(cell) for cell in cells if cell)
    if not own:  # an empty shot, unless it is a padded title
        return not cells[0] or cells[0][0].isdigit()
    return all(is_numeric(cell) or is_damaged(cell) for cell in own)


def _is_half_numeric(cells: list[str], width: int, numeric: list[int]) -> bool:
    """Whether a row that is not data still has a number where the data have theirs."""
    cells = [" ".join(cells)] if width == 1 else cells
    own = [cells[k] for k in numeric if len(cells) == width]
    return any(is_numeric(cell) or re.fullmatch(r"\D*\d+[.,]\d+\W*", cell) for cell in own)


def _require_clear_start(
    head: list[Line], table: list[list[str]], start: int, numeric: list[int], analog: bool
) -> None:
    """A row that may be a shot is never skipped, and one that may be a header never read."""
    first, following = table[start], table[start + 1 : start + 3]
    counts_up = first == [str(k) for k in range(len(first))]
    if (
        start > 0
        and _is_half_numeric(table[start - 1], len(first), numeric)
        and any(table[start - 1][:1])
    ):
        doubtful, other = head[start - 1], "a title or a setting"
    elif analog and start == 0 and counts_up and any(not row[-1].isdigit() for row in following):
        doubtful, other = head[start], "the names of the columns"
    else:
        return
    number, text = doubtful
    raise InputError(
        f"line {number}, {text[:60]!r}, may be a shot or {other}. Settle it with "
        f"--skip-rows {number - 1} or --skip-rows {number} (skip_rows= in Python)."
    )
