"""The optimum on many copies, which no strategy on that many shots beats, adaptive or joint."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, special, stats

from .. import _limits
from .._arrays import TINY, Array, blocks, whole
from .._errors import BayesError, ConvergenceError, LimitError
from .._inference.forecast import simulate
from .._measurement.apparatus import Apparatus
from .._measurement.circuit import Circuit
from .._measurement.heterodyne import HeterodyneDetector
from .._optics.symplectic import matrix_function
from .._problem.ensemble import Ensemble
from .._problem.family import GaussianFamily
from .._problem.losses.circular import TURN
from .._problem.model import Model
from .._problem.settle import Attempt
from .._projection.polynomial_basis import FullBasis
from .._projection.projected import Projected
from .._states.checks import Values
from .._states.diagonal import DiagonalStates
from .._states.finite import FiniteStates
from .._states.gaussian import GaussianStates
from .._warnings import held_warnings
from .exact import is_linear_gaussian
from .lyapunov import lyapunov_attempt
from .methods import (
    attempt,
    choose_method,
    find_minimum,
    informative_part,
    out_of_reach,
    pure_part,
    purified_bound,
    settled_minimum,
)
from .minimum import CopiesMinimum, Method, Minimum
from .overlaps import Column, from_overlaps, pure_overlaps, purified_overlaps

_MOST_POWER = 1024  # dimensions of a tensor power
_MOST_COPIED_MODES = 3  # of mixed Gaussian states, which need a number basis
_MOST_WIDTHS = 1500  # each takes one nearly orthogonal state
_QUICK_WIDTHS = 400  # for which a purified probe gives a bound in about a second
_PURE = 1e-12  # the most weight outside a matrix's leading eigenvector
_TAIL = 1e-13
_CURE = "Ask for fewer shots."


def find_copies_minimum(model: Model, shots: int, floor: Callable[[], float]) -> Minimum:
    """`floor` gives a lower bound, for the error if the optimum is out of reach."""
    if is_linear_gaussian(model):
        brighter = Model(_Gathered(model, shots), model.prior, model.loss)
        return CopiesMinimum(model, "exact", Projected(brighter, FullBasis(1)))
    widths = _widths(model) * math.sqrt(shots)
    try:
        method, compute = _method(model.ensemble(0), shots)
        if method == "overlaps":
            _limits.require(widths, _MOST_WIDTHS, "posterior widths across the prior", _CURE)
        settled = settled_minimum(model, method, compute)
    except (LimitError, ConvergenceError) as limit:
        upper = min(model.prior_msl, _reached(model, shots))
        lower = floor()
        if widths <= _QUICK_WIDTHS:
            lower = max(lower, purified_bound(model, partial(_purified, shots=shots)))
        raise out_of_reach(limit, lower, upper, "a bound, and a strategy's loss") from None
    return CopiesMinimum(model, method, settled)


def _widths(model: Model) -> float:
    """How many of one shot's standard deviations the states span, or 0 if they make no path."""
    if len(model.names) > 1 or model.prior.points is not None:
        return 0.0
    ensemble = model.ensemble(1)
    path, span = ensemble.states[np.argsort(ensemble.points[:, 0])], np.ptp(ensemble.points)
    length = 2 * np.arccos(np.sqrt(path[:-1].fidelities(path[1:]).clip(0, 1))).sum()
    return float(length * (TURN / span if span > TURN and model.repeats_after_a_turn(0) else 1))


class _Gathered(GaussianFamily):
    """Beam splitters gather the copies' means in one of them, and leave only noise in the rest."""

    def __init__(self, model: Model, shots: int) -> None:
        super().__init__(self.batch)
        self._model, self._shots = model, shots

    def batch(self, values: Values) -> tuple[Array, Array]:
        states = self._model.states(np.column_stack(list(values.values())))
        assert isinstance(states, GaussianStates)
        return states.means * math.sqrt(self._shots), states.cov


