"""Projections as formulas."""

from typing import Any

from .._projection.projected import BasisLike
from .formulas import ClosedForm


def closed_form(means: Any, cov: Any, prior: Any, basis: BasisLike, *, hbar: Any = 2) -> ClosedForm:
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
