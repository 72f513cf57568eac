"""Records of many shots, drawn as sufficient statistics: a log likelihood is a dot product."""

import copy
import math

import numpy as np
from scipy import special, stats

from .. import _limits
from .._arrays import TINY, Array, apply, normalised_exp, transposed
from .._errors import LimitError
from .._measurement.apparatus import Apparatus
from .._measurement.cascade import Cascade
from .._measurement.circuit import Circuit
from .._measurement.counter import Counter
from .._measurement.gaussian_likelihood import split
from .._measurement.gaussian_sums import sufficient
from .._numerics.thinning import thinned
from .._problem.ensemble import Ensemble
from .._problem.model import Model
from .._states.gaussian import GaussianStates
from .._states.one_mode_counts import count_table, mixture_count_bound

_RARE = 1e-14  # an outcome less likely than this is left out
_POOLED = 1e-5  # the chance of counts that are taken as one outcome
_NODES_AT_ONCE = 512
_CASCADE_DRAWS = 11  # outcomes that stand for all of a cascade's, as a power of two
_TAIL_POWER = 0.15  # of the prior, for half of those: they must reach past every true value
CURE = "Narrow the prior, or forecast fewer shots and scale the loss as 1/shots."


class SimulatedRecords:
    """`natural` has a row of coefficients for each node, to go with the statistics.

    Where outcomes are too many to list, a sample stands for them, and `doublings` enlarges it.
    """

    def __init__(
        self, model: Model, ensemble: Ensemble, apparatus: Apparatus, shots: int, doublings: int = 0
    ) -> None:
        self.ensemble, self._shots, self._normal = ensemble, shots, None
        self.is_sampled = False
        states = ensemble.states
        if isinstance(apparatus, Circuit) and isinstance(states, GaussianStates):
            parts = split(apparatus.gaussian_arriving(states), apparatus.detectors)
            self._normal = None if parts.counters else sufficient(parts, ensemble.weights)
        if self._normal is None:
            table, self.is_sampled = _chance_table(model, ensemble, apparatus, doublings)
            kept = ensemble.weights @ table > _RARE
            table = np.maximum(table if kept.all() else table[:, kept], TINY)
            table /= table.sum(axis=1, keepdims=True)
            self.natural = np.log(table, out=table)
            return
        self._means = self._normal.means - ensemble.weights @ self._normal.means
        precision = np.linalg.inv(self._normal.cov)
        pull = apply(precision, self._means)
        constant = (pull * self._means).sum(axis=1) + np.linalg.slogdet(self._normal.cov)[1]
        self.natural = np.column_stack([-precision.reshape(len(pull), -1) / 2, pull, -constant / 2])

    def halved(self) -> "SimulatedRecords":
        """The same on the first half of the sampled outcomes, which is a fair sample too."""
        half, logs = copy.copy(self), self.natural[:, : self.natural.shape[1] // 2]
        half.natural = logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))
        return half

    def drawn(self, truths: Array, rng: np.random.Generator) -> Array:
        """The statistics of a record at each of these nodes."""
        shots, count = self._shots, len(truths)
        if self._normal is None:
            nodes, which = np.unique(truths, return_inverse=True)
            chances = normalised_exp(self.natural[nodes], axis=1)
            return rng.multinomial(shots, chances[which]).astype(float)
        width, root = self._normal.width, self._normal.root[truths]
        noise = special.ndtri(rng.random((count, width)).clip(min=TINY))
        if shots > width:
            scatter = stats.wishart.rvs(shots - 1, np.eye(width), count, random_state=rng)
        else:
            draws = rng.normal(size=(count, width, shots - 1))
            scatter = draws @ transposed(draws)
        mean = self._means[truths] + apply(root, noise) / math.sqrt(shots)
        second = root @ scatter.reshape(-1, width, width) @ transposed(root)
        second += shots * mean[:, :, None] * mean[:, None, :]
        return np.column_stack([second.reshape(count, -1), shots * mean, np.full(count, shots)])


def _chance_table(
    model: Model, ensemble: Ensemble, apparatus: Apparatus, doublings: int
) -> tuple[Array, bool]:
    """Every node's chance of every cell, and whether the cells are sampled outcomes."""
    count = len(ensemble.weights)
    if isinstance(apparatus, Cascade):
        log2_draws, flattened = _CASCADE_DRAWS + doublings, ensemble.weights**_TAIL_POWER
        _limits.require(count << log2_draws, _limits.STATE_ENTRIES, "numbers", CURE)
        spread = (ensemble.weights + flattened / flattened.sum()) / 2
        outcomes, _ = apparatus.draw(ensemble.states, spread, log2_draws, seed=1)
        return apparatus.chances(ensemble.states, outcomes, spread), True
    if isinstance(apparatus, Circuit) and isinstance(ensemble.states, GaussianStates):
        arriving = apparatus.gaussian_arriving(ensemble.states)
        apparatus = _pooling(apparatus, arriving, ensemble.importance)
        if len(apparatus.modes) == 1 and isinstance(counter := apparatus.detectors[0], Counter):
            _limits.require(count * counter.top, _limits.STATE_ENTRIES, "numbers", CURE)
            return count_table(arriving, counter.top, counter.dark_counts), False
    if count <= _NODES_AT_ONCE or model.prior.points is not None:
        _limits.require(count**2, _limits.STATE_ENTRIES, "numbers", CURE)
        found = apparatus.sums(ensemble.states, np.eye(count), ensemble.importance, doublings)
        return found.sums, found.sampled
    # The same important nodes go with each stretch, so that all stretches get the same cells.
    points, importance = thinned(
        ensemble.points, ensemble.importance, _NODES_AT_ONCE // 4, snap=True
    )
    importance = np.pad(importance, (0, _NODES_AT_ONCE))
    rows, parts = np.eye(len(importance))[len(points) :], []
    for start in range(0, count, _NODES_AT_ONCE):
        stretch = np.arange(start, start + _NODES_AT_ONCE).clip(max=count - 1)
        states = model.states(np.vstack([points, ensemble.points[stretch]]))
        found = apparatus.sums(states, rows, importance, doublings)
        parts.append(found.sums)
        _limits.require(count * parts[-1].shape[1], _limits.STATE_ENTRIES, "numbers", CURE)
        if parts[-1].shape != parts[0].shape:
            raise LimitError(f"The states need different number bases. {CURE}")
    return np.vstack(parts)[:count], found.sampled


def _pooling(circuit: Circuit, arriving: GaussianStates, importance: Array) -> Circuit:
    """The circuit with counters that take the rarest counts as one outcome."""
    detectors = list(circuit.detectors)
    for mode, counter in enumerate(detectors):
        if isinstance(counter, Counter):
            one = arriving.reduced([mode])
            bound = mixture_count_bound(one, importance, _POOLED, counter.dark_counts)
            detectors[mode] = counter.resolving(int(min(bound, counter.top)))
    return Circuit(detectors, circuit.modes, circuit.after)
