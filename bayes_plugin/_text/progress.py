"""Progress bars, shown only in a terminal or a notebook."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")

_DELAY = 2  # seconds


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Show a bar once the work has taken a while, on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched:
        return items
    bar: Iterable[T] = tqdm(items, desc=label, total=total, delay=_DELAY, leave=False)
    return bar
