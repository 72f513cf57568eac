"""Sample a circuit that is not Gaussian, with one ket for each shot.

The probe runs at the family's cutoff. The fixed gates after it get as many levels as they need.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

import bayes_plugin as bp
from bayes_plugin._adapters import limits

from .._program.arguments import numbers
from .._program.steps import MEASUREMENTS, Step, register_size
from .gates import FockProbe, applied, losing
from .states import hermite_functions

_SPILL = 1e-5  # the probability that may pass the cutoff in the gates before the detectors
_AMPLITUDES_AT_ONCE = 2**20
_GRID = 16  # grid points for each level, in the distribution of a homodyne or heterodyne outcome
_TAIL = ("Dgate", "Sgate", "Rgate", "BSgate", "S2gate", "LossChannel", *MEASUREMENTS)


class FockSampler:
    def __init__(self, modes: int, cutoff: int, rng: np.random.Generator) -> None:
        self._modes, self._cutoff, self._levels, self._rng = modes, cutoff, cutoff, rng

    def execute(
        self, steps: Sequence[Step], values: Mapping[str, Any], shots: int, hbar: float
    ) -> dict[int, list[Any]]:
        """As `Sampler.execute`."""
        split = 1 + max(
            (k for k, s in enumerate(steps) if s.symbols or s.name not in _TAIL), default=-1
        )
        if any(step.name in MEASUREMENTS for step in steps[:split]) or any(
            "select" in s.options for s in steps
        ):
            raise bp.InputError(
                "In the number basis, detectors must come last, and cannot have select."
            )
        if missing := set().union(*(step.symbols for step in steps)) - values.keys():
            raise bp.InputError(f"The circuit needs a value for {sorted(missing)}.")
        fixed = {name: value for name, value in values.items() if not np.ndim(value)}
        probe = FockProbe(steps[:split], register_size(steps, self._modes), self._cutoff, fixed)
        self._unit, done = math.sqrt(hbar / 2), 0
        parts: dict[int, list[Any]] = defaultdict(list)
        axes = probe({name: np.ravel(x)[0] for name, x in values.items()}).ndim - 1
        while done < shots:
            rows = range(
                done, min(shots, done + 1 + _AMPLITUDES_AT_ONCE // (2 * self._levels) ** axes)
            )
            kets = np.array(
                [
                    self._one_of(probe({n: x[k] for n, x in values.items() if n not in fixed}))
                    for k in rows
                ]
            )
            while (outcomes := self._measured(kets, steps[split:])) is None:
                self._levels += self._levels // 2 + 2
                limits.require(
                    len(kets) * self._levels**axes,
                    limits.STATE_ENTRIES,
                    "numbers",
                    "Use weaker gates.",
                )
            for mode, column in outcomes.items():
                parts[mode].append(column)
            done = rows.stop
        return {mode: [np.concatenate(columns)] for mode, columns in parts.items()}

    def _one_of(self, kets: Any) -> Any:
        return kets[
            self._drawn(np.abs(kets.reshape(1, len(kets), -1)) ** 2 @ np.ones(kets[0].size))[0]
        ]

    def _drawn(self, probabilities: Any) -> Any:
        running = np.cumsum(probabilities, axis=1)
        return (running < self._rng.random((len(running), 1)) * running[:, -1:]).sum(axis=1)

    def _measured(self, kets: Any, steps: Sequence[Step]) -> dict[int, Any] | None:
        """The outcomes, or None if the gates need more levels."""
        kets = np.pad(kets, [(0, 0)] + [(0, self._levels - self._cutoff)] * (kets.ndim - 1))
        outcomes = {}
        for step in steps:
            kets = kets / np.sqrt(_populations(kets, 1).sum(axis=1)).reshape(
                -1, *[1] * (kets.ndim - 1)
            )
            if step.name == "LossChannel":
                kept, axis = float(numbers(step, {})[0][0]), 1 + step.modes[0]
                lost = self._rng.binomial(self._drawn(_populations(kets, axis)), 1 - kept)
                kets = losing(kets, axis, kept, lost)
            elif step.name in MEASUREMENTS:
                for k, mode in enumerate(step.modes):
                    last = np.moveaxis(kets, 1 + mode, -1)
                    outcomes[mode], bras = self._detected(
                        step, k, last.reshape(len(last), -1, self._levels)
                    )
                    rest = np.einsum("s...n,sn->s...", last, bras)
                    kets = np.moveaxis(
                        np.multiply.outer(rest, np.eye(1, self._levels)[0]), -1, 1 + mode
                    )
            else:
                kets = applied(step, {}, kets)
                if abs(1 - np.vdot(kets, kets).real / len(kets)) > _SPILL:
                    return None
        return outcomes

    def _detected(self, step: Step, k: int, kets: Any) -> tuple[Any, Any]:
        """Outcomes and their bras, for kets (shots, other modes, levels)."""
        n, shots = np.arange(self._levels), np.arange(len(kets))
        if step.name in ("MeasureFock", "MeasureThreshold"):
            photons = self._drawn(_populations(kets, 2))
            counts = photons + self._rng.poisson(
                step.options.get("dark_counts", [0] * (k + 1))[k], len(kets)
            )
            return counts if step.name == "MeasureFock" else counts.clip(max=1), n == photons[
                :, None
            ]
        # A mode's outcome is distributed as if the other modes had been counted first.
        alone = kets[shots, self._drawn(_populations(kets, 1))]
        jitter, points = self._rng.random(len(kets)) - 0.5, _GRID * (self._levels + 32)
        if step.name == "MeasureHomodyne":
            turn, reach = np.exp(-1j * numbers(step, {})[0] * n), 2 * math.sqrt(self._levels) + 8
            grid = np.linspace(-reach, reach, points)
            x = grid[self._drawn(np.abs((alone * turn) @ hermite_functions(grid, len(n))) ** 2)]
            x = x + jitter * (grid[1] - grid[0])
            return self._unit * x, hermite_functions(x, len(n)).T * turn
        squares = self._rng.gamma(1 + self._drawn(np.abs(alone) ** 2))
        sizes = np.sqrt(stats.poisson.pmf(n, squares[:, None]))
        angles = (
            2
            * np.pi
            * (self._drawn(np.abs(np.fft.fft(alone * sizes, points)) ** 2) + jitter)
            / points
        )
        return np.sqrt(squares) * np.exp(1j * angles), sizes * np.exp(-1j * angles[:, None] * n)


def _populations(kets: Any, axis: int) -> Any:
    return (kets.real**2 + kets.imag**2).sum(
        axis=tuple(k for k in range(1, kets.ndim) if k != axis)
    )
