"""Subspaces of operators for `project`. Each includes the identity."""

from . import _limits
from ._arrays import number, whole
from ._projection.number_basis import NumberBasis
from ._projection.polynomial_basis import FullBasis, QuadratureBasis
from ._projection.subspace import Basis

__all__ = ["counting", "homodyne", "polynomial"]


def polynomial(degree: int) -> Basis:
    """All symmetrically ordered monomials in the quadratures, up to a total degree.

    They are listed by degree, and within a degree in xxpp order: 1, q, p, q^2, qp, p^2.
    """
    return FullBasis(_checked_degree(degree))


def homodyne(degree: int, angle: float = 0, *, mode: int = 0) -> Basis:
    """The powers of q cos(angle) + p sin(angle) on one mode, up to a degree."""
    return QuadratureBasis(_checked_degree(degree), number(angle, "The angle"), whole(mode, "mode"))


def counting(max_photons: int) -> Basis:
    """The projectors on number states up to `max_photons`, and their products across modes."""
    return NumberBasis(whole(max_photons, "max_photons"))


def _checked_degree(degree: int) -> int:
    _limits.require(whole(degree, "The degree"), _limits.DEGREE, "as a degree", "Lower it.")
    return int(degree)
