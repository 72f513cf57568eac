"""The gates of a circuit, and the symplectic matrix and shift that they multiply to."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from thewalrus import symplectic as walrus

from .._arrays import Array
from .symplectic import quadratures, squeezer


class Instruction(NamedTuple):
    """One step of a circuit. Names and parameters are those of Strawberry Fields."""

    name: str
    parameters: tuple[float, ...]
    modes: tuple[int, ...]

    def __str__(self) -> str:
        values = ", ".join(f"{round(value, 12) + 0.0:.6g}" for value in self.parameters)
        values = f"dark_counts={values}" if values and self.name == "MeasureFock" else values
        values = values or "next angle" * (self.name == "MeasureHomodyne")
        return f"{self.name}({values}) | {', '.join(map(str, self.modes))}"


def multiplied(gates: Iterable[Instruction], modes: int) -> tuple[Array, Array]:
    matrix, shift = np.eye(2 * modes), np.zeros(2 * modes)
    for name, values, acted_on in gates:
        rows = quadratures(acted_on, modes)
        if name == "Dgate":
            shift[rows] += 2 * values[0] * np.array([np.cos(values[1]), np.sin(values[1])])
        else:
            gate = _MATRICES[name](*values)
            matrix[rows], shift[rows] = gate @ matrix[rows], gate @ shift[rows]
    return matrix, shift


_MATRICES: dict[str, Any] = {
    "Rgate": walrus.rotation,
    "BSgate": walrus.beam_splitter,
    "Sgate": lambda r, phi: squeezer(np.array([[r * np.exp(1j * phi)]])),
    "S2gate": walrus.two_mode_squeezing,
}
