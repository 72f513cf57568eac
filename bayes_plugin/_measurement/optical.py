"""A Gaussian unitary, and then one detector on each measured mode."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .. import _limits
from .._arrays import Array, whole
from .._errors import InputError
from .._optics.decomposition import decompose
from .._optics.density import DensityStates
from .._optics.fock_gates import through_gates
from .._optics.gaussian import GaussianStates
from .._optics.symplectic import quadratures
from .._optics.unitary import GaussianUnitary, Instruction, compose
from .._problem.family import States
from . import density_outcomes, gaussian_likelihood, gaussian_sums, shots
from .base import Measurement, OutcomeSums, sample_columns
from .detector import Detector, Dyne


class OpticalMeasurement(Measurement):
    """`detectors[k]` reads `modes[k]`, in ascending order. No modes means all of them."""

    _detector: ClassVar[type[Detector]]

    def __init__(
        self,
        detectors: Sequence[Detector],
        modes: int | Sequence[int] | None,
        after: GaussianUnitary | None,
    ) -> None:
        if not isinstance(after, GaussianUnitary | None):
            raise InputError(f"after must be a bp.GaussianUnitary, not {type(after).__name__}.")
        self.after = after
        self.detectors = tuple(detectors)
        self.modes: tuple[int, ...] = ()
        if modes is None and len(detectors) == 1 and after is None:
            return
        if modes is None:
            modes = range(after.modes if after and len(detectors) == 1 else len(detectors))
        chosen = [whole(mode, "A mode") for mode in np.atleast_1d(np.array(modes, object))]
        if not chosen or len(set(chosen)) < len(chosen):
            raise InputError(f"Each measured mode must be listed once, not as in {chosen}.")
        if len(detectors) not in (1, len(chosen)):
            raise InputError(f"There are {len(detectors)} angles for {len(chosen)} modes.")
        by_mode = dict(zip(chosen, itertools.cycle(detectors), strict=False))
        self.modes = tuple(sorted(chosen))
        self.detectors = tuple(by_mode[mode] for mode in self.modes)

    def __and__(self, other: "OpticalMeasurement") -> "OpticalMeasurement":
        if not (isinstance(other, OpticalMeasurement) and self.modes and other.modes):
            raise InputError("To combine measurements, give each of them its modes.")
        if self.after and other.after and self.after is not other.after:
            raise InputError("Combined measurements share one unitary: give it to one of them.")
        detectors, modes = self.detectors + other.detectors, self.modes + other.modes
        return assemble(detectors, modes, self.after or other.after)

    def __repr__(self) -> str:
        parts = []
        for detector, group in itertools.groupby(
            zip(self.detectors, self.modes or (None,), strict=True), key=lambda pair: pair[0]
        ):
            modes = [str(mode) for _, mode in group]
            place = (
                f"mode{'s' * (len(modes) > 1)} {', '.join(modes)}" if self.modes else "every mode"
            )
            remarks = f" ({', '.join(detector.remarks())})" if detector.remarks() else ""
            parts.append(f"{detector.label()}{remarks} on {place}")
        gates = len(self._circuit[0])
        return ", ".join(parts) + (f", after {gates} gate{'s' * (gates > 1)}" if gates else "")

    def instructions(self) -> list[Instruction]:
        """The gates, losses and detectors that make this measurement, in order."""
        gates, detectors = self._circuit
        placed = list(zip(detectors, self.modes or (0,), strict=True))
        losses = [
            Instruction("LossChannel", (detector.efficiency,), (mode,))
            for detector, mode in placed
            if detector.efficiency < 1
        ]
        return gates + losses + [detector.instruction(mode) for detector, mode in placed]

    def povm(self, dims: tuple[int, ...], *, hbar: float = 2) -> tuple[Array, Array]:
        """Outcomes as `estimate` takes them, and their operators on the number states `dims`.

        Continuous outcomes are the points of a quadrature rule.
        """
        placed = self._for(len(dims))
        outcomes, elements = density_outcomes.povm(*placed._circuit, placed.modes, dims)
        return placed._write(outcomes, hbar), elements

    def plot(self, *, ax: Any = None) -> Any:
        """Draw what the first detector measures, in the phase space of the mode nearest to it."""
        from .._report.plots import plot_measurement

        modes = self.after.modes if self.after else max(self.modes, default=0) + 1
        return plot_measurement(self._for(modes), ax)

    @cached_property
    def _circuit(self) -> tuple[list[Instruction], tuple[Detector, ...]]:
        """The fewest gates, and detectors that have absorbed the last phases."""
        if self.after is None:
            return [], self.detectors
        gates, phases = decompose(self.after, self.modes)
        detectors = []
        for detector, mode in zip(self.detectors, self.modes, strict=True):
            turned = detector.absorbing(float(phases[mode]))
            if turned is None:
                gates.append(Instruction("Rgate", (float(phases[mode]),), (mode,)))
            detectors.append(turned or detector)
        return gates, tuple(detectors)

    def _simplified(self) -> "OpticalMeasurement":
        """The same outcomes, with a unitary that is exactly its circuit."""
        gates, detectors = self._circuit
        after = compose(gates, self.after.modes) if gates and self.after else None
        simple = assemble(detectors, self.modes, after)
        simple._circuit = gates, detectors
        return simple

    def _for(self, modes: int) -> "OpticalMeasurement":
        if self.after and self.after.modes != modes:
            raise InputError(f"The unitary has {self.after.modes} modes and the family {modes}.")
        if max(self.modes, default=0) >= modes:
            raise InputError(f"Mode {max(self.modes)} is measured, but the family has {modes}.")
        return self if self.modes else assemble(self.detectors, range(modes), None)

    @property
    def _suspects(self) -> str:  # type: ignore[override]
        causes = [*dict.fromkeys(detector.suspects for detector in self.detectors)]
        return ", ".join(causes + ["the order of the columns"] * (len(self.detectors) > 1))

    @property
    def _widths(self) -> list[int]:
        return [detector.width for detector in self.detectors]

    @property
    def _vacuum_spreads(self) -> list[float]:
        return [
            (1 + d.noise) ** 0.5 if isinstance(d, Dyne) else 0.0
            for d in self.detectors
            for _ in range(d.width)
        ]

    @property
    def _columns(self) -> list[slice]:
        ends = list(itertools.accumulate(detector.width for detector in self.detectors))
        return [slice(end - d.width, end) for end, d in zip(ends, self.detectors, strict=True)]

    def _read(self, samples: Any, hbar: float) -> Array:
        table = sample_columns(samples, len(self.detectors))
        return np.hstack([d.read(c, hbar) for d, c in zip(self.detectors, table.T, strict=True)])

    def _write(self, outcomes: Array, hbar: float) -> Array:
        pairs = zip(self.detectors, self._columns, strict=True)
        return np.column_stack([d.write(outcomes[:, columns], hbar) for d, columns in pairs])

    def _arriving(self, states: States) -> tuple[States, tuple[Detector, ...]]:
        """The measured modes as ideal detectors would meet them, and those detectors."""
        efficiencies = np.array([detector.efficiency for detector in self.detectors])
        if isinstance(states, DensityStates):
            gates, detectors = self._circuit
            arriving = through_gates(states, gates).reduced(self.modes)
            return arriving.attenuated(efficiencies), detectors
        if self.after is None:
            return states.reduced(self.modes).attenuated(efficiencies), self.detectors
        rows = quadratures(self.modes, states.modes)
        moved = states.transformed(self.after.symplectic[rows], self.after.shift[rows])
        return moved.attenuated(efficiencies), self.detectors

    def _log_likelihood(self, states: States, outcomes: Array) -> Array:
        arriving, detectors = self._arriving(states)
        if isinstance(arriving, GaussianStates):
            return gaussian_likelihood.log_likelihood(arriving, detectors, outcomes)
        columns = [outcomes[:, part] for part in self._columns]
        return density_outcomes.log_likelihood(arriving, detectors, columns)

    def _sums(self, states: States, weights: Array, importance: Array, level: int) -> OutcomeSums:
        if isinstance(states, DensityStates):
            states = states.mixtures(weights)
        arriving, detectors = self._arriving(states)
        if isinstance(arriving, GaussianStates):
            return gaussian_sums.outcome_sums(arriving, detectors, weights, importance, level)
        return OutcomeSums(density_outcomes.table(arriving, detectors, level))

    def _summarised(
        self, outcomes: Array, repeats: Array | None, gaussian: bool
    ) -> tuple[Array, Array]:
        analog = gaussian_likelihood.analog_columns(self.detectors)
        if gaussian and all(isinstance(detector, Dyne) for detector in self.detectors):
            return shots.sigma_points(outcomes, repeats)
        return shots.grouped(outcomes, repeats, analog)

    def _misfit(self, state: States, outcomes: Array, repeats: Array | None) -> float:
        arriving, detectors = self._arriving(state)
        return len(detectors) * min(
            detector.misfit(arriving.reduced([k]), outcomes[:, columns], repeats)
            for k, (detector, columns) in enumerate(zip(detectors, self._columns, strict=True))
        )


def assemble(
    detectors: Sequence[Detector], modes: Sequence[int], after: GaussianUnitary | None
) -> OpticalMeasurement:
    """A measurement of the public class that fits the detectors, if they are of one kind."""
    _limits.require(len(modes), _limits.MODES, "modes", "Measure fewer modes.")
    fitting = (
        public
        for public in OpticalMeasurement.__subclasses__()
        if all(type(detector) is public._detector for detector in detectors)
    )
    measurement = object.__new__(next(fitting, OpticalMeasurement))
    OpticalMeasurement.__init__(measurement, detectors, modes, after)
    return measurement
