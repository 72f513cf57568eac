"""Projections as formulas."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

from .._arrays import Array
from .._projection.projected import BasisLike
from .formulas import ClosedForm

if TYPE_CHECKING:
    import sympy

    Formula: TypeAlias = sympy.Expr | float


def closed_form(
    means: "Sequence[Formula] | sympy.Matrix",
    cov: "Sequence[Sequence[Formula]] | sympy.Matrix | Array",
    prior: "sympy.Expr",
    basis: BasisLike,
    *,
    hbar: "Formula" = 2,
) -> ClosedForm:
    """Project symbolically, for the location loss.

    `means` and `cov` (xxpp) are SymPy expressions in the parameter, through its powers and
    exponentials (so also sines and hyperbolic functions). `prior` is a `sympy.stats.Normal` or
    `Uniform` with the parameter's name. All symbols are taken to be real.

    >>> import sympy.stats
    >>> theta, sigma = sympy.symbols("theta sigma", positive=True)
    >>> prior = sympy.stats.Normal("theta", 0, sigma)
    >>> bp.closed_form([theta, 0], sympy.eye(2), prior, bp.basis.polynomial(1)).msl
    sigma**2/(sigma**2 + 1)
    """
    from .symbolic_projection import derive  # SymPy is slow to import

    return derive(means, cov, prior, basis, hbar)
