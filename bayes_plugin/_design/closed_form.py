"""Projections as formulas."""

from dataclasses import dataclass
from typing import Any

from .._report.summary import summary


@dataclass(frozen=True, repr=False)
class ClosedForm:
    """SymPy expressions for a projection.

    `operator` is in the symmetrically ordered quadratures q0, p0, ... `estimator` is in the
    outcome of the `measurement`: x for homodyne, n for counting, and otherwise the operator's
    eigenvalue s.
    """

    operator: Any
    estimator: Any
    measurement: str
    msl: Any
    prior_msl: Any

    def __repr__(self) -> str:
        from .symbolic_algebra import exceeds

        def shown(formula: Any) -> str:
            return "too long to print; see sympy.cse" if exceeds(formula, 1000) else str(formula)

        rows = [
            ("operator", shown(self.operator)),
            ("measurement", self.measurement),
            ("estimator", shown(self.estimator)),
            ("msl", shown(self.msl)),
        ]
        return summary("Closed form", rows)


def closed_form(means: Any, cov: Any, prior: Any, basis: Any, *, hbar: Any = 2) -> ClosedForm:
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
