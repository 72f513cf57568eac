"""Where a picture is drawn, and text that is safe to draw. Matplotlib is slow to import."""

from typing import TYPE_CHECKING

from .extras import optional
from .printable import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    return ax or optional("matplotlib.pyplot").subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """A user's text, kept from being read as TeX."""
    return printable(text).replace("$", r"\$")
