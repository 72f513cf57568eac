"""An experiment in the form that the algorithms use: a likelihood and a cost for each setting."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._arrays import Array, number
from .._errors import InputError
from .._inference.laboratory import checked_repeats, read_batch
from .._inference.likelihood import Record, Shot
from .._measurement.apparatus import Apparatus, warn_of_mismatch
from .._measurement.circuit import Circuit, circuit_of
from .._measurement.detectors.homodyne import HomodyneDetector
from .._measurement.measurement import Measurement, apparatus_of
from .._measurement.samples import SampleError
from .._measurement.shots import Batch
from .._measurement.swept import Swept
from .._numerics.rules import sobol
from .._problem.family import Family
from .._problem.problem import Problem, model_of
from .._problem.state_table import is_worth_a_table, quick_states
from .._states.stack import States
from .._text.progress import progress
from .._warnings import held_warnings, warn
from .controls import Controls, Setting, Settings, Value, taken_by

MeasurementLike: TypeAlias = Measurement | Callable[..., Measurement]
Cost: TypeAlias = float | Callable[..., float]

_MOST_KEPT = 30_000  # settings whose states and measurement are cached
# After this many states at one setting, it is quicker to interpolate in a table.
_WORTH_A_TABLE = 2000


class Reading(NamedTuple):
    """How to read shots at one setting. Settings that differ by homodyne `turns` share a `shot`."""

    apparatus: Apparatus
    shot: Shot
    turns: Array

    def extended(self, outcomes: Array) -> Array:
        if not len(self.turns):
            return outcomes
        return np.hstack([outcomes, np.broadcast_to(self.turns, (len(outcomes), len(self.turns)))])


class Bench:
    """`model` is the problem at the first setting. The others differ only in their states."""

    def __init__(
        self,
        family: Family,
        measurement: MeasurementLike,
        problem_of: Callable[[Family], Problem],
        controls: Mapping[str, Iterable[Value]] | None,
        cost: Cost,
        drift: Mapping[str, float] | None,
    ) -> None:
        self.controls, self._family, self._problem_of = Controls(controls), family, problem_of
        self._measurement, self._cost, names = measurement, cost, self.controls.names
        self.of_family = [name for name in names if family._takes(name)]
        self._of_measurement = (
            taken_by(measurement, names, "The measurement") if callable(measurement) else []
        )
        self._of_cost = taken_by(cost, names, "The cost") if callable(cost) else []
        for name in {*names} - {*self.of_family, *self._of_measurement, *self._of_cost}:
            family._require_argument(name, "control")
            raise InputError(
                f"No function has an argument for the control {name!r}. Add one to the family, "
                "the measurement or the cost."
            )
        self.has_warned = False  # one warning is enough for all the settings
        self._costs: dict[Setting, float] = {}
        self._readings: dict[Setting, Reading] = {}
        self._shots: dict[Hashable, Shot] = {}
        self._sources: dict[Setting, _Source] = {}
        self.first = self.problem(self.controls.allowed[0])
        self.model = model_of(self.first)
        if twice := set(names).intersection(self.model.names):
            raise InputError(f"{twice.pop()} is both a control and an unknown. Leave one out.")
        unknowns = len(self.model.steady.names)
        _limits.require(
            unknowns, _limits.EXPERIMENT_PARAMETERS, "unknown parameters", "Fix some of them."
        )
        self.costs = np.array([self.cost(setting) for setting in self.controls.allowed])
        self.steps = self._checked_steps(drift)
        self.reading(self.controls.allowed[0])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_readings": {}, "_shots": {}, "_sources": {}}

    def problem(self, setting: Setting) -> Problem:
        return self._problem_of(self.family_at(setting))

    def family_at(self, setting: Setting) -> Family:
        return (
            self._family._at(self.controls.named(setting, self.of_family))
            if self.of_family
            else self._family
        )

    def cost(self, setting: Setting) -> float:
        if setting not in self._costs:
            self._costs[setting] = self._new_cost(setting)
        return self._costs[setting]

    def _new_cost(self, setting: Setting) -> float:
        named = self.controls.named(setting, self._of_cost)
        cost = number(self._cost(**named) if callable(self._cost) else self._cost, "The cost")
        if cost <= 0:
            raise InputError(
                f"The cost must be positive, but is {cost:g}{f' at {named}' * bool(named)}."
            )
        return cost

    def _checked_steps(self, drift: Mapping[str, float] | None) -> Array:
        names = self.model.steady.names
        if not isinstance(drift, Mapping | None) or not set(drift or ()) <= set(names):
            raise InputError(
                f"drift maps some of {', '.join(names)} to the size of a step, not {drift!r}."
            )
        steps = np.array(
            [number((drift or {}).get(name, 0), f"The drift of {name}", 0) for name in names]
        )
        if steps.any() and self.model.space.earlier:
            raise InputError("A joint posterior cannot drift. Give each parameter its own prior.")
        for name, marginal, step in zip(names, self.model.marginals, steps, strict=False):
            if step and not hasattr(marginal, "log_density"):
                raise InputError(
                    f"{name} drifts, so its prior needs a density, not a list of points."
                )
        return steps

    def reading(self, setting: Setting) -> Reading:
        if setting not in self._readings:
            if len(self._readings) > _MOST_KEPT:
                self._readings, self._shots, self._sources, self._costs = {}, {}, {}, {}
            self._readings[setting] = self._new_reading(setting)
        return self._readings[setting]

    def fixed_shot(self, setting: Setting) -> Shot:
        """The shot with the setting's angles built in, so that its outcomes can be listed."""
        apparatus, shared, turns = self.reading(setting)
        if not len(turns):
            return shared
        shot = Shot(self.model, apparatus, shared.states_at)
        shot.noise = shared.noise
        return shot

    def _new_reading(self, setting: Setting) -> Reading:
        given, named = self._measurement, self.controls.named(setting, self._of_measurement)
        apparatus = self._fixed_apparatus or apparatus_of(given(**named)).placed(self.model.modes)  # type: ignore[operator]
        if not apparatus.has_outcomes:
            raise apparatus.no_outcomes()
        own = tuple(self.controls.named(setting, self.of_family).values())
        if own not in self._sources:
            self._sources[own] = _Source(self, setting)
        source, turns = self._sources[own], np.zeros(0)
        key: Hashable = tuple(named.values())
        shared = apparatus
        if named and isinstance(apparatus, Circuit) and any(map(_is_homodyne, apparatus.detectors)):
            gates, detectors = apparatus.layout
            turns = np.array([getattr(detector, "angle", 0.0) for detector in detectors])
            unturned = tuple(replace(d, angle=0) if _is_homodyne(d) else d for d in detectors)  # type: ignore[call-arg]
            key = tuple(gates), unturned, apparatus.modes
            if (own, key) not in self._shots:
                shared = Swept(circuit_of(gates, unturned, apparatus.modes, self.model.modes))
        if (own, key) not in self._shots:
            self._shots[own, key] = Shot(self.model, shared, source)
            source.check(apparatus)
        return Reading(apparatus, self._shots[own, key], turns)

    @cached_property
    def _fixed_apparatus(self) -> Apparatus | None:
        if self._of_measurement:
            return None
        given = self._measurement
        return apparatus_of(given() if callable(given) else given).placed(self.model.modes)

    @cached_property
    def typical_points(self) -> Array:
        return self.model.prior.from_uniform(sobol(len(self.model.names), 3, seed=0))

    def batch(self, samples: ArrayLike, setting: Setting, repeats: Array | None = None) -> Batch:
        """A user's rows, all at one setting."""
        apparatus = self.reading(setting).apparatus
        return read_batch(apparatus, samples, self.model.family.hbar, repeats=repeats).batch

    def batches(
        self, samples: ArrayLike, settings: Settings | None, repeats: ArrayLike | None = None
    ) -> list[tuple[Setting, Batch]]:
        """A user's rows, sorted by their settings."""
        table = (
            np.ma.atleast_1d(samples) if np.ma.isMaskedArray(samples) else np.atleast_1d(samples)
        )
        columns = len(self.reading(self.controls.allowed[0]).apparatus.widths)
        table = table[None] if table.ndim == 1 and columns > 1 and len(table) else table
        distinct, which = self.controls.by_row(settings, len(table))
        counts = None if repeats is None else checked_repeats(repeats, len(table))
        if len(distinct) == 1:
            return [(distinct[0], self.batch(table, distinct[0], counts))]
        found = []
        groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        for setting, rows in zip(progress(distinct, "Reading the settings"), groups, strict=True):
            try:
                batch = self.batch(table[rows], setting)
            except SampleError as error:
                raise SampleError(int(rows[error.shot]), error.reason) from None
            rows = rows[batch.places]
            batch = batch._replace(
                rows=rows, repeats=None if counts is None else counts[rows], length=len(table)
            )
            found.append((setting, batch.only(batch.counts > 0)))
        return found

    def records(self, batches: Sequence[tuple[Setting, Batch]]) -> list[Record]:
        """Batches that share a likelihood are joined, with their rows in order."""
        groups: dict[Shot, list[Batch]] = {}
        for setting, batch in batches:
            reading = self.reading(setting)
            groups.setdefault(reading.shot, []).append(
                batch._replace(outcomes=reading.extended(batch.outcomes))
            )
        records = []
        for shot, own in groups.items():
            rows = np.concatenate([batch.places for batch in own])
            has_repeats = any(batch.repeats is not None for batch in own)
            counts = np.concatenate([batch.counts for batch in own]) if has_repeats else None
            outcomes, length = np.vstack([b.outcomes for b in own]), max(b.length for b in own)
            joined = Batch(shot.apparatus, outcomes, counts, rows, own[0].log_unit, length)
            records.append(Record(shot, joined.only(np.argsort(rows, kind="stable"))))
        return records


