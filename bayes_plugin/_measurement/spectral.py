"""The measurement of a polynomial operator that no circuit makes."""

from .._arrays import Array
from .._errors import LimitError
from .._problem.family import States
from .base import Measurement, OutcomeSums


class Spectral(Measurement):
    def __init__(self, reason: str) -> None:
        self._why_not_runnable = reason

    def __repr__(self) -> str:
        return "the spectral measurement of the projected operator"

    def _sums(self, states: States, weights: Array, importance: Array, level: int) -> OutcomeSums:
        raise LimitError("The outcome distribution of this operator has no known form.")
