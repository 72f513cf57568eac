"""What every measurement provides, and the loss that follows from it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._arrays import TINY, Array
from .._errors import InputError, NotRunnableError
from .._optics.unitary import Instruction
from .._problem.ensemble import Ensemble
from .._problem.family import States
from .._problem.settle import QUADRATURE, SAMPLED, Attempt

REPLICATES = 8


class OutcomeSums(NamedTuple):
    """sums[k, cell] is the sum over nodes of weights[k, node] * P(cell | node)."""

    sums: Array
    unresolved: Array | None = None  # cells that pool outcomes which the detector tells apart
    sampled: bool = False  # the cells are REPLICATES independent quasi-random samples


class Measurement(ABC):
    """The base of all measurements.

    An optical one has `modes`, a unitary `after` (or None), and `detectors`, each with a `kind`,
    an `efficiency` and its own options.
    """

    # In the private methods, an outcome is a row of real numbers at hbar = 2.

    _why_not_runnable = ""
    _suspects = "which outcome has which index"  # to check first when data do not fit

    def instructions(self) -> list[Instruction]:
        """The gates, losses and detectors that make this measurement, in order."""
        raise NotRunnableError(
            f"No circuit makes this measurement: {self._why_not_runnable} "
            "Use bp.solve(problem) for the best strategy that can be run."
        )

    def povm(self, dims: tuple[int, ...], *, hbar: float = 2) -> tuple[Array, Array]:
        """Outcomes as `estimate` takes them, and their operators on the number states `dims`."""
        raise self._no_outcomes()

    def _read(self, samples: Any, hbar: float) -> Array:
        raise self._no_outcomes()

    def _log_likelihood(self, states: States, outcomes: Array) -> Array:
        """Of shape (states, outcomes)."""
        raise self._no_outcomes()

    def _misfit(self, state: States, outcomes: Array, repeats: Array | None) -> float:
        """A p-value for the outcomes having come from one state."""
        raise self._no_outcomes()

    def _summarised(
        self, outcomes: Array, repeats: Array | None, gaussian: bool
    ) -> tuple[Array, Array]:
        """Fewer outcomes, with multiplicities, that have the same total log likelihood."""
        raise self._no_outcomes()

    @abstractmethod
    def _sums(self, states: States, weights: Array, importance: Array, level: int) -> OutcomeSums:
        """Over cells that get finer with the level and cover the important nodes."""

    @property
    def _widths(self) -> list[int]:
        """For each column of the samples, the real numbers in it."""
        return [1]

    @property
    def _vacuum_spreads(self) -> list[float]:
        """For each column of an outcome, its sd in the vacuum, or 0 if it is not analog."""
        return []

    def _for(self, modes: int) -> "Measurement":
        """This measurement, checked against a family of so many modes."""
        return self

    def _no_outcomes(self) -> Exception:
        return NotRunnableError(
            f"This measurement has no outcomes to read: {self._why_not_runnable} "
            "Use bp.solve(problem) for the best strategy that can be run."
        )


def cell_losses(sums: Array) -> Array:
    """Each cell's probability times its posterior variance, from an ensemble's moment weights."""
    gain = (sums[1:-1] ** 2).sum(axis=0) / np.maximum(sums[0], TINY)
    return np.asarray(np.maximum(sums[-1] - gain, 0) * (sums[0] > 0))


def posterior_mean_loss(measurement: Measurement, ensemble: Ensemble, level: int) -> Attempt:
    sums, unresolved, sampled = measurement._sums(
        ensemble.states, ensemble.moment_weights, ensemble.importance, level
    )
    losses = cell_losses(sums)
    if sampled:
        parts = losses.reshape(REPLICATES, -1).sum(axis=1) / sums[0].reshape(REPLICATES, -1).sum(1)
        return Attempt(parts.mean(), 2 * parts.std(ddof=1) / REPLICATES**0.5, accuracy=SAMPLED)
    error = abs(sums[0].sum() - 1) * losses.sum()
    if unresolved is not None:
        error += losses[unresolved].sum()
    return Attempt(float(losses.sum()), float(error), accuracy=QUADRATURE)


def sample_columns(samples: Any, columns: int) -> Array:
    """Samples as (shots, columns). A flat list is shots of one column, or one shot of several."""
    try:
        table = np.asarray(samples)
        table = table.astype(complex if np.iscomplexobj(table) else float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"The samples must be numbers, such as result.samples: {error}") from None
    if table.ndim < 2:
        table = table.reshape((-1, 1) if columns == 1 else (1, -1))
    if table.ndim != 2 or table.shape[1] != columns:
        raise InputError(
            f"The samples must have one row a shot and {columns} column(s), one for each "
            f"measured mode, not the shape {table.shape}."
        )
    reject(~np.isfinite(table).all(axis=1), table, "is not finite")
    return table


def reject(bad: Array, values: Array, reason: str) -> None:
    if bad.any():
        shot = int(bad.argmax())
        raise SampleError(shot, f"{np.squeeze(values[shot])} {reason}")


class SampleError(InputError):
    """One shot is not valid. A reader of files turns `shot` into a line number."""

    def __init__(self, shot: int, reason: str) -> None:
        super().__init__(shot, reason)
        self.shot, self.reason = shot, reason

    def __str__(self) -> str:
        return f"Shot {self.shot}: {self.reason}."
