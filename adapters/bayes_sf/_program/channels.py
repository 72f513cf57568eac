"""Every Gaussian operation as a map: means -> X means + d and cov -> X cov X^T + Y.

The vacuum's covariance is the identity. An `Algebra` makes the matrices, so that one table
serves stacks of numbers and SymPy expressions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from thewalrus.symplectic import interferometer


class Channel(NamedTuple):
    x: Any = None
    y: Any = None
    d: Any = None  # a column


class Algebra:
    """The algebra of numbers. Arguments are scalars or columns, and matrices get a leading axis."""

    math: Any = np

    def matrix(self, rows: list[list[Any]]) -> Any:
        entries = [np.asarray(x) for row in rows for x in row]
        count = max(x.size for x in entries)
        stack = np.empty((count, len(entries)), np.result_type(float, *{x.dtype for x in entries}))
        for k, x in enumerate(entries):
            stack[:, k] = x
        return stack.reshape(count, len(rows), len(rows[0]))

    def array(self, value: Any) -> Any:
        return np.reshape(value, (-1, *np.shape(value)[-2:]))

    def passive(self, real: Any, imaginary: Any) -> Any:
        return interferometer(real + 1j * imaginary)

    def parts(self, matrix: Any) -> tuple[Any, Any]:
        return matrix.real, matrix.imag

    def transposed(self, matrix: Any) -> Any:
        return matrix.swapaxes(1, 2)

    def diagonal(self, *entries: Any) -> Any:
        return self.matrix(
            [[x if i == j else 0 for j in range(len(entries))] for i, x in enumerate(entries)]
        )


def _phases(a: Algebra, *angles: Any) -> Any:
    return a.passive(a.diagonal(*map(a.math.cos, angles)), a.diagonal(*map(a.math.sin, angles)))


def _splitter(a: Algebra, theta: Any, phi: Any) -> Any:
    c, s = a.math.cos(theta), a.math.sin(theta)
    x, y = s * a.math.cos(phi), s * a.math.sin(phi)
    return a.passive(a.matrix([[c, -x], [x, c]]), a.matrix([[0, y], [y, 0]]))


def _turned(a: Algebra, angle: Any, first: Any, second: Any) -> Any:
    c, s = a.math.cos(angle), a.math.sin(angle)
    turn = a.matrix([[c, -s], [s, c]])
    return turn @ a.diagonal(first, second) @ a.transposed(turn)


def _squeezer(a: Algebra, r: Any, phi: Any) -> Any:
    # Not cosh - sinh, which cancels to nothing under strong squeezing.
    return _turned(a, phi / 2, a.math.exp(-r), a.math.exp(r))


def _two_mode_squeezer(a: Algebra, r: Any, phi: Any) -> Any:
    c, x, y = a.math.cosh(r), a.math.sinh(r) * a.math.cos(phi), a.math.sinh(r) * a.math.sin(phi)
    return a.matrix([[c, x, 0, y], [x, c, y, 0], [0, y, c, -x], [y, 0, -x, c]])


def _shift(a: Algebra, r: Any, phi: Any) -> Any:
    return a.matrix([[2 * r * a.math.cos(phi)], [2 * r * a.math.sin(phi)]])


def _between_splitters(a: Algebra, first: Any, second: Any) -> Any:
    half = _splitter(a, a.math.pi / 4, a.math.pi / 2)
    return half @ _phases(a, first, second) @ half


def _loss(a: Algebra, transmission: Any, photons: Any = 0) -> Channel:
    kept, noise = a.math.sqrt(transmission), (1 - transmission) * (2 * photons + 1)
    return Channel(a.diagonal(kept, kept), a.diagonal(noise, noise))


def _passive_channel(a: Algebra, matrix: Any) -> Channel:
    x = a.passive(*a.parts(a.array(matrix)))
    return Channel(x, a.diagonal(*[1] * x.shape[-1]) - x @ a.transposed(x))


def _measured_squeezer(a: Algebra, r: Any, phi: Any, r_ancilla: Any, efficiency: Any) -> Channel:
    """The average map of measurement-based squeezing."""
    angle, gain = phi / 2 + a.math.pi / 4 * (1 - a.math.sign(r)), a.math.exp(2 * abs(r))
    noises = (1 - 1 / gain) * a.math.exp(-2 * r_ancilla), (gain - 1) * (1 - efficiency) / efficiency
    return Channel(_squeezer(a, r, phi), _turned(a, angle, *noises))


def _prepare(
    a: Algebra, r: Any = 0, phi: Any = 0, squeezing: Any = 0, angle: Any = 0, photons: Any = 0
) -> Channel:
    width = 2 * photons + 1
    cov = _turned(
        a, angle / 2, width * a.math.exp(-2 * squeezing), width * a.math.exp(2 * squeezing)
    )
    return Channel(a.diagonal(0, 0), cov, _shift(a, r, phi))


def _prepare_gaussian(a: Algebra, cov: Any) -> Channel:
    return Channel(0 * a.array(cov), a.array(cov))


CHANNELS: dict[str, Callable[..., Channel]] = {
    "Vacuum": _prepare,
    "Coherent": _prepare,
    "Squeezed": lambda a, r, phi: _prepare(a, squeezing=r, angle=phi),
    "DisplacedSqueezed": _prepare,
    "Thermal": lambda a, photons: _prepare(a, photons=photons),
    "Gaussian": _prepare_gaussian,
    "Dgate": lambda a, r, phi: Channel(d=_shift(a, r, phi)),
    "Xgate": lambda a, x: Channel(d=a.matrix([[x], [0]])),
    "Zgate": lambda a, p: Channel(d=a.matrix([[0], [p]])),
    "Rgate": lambda a, theta: Channel(_phases(a, theta)),
    "Sgate": lambda a, r, phi: Channel(_squeezer(a, r, phi)),
    "Pgate": lambda a, s: Channel(a.matrix([[1, 0], [s, 1]])),
    "BSgate": lambda a, theta, phi: Channel(_splitter(a, theta, phi)),
    "S2gate": lambda a, r, phi: Channel(_two_mode_squeezer(a, r, phi)),
    "CXgate": lambda a, s: Channel(
        a.matrix([[1, 0, 0, 0], [s, 1, 0, 0], [0, 0, 1, -s], [0, 0, 0, 1]])
    ),
    "CZgate": lambda a, s: Channel(
        a.matrix([[1, 0, 0, 0], [0, 1, 0, 0], [0, s, 1, 0], [s, 0, 0, 1]])
    ),
    "MZgate": lambda a, inner, outer: Channel(
        _between_splitters(a, inner, 0) @ _phases(a, outer, 0)
    ),
    "sMZgate": lambda a, x, y: Channel(_between_splitters(a, x - a.math.pi / 2, y - a.math.pi / 2)),
    "Interferometer": lambda a, unitary: Channel(a.passive(*a.parts(a.array(unitary)))),
    "GaussianTransform": lambda a, matrix: Channel(a.array(matrix)),
    "LossChannel": _loss,
    "ThermalLossChannel": _loss,
    "PassiveChannel": _passive_channel,
    "MSgate": _measured_squeezer,
}
PREPARATIONS = ("Vacuum", "Coherent", "Squeezed", "DisplacedSqueezed", "Thermal", "Gaussian")
