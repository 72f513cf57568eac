"""A measurement whose local oscillators have a new angle at each shot."""

import numpy as np

from .._arrays import Array
from .._errors import LimitError
from .._optics.moments import distinct_rows
from .._states.stack import States
from .apparatus import Apparatus, OutcomeSums
from .circuit import Circuit

_SHOTS_PER_SETTING = 20  # from which it pays to summarise each setting's shots on their own


class Swept(Apparatus):
    """An outcome is that of `fixed`, and then how far each detector was turned from its angle."""

    def __init__(self, fixed: Circuit) -> None:
        self.fixed = fixed

    def _parts(self, outcomes: Array) -> tuple[Array, Array]:
        count = len(self.fixed.detectors)
        return outcomes[:, :-count], outcomes[:, -count:]

    @property
    def suspects(self) -> str:
        return f"that the angles are in radians, {self.fixed.suspects}"

    @property
    def vacuum_spreads(self) -> list[float]:
        return self.fixed.vacuum_spreads

    def log_likelihood(self, states: States, outcomes: Array) -> Array:
        return self.fixed.arrival(states).log_likelihood(*self._parts(outcomes))

    def summarised(
        self, outcomes: Array, repeats: Array | None, gaussian: bool
    ) -> tuple[Array, Array]:
        seen, turns = self._parts(outcomes)
        settings, which = distinct_rows(turns + 0.0)
        weights = np.ones(len(seen)) if repeats is None else repeats
        if len(settings) * _SHOTS_PER_SETTING > len(seen):
            return outcomes, weights
        groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        parts = [self.fixed.summarised(seen[rows], weights[rows], gaussian) for rows in groups]
        points, sizes = map(np.concatenate, zip(*parts, strict=True))
        return np.hstack([points, np.repeat(settings, [len(w) for _, w in parts], axis=0)]), sizes

    def misfit(self, state: States, outcomes: Array, repeats: Array | None) -> float:
        arrival, (seen, turns) = self.fixed.arrival(state), self._parts(outcomes)
        return len(self.fixed.detectors) * min(
            arrival.misfit(k, seen[:, columns], repeats, turns[:, k])
            for k, columns in enumerate(self.fixed.columns)
        )

    def sums(self, states: States, weights: Array, importance: Array, level: int) -> OutcomeSums:
        raise LimitError("The angles are known only for the shots that were taken.")