def _method(first: Ensemble, shots: int) -> tuple[Method, Callable[[Ensemble, int], Attempt]]:
    def by_overlaps(overlaps: Callable[[Ensemble], Column]) -> Callable[[Ensemble, int], Attempt]:
        return lambda ensemble, _: from_overlaps(ensemble, _raised(overlaps(ensemble), shots))

    states, method = first.states, choose_method(first)
    if isinstance(states, DiagonalStates):
        return "counting", partial(_by_tallies, shots=shots)
    if isinstance(states, FiniteStates):
        weights = np.linalg.norm(states.factors()[..., :-1], axis=(1, 2)) ** 2
        if weights.max() < _PURE:
            return "overlaps", by_overlaps(_leading_overlaps)
        _limits.require(states.size ** min(shots, 64), _MOST_POWER, "dimensions", _CURE)
        return "lyapunov", partial(_by_tensor_power, shots=shots)
    if method == "overlaps":
        return method, by_overlaps(
            lambda ensemble: pure_overlaps(pure_part(ensemble, _gaussian(ensemble)))
        )
    if method == "counting" and informative_part(first).modes == 1:
        return method, partial(_by_total_count, shots=shots)
    method = choose_method(gathered_copies(first, shots))
    return method, lambda ensemble, level: attempt(method, gathered_copies(ensemble, shots), level)


def _gaussian(ensemble: Ensemble) -> GaussianStates:
    assert isinstance(ensemble.states, GaussianStates)
    return ensemble.states


def _raised(overlaps: Column, shots: int) -> Column:
    return lambda j, others: overlaps(j, others) ** shots


def _leading_overlaps(ensemble: Ensemble) -> Column:
    assert isinstance(ensemble.states, FiniteStates)
    return _dot_products(ensemble.states.factors()[..., -1])


def _dot_products(kets: Array) -> Column:
    kets = kets / np.linalg.norm(kets, axis=1, keepdims=True)
    return lambda j, others: (kets @ kets[j].conj())[others]


def _purified(ensemble: Ensemble, shots: int) -> Column:
    states = ensemble.states
    if isinstance(states, DiagonalStates):
        return _raised(_dot_products(np.sqrt(states.chances)), shots)
    if isinstance(states, FiniteStates):
        if states.amplitudes is not None:
            return _raised(_leading_overlaps(ensemble), shots)
        roots = matrix_function(
            states.reduced_matrices(range(states.modes)), lambda p: np.sqrt(p.clip(min=0))
        )
        return _raised(_dot_products(roots.reshape(len(roots), -1)), shots)
    return _raised(purified_overlaps(informative_part(ensemble)), shots)


def gathered_copies(ensemble: Ensemble, shots: int) -> Ensemble:
    """The copies as one Gaussian state."""
    states = informative_part(ensemble)
    if np.ptp(states.cov, axis=0).max() <= 1e-13 * np.abs(states.cov).max():
        return ensemble.with_states(GaussianStates(states.means * math.sqrt(shots), states.cov))
    _limits.require(states.modes * shots, _MOST_COPIED_MODES, "mixed modes", _CURE)
    means = np.kron(states.means, np.ones(shots))
    return ensemble.with_states(GaussianStates(means, np.kron(states.cov, np.eye(shots))))


