"""Homodyne detection in stages: beam splitters share out the light, and outcomes set angles."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arrays import EPSILON, TINY, Array, blocks
from .._errors import InputError, LimitError
from .._numerics.rules import pick, sobol
from .._optics.gates import Instruction
from .._states.elimination import Elimination
from .._states.gaussian import GaussianStates
from .._states.stack import States
from .apparatus import REPLICATES, Apparatus, OutcomeSums
from .circuit import Circuit, circuit_of
from .homodyne import HomodyneDetector
from .misfit import score_misfit
from .policy import Policy, packed
from .samples import sample_columns

_FIRST_DRAWS = 9  # in each replicate, as a power of two


class Cascade(Apparatus):
    """`base` gives the gates, the modes and the efficiency. Its detectors are the first stage.

    An outcome is every stage's readings, in order, and then the angles at which they were made.
    """

    suspects = "hbar, the order of the stages, whether the controller used the strategy's angles"

    def __init__(self, base: Circuit, policy: Policy) -> None:
        pairs = zip(base.detectors, policy.first_angles.tolist(), strict=True)
        first = [HomodyneDetector(angle=angle, efficiency=d.efficiency) for d, angle in pairs]
        total = base.after.modes if base.after else 0
        # Later angles are in the frame of `after`, so no detector may absorb a last phase.
        gates = (
            base.after.instructions()
            if base.layout[1] != base.detectors and base.after
            else base.layout[0]
        )
        self.base, self.policy = circuit_of(gates, first, base.modes, total), policy
        self.stages, self.total = len(policy.shares), max(total, base.modes[-1] + 1)
        self._shape = self.stages, policy.modes

    def __repr__(self) -> str:
        first = f"the first is {self.base!r}"
        return f"homodyne in {self.stages} stages, each set by the outcomes before it; {first}"

    def placed(self, modes: int) -> "Cascade":
        self.base.placed(modes)
        placed = copy.copy(self)
        placed.total = modes
        return placed

    def instructions(self) -> list[Instruction]:
        """Later stages are on new modes. Their detectors have no angle: the policy gives it."""
        steps, beams = self.base.instructions(), self.base.modes
        steps, detectors = steps[: -len(beams)], steps[-len(beams) :]
        left = np.cumsum(self.policy.shares[::-1])[::-1]
        for stage, share in enumerate(self.policy.shares[:-1]):
            onward = tuple(self.total + stage * len(beams) + k for k in range(len(beams)))
            theta = math.acos(math.sqrt(share / left[stage]))
            steps += [
                Instruction("BSgate", (theta, 0.0), p) for p in zip(beams, onward, strict=True)
            ]
            steps += detectors
            beams, detectors = onward, [Instruction("MeasureHomodyne", (), (m,)) for m in onward]
        return steps + detectors

    def povm(self, dims: tuple[int, ...], hbar: float) -> tuple[Array, Array]:
        raise LimitError("Stages have too many outcomes to list. Use bayes_sf.to_program.")

    @property
    def widths(self) -> list[int]:
        return [1] * math.prod(self._shape)

    @property
    def vacuum_spreads(self) -> list[float]:
        return [1.0] * len(self.widths)

    def readings(self, samples: ArrayLike, stages: int, hbar: float) -> Array:
        """Checked samples as (shots, stages, modes), at hbar = 2."""
        columns = stages * self.policy.modes
        table = sample_columns(
            samples, columns, f"each of {stages} stage(s) and {self.policy.modes} mode(s)"
        )
        read = np.array([self.base.detectors[0].read(column, hbar) for column in table.T])
        return read.T.reshape(len(table), stages, self.policy.modes)

    def read(self, samples: ArrayLike, hbar: float) -> Array:
        return self.with_angles(self.readings(samples, self.stages, hbar))

    def with_angles(self, readings: Array, used: Array | None = None) -> Array:
        shaped = readings.reshape(-1, *self._shape)
        angles = self.policy.angles(shaped) if used is None else used
        return np.hstack([part.reshape(len(shaped), len(self.widths)) for part in (shaped, angles)])

    def arriving(self, states: States) -> GaussianStates:
        if not isinstance(states, GaussianStates):
            raise InputError("Homodyne in stages needs a Gaussian family.")
        return self.base.gaussian_arriving(states)

    def log_likelihood(self, states: States, outcomes: Array) -> Array:
        nodes = packed(self.arriving(states)).T
        size = 2 * self.policy.modes
        readings = self.policy.condensed(*self._parts(outcomes)).transpose(1, 0, 2)
        logs = np.empty((len(outcomes), len(states)))
        for shots in blocks(len(outcomes), 16 * size**2 * len(states)):
            rows, x = readings[:, shots, :-1], readings[:, shots, -1:]
            pairs = rows[:, None, :, :, None] * rows[None, :, :, None, :]
            cov = (
                pairs.reshape(size, size, -1, size**2) @ nodes[size:]
                + np.eye(size)[..., None, None]
            )
            mean, logs[shots] = rows @ nodes[:size] - x, 0
            for _ in range(size):
                cov[0, 0] = np.maximum(cov[0, 0], EPSILON)
                step = Elimination(mean, cov, 0, 1)
                mean, cov = step.mean, step.cov
                logs[shots] += step.log
        return logs.T

    def summarised(
        self, outcomes: Array, repeats: Array | None, gaussian: bool
    ) -> tuple[Array, Array]:
        return outcomes, np.ones(len(outcomes)) if repeats is None else repeats

    def misfit(self, state: States, outcomes: Array, repeats: Array | None) -> float:
        """Each reading, less what the earlier ones predict of it, should be standard normal."""
        (readings, angles), modes = self._parts(outcomes), self.policy.modes
        (one,) = packed(self.arriving(state))
        mean = np.tile(one[: 2 * modes], (len(outcomes), 1))
        excess = np.tile(one[2 * modes :].reshape(2 * modes, -1), (len(outcomes), 1, 1))
        scores = np.empty(readings.shape)
        for stage, mode in np.ndindex(self._shape):
            row, angle = np.zeros_like(mean), angles[:, stage, mode]
            row[:, mode::modes] = np.column_stack([np.cos(angle), np.sin(angle)])
            row *= math.sqrt(self.policy.shares[stage])
            cross = np.einsum("sij,sj->si", excess, row)
            spread = np.sqrt(np.maximum(1 + (cross * row).sum(axis=1), EPSILON))
            scores[:, stage, mode] = (readings[:, stage, mode] - (row * mean).sum(axis=1)) / spread
            cross /= spread[:, None]
            mean += cross * scores[:, stage, mode, None]
            excess -= cross[:, :, None] * cross[:, None]
        flat = scores.reshape(len(scores), -1)
        p_values = [score_misfit(column, repeats, True) for column in flat.T]
        p_values += [score_misfit(flat.ravel(), None, True)] * (repeats is None)
        return len(p_values) * min(p_values)

    def draw(
        self, states: States, weights: Array, log2_count: int, seed: int
    ) -> tuple[Array, Array]:
        """Quasi-random outcomes of the mixture, and the node that gave each."""
        uniforms = sobol(1 + math.prod(self._shape), log2_count, seed)
        sources = pick(weights, uniforms[:, 0])
        # Angles change slowly, so the slowest waves of the noise get the best coordinates.
        waves = special.ndtri(uniforms[:, 1:]).reshape(-1, *self._shape)
        noise = np.linalg.qr(np.sqrt(self.policy.shares)[:, None] * self._cosines)[0] @ waves
        drawn = self.policy.sampled(packed(self.arriving(states))[sources], noise)
        return self.with_angles(*drawn), sources

    def chances(self, states: States, outcomes: Array, importance: Array) -> Array:
        """Each state's share (states, outcomes) in draws from the mixture under `importance`."""
        logs = self.log_likelihood(states, outcomes)
        logs -= logs.max(axis=0, where=importance[:, None] > 0, initial=-np.inf)
        likelihoods = np.exp(logs.clip(math.log(TINY), -math.log(TINY), out=logs), out=logs)
        likelihoods /= len(outcomes) * (importance @ likelihoods)
        return np.asarray(likelihoods)

    def sums(self, states: States, weights: Array, importance: Array, level: int) -> OutcomeSums:
        parts = []
        for k in range(REPLICATES):
            outcomes, _ = self.draw(
                states, importance, _FIRST_DRAWS + level, REPLICATES * level + k
            )
            parts.append(weights @ self.chances(states, outcomes, importance))
        return OutcomeSums(np.hstack(parts) / REPLICATES, sampled=True)

    @property
    def _cosines(self) -> Array:
        middles = np.cumsum(self.policy.shares) - self.policy.shares / 2
        return np.cos(np.pi * np.outer(middles, np.arange(self.stages)))

    def _parts(self, outcomes: Array) -> tuple[Array, Array]:
        both = outcomes.reshape(len(outcomes), 2, *self._shape)
        return both[:, 0], both[:, 1]
