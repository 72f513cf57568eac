"""A loss, and its distance from the optimum."""

from .._problem.problem import Problem
from .._text.summary import loss_rows
from .memory import minimum_of, tightest_known


class Result:
    """`msl` is the mean square loss, and `error` an estimate of its numerical error."""

    problem: Problem
    msl: float
    error: float

    def __init__(self, problem: Problem, msl: float, error: float) -> None:
        self.problem, self.msl, self.error = problem, float(msl), float(error)

    @property
    def excess(self) -> float:
        """The loss less the optimum, Eq. (36), which is computed on first use."""
        return max(self.msl - minimum_of(self.problem).msl, 0.0)

    @property
    def relative_loss(self) -> float:
        """The excess as a share of the optimum: Eq. (43) of Gandar and Rubio."""
        if self.excess <= self.error:
            return 0.0
        return self.excess / (self.msl - self.excess) if self.excess < self.msl else float("inf")

    def _loss_rows(self) -> list[tuple[str, str]]:
        rows = loss_rows(self.msl, self.error, self.problem.prior_msl)
        return rows + self._bound_rows(self.msl, 1)

    def _bound_rows(self, msl: float, shots: int) -> list[tuple[str, str]]:
        bound = tightest_known(self.problem, shots)
        if not (bound and bound.msl):
            return []
        above = max(msl / bound.msl - 1, 0) * (msl - bound.msl > self.error * (shots == 1))
        if bound.is_attained and shots == 1:
            return [("above the optimum", f"{above:.3%}")]
        which = (
            "the optimum on all copies together"
            if bound.is_attained
            else f"the {bound.title}, which may not be attainable"
        )
        return [("above the bound", f"{above:.{3 if shots == 1 else 1}%} above {which}")]
