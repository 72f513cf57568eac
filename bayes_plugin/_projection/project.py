"""The projected SPM operator."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .. import _limits
from .._arrays import Array
from .._errors import ConvergenceError, InputError, LimitError
from .._measurement.homodyne import Homodyne
from .._optics.polynomial import Polynomial
from .._problem.problem import Problem, require_problem
from .._report.summary import summary
from .._strategy.estimators import PolynomialEstimator
from .._strategy.evaluate import evaluate
from .._strategy.result import Result
from .._strategy.strategy import Strategy
from .._warnings import warn
from .matrix_basis import MatrixBasis, eigenbasis
from .polynomial_basis import ListedBasis
from .subspace import Basis, Realisation, Solution


class Projection(Result):
    """The operator S_V = sum of alpha_i B_i of least loss in a subspace, where G alpha = b.

    `msl` is its loss, within `error`. `informative` is false if the subspace learns nothing.
    With several estimated parameters `operator` is a dict by name and `coefficients` has a
    column for each. Their summed loss is then reached only if they `commute`.
    """

    def __init__(self, problem: Problem, basis: Basis, solution: Solution) -> None:
        gain = problem.prior_msl - problem._prior_error - solution.msl
        self.informative = bool(gain > solution.error + 1e-12 * problem.prior_msl)
        super().__init__(
            problem, solution.msl if self.informative else problem.prior_msl, solution.error
        )
        self._basis, self._solution = basis, solution

    @cached_property
    def operator(self) -> Any:
        """A `Polynomial` or a matrix, in the family's hbar. It estimates f(theta)."""
        operators = dict(zip(self.problem.estimated, self._solution.operators(), strict=True))
        return operators if len(operators) > 1 else operators.popitem()[1]

    @cached_property
    def coefficients(self) -> Array:
        """alpha: the identity's first, then one for each operator of the basis."""
        columns = self._solution.coefficients()
        return columns if columns.shape[1] > 1 else columns[:, 0]

    @cached_property
    def gram(self) -> Array:
        """G, the average of {B_i, B_j}/2, in the order of `coefficients`."""
        return self._solution.gram()

    @cached_property
    def commute(self) -> bool:
        """Whether the operators of the estimated parameters commute."""
        return len(self.problem.estimated) == 1 or self._solution.commute()

    @cached_property
    def _realisation(self) -> Realisation:
        if self.informative:
            return self._solution.realise()
        if not self.problem._bosonic:
            dims = getattr(self.problem.family, "dims", ())
            nothing = np.zeros((len(self.problem.estimated), math.prod(dims), math.prod(dims)))
            return eigenbasis(nothing, np.zeros(len(nothing)), dims, self.msl)
        constant = PolynomialEstimator([{} for _ in self.problem.estimated], np.zeros(1))
        return Realisation(Homodyne(modes=[0]), constant, self.msl)

    def strategy(self, estimator: str = "posterior_mean") -> Strategy:
        """Measure the operator, and read it with the "posterior_mean" or as "projected".

        The projected estimator is the operator's eigenvalue and has the projection's loss. The
        posterior mean is never worse. Where its loss cannot be computed, this warns and gives
        the projected strategy.
        """
        if estimator not in ("posterior_mean", "projected"):
            raise InputError(
                f'The estimator is "posterior_mean" or "projected", not {estimator!r}.'
            )
        strategy = self._strategy(estimator)
        return (
            strategy._warn_of_optics(unasked=True)
            if isinstance(self._basis, MatrixBasis)
            else strategy
        )

    def _strategy(self, estimator: str) -> Strategy:
        measurement, rule, msl = self._realisation
        if estimator == "posterior_mean" and self.informative:
            try:
                return evaluate(self.problem, measurement)
            except (LimitError, ConvergenceError) as limit:
                warn(f"This strategy has the projected estimator, not the posterior mean. {limit}")
        return Strategy(self.problem, measurement, rule, msl, self.error)

    def __repr__(self) -> str:
        rows = self._loss_rows()
        if not self.informative:
            rows.append(("note", "This subspace learns nothing: its loss is the prior's."))
        elif len(self.problem.estimated) > 1:
            rows.append(
                (
                    "note",
                    "This is a bound. One measurement reaches it only if the operators commute.",
                )
            )
        elif self.problem.modes <= 2 and isinstance(self.operator, Polynomial):
            rows.append(("operator", f"{self.operator}  (hbar = {self.problem.family.hbar:g})"))
        return summary(f"Projection on {self._basis}", rows)


def as_basis(basis: Any) -> Basis:
    if isinstance(basis, Basis):
        return basis
    if not isinstance(basis, list | tuple | np.ndarray):
        raise InputError("A basis comes from bp.basis, or is a list of polynomials or of matrices.")
    _limits.require(len(basis), _limits.BASIS_SIZE, "operators", "Use fewer.")
    items = [Polynomial({}) + item if isinstance(item, int | float) else item for item in basis]
    if all(isinstance(item, Polynomial) for item in items):
        return ListedBasis(tuple(items))
    if any(isinstance(item, Polynomial) for item in items):
        raise InputError("A basis holds polynomials or matrices. Convert with Polynomial.matrix.")
    return MatrixBasis(items)


def project(problem: Problem, basis: Any) -> Projection:
    """Find the operator of least loss in a subspace.

    `basis` comes from `bp.basis`, or is a list of Hermitian operators: polynomials in `bp.q`
    and `bp.p`, or matrices. The identity is always included.

    >>> shifted = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
    >>> bp.project(bp.Problem(shifted, stats.norm(0, 1)), bp.basis.polynomial(1)).operator
    0.5 q0
    """
    subspace = as_basis(basis)
    return Projection(require_problem(problem), subspace, subspace._solve(problem))
