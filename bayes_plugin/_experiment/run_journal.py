"""The journal of a live run. It cannot store code, so it stores numbers that identify the model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, finite
from .._errors import InputError
from .._files import PathLike
from .._measurement.shots import Batch
from .._problem.prior import marginals_of
from .._storage.document import VERSIONS, Document, header, reading
from .._storage.journal import Journal, MovedOnError
from .bench import Bench
from .controls import Setting

_KIND = "experiment run"
_QUANTILES = np.array([0.02, 0.23, 0.5, 0.81, 0.97])  # a prior is identified by these quantiles
_CHECKED_ROWS = 4  # the likelihoods of this many rows of each batch are stored
_SAME = 1e-6  # the allowed change in them, unless noise or a numerical solver makes them less exact
_IMPOSSIBLE = -25.0  # a log probability below this may be rounding


class RunJournal:
    def __init__(self, path: PathLike, bench: Bench) -> None:
        self._journal, self._bench = Journal(path, _KIND), bench
        self.path = self._journal.path
        self._tolerance = max(_SAME, 100 * bench.model.state_error, 1e-3 * bool(bench.model.noise))

    def begin(self) -> None:
        self._journal.write([header(_KIND, VERSIONS[_KIND]) | self._description()])

    def add_ask(self, setting: Setting, shots: int) -> None:
        self._add({"ask": self._bench.controls.named(setting), "shots": shots})

    def add_tell(self, batches: Sequence[tuple[Setting, Batch]]) -> None:
        parts = [
            {
                "settings": self._bench.controls.named(setting),
                "rows": batch.places.tolist(),
                "outcomes": batch.outcomes.tolist(),
                "log_likelihoods": self._log_likelihoods(setting, batch.outcomes).tolist(),
            }
            for setting, batch in batches
            if batch.shots
        ]
        self._add({"tell": parts, "length": max(batch.end for _, batch in batches)})

    def _add(self, entry: Document) -> None:
        try:
            self._journal.append(entry, alone=True)
        except MovedOnError as error:
            raise InputError(f"{error} Nothing was added. Go on with experiment.resume.") from None

    def read(self) -> tuple[list[list[tuple[Setting, Batch]]], tuple[Setting, int] | None]:
        """The batches of each `tell`, and the last setting from `ask` if no `tell` followed it."""
        first, *entries = self._journal.read()
        for name, now in self._description().items():
            if not _agree(first.get(name), now):
                raise self._differs(f"its {name.replace('_', ' ')} differ")
        told, asked, controls = [], None, self._bench.controls
        for line, entry in enumerate(entries, start=2):
            with reading(self.path):
                asked = (
                    (controls.one(entry["ask"]), int(entry["shots"])) if "ask" in entry else None
                )
                parts = [
                    (
                        controls.one(part["settings"]),
                        finite(part["outcomes"], "outcomes"),
                        np.array(part["rows"], int),
                        finite(part["log_likelihoods"], "log_likelihoods"),
                    )
                    for part in entry.get("tell", ())
                ]
                length = int(entry.get("length", 0))
            told += [[self._checked(line, length, *part) for part in parts]] if parts else []
        return told, asked

    def _checked(
        self, line: int, length: int, setting: Setting, outcomes: Array, rows: Array, saved: Array
    ) -> tuple[Setting, Batch]:
        apparatus = self._bench.reading(setting).apparatus
        try:
            fits = outcomes.shape[1] == len(apparatus.analog) and np.allclose(
                self._log_likelihoods(setting, outcomes), saved, self._tolerance, self._tolerance
            )
        except (IndexError, ValueError):
            fits = False
        if not fits:
            raise self._differs(f"it gives the shots on line {line} another likelihood")
        log_unit = apparatus.log_unit(self._bench.model.family.hbar)
        return setting, Batch(apparatus, outcomes, None, rows, log_unit, length)

    def _differs(self, how: str) -> InputError:
        return InputError(
            f"{self.path} was written by another experiment: {how}. Resume with the family, prior "
            "and measurement that made it, or start a new journal."
        )

    def _description(self) -> Document:
        model = self._bench.model
        noises = marginals_of(model.noise) if model.noise else ()
        return {
            "parameters": list(model.steady.names),
            "controls": sorted(self._bench.controls.names),
            "units": model.family.hbar,
            "priors": model.steady.from_uniform(
                np.tile(_QUANTILES[:, None], len(model.steady.names))
            ).tolist(),
            "noises": [marginal.from_uniform(_QUANTILES).tolist() for marginal in noises],
            "drifts": self._bench.steps.tolist(),
        }

    @cached_property
    def _points(self) -> Array:
        steady = self._bench.model.steady
        turned = [np.roll(_QUANTILES, k)[1:4] for k in range(len(steady.names))]
        return steady.from_uniform(np.column_stack(turned))

    def _log_likelihoods(self, setting: Setting, outcomes: Array) -> Array:
        found = self._bench.reading(setting)
        logs = found.shot.log_chances(self._points, found.extended(outcomes[:_CHECKED_ROWS]))
        return logs if found.shot.is_normal else logs.clip(min=_IMPOSSIBLE)


def _agree(saved: Any, now: Any) -> bool:
    if np.asarray(now).dtype.kind == "U":
        return bool(saved == now)
    try:
        scale = np.ptp(now, axis=0) if np.ndim(now) == 2 else 0
        return np.shape(saved) == np.shape(now) and bool(
            np.all(np.abs(np.subtract(saved, now)) <= _SAME * scale + 1e-12 * np.abs(now))
        )
    except TypeError:
        return False
