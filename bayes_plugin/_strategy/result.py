"""A loss, and its distance from the optimum."""

from .._problem.problem import Problem
from .._report.summary import loss_rows


class Result:
    """`msl` is the mean square loss, and `error` an estimate of its numerical error."""

    def __init__(self, problem: Problem, msl: float, error: float) -> None:
        self.problem, self.msl, self.error = problem, float(msl), float(error)

    @property
    def excess(self) -> float:
        """The loss less the optimum, which is computed on first use."""
        from .._optimum.optimum import optimum

        return max(self.msl - optimum(self.problem).msl, 0.0)

    @property
    def relative_loss(self) -> float:
        """The excess as a share of the optimum: L_R of Gandar and Rubio."""
        if self.excess <= self.error:
            return 0.0
        return self.excess / (self.msl - self.excess) if self.excess < self.msl else float("inf")

    def _loss_rows(self) -> list[tuple[str, str]]:
        rows = loss_rows(self.msl, self.error, self.problem.prior_msl)
        if "optimum" in self.problem._cache:  # printing never starts a computation
            rows.append(("above the optimum", f"{self.relative_loss:.3%}"))
        return rows
