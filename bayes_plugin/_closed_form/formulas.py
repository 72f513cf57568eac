"""The result of a symbolic projection."""

from dataclasses import dataclass
from typing import Any

from .._text.summary import summary


@dataclass(frozen=True, repr=False)
class ClosedForm:
    """A projection as SymPy expressions.

    Attributes:
        operator: In the symmetrically ordered quadratures q0, p0, and so on.
        estimator: In terms of the outcome: x for homodyne, n for counting, and otherwise the
            operator's eigenvalue s.
        measurement: What to measure.
        msl: The mean square loss.
        prior_msl: The loss with no measurement.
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
