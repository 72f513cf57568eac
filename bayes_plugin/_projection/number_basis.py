"""The basis of number states, for which the projection is the posterior mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _limits
from .._arrays import TINY, Array
from .._measurement.base import cell_losses
from .._measurement.counter import Counter
from .._measurement.counting import PhotonCounting
from .._measurement.gaussian_likelihood import counts_table
from .._optics.density import DensityStates
from .._problem.ensemble import Ensemble
from .._problem.problem import Problem
from .._problem.settle import Attempt, Settled
from .._strategy.estimators import TableEstimator
from .subspace import Basis, Realisation, Solution


@dataclass(frozen=True)
class NumberBasis(Basis):
    max_photons: int

    def __repr__(self) -> str:
        return f"number states up to {self.max_photons}"

    def _solve(self, problem: Problem) -> Solution:
        size = (self.max_photons + 2) ** problem.modes
        _limits.require(size, _limits.BASIS_SIZE, "operators", "Lower max_photons.")
        settled = problem._settle(self._attempt, "The projection", exact=True)
        return NumberSolution(problem, settled, self.max_photons)

    def _attempt(self, ensemble: Ensemble, level: int) -> Attempt:
        states, top = ensemble.states, self.max_photons
        if isinstance(states, DensityStates):
            table = np.zeros((len(states), (top + 2) ** states.modes))
            np.add.at(
                table.T, _cells(states.dims, top), states.populations.reshape(len(table), -1).T
            )
        else:
            table = counts_table(states, [Counter()] * states.modes, [top] * states.modes)
        sums = ensemble.moment_weights @ table
        return Attempt(float(cell_losses(sums).sum()), details=sums)


def _cells(dims: tuple[int, ...], top: int) -> Array:
    """The outcome that each number state gives."""
    counts = np.indices(dims).reshape(len(dims), -1).clip(max=top + 1)
    return np.asarray(np.ravel_multi_index(tuple(counts), (top + 2,) * len(dims)))


class NumberSolution(Solution):
    """The basis is the identity and every cell but the last, where all counts are above the top."""

    def __init__(self, problem: Problem, settled: Settled, top: int) -> None:
        self.msl, self.error = settled.msl, settled.error
        self._problem, self._top, self._ensemble = problem, top, settled.ensemble
        self._chances = settled.details[0]
        seen = self._chances > 1e-14
        self._centred = (settled.details[1:-1] * seen / np.maximum(self._chances, TINY)).T
        self._values = (self._centred + settled.ensemble.centre) / problem._scales

    def operators(self) -> list[Any]:
        states, values = self._ensemble.states, self._values
        if isinstance(states, DensityStates):
            values = values[_cells(states.dims, self._top)]
        return [np.diag(column) for column in values.T]

    def coefficients(self) -> Array:
        return np.vstack([self._values[-1], self._values[:-1] - self._values[-1]])

    def gram(self) -> Array:
        gram = np.diag(np.append(1, self._chances[:-1]))
        gram[0, 1:] = gram[1:, 0] = self._chances[:-1]
        return gram

    def commute(self) -> bool:
        return True

    def realise(self) -> Realisation:
        modes = self._problem.modes
        table = TableEstimator(self._centred.reshape(*(self._top + 2,) * modes, -1))
        return Realisation(PhotonCounting(max_photons=self._top)._for(modes), table, self.msl)
