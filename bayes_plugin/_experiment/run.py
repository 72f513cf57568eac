"""A live run of an experiment: ask for a setting, take shots, and tell their outcomes."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

from numpy.typing import ArrayLike

from .._arrays import whole
from .._errors import InputError
from .._files import PathLike
from .._measurement.shots import Batch
from .._results.posterior import Posterior
from .belief import Belief, DriftingBelief
from .controls import Setting, Settings, Value
from .run_journal import RunJournal
from .shared_work import SharedWork


class Run:
    """A live run, from `experiment.start()` or `experiment.resume(path)`.

    Call `ask` for a setting, take the shots, and `tell` their outcomes. With a journal, each call
    has reached the file before it returns.

    Attributes:
        shots: The number of shots so far.
        cost: The sum of their costs.
    """

    def __init__(self, work: SharedWork, path: PathLike | None, *, resumes: bool) -> None:
        self._work, self._bench = work, work.bench
        self._batches: list[tuple[Setting, Batch]] = []
        self._asked: tuple[Setting, int] | None = None
        self._posterior: Posterior | None = None
        self._journal = None if path is None else RunJournal(path, self._bench)
        self.shots, self.cost = 0, 0.0
        if self._journal and resumes:
            told, self._asked = self._journal.read()
            for batches in told:
                self._keep(batches)
        elif self._journal:
            if Path(self._journal.path).exists():
                raise InputError(f"{path} exists. Use experiment.resume, or choose another path.")
            self._journal.begin()

    @cached_property
    def _belief(self) -> Belief | DriftingBelief:
        kind = DriftingBelief if self._bench.steps.any() else Belief
        return kind(self._work.live_tables, self._batches.copy)

    def ask(self, shots: int = 1) -> dict[str, Value]:
        """Choose the setting that is expected to lower the error most for its cost.

        Args:
            shots: How many shots you will take at this setting before you `tell` them.

        Returns:
            A value for each control. It stays the same until `tell`.

        Raises:
            LimitError: If the table of outcomes, for all settings, would be too large.
        """
        count = whole(shots, "shots", 1)
        if self._asked is None or self._asked[1] != count:
            allowed = self._bench.controls.allowed
            asked = (self._belief.choose(count) if len(allowed) > 1 else allowed[0]), count
            if self._journal:
                self._journal.add_ask(*asked)
            self._asked = asked
        return self._bench.controls.named(self._asked[0])

    def tell(self, samples: ArrayLike, *, settings: Settings | None = None) -> None:
        """Add one shot, or several.

        Args:
            samples: Of shape (shots, measured modes), as for `Strategy.posterior`.
            settings: What the bench really used: for each control, one value or one for each row.
                A control that is left out has the value that `ask` gave.

        Raises:
            InputError: If a sample or a setting is not valid. Nothing is added then.
        """
        controls = self._bench.controls
        if self._asked and settings is None:
            batches = [(self._asked[0], self._bench.batch(samples, self._asked[0]))]
        elif settings is None and len(controls.allowed) > 1:
            raise InputError("Call ask before each tell, or give the settings that were used.")
        else:
            asked = controls.named(self._asked[0]) if self._asked else {}
            batches = self._bench.batches(samples, asked | dict(settings or {}))
        if not any(len(batch.outcomes) for _, batch in batches):
            raise InputError("There are no samples to add.")
        for setting, _ in batches:
            self._bench.cost(setting)
        if self._journal:
            self._journal.add_tell(batches)
        self._asked, self._posterior = None, None
        self._keep(batches)
        # If this call fails, the belief is rebuilt from the records.
        belief = vars(self).pop("_belief", None)
        if belief and (len(batches) == 1 or not self._bench.steps.any()):
            for setting, batch in batches:
                belief.add(setting, batch)
            self._belief = belief

    def _keep(self, batches: list[tuple[Setting, Batch]]) -> None:
        """Store the batches. Their rows are numbered in the order in which they were told."""
        first = self._batches[-1][1].length if self._batches else 0
        length = first + max(batch.end for _, batch in batches)
        for setting, batch in batches:
            kept = batch._replace(rows=first + batch.places, length=length)
            self._batches.append((setting, kept))
            self.shots += batch.shots
            self.cost += batch.shots * self._bench.cost(setting)

    @property
    def posterior(self) -> Posterior:
        """After all the shots so far, with every check of the data. It takes longer than a step."""
        if self._posterior is None:
            self._posterior = self._work.posterior(self._bench.records(self._batches))
        return self._posterior

    def __repr__(self) -> str:
        return f"Run of {self.shots:,} shot(s), at a cost of {self.cost:g}"
