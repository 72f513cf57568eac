"""Threshold detection: a click or none."""

from dataclasses import dataclass, field

from .._arrays import Array
from .._optics.gates import Instruction
from .._optics.unitary import GaussianUnitary
from .counter import Counter
from .measurement import Modes, OpticalMeasurement
from .samples import reject


@dataclass(frozen=True, kw_only=True)
class ThresholdDetector(Counter):
    """Strawberry Fields' has no dark counts, so with them a counter's zero stands for no click."""

    kind = "threshold"

    max_photons: int | None = field(default=0, init=False)

    def read(self, column: Array, hbar: float) -> Array:
        if not self.dark_counts:
            reject((column != 0) & (column != 1), column, "is not a threshold outcome, 0 or 1")
        return super().read(column, hbar)

    def instruction(self, mode: int) -> Instruction:
        if self.dark_counts:
            return super().instruction(mode)
        return Instruction("MeasureThreshold", (), (mode,))

    def label(self) -> str:
        return "threshold detection"


class Threshold(OpticalMeasurement):
    """Tell no photons (0) from some (1). The options are those of `PhotonCounting`."""

    _detector = ThresholdDetector

    def __init__(
        self,
        *,
        modes: Modes = None,
        after: GaussianUnitary | None = None,
        efficiency: float = 1,
        dark_counts: float = 0,
    ) -> None:
        detector = ThresholdDetector(efficiency=efficiency, dark_counts=dark_counts)
        super().__init__([detector], modes, after)
