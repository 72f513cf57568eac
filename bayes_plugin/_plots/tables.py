"""Comparisons and sweeps, from their rows."""

import math
from typing import TYPE_CHECKING, Any

from .._text.axes import axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_comparison(rows: list[dict[str, Any]], ax: "Axes | None") -> "Axes":
    ax, shown = axes_or_new(ax), [row for row in rows if row["msl"] >= 0]
    styles = {True: ("C0", "runnable"), False: ("C1", "not runnable"), None: ("0.4", "reference")}
    for runnable, (colour, label) in styles.items():
        places = [k for k, row in enumerate(shown) if row["runnable"] is runnable]
        if places:
            ax.plot([shown[k]["msl"] for k in places], places, "o", color=colour, label=label)
    ax.set_yticks(range(len(shown)), [row["strategy"] for row in shown])
    ax.invert_yaxis()
    ax.grid(axis="y", color="0.9")
    ax.set_xlabel("mean square loss")
    ax.legend()
    return ax


def plot_bounds(rows: list[dict[str, Any]], shots: int, ax: "Axes | None") -> "Axes":
    ax, shown = axes_or_new(ax), [row for row in rows if row["msl"] is not None]
    names, values, errors = ([row[key] for row in shown] for key in ("bound", "msl", "error"))
    ax.bar_label(ax.barh(names, values, xerr=errors, color="0.6"), fmt="%.4g", padding=4)
    ax.invert_yaxis()
    ax.margins(x=0.15)
    ax.set(xlabel="mean square loss", title=f"Lower bounds for {shots:,} shot(s)")
    return ax


def plot_curves(
    rows: list[dict[str, Any]], x: str, y: str, others: list[str], ax: "Axes | None"
) -> "Axes":
    ax = axes_or_new(ax)
    curves: dict[str, list[tuple[Any, Any]]] = {}
    for row in rows:
        label = ", ".join(
            f"{key} = {row[key]}" if key != "strategy" else str(row[key]) for key in others
        )
        curves.setdefault(literal(label), []).append(
            (row[x], math.nan if row[y] is None else row[y])
        )
    for label, points in curves.items():
        xs, ys = zip(*points, strict=True)
        ax.plot(
            [literal(v) if isinstance(v, str) else v for v in xs],
            ys,
            "o-",
            markersize=3,
            label=label,
        )
    ax.set(xlabel=literal(x), ylabel="mean square loss" if y == "msl" else literal(y))
    if others:
        ax.legend()
    return ax