def _by_tensor_power(ensemble: Ensemble, level: int, shots: int) -> Attempt:
    states = ensemble.states
    assert isinstance(states, FiniteStates)
    matrices, weights = states.reduced_matrices(range(states.modes)), ensemble.moment_weights[:-1]
    # Each power is a product of two halves, so the sum over nodes is one matrix product.
    first, second = (_power(matrices, count) for count in (shots // 2, shots - shots // 2))
    flat = (weights[:, None] * first.reshape(len(first), -1).T) @ second.reshape(len(second), -1)
    size = first.shape[1] * second.shape[1]
    mixtures = flat.reshape(-1, *first.shape[1:], *second.shape[1:]).swapaxes(2, 3)
    return lyapunov_attempt(ensemble, mixtures.reshape(-1, size, size), 1e-13 * ensemble.variance)


def _power(matrices: Array, count: int) -> Array:
    _limits.require(
        len(matrices) * matrices[0].size ** count, _limits.STATE_ENTRIES, "numbers", _CURE
    )
    power = np.ones((len(matrices), 1, 1))
    for _ in range(count):
        size = power.shape[1] * matrices.shape[1]
        power = np.einsum("nab,ncd->nacbd", power, matrices).reshape(-1, size, size)
    return power


def _by_tallies(ensemble: Ensemble, level: int, shots: int) -> Attempt:
    """Only how often each level occurs matters."""
    assert isinstance(ensemble.states, DiagonalStates)
    chances = ensemble.states.chances
    chances = chances[:, ensemble.importance @ chances > _TAIL / shots]
    levels = chances.shape[1]
    count = special.comb(shots + levels - 1, shots)
    _limits.require(count, _limits.OUTCOME_CELLS, "tallies", _CURE)
    _limits.require(count * len(chances), _limits.LIKELIHOODS, "likelihoods", _CURE)
    _limits.require(count * min(levels, shots), _limits.STATE_ENTRIES // 4, "numbers", _CURE)
    tallies = _tallies(shots, levels)
    ways = tallies.copy()
    ways.data = special.gammaln(ways.data + 1)
    log_ways, logs = special.gammaln(shots + 1) - ways @ np.ones(levels), np.log(chances.T + TINY)
    sums = [
        ensemble.moment_weights @ np.exp(tallies[rows] @ logs + log_ways[rows, None]).T
        for rows in blocks(len(log_ways), len(chances))
    ]
    return _from_sums(ensemble, np.hstack(sums))


def _tallies(shots: int, levels: int) -> Any:
    """Every way to share the shots between the levels, as the rows of a sparse matrix."""
    if shots < levels:
        drawn = np.array(list(itertools.combinations_with_replacement(range(levels), shots)))
        places = np.arange(len(drawn)).repeat(shots), drawn.ravel()
        return sparse.csr_matrix((np.ones(drawn.size), places), (len(drawn), levels))
    bars = np.array(list(itertools.combinations(range(shots + levels - 1), levels - 1)))
    return sparse.csr_matrix(np.diff(bars, prepend=-1, append=shots + levels - 1) - 1.0)


def _by_total_count(ensemble: Ensemble, level: int, shots: int) -> Attempt:
    """On one thermal mode only the sum of the counts matters, which is negative binomial."""
    chances = 2 / (1 + informative_part(ensemble).variances[:, 0].clip(min=1))
    allowed = (_TAIL / ensemble.importance).clip(max=0.5)
    top = int(stats.nbinom.isf(allowed, shots, chances).max()) + 2
    _limits.require(top * len(chances), _limits.LIKELIHOODS // 4, "likelihoods", _CURE)
    counts = np.arange(top)
    log_ways = (
        special.gammaln(counts + shots) - special.gammaln(counts + 1) - special.gammaln(shots)
    )
    sums = np.zeros((len(ensemble.moment_weights), top))
    for rows in blocks(len(chances), top):
        p = chances[rows, None]
        logs = log_ways + shots * np.log(p) + counts * np.log(1 - p + TINY)
        sums += ensemble.moment_weights[:, rows] @ np.exp(logs)
    return _from_sums(ensemble, sums)


def _from_sums(ensemble: Ensemble, sums: Array) -> Attempt:
    msl = float(ensemble.cell_losses(sums).sum())
    return Attempt(msl, abs(1 - sums[0].sum()) * msl)


def _reached(model: Model, shots: int) -> float:
    """A loss that some strategy reaches on so many shots, with its noise allowed for."""
    reached = [math.inf]
    with held_warnings():
        apparatus: Apparatus = Circuit([HeterodyneDetector()], range(model.modes), None)
        with suppress(BayesError):
            one = find_minimum(model)
            reached.append(one.msl + one.error)
            apparatus = apparatus if model.is_gaussian else one.plan().apparatus
        with suppress(BayesError):
            _, msl, noise = simulate(model, apparatus, shots, seed=0).forecast
            reached.append(msl + 4 * noise)
    return min(reached)


def checked_copies(shots: int) -> int:
    _limits.require(
        whole(shots, "shots", 1), _limits.COPIES, "shots", "Scale a smaller one as 1/shots."
    )
    return int(shots)
