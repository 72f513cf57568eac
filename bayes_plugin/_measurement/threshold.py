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
    r"""Detect whether each mode holds any photons (1) or none (0).

    $$p(0) = \langle 0 | \rho | 0 \rangle$$

    Args:
        modes: The modes to measure. By default, all of them.
        after: Gates that act on all the modes before the detectors.
        efficiency: The share of the light that each detector sees, above 0 and up to 1.
        dark_counts: The mean number of false counts in one detector and one shot.

    Raises:
        InputError: If a mode is listed twice, or a value is out of range.
    """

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
