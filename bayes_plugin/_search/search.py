"""Choose: the search for one problem on one bench, from its finalists to its answer."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Generic, NamedTuple, TypeVar

from .._errors import BayesError, LimitError
from .._inference.plan import Plan, assess
from .._measurement.apparatus import Apparatus
from .._measurement.circuit import Circuit
from .._problem.model import Model
from .._projection.polynomial_basis import FullBasis
from .._projection.projected import Projected
from .._warnings import held_warnings, warn
from . import settings
from .anchors import as_design, local_homodyne
from .hardware import Hardware, allows, fitted
from .race import Finalist, Race
from .survey import survey
from .tidying import allowance, complexity

T = TypeVar("T")


class Noted(NamedTuple, Generic[T]):
    """A result or the reason why there is none, and the warnings that came with it."""

    result: T | BayesError
    notes: list[str]

    def released(self) -> T:
        if isinstance(self.result, BayesError):
            raise self.result
        for note in self.notes:
            warn(note)
        return self.result


def noted(compute: Callable[[], T]) -> Noted[T]:
    with held_warnings() as notes:
        try:
            return Noted(compute(), notes)
        except BayesError as error:
            return Noted(error, notes)


class Search:
    def __init__(self, model: Model, hardware: Hardware) -> None:
        self.model, self.hardware = model, hardware
        self._projections: dict[int, Noted[Projected]] = {}
        self._assessed: dict[Apparatus, Noted[Plan]] = {}

    def projection(self, degree: int) -> Noted[Projected]:
        def project() -> Projected:
            if degree > 1 and self.model.modes > settings.MOST_QUADRATIC_MODES:
                raise LimitError(
                    f"Skipped above {settings.MOST_QUADRATIC_MODES} modes: use bp.project."
                )
            return Projected(self.model, FullBasis(degree))

        if degree not in self._projections:
            self._projections[degree] = noted(project)
        return self._projections[degree]

    def assessed(self, apparatus: Apparatus) -> Noted[Plan]:
        if apparatus not in self._assessed:
            self._assessed[apparatus] = noted(partial(assess, self.model, apparatus))
        return self._assessed[apparatus]

    def best(self, admits: Callable[[set[str]], bool] = lambda kinds: True) -> Plan:
        """The simplest circuit within the allowance of the best, at full accuracy."""
        finalists = self._race.finalists(admits)
        projected, local = (
            [c for c in circuits if admits({d.kind for d in c.detectors})]
            for circuits in self._suggested
        )
        tried = [*self._promising(finalists), *projected, *local]
        if not self._plans(tried):
            tried += [finalist.circuit for finalist in finalists]
        if not tried:
            raise LimitError(
                "Not searched: one mode carries all the information, or the grid is too large."
            )
        plans = self._plans(tried)
        if not plans:
            return self.assessed(tried[0]).released()
        least = min(plan.msl for plan in plans.values())
        ceiling = min(
            [least + allowance(least, self.model.prior_msl)]
            + [plans[c].msl * (1 + 1e-7) + plans[c].error for c in projected if c in plans]
        )
        winner = min(
            (circuit for circuit, plan in plans.items() if plan.msl <= ceiling),
            key=lambda circuit: (complexity(circuit), plans[circuit].msl),
        )
        return self.assessed(winner).released()

    def _plans(self, circuits: Sequence[Circuit]) -> dict[Circuit, Plan]:
        return {c: plan for c in circuits if isinstance(plan := self.assessed(c).result, Plan)}

    def _promising(self, finalists: Sequence[Finalist]) -> list[Circuit]:
        """Those that no simpler circuit matches on the landscape."""
        kept: list[Finalist] = []
        for one in sorted(finalists, key=lambda f: (complexity(f.circuit), f.rough)):
            matching = one.rough + allowance(one.rough, self.model.prior_msl) / 2
            if not (one.trusted and any(f.trusted and f.rough < matching for f in kept)):
                kept.append(one)
        return [finalist.circuit for finalist in kept]

    @cached_property
    def _measured(self) -> list[Apparatus]:
        """The measurements of the projections. One mode's scan of angles covers all of theirs."""
        if self.model.modes == 1 and self.hardware.detectors == ("homodyne",):
            return []
        results = [self.projection(degree).result for degree in (1, 2)]
        return [
            p.realisation.apparatus for p in results if isinstance(p, Projected) and p.informative
        ]

    @cached_property
    def _suggested(self) -> tuple[list[Circuit], list[Circuit]]:
        """The projections' own circuits, and one of local homodyne detectors."""
        bench = self.hardware
        own = [m for m in self._measured if isinstance(m, Circuit) and allows(bench, m)]
        local = [c for c in map(local_homodyne, self._measured[:1]) if c and allows(bench, c)]
        return [fitted(bench, c) for c in own], [fitted(bench, c) for c in local]

    @cached_property
    def _race(self) -> Race:
        landscape = survey(self.model, self.hardware)
        designs = (as_design(apparatus, landscape.frame) for apparatus in self._measured)
        return Race(landscape, self.hardware, [design for design in designs if design])
