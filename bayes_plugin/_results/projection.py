"""The projected SPM operator."""

from functools import cached_property
from typing import Any

from .._arrays import Array
from .._errors import InputError
from .._inference.plan import EstimatorName
from .._optics.polynomial import Polynomial
from .._problem.problem import Problem, model_of
from .._projection.matrix_basis import MatrixBasis
from .._projection.projected import BasisLike, Projected, as_basis
from .._text.summary import summary
from .result import Result
from .strategy import Strategy

_MOST_PRINTED_MODES = 6  # beyond, writing out a quadratic operator takes a noticeable time


class Projection(Result):
    """The operator S_V = sum of alpha_i B_i of least loss in a subspace, where G alpha = b.

    `msl` is its loss, within `error`. `informative` is false if the subspace learns nothing.
    With several estimated parameters `operator` is a dict by name and `coefficients` has a
    column for each. Their summed loss is then reached only if they `commute`.
    """

    def __init__(self, problem: Problem, projected: Projected) -> None:
        super().__init__(problem, projected.msl, projected.error)
        self.informative = projected.informative
        self._projected, self._solution = projected, projected.solution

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

    def strategy(self, estimator: EstimatorName = "posterior_mean") -> Strategy:
        """Measure the operator, and read it with the "posterior_mean" or as "projected".

        The projected estimator is the operator's eigenvalue and has the projection's loss. The
        posterior mean is never worse. Where its loss cannot be computed, this warns and gives
        the projected strategy.
        """
        if estimator not in ("posterior_mean", "projected"):
            raise InputError(
                f'The estimator is "posterior_mean" or "projected", not {estimator!r}.'
            )
        unasked = isinstance(self._projected.basis, MatrixBasis)
        return Strategy(self.problem, self._projected.plan(estimator), unasked=unasked)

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
        elif self.problem.modes <= _MOST_PRINTED_MODES and isinstance(self.operator, Polynomial):
            rows.append(("operator", f"{self.operator}  (hbar = {self.problem.family.hbar:g})"))
        return summary(f"Projection on {self._projected.basis}", rows)


def project(problem: Problem, basis: BasisLike) -> Projection:
    """Find the operator of least loss in a subspace.

    `basis` comes from `bp.basis`, or is a list of Hermitian operators: polynomials in `bp.q`
    and `bp.p`, or matrices. The identity is always included.

    >>> shifted = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
    >>> bp.project(bp.Problem(shifted, stats.norm(0, 1)), bp.basis.polynomial(1)).operator
    0.5 q0
    """
    subspace = as_basis(basis)
    return Projection(problem, Projected(model_of(problem), subspace))
