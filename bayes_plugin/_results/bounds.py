"""Lower bounds on the loss of every strategy."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .._bounds.bound import TITLES, Bound, highest
from .._optimum.copies import checked_copies
from .._plots.tables import plot_bounds
from .._problem.problem import Problem
from .._text.table import Table
from .memory import bound_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Bounds(Table):
    """Rows of bound, msl, error and note, for `shots` shots.

    `van_trees`, `ziv_zakai`, `personick` (the optimum, or the SPM bound for several parameters) and
    `nagaoka_hayashi` are each a loss, or None if the note says why not. `best` is the highest.
    """

    van_trees: float | None
    ziv_zakai: float | None
    personick: float | None
    nagaoka_hayashi: float | None
    best: float | None
    shots: int

    def __init__(self, found: Mapping[str, Bound], shots: int) -> None:
        rows = [
            {"bound": name, "msl": b.msl, "error": b.error, "note": b.note}
            for name, b in found.items()
        ]
        super().__init__(rows, {"error": ".1g"})
        self.shots, top = shots, highest(found.values())
        self.van_trees, self.ziv_zakai = found["van_trees"].msl, found["ziv_zakai"].msl
        self.personick, self.nagaoka_hayashi = found["personick"].msl, found["nagaoka_hayashi"].msl
        self.best = top.msl if top else None

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each bound that applies, with its error."""
        return plot_bounds(self.rows, self.shots, ax)


def bounds(problem: Problem, *, shots: int = 1) -> Bounds:
    """Losses that no strategy on so many shots can go below, adaptive and joint ones included.

    >>> turned = bp.GaussianFamily(lambda t: ([2 * np.cos(t), 2 * np.sin(t)], np.eye(2)))
    >>> found = bp.bounds(bp.Problem(turned, stats.norm(0, 0.5)), shots=10)
    >>> round(1 / found.van_trees, 4), found.best == found.personick
    (44.0, True)
    """
    count = checked_copies(shots)
    return Bounds({name: bound_of(problem, name, count) for name in TITLES}, count)
