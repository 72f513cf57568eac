"""The optimum as plain values: its loss, its operators and the measurement of them."""

from functools import cached_property
from typing import Any, Literal, TypeAlias, cast

import numpy as np

from .._arrays import Array
from .._errors import NotRunnableError
from .._inference.plan import Plan
from .._problem.model import Model
from .._problem.settle import Settled
from .._projection.matrix_basis import commute, eigenbasis
from .._projection.projected import Projected
from .lyapunov import Lyapunov

Method: TypeAlias = Literal["exact", "overlaps", "counting", "fock", "grid", "lyapunov"]


class Minimum:
    """The loss alone, for states whose SPM operator is no finite matrix."""

    is_classical = False  # whether all the states commute, so that one basis is best for any shots

    def __init__(self, model: Model, method: Method, source: Settled | Projected) -> None:
        self.model, self.method, self._source = model, method, source
        self.msl, self.error = float(source.msl), float(source.error)

    @cached_property
    def commute(self) -> bool:
        if len(self.model.loss.names) == 1 or self.method == "counting":
            return True
        solution = self._solution
        return commute(solution.operators, np.diag(solution.values))

    def operators(self) -> list[Any]:
        """One for each estimated parameter."""
        raise self._no_operator()

    def plan(self) -> Plan:
        raise self._no_operator()

    @property
    def _solution(self) -> Lyapunov:
        assert isinstance(self._source, Settled)
        return cast(Lyapunov, self._source.details)

    def _no_operator(self) -> NotRunnableError:
        return NotRunnableError(
            "The SPM operator of this Gaussian family is no finite matrix or polynomial. "
            "Use bp.project, bp.solve, or bayes_qutip.reference for a truncated one."
        )


class LinearMinimum(Minimum):
    """Theorem 1: the optimum is the linear projection."""

    _source: Projected

    @cached_property
    def commute(self) -> bool:
        return len(self.model.loss.names) == 1 or self._source.solution.commute()

    def operators(self) -> list[Any]:
        return self._source.solution.operators()

    def plan(self) -> Plan:
        return self._source.plan("posterior_mean")


class MatrixMinimum(Minimum):
    _source: Settled

    @cached_property
    def matrices(self) -> Array:
        """The operator of each target, less the target's mean."""
        solution = self._solution
        return np.asarray(solution.vectors @ solution.operators @ solution.vectors.conj().T)

    def operators(self) -> list[Any]:
        means = self._source.ensemble.centre[:, None, None] * np.eye(self.matrices.shape[1])
        return list((self.matrices + means) / self.model.loss.scales[:, None, None])

    def plan(self) -> Plan:
        if not self.commute:
            raise NotRunnableError("The parameters' SPM operators do not commute. Use bp.solve.")
        none = np.zeros(len(self.matrices))
        apparatus, table, _ = eigenbasis(self.matrices, none, self.model.dims, self.msl)
        return Plan(apparatus, table, self.model.centre, self.msl, self.error)
