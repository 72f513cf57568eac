"""The log probability of shots, for an array of parameter values. All analyses use it."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._arrays import Array, blocks
from .._measurement.apparatus import Apparatus
from .._measurement.shots import Batch, summarised
from .._numerics.rules import all_combinations, product_rule, sobol
from .._problem.model import Model
from .._problem.prior import REFINEMENT, marginals_of
from .._problem.state_table import quick_states
from .._states.stack import States

# The first spacing and the range of each noise's nodes, in sds of a normal distribution.
_FIRST_STEP, _REACH = 0.9, (-6.0, 6.0)
# The nodes are fine enough if refining them changes the outcomes' chances by less than this.
_AVERAGED = 1e-5
_TEST_POINTS = 2  # parameter values at which that is tested, as a power of two
# Bins for an analog outcome that is not normal; fewer with noise, where each costs more.
_BINS, _NOISY_BINS = 2000, 48
_DIFFERENCE = 1e-5  # in prior sds: the step for a slope
_CURE = "Narrow the noise, or use fewer noises."


class Shot:
    """How one shot's outcome depends on the parameters, with the noise averaged out.

    `states_at` takes the parameters and then the noise. It is the model's own, unless an experiment
    gives the states at one setting of its controls.
    """

    def __init__(
        self, model: Model, apparatus: Apparatus, states_at: Callable[[Array], States] | None = None
    ) -> None:
        self.model, self.apparatus = model, apparatus
        self.states_at = states_at or quick_states(model)
        self.is_normal = model.is_gaussian and apparatus.is_dyne and not model.noise

    @cached_property
    def noise(self) -> tuple[Array, Array]:
        """Nodes and weights for the noise, refined until the outcomes' distribution converges."""
        if not self.model.noise:
            return np.zeros((1, 0)), np.ones(1)
        steps = np.full(len(self.model.noise.names), _FIRST_STEP)
        steady = self.model.steady
        for point in steady.from_uniform(sobol(len(steady.names), _TEST_POINTS, seed=0)):
            for apparatus in self.apparatus.examples():
                steps = self._settled_steps(apparatus, point, steps)
        return self._rule(steps)

    def _rule(self, steps: Array) -> tuple[Array, Array]:
        assert self.model.noise
        marginals = marginals_of(self.model.noise)
        rules = [m.rule(step, _REACH) for m, step in zip(marginals, steps, strict=True)]
        count = np.prod([len(weights) for _, weights in rules], dtype=float)
        _limits.require(count, _limits.NOISE_NODES, "nodes to average the noise", _CURE)
        points, weights = product_rule(rules)
        kept = weights > 1e-9 * weights.max()
        return points[kept].clip(*self.model.span[-len(steps) :].T), weights[kept] / weights[
            kept
        ].sum()

    def _settled_steps(self, apparatus: Apparatus, point: Array, steps: Array) -> Array:
        """Refine the most important noise first, since it smooths the outcomes for the others."""
        while True:
            finer = steps / REFINEMENT ** np.eye(len(steps))
            rules = [self._rule(one) for one in (steps, *finer)]
            owners = np.repeat(np.arange(len(rules)), [len(weights) for _, weights in rules])
            nodes, weights = map(np.concatenate, zip(*rules, strict=True))
            states = self.states_at(all_combinations([point[None], nodes]))
            mixtures = weights * (owners == np.arange(len(rules))[:, None])
            sums = apparatus.sums(states, mixtures, weights / len(rules), 0).sums
            changes = np.abs(sums[1:] - sums[0]).sum(axis=1)
            if changes.max() < max(_AVERAGED, 10 * self.model.state_error):
                return steps
            # While the outcomes form separate spikes, every refinement changes them completely.
            # Then the distance between neighbouring states decides.
            steps = finer[
                np.argmax(changes * self._strides(point, steps) if changes.min() > 0.1 else changes)
            ]

    def _strides(self, point: Array, steps: Array) -> Array:
        """How far apart the states of neighbouring nodes are, along each noise."""
        assert self.model.noise
        middle = np.full(len(steps), 0.5)
        uniforms = np.vstack([[middle, middle + 0.3 * row] for row in np.diag(steps)])
        nodes = self.model.noise.from_uniform(uniforms)
        return self.states_at(all_combinations([point[None], nodes])).strides()[::2]

    def states(self, points: Array) -> States:
        """For each point in turn, the state at each node of the noise."""
        return self.states_at(
            all_combinations([points, self.noise[0]]) if self.model.noise else points
        )

    @property
    def states_key(self) -> Hashable:
        """Equal for shots whose `states` are the same, so that they are computed only once."""
        return self.states_at, self.noise[0].tobytes()

    def mixture(self, points: Array, weights: Array) -> tuple[States, Array]:
        return self.states(points), np.outer(weights, self.noise[1]).ravel()

    def stretches(self, count: int) -> Iterator[slice]:
        """Slices of the points, each small enough for its states to fit in memory."""
        return blocks(count, len(self.noise[1]) * self.model.footprint)

    def log_chances(self, points: Array, outcomes: Array) -> Array:
        """Of shape (points, outcomes)."""
        logs = np.empty((len(points), len(outcomes)))
        for rows in self.stretches(len(points)):
            for shots, part in self.in_parts(self.states(points[rows]), outcomes):
                logs[rows, shots] = part
        return logs

    def in_parts(self, states: States, outcomes: Array) -> Iterator[tuple[slice, Array]]:
        weights = self.noise[1]
        for shots in blocks(len(outcomes), len(states)):
            logs = self.apparatus.log_likelihood(states, outcomes[shots])
            if self.model.noise:
                logs = logs.reshape(-1, len(weights), logs.shape[1])
                top = logs.max(axis=1)
                logs = top + np.log(weights @ np.exp((logs - top[:, None]).clip(min=-700)))
            yield shots, logs


