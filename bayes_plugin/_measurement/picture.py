"""What a circuit measures, drawn in phase space."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._optics.symplectic import quadratures
from .._text.axes import axes_or_new
from .circuit import Circuit
from .counter import Counter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_circuit(circuit: Circuit, ax: "Axes | None") -> "Axes":
    ax, after, detector = axes_or_new(ax), circuit.after, circuit.detectors[0]
    matrix, shift = np.eye(2), np.zeros(2)
    if after:
        rows = quadratures(circuit.modes[:1], after.modes)
        matrix, shift = after.symplectic[np.ix_(rows, rows)], after.shift[rows]
    back = np.linalg.pinv(matrix)
    centre = -back @ shift / 2  # halfway to the origin, so that both are in view
    reach = np.abs(centre).max() + 3 * np.linalg.norm(back, 2)
    q, p = np.meshgrid(*(middle + reach * np.linspace(-1, 1, 241) for middle in centre))
    x, y = np.tensordot(matrix, [q, p], axes=1) + shift[:, None, None]
    if isinstance(detector, Counter):
        most = min(detector.top, max(4.0, float(shift @ shift) / 3))
        rings = np.unique(np.round(np.linspace(0, most**0.5, 5) ** 2))
        lines = ax.contour(q, p, (x * x + y * y - 2) / 4, levels=rings, colors="C0")
        ax.clabel(lines, fmt="n = %d", fontsize=8)
    elif detector.width == 1:
        (row,) = detector.rows  # type: ignore[attr-defined]
        ax.clabel(ax.contour(q, p, row[0] * x + row[1] * y, levels=9, colors="C0"), fmt="x = %g")
    else:
        levels = special.chdtri(2, [0.6065, 0.1353])
        ax.contour(q, p, x * x + y * y, levels=levels, colors="C0")
    ax.plot(0, 0, "k+")
    ax.set(xlabel="q (ħ = 2)", ylabel="p (ħ = 2)", aspect="equal", title=detector.label())
    return ax
