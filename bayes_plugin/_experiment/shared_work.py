"""The work that an experiment's runs and forecasts share."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._inference.inference import Inference
from .._inference.likelihood import Record
from .._results.memory import tightest
from .._results.posterior import Posterior
from .bench import Bench
from .live_tables import LiveTables
from .tables import Outcomes
from .track import followed

_LIVE_NODES = 256  # a run on one parameter starts with this many, so that it seldom needs more
# It starts with fewer nodes if its first table would have more numbers than this.
_LIVE_NUMBERS = 5_000_000
_FLOOR_POINTS = 5  # the lower bound in a forecast's plot is computed at this many points


class SharedWork:
    def __init__(self, bench: Bench) -> None:
        self.bench = bench

    def __getstate__(self) -> dict[str, Any]:
        return {"bench": self.bench}

    @cached_property
    def outcomes(self) -> Outcomes:
        return Outcomes(self.bench, self.bench.controls.allowed)

    @cached_property
    def live_tables(self) -> LiveTables:
        fewest = min(_LIVE_NODES, _LIVE_NUMBERS // self.outcomes.size) * (
            len(self.bench.steps) == 1
        )
        return LiveTables(self.outcomes, self.outcomes.first_grid(fewest))

    def posterior(self, records: Sequence[Record]) -> Posterior:
        if self.bench.steps.any() and any(batch.shots for _, batch in records):
            inference = followed(self.bench, records, smooth=False)[1]
        else:
            inference = Inference(self.bench.model, records)
        inference.warn(about_peaks=True)
        return Posterior(inference)

    def floor(self, marks: Array, price: float) -> tuple[Array, Array, str] | None:
        """A lower bound at some of the `marks`, if each shot costs `price`, and its name."""
        counts = np.unique(
            np.geomspace(1, max(marks[-1] // price, 1), _FLOOR_POINTS).round()
        ).astype(int)
        bounds = {count: tightest(self.bench.first, count) for count in counts.tolist()}
        known = {count: bound for count, bound in bounds.items() if bound and bound.msl}
        if not known:
            return None
        title = (
            "optimum on all copies" if all(b.is_attained for b in known.values()) else "lower bound"
        )
        return price * np.array(list(known)), np.array([b.msl for b in known.values()]), title
