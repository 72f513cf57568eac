"""Gaussian states at detectors, in phase space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, blocks
from .._optics.symplectic import passive
from .._states.gaussian import GaussianStates
from .._states.one_mode_counts import count_table
from . import gaussian_likelihood
from .apparatus import OutcomeSums
from .arrival import Arrival, quadrature
from .counter import Counter
from .detector import Detector, Dyne
from .gaussian_likelihood import counts_table, paired_log_likelihood
from .gaussian_sums import outcome_sums


@dataclass(frozen=True)
class GaussianArrival(Arrival):
    """`states` has one mode for each detector, and has met the detectors' losses."""

    is_normal = True

    states: GaussianStates
    detectors: Sequence[Detector]

    def sums(self, weights: Array, importance: Array, level: int) -> OutcomeSums:
        return outcome_sums(self.states, self.detectors, weights, importance, level)

    def log_likelihood(self, outcomes: Array, turns: Array | None = None) -> Array:
        states, (first, *others) = self.states, self.detectors
        if turns is None:
            return gaussian_likelihood.log_likelihood(states, self.detectors, outcomes)
        if isinstance(first, Dyne) and not others:
            means, variances = quadrature(states.means, states.cov, first.rows[0], turns[:, 0])
            return np.asarray(-((outcomes.T - means) ** 2 / variances + np.log(variances)) / 2)
        logs = np.empty((len(states), len(outcomes)))
        for rows in blocks(len(outcomes), states.cov.size):
            rotations = passive(np.exp(-1j * turns[rows, :, None]) * np.eye(states.modes))
            logs[:, rows] = paired_log_likelihood(
                states[:, None].transformed(rotations), self.detectors, outcomes[rows]
            )
        return logs

    def moments(self, k: int, weights: Array) -> tuple[Array, Array]:
        return self.states.reduced([k]).average(weights)

    def count_chances(self, k: int, counter: Counter, top: int) -> Array:
        return np.asarray(count_table(self.states.reduced([k]), top, counter.dark_counts)[0])

    def count_table(self) -> Array:
        counters = [detector for detector in self.detectors if isinstance(detector, Counter)]
        return counts_table(self.states, counters, [counter.top for counter in counters])
