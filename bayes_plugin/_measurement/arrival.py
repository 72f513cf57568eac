"""States on their way into a circuit's detectors: one protocol, for two ways of computing."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from .._arrays import EPSILON, Array
from .apparatus import OutcomeSums
from .counter import Counter
from .detector import Detector, Dyne
from .misfit import score_misfit, tally_misfit


class Arrival(ABC):
    detectors: Sequence[Detector]
    is_normal: ClassVar[bool]  # whether dyne outcomes are

    @abstractmethod
    def sums(self, weights: Array, importance: Array, level: int) -> OutcomeSums: ...

    @abstractmethod
    def log_likelihood(self, outcomes: Array, turns: Array | None = None) -> Array:
        """`turns` (shots, detectors) adds to the angle of each homodyne detector."""

    @abstractmethod
    def moments(self, k: int, weights: Array) -> tuple[Array, Array]:
        """A mixture's mean and covariance at detector k, after its loss."""

    @abstractmethod
    def count_chances(self, k: int, counter: Counter, top: int) -> Array:
        """A single state's chances of 0, ..., `top` and more counts at detector k."""

    @abstractmethod
    def count_table(self) -> Array:
        """Every state's chances of all outcomes, if every detector is a counter that pools."""

    def misfit(
        self, k: int, outcomes: Array, repeats: Array | None, turns: Array | None = None
    ) -> float:
        """A p-value for one detector's outcomes having come from a single state."""
        detector = self.detectors[k]
        if isinstance(detector, Counter):
            counts = outcomes[:, 0].astype(int)
            top = min(int(counts.max()), detector.top)
            tally = np.bincount(counts, repeats, minlength=top + 2)
            return tally_misfit(tally, self.count_chances(k, detector, top))
        assert isinstance(detector, Dyne)
        # A histogram of turned outcomes has bins of many widths, so its shape cannot be tested.
        normal = self.is_normal and (turns is None or repeats is None)
        moments, p_values = self.moments(k, np.ones(1)), []
        for row, column in zip(detector.rows, outcomes.T, strict=True):
            means, variances = quadrature(*moments, row, np.zeros(1) if turns is None else turns)
            scores = (column - means) / np.sqrt(variances + detector.noise)
            p_values.append(score_misfit(scores, repeats, normal))
        return len(p_values) * min(p_values)


def quadrature(means: Array, cov: Array, row: Array, turns: Array) -> tuple[Array, Array]:
    """The mean and variance of row @ (q, p) on one mode, turned by each angle along a last axis."""
    angles = math.atan2(row[1], row[0]) + turns
    axes, flat = np.array([np.cos(angles), np.sin(angles)]), cov.reshape(*cov.shape[:-2], 4)
    terms = (axes[:, None] * axes).reshape(4, -1)
    return means @ axes, np.maximum(flat @ terms, 4 * EPSILON * np.abs(flat) @ np.abs(terms))
