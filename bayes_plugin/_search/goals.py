"""What the search minimises: one shot's loss, or a smooth approximation of many shots' loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, TypeAlias

import numpy as np

from .._arrays import Array, transposed
from .._measurement.apparatus import Apparatus
from .._numerics.rules import all_combinations
from .._problem.ensemble import Ensemble
from .._states.stack import States
from . import settings

Score: TypeAlias = tuple[Array, Callable[[], Array]]


class Goal(ABC):
    """A function of sums (designs, rows, bins): the states' probabilities, mixed by `weights`."""

    weights: Array
    is_exact: ClassVar[bool]  # whether it is the loss of Eq. (41)

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble

    @abstractmethod
    def score(self, sums: Array) -> Score:
        """Each design's loss, and a function that computes its derivatives."""

    def of_probabilities(self, probabilities: Array) -> Score:
        """The same for the unmixed probabilities (designs, states, bins)."""
        losses, slopes = self.score(self.weights @ probabilities)
        return losses, lambda: self.weights.T @ slopes()

    def of(self, apparatus: Apparatus, states: States) -> float:
        summed = apparatus.sums(states, self.weights, self.ensemble.importance, 0)
        return float(self.score(summed.sums[None])[0][0])

    def _bin_slopes(self, sums: Array) -> Array:
        """Derivatives of the bins' losses.

        The estimates are optimal, so they can be held fixed.
        """
        best = self.ensemble.estimates(sums)
        slopes = np.concatenate([[(best**2).sum(axis=0)], -2 * best, np.ones_like(sums[:1])])
        return np.asarray(slopes * (sums[0] > settings.ACCURACY.empty_bin))


class OneShot(Goal):
    is_exact = True

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__(ensemble)
        self.weights = ensemble.moment_weights

    def score(self, sums: Array) -> Score:
        by_row = sums.swapaxes(0, 1)
        losses = self.ensemble.bin_losses(by_row).sum(axis=1)
        return losses, lambda: self._bin_slopes(by_row).swapaxes(0, 1)


class ManyShots(Goal):
    """An approximation of the loss after N shots, from data with no random scatter.

    It reflects both the Fisher information and confusions between distant values. If one node is
    true, the likelihood of another is taken as their Bhattacharyya coefficient to the power 4N.
    Near the true value that equals exp(-N KL), for the Kullback-Leibler divergence KL. Unlike that,
    it is always finite and symmetric.

    With `noise`, given as nodes and weights, each of the `steady` nodes is a mixture of states.
    """

    is_exact = False

    def __init__(self, steady: Ensemble, shots: float, noise: tuple[Array, Array]) -> None:
        points = all_combinations([steady.points, noise[0]])
        weights = np.outer(steady.weights, noise[1]).ravel()
        super().__init__(replace(steady, points=points, weights=weights))
        self._steady, self._power = steady, 4 * shots
        self.weights = np.kron(np.eye(len(steady.weights)), noise[1])

    def of_probabilities(self, probabilities: Array) -> Score:
        is_mixed = self.weights.shape[1] > len(self.weights)
        return super().of_probabilities(probabilities) if is_mixed else self.score(probabilities)

    def score(self, sums: Array) -> Score:
        ensemble = self._steady
        roots = np.sqrt(sums.clip(min=0) + settings.ACCURACY.empty_bin)
        norms = np.linalg.norm(roots, axis=2, keepdims=True)
        units = roots / norms
        overlaps = units @ transposed(units)
        likelihoods = overlaps**self._power
        moments = (ensemble.moment_weights @ likelihoods).swapaxes(0, 1)
        totals = moments[0].copy()
        moments /= totals
        losses = ensemble.bin_losses(moments)

        def slopes() -> Array:
            by_moments = self._bin_slopes(moments)
            by_moments[0] -= losses
            by_moments *= ensemble.weights / totals
            by_overlaps = ensemble.moment_weights.T @ by_moments.swapaxes(0, 1)
            by_overlaps *= self._power * likelihoods / overlaps
            by_units = (by_overlaps + transposed(by_overlaps)) @ units
            by_units -= units * (by_units * units).sum(axis=2, keepdims=True)
            return np.asarray(by_units / (2 * roots * norms) * (sums > 0))

        return losses @ ensemble.weights, slopes
