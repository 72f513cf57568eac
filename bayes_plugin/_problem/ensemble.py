"""The ensemble: weighted states with target values. Every algorithm starts from one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array
from .family import States


@dataclass(frozen=True, eq=False)
class Ensemble:
    points: Array  # (n, parameters)
    weights: Array  # (n,), summing to one
    values: Array  # (n, estimated): f(theta), times the root of the parameter's weight
    states_at: Callable[[Array], States]

    @cached_property
    def states(self) -> States:
        return self.states_at(self.points)

    @cached_property
    def centre(self) -> Array:
        return np.asarray(self.weights @ self.values)

    @cached_property
    def targets(self) -> Array:
        """The values less their mean, so that a narrow prior cancels no digits."""
        return np.asarray(self.values - self.centre)

    @cached_property
    def moment_weights(self) -> Array:
        """Rows w, then w f for each target, then w |f|^2: the sums that give any loss."""
        powers = [np.ones(len(self.weights)), *self.targets.T, (self.targets**2).sum(axis=1)]
        return np.asarray(np.array(powers) * self.weights)

    @property
    def variance(self) -> float:
        return float(self.moment_weights[-1].sum())

    @property
    def importance(self) -> Array:
        """How much each node can matter to a loss, as a share of the prior's."""
        return np.asarray((self.weights + self.moment_weights[-1] / self.variance) / 2)
