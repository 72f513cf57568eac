"""Subspaces of operators for `project`. Each includes the identity."""

from . import _limits
from ._arrays import number, whole
from ._projection.number_basis import NumberBasis
from ._projection.polynomial_basis import FullBasis, QuadratureBasis
from ._projection.subspace import Basis

__all__ = ["counting", "homodyne", "polynomial"]


def polynomial(degree: int) -> Basis:
    """All symmetrically ordered products of quadratures, up to a degree.

    They are listed by degree, with q before p. For one mode: 1, q, p, q², qp, p², and so on.

    Args:
        degree: The largest number of quadratures in a product.

    Returns:
        The basis, for `project`.

    Raises:
        LimitError: If the degree is too high.
    """
    return FullBasis(_checked_degree(degree))


def homodyne(degree: int, angle: float = 0, *, mode: int = 0) -> Basis:
    r"""The powers of one quadrature, which one homodyne detector can measure.

    $$B_k = (q \cos\phi + p \sin\phi)^k$$

    Args:
        degree: The highest power.
        angle: The angle φ, in radians.
        mode: The mode that is measured.

    Returns:
        The basis, for `project`.

    Raises:
        LimitError: If the degree is too high.
    """
    return QuadratureBasis(_checked_degree(degree), number(angle, "The angle"), whole(mode, "mode"))


def counting(max_photons: int) -> Basis:
    """The projectors on number states, which photon counters can measure.

    Args:
        max_photons: The highest number of photons in each mode.

    Returns:
        The basis, for `project`.

    Raises:
        InputError: If `max_photons` is not a whole number.
    """
    return NumberBasis(whole(max_photons, "max_photons"))


def _checked_degree(degree: int) -> int:
    _limits.require(whole(degree, "The degree"), _limits.DEGREE, "as a degree", "Lower it.")
    return int(degree)