@lru_cache(maxsize=16)
def shot_of(model: Model, apparatus: Apparatus) -> Shot:
    """A cached `Shot`, so that the nodes of the noise are found only once."""
    return Shot(model, apparatus)


class Record(NamedTuple):
    """A batch of outcomes, and the `Shot` that gives their likelihood."""

    shot: Shot
    batch: Batch


class Likelihood:
    """The likelihood of several records. Each `level` doubles the bins for analog outcomes."""

    def __init__(self, records: Sequence[Record], level: int = 0) -> None:
        self.records, self.level = [record for record in records if record.batch.shots], level
        self._parts = [(shot, *summarised(batch, self._bins(shot))) for shot, batch in self.records]
        self._constant = sum(batch.log_unit * batch.shots for _, batch in self.records)

    def _bins(self, shot: Shot) -> int:
        if shot.is_normal:
            return 1
        width = max(int(shot.apparatus.analog.sum()), 1)
        return (max(int(_NOISY_BINS / width**1.5), 2) if shot.model.noise else _BINS) << self.level

    @property
    def is_binned_coarsely(self) -> bool:
        pairs = zip(self.records, self._parts, strict=True)
        return any(
            shot.model.noise and shot.apparatus.analog.any() and len(counts) < len(batch.outcomes)
            for (shot, batch), (_, _, counts) in pairs
        )

    def __call__(self, points: Array) -> Array:
        total = np.full(len(points), float(self._constant))
        for rows, counts, logs in self._terms(points):
            total[rows] += logs @ counts
        return total

    def _terms(self, points: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Settings that differ only in their measurement share their states."""
        sharing: dict[Hashable, list[tuple[Shot, Array, Array]]] = {}
        for part in self._parts:
            sharing.setdefault(part[0].states_key, []).append(part)
        for parts in sharing.values():
            for rows in parts[0][0].stretches(len(points)):
                states = parts[0][0].states(points[rows])
                for shot, outcomes, counts in parts:
                    for shots, logs in shot.in_parts(states, outcomes):
                        yield rows, counts[shots], logs

    def information(self, at: Callable[[Array], Array], scores: Array) -> Array:
        """The Fisher matrix, from the scatter of the shots' slopes, in the coordinates of `at`."""
        count, size = scores.shape
        points = at((scores[:, None] + _DIFFERENCE * np.eye(size + 1, size)).reshape(-1, size))
        total = np.zeros((count, size, size))
        for shot, outcomes, counts in self._samples:
            logs = shot.log_chances(points, outcomes).reshape(count, size + 1, -1)
            total += scatter((logs[:, :-1] - logs[:, -1:]) / _DIFFERENCE, counts)
        return total

    @cached_property
    def _samples(self) -> list[tuple[Shot, Array, Array]]:
        """A single bin has too few points to show a scatter."""
        found = []
        for shot, batch in self.records:
            outcomes, counts = summarised(batch, 4)
            kept = slice(None, None, 1 + len(counts) // 256)
            found.append((shot, outcomes[kept], counts[kept] * counts.sum() / counts[kept].sum()))
        return found


def scatter(slopes: Array, counts: Array) -> Array:
    """For slopes (points, coordinates, outcomes), and counts by outcome or by point and outcome."""
    counts = counts[..., None, :]
    centred = slopes - (slopes * counts).sum(axis=2, keepdims=True) / counts.sum(
        axis=-1, keepdims=True
    )
    return np.asarray((centred * counts) @ centred.swapaxes(1, 2))