def _is_homodyne(detector: object) -> bool:
    return isinstance(detector, HomodyneDetector)


class _Source:
    """The states at one setting of the family's controls."""

    def __init__(self, bench: Bench, setting: Setting) -> None:
        self._bench, self._setting, self._family = bench, setting, bench.family_at(setting)
        self._asked = 0
        self._table: Callable[[Array], States] | None = None

    def __call__(self, points: Array) -> States:
        model, self._asked = self._bench.model, self._asked + len(points)
        # A drifting parameter can leave the range of a table.
        may_tabulate = is_worth_a_table(model) and not self._bench.steps.any()
        if self._table is None and may_tabulate and self._asked > _WORTH_A_TABLE:
            with held_warnings():
                self._table = quick_states(model_of(self._bench.problem(self._setting)))
        if self._table:
            return self._table(points)
        return self._family._states(dict(zip(model.names, points.T, strict=True)))

    def check(self, apparatus: Apparatus) -> None:
        """Give the warnings that `Problem` and `evaluate` would give at this setting."""
        model, points = self._bench.model, self._bench.typical_points
        if apparatus.is_optical and not model.state_kind.has_cutoff:
            return
        with held_warnings() as notes:
            states = self._family._checked_states(dict(zip(model.names, points.T, strict=True)))[0]
            warn_of_mismatch(apparatus, self._family, states)
        if states.dims != model.dims:
            raise InputError("The size of the states must not change with the controls.")
        if notes and not self._bench.has_warned:
            self._bench.has_warned = True
            warn(f"At the setting {self._bench.controls.named(self._setting)}: {notes[0]}")
