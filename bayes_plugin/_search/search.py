"""The search for one problem on one bench: its candidates, and the choice between them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._errors import BayesError, LimitError
from .._inference.plan import Plan, assess
from .._measurement.circuit import Circuit
from .._measurement.homodyne import HomodyneDetector
from .._measurement.hyperbolic import Hyperbolic
from .._measurement.kinds import counts_photons
from .._optics.symplectic import complete_unitary, omega, passive, quadratures
from .._problem.model import Model
from .._projection.polynomial_basis import FullBasis
from .._projection.projected import Projected
from .._text.progress import progress
from .._warnings import held_warnings, warn
from .descent import Found, Template
from .hardware import Hardware, allows, fitted
from .landscape import Designs, GaussianLandscape
from .pruning import allowance, complexity, pruned
from .survey import survey

_MOST_QUADRATIC_MODES = 24
_MOST_POOLED = {1: 20_000, 2: 127, 3: 11}  # photons resolved by each counter, by counters


@dataclass(eq=False)
class Candidate:
    measurement: Circuit
    rough: float = np.inf  # the landscape's loss
    trusted: bool = False  # whether the rough loss is close to the true one
    projected: bool = False
    strategy: Plan | None = None
    failure: BayesError | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def kinds(self) -> set[str]:
        return {detector.kind for detector in self.measurement.detectors}


class Outcome(NamedTuple):
    """A projection, or the reason why there is none."""

    projection: Projected | None
    notes: list[str]


class Search:
    def __init__(self, model: Model, hardware: Hardware) -> None:
        self.model, self.hardware = model, hardware
        self._projections: dict[int, Outcome] = {}

    def projection(self, degree: int) -> Outcome:
        if degree not in self._projections:
            with held_warnings() as notes:
                try:
                    if degree > 1 and self.model.modes > _MOST_QUADRATIC_MODES:
                        raise LimitError(
                            f"Skipped above {_MOST_QUADRATIC_MODES} modes: use bp.project."
                        )
                    self._projections[degree] = Outcome(
                        Projected(self.model, FullBasis(degree)), notes
                    )
                except BayesError as error:
                    self._projections[degree] = Outcome(None, [str(error)])
        return self._projections[degree]

    def best(self, candidates: Sequence[Candidate] | None = None) -> Plan:
        """The simplest candidate within the allowance of the best, at full accuracy."""
        pool = self.candidates if candidates is None else candidates
        done = [(c, s) for c in self._promising(pool) if (s := self._evaluated(c))]
        if not done:
            done = [(c, s) for c in pool if (s := self._evaluated(c))]
        if not done:
            raise next(
                (c.failure for c in pool if c.failure), LimitError("No such measurement fits.")
            )
        least = min(strategy.msl for _, strategy in done)
        ceiling = min(
            [least + allowance(least, self.model.prior_msl)]
            + [strategy.msl * (1 + 1e-7) + strategy.error for c, strategy in done if c.projected]
        )
        winner, strategy = min(
            (pair for pair in done if pair[1].msl <= ceiling),
            key=lambda pair: (complexity(pair[0].measurement), pair[1].msl),
        )
        for message in winner.warnings:
            warn(message)
        return strategy

    def _promising(self, pool: Sequence[Candidate]) -> list[Candidate]:
        """Those that could win. Rough losses are good to about a per cent of the gain."""
        least, prior = min(c.rough for c in pool), self.model.prior_msl
        least = max(least, self._landscape.blur)

        def could_win(candidate: Candidate) -> bool:
            if not candidate.trusted:
                return candidate.rough == np.inf or candidate.rough <= 2 * least
            return candidate.rough <= least * 1.002 + 0.03 * min(
                least, abs(prior - least)
            ) and not any(
                other.trusted
                and other.rough < candidate.rough + 0.5 * allowance(candidate.rough, prior)
                and complexity(other.measurement) < complexity(candidate.measurement)
                for other in pool
            )

        return list(filter(could_win, pool))

    def _evaluated(self, candidate: Candidate) -> Plan | None:
        if candidate.strategy is None and candidate.failure is None:
            with held_warnings() as candidate.warnings:
                try:
                    candidate.strategy = assess(self.model, candidate.measurement)
                except BayesError as error:
                    candidate.failure = error
        return candidate.strategy

    @cached_property
    def candidates(self) -> list[Candidate]:
        self._landscape = landscape = survey(self.model, self.hardware)
        # One mode's homodyne scan covers all that its projections could offer.
        only_scan = self.model.modes == 1 and self.hardware.detectors == ("homodyne",)
        projections = [] if only_scan else [self.projection(degree).projection for degree in (1, 2)]
        measured = [p.realisation.apparatus for p in projections if p and p.informative]
        anchors = [anchor for anchor in map(self._anchor, measured) if anchor]
        found: list[Candidate] = []
        for template in progress(self._templates(), "Searching measurements"):
            rival = min((candidate.rough for candidate in found), default=self.model.prior_msl)
            found.append(self._candidate(template, template.search(anchors, rival)))
        if landscape.modes > 1:
            least = min(candidate.rough for candidate in found)
            for leader in [c for c in found if c.rough <= least * 1.002][:3]:
                simpler = pruned(leader.measurement, landscape.ensemble)
                if simpler is not leader.measurement:
                    found.append(Candidate(simpler, leader.rough, leader.trusted))
        runnable = [m for m in measured if isinstance(m, Circuit) and allows(self.hardware, m)]
        found += [Candidate(fitted(self.hardware, m), projected=True) for m in runnable]
        return found + self._local_homodyne(measured[:1])

    def _templates(self) -> list[Template]:
        landscape, kinds = self._landscape, list(self.hardware.detectors)
        modes = landscape.modes
        mixable = [kind for kind in kinds if kind != "threshold" or "counting" not in kinds]
        choices = [(kind,) * modes for kind in kinds]
        for first, second in itertools.combinations(mixable, 2) if modes > 1 else ():
            if first == "homodyne" or "homodyne" not in kinds:
                choices.append((first,) * (modes - 1) + (second,))
        if not landscape.may_squeeze:  # its outcome grid would dwarf the rest of the search
            choices = [c for c in choices if "heterodyne" not in c] or choices
        templates = [Template(landscape, self.hardware, choice) for choice in choices]
        if not isinstance(landscape, GaussianLandscape) and "homodyne" in kinds:
            # General-dyne is slow on density matrices, and for one parameter tends to homodyne.
            joint = len(self.model.loss.names) > 1
            templates = [
                replace(t, squeezes=joint or t.kinds != ("heterodyne",)) for t in templates
            ]
        plainer = [replace(t, squeezes=False) for t in templates if t.most_squeezing and modes == 1]
        plainer += [
            replace(t, displaces=False) for t in templates + plainer if t.moves and t.counted.all()
        ]
        if modes == 2:
            counting = [t for t in templates if t.counted.all() and t.most_squeezing]
            plainer += [replace(t, displaces=False, only_pairs=True) for t in counting]
        return templates + plainer

    def _candidate(self, template: Template, found: Found) -> Candidate:
        tops = [0] * len(template.kinds)
        if "counting" in template.kinds:
            most = _MOST_POOLED[sum(map(counts_photons, template.kinds))]
            dark = int(3 * self.hardware.dark_counts + 4) if self.hardware.dark_counts else 0
            tops = [
                min(top + 2 + dark, most) for top in self._landscape.photons(found.design, 1e-8)
            ]
        measurement = self._landscape.measurement(template.detectors(tops), found.design)
        # If the search had to pool many counts, its loss says little about the real one.
        needed = template.detectors(self._landscape.photons(found.design, 0.01))
        pooled = any(
            getattr(used, "top", 0) < getattr(full, "top", 0)
            for used, full in zip(found.detectors, needed, strict=True)
        )
        return Candidate(
            measurement, found.loss, trusted=not pooled and found.loss > self._landscape.blur
        )

    def _anchor(self, measurement: object) -> Designs | None:
        """A projection's measurement as a design on the searched modes, if it is one."""
        frame, modes, total = self._landscape.frame, self._landscape.modes, self.model.modes
        if isinstance(measurement, Hyperbolic):
            rows, position = measurement.frame.matrix, frame.centre - measurement.frame.centre
            position = rows @ position
        elif isinstance(measurement, Circuit):
            after, read = measurement.after, quadratures(measurement.modes, total)
            angles = [getattr(detector, "angle", 0) for detector in measurement.detectors]
            turn = passive(np.diag(np.exp(-1j * np.array(angles))))
            rows = turn @ (after.symplectic if after else np.eye(2 * total))[read]
            position = rows @ frame.centre + (turn @ after.shift[read] if after else 0)
        else:
            return None
        local = rows @ omega(total) @ frame.matrix.T @ omega(modes).T
        if len(local) == 2 * modes and np.allclose(
            local @ omega(modes) @ local.T, omega(modes), atol=1e-8
        ):
            return Designs(local[None], position[None])
        axis = (local[0, :modes] - 1j * local[0, modes:])[None]
        if np.linalg.norm(axis) < 1e-6:
            return None
        unitary = complete_unitary(axis / np.linalg.norm(axis), np.zeros(1, int))
        return Designs(passive(unitary)[None], np.zeros((1, 2 * modes)))

    def _local_homodyne(self, measured: Sequence[object]) -> list[Candidate]:
        """One quadrature of many modes also follows from a homodyne detector on each."""
        found = []
        for linear in measured if "homodyne" in self.hardware.detectors else ():
            if isinstance(linear, Circuit) and linear.after and len(linear.modes) == 1:
                (detector,), total = linear.detectors, self.model.modes
                if not isinstance(detector, HomodyneDetector):
                    continue
                (axis,) = detector.rows @ linear.after.symplectic[quadratures(linear.modes, total)]
                parts = axis[:total] + 1j * axis[total:]
                modes = np.flatnonzero(np.abs(parts) > 1e-6)
                angles = (np.angle(parts[modes]) + np.pi / 2) % np.pi - np.pi / 2
                local = Circuit([HomodyneDetector(angle=a) for a in angles], modes.tolist(), None)
                found.append(Candidate(fitted(self.hardware, local)))
        return found
