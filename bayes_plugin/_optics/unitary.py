"""Gaussian unitaries, and the gates that they are made of."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from thewalrus import symplectic as walrus

from .. import _limits
from .._arrays import Array, finite
from .._errors import InputError
from .symplectic import omega, quadratures, squeezer


class Instruction(NamedTuple):
    """One step of a circuit. Names and parameters are those of Strawberry Fields."""

    name: str
    parameters: tuple[float, ...]
    modes: tuple[int, ...]

    def __str__(self) -> str:
        values = ", ".join(f"{round(value, 12) + 0.0:.6g}" for value in self.parameters)
        values = f"dark_counts={values}" if values and self.name == "MeasureFock" else values
        return f"{self.name}({values}) | {', '.join(map(str, self.modes))}"


class GaussianUnitary:
    """A symplectic matrix (xxpp) and then a displacement by complex amplitudes alpha.

    Neither depends on hbar. Either may be left out.

    >>> bp.GaussianUnitary(displacement=[0.5j]).modes
    1
    """

    def __init__(self, symplectic: Any = None, displacement: Any = None) -> None:
        if symplectic is None and displacement is None:
            raise InputError("A Gaussian unitary needs a symplectic matrix or a displacement.")
        alpha = None
        if displacement is not None:
            alpha = np.atleast_1d(finite(displacement, "The displacement", complex))
            _limits.require(len(alpha), _limits.MODES, "modes", "Use fewer modes.")
            symplectic = np.eye(2 * len(alpha)) if symplectic is None else symplectic
        matrix = finite(symplectic, "The symplectic matrix")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) % 2:
            raise InputError(f"The symplectic matrix must be 2N by 2N, not {matrix.shape}.")
        self.modes = len(matrix) // 2
        form = omega(self.modes)
        if np.abs(matrix @ form @ matrix.T - form).max() > 1e-9 * np.abs(matrix).max() ** 2:
            raise InputError("The matrix is not symplectic. Its order must be xxpp.")
        self.symplectic = matrix
        self.displacement = np.zeros(self.modes, complex) if alpha is None else alpha
        if self.displacement.shape != (self.modes,):
            raise InputError(
                f"The displacement needs one amplitude for each of {self.modes} modes."
            )

    @property
    def shift(self) -> Array:
        """The displacement of the quadratures at hbar = 2."""
        return np.asarray(2 * np.concatenate([self.displacement.real, self.displacement.imag]))

    def instructions(self) -> list[Instruction]:
        """Stock gates that multiply to this unitary."""
        from .decomposition import decompose

        gates, phases = decompose(self, range(self.modes))
        turned = np.flatnonzero(np.abs(phases) > 1e-10).tolist()
        return gates + [Instruction("Rgate", (float(phases[mode]),), (mode,)) for mode in turned]

    def __repr__(self) -> str:
        return f"GaussianUnitary({self.symplectic!r}, {self.displacement!r})"


def unitary_with_shift(matrix: Array, shift: Array) -> GaussianUnitary:
    x, p = shift.reshape(2, -1)
    return GaussianUnitary(matrix, (x + 1j * p) / 2)


def compose(gates: Iterable[Instruction], modes: int) -> GaussianUnitary:
    matrix, shift = np.eye(2 * modes), np.zeros(2 * modes)
    for name, values, acted_on in gates:
        rows = quadratures(acted_on, modes)
        if name == "Dgate":
            shift[rows] += 2 * values[0] * np.array([np.cos(values[1]), np.sin(values[1])])
        else:
            gate = _MATRICES[name](*values)
            matrix[rows], shift[rows] = gate @ matrix[rows], gate @ shift[rows]
    return unitary_with_shift(matrix, shift)


_MATRICES: dict[str, Any] = {
    "Rgate": walrus.rotation,
    "BSgate": walrus.beam_splitter,
    "Sgate": lambda r, phi: squeezer(np.array([[r * np.exp(1j * phi)]])),
    "S2gate": walrus.two_mode_squeezing,
}
