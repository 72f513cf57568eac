"""The loss to expect from many shots, before any are taken."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .. import _limits
from .._arrays import TINY, Array, blocks, normalised_exp, number, whole
from .._errors import ConvergenceError, LimitError
from .._measurement.apparatus import Apparatus
from .._measurement.circuit import Circuit
from .._measurement.gaussian_likelihood import split
from .._measurement.gaussian_sums import sufficient
from .._numerics.rules import pick
from .._problem.ensemble import Ensemble
from .._problem.model import Model
from .._states.gaussian import GaussianStates

_TRIALS = 2000
_MOST_SHOTS = 10**9
_MOST_NODES = 70_000
_CURE = "Narrow the prior, or forecast fewer shots and scale the loss as 1/shots."


class Forecast(NamedTuple):
    """The expected mean square loss after some shots, and the standard error of its simulation."""

    shots: int
    msl: float
    standard_error: float


def expected_loss(model: Model, measurement: Apparatus, shots: int, seed: int) -> Forecast:
    return _forecast(model, measurement, whole(shots, "shots"), seed, 1)[0]


def shots_needed(model: Model, measurement: Apparatus, msl: float, seed: int) -> int:
    """Secant steps on 1/loss, which is nearly linear in the shots."""
    goal = 1 / number(msl, "The loss", low=TINY)
    few, enough = (0, 1 / model.prior_msl), None
    shots, level, gained = 1, 1, math.inf
    while goal > few[1]:
        forecast, level = _forecast(model, measurement, shots, seed, level)
        before, precision = few, 1 / max(forecast.msl, TINY)
        if precision >= goal * (1 - 1e-9):
            enough = shots, precision
        else:
            few, gained = (shots, precision), precision / few[1] - 1
        if enough is None:
            if (shots > 100 and gained < 0.02 and precision < goal / 1.1) or shots >= _MOST_SHOTS:
                raise ConvergenceError(
                    f"More shots do not bring the loss below about {forecast.msl:.3g}: this "
                    "measurement cannot tell some values apart. Narrow the prior or change it."
                )
            slope = max(precision - before[1], TINY) / (shots - before[0])
            shots = math.ceil(min(max(shots + (goal - precision) / slope, 1.2 * shots), 30 * shots))
        elif enough[0] - few[0] <= max(1, 0.002 * enough[0]):
            return enough[0]
        else:
            share = min(max((goal - few[1]) / (enough[1] - few[1]), 0.1), 0.9)
            shots = min(
                max(round(few[0] + share * (enough[0] - few[0])), few[0] + 1), enough[0] - 1
            )
            level = max(1, level - 1)
    return 0


def _forecast(
    model: Model, measurement: Apparatus, shots: int, seed: int, first_level: int
) -> tuple[Forecast, int]:
    """Average the posterior variance over simulated records, on nodes fine enough to hold it."""
    if not measurement.has_outcomes:
        raise measurement.no_outcomes()
    _limits.require(shots, _MOST_SHOTS, "shots", _CURE)
    if shots == 0:
        return Forecast(0, model.prior_msl, 0.0), first_level
    level = first_level
    while True:
        ensemble = model.ensemble(level)
        _limits.require(len(ensemble.weights), _MOST_NODES, "nodes", _CURE)
        if model.prior.points is not None:
            break
        if (
            np.mean(
                _simulated(ensemble, measurement, shots, seed, 100)[1] > 0.33 ** len(model.names)
            )
            < 0.03
        ):
            break
        level += 1
    variances = _simulated(ensemble, measurement, shots, seed, _TRIALS)[0]
    # The true values are stratified, so neighbouring trials show the noise that remains.
    noise = math.sqrt(np.mean(np.diff(variances) ** 2) / 2 / _TRIALS)
    return Forecast(shots, float(variances.mean()), noise), level


def _simulated(
    ensemble: Ensemble, measurement: Apparatus, shots: int, seed: int, trials: int
) -> tuple[Array, Array]:
    """For each trial, the posterior's variance and the weight of its heaviest node."""
    rng = np.random.default_rng(seed)
    truths = pick(ensemble.weights, (np.arange(trials) + rng.random(trials)) / trials)
    statistics, natural = _exponential_family(ensemble, measurement, truths, shots, rng)
    variances, heaviest = np.empty(trials), np.empty(trials)
    for rows in blocks(trials, len(ensemble.weights)):
        posterior = normalised_exp(natural @ statistics[rows].T + np.log(ensemble.weights)[:, None])
        variances[rows] = ensemble.cell_losses(
            (ensemble.moment_weights / ensemble.weights) @ posterior
        )
        heaviest[rows] = posterior.max(axis=0)
    return variances, heaviest


def _exponential_family(
    ensemble: Ensemble,
    measurement: Apparatus,
    truths: Array,
    shots: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Statistics of each trial's record and coefficients of each node: log likelihoods are dots."""
    states, count = ensemble.states, len(ensemble.weights)
    if isinstance(measurement, Circuit) and isinstance(states, GaussianStates):
        parts = split(measurement.gaussian_arriving(states), measurement.detectors)
        if not parts.counters:
            parts = sufficient(parts, ensemble.weights)
            width, means = parts.width, parts.means - ensemble.weights @ parts.means
            noise = special.ndtri(rng.random((len(truths), width, 1)).clip(min=TINY))
            if shots > width:
                scatter = stats.wishart.rvs(shots - 1, np.eye(width), len(truths), random_state=rng)
            else:
                draws = rng.normal(size=(len(truths), width, shots - 1))
                scatter = draws @ draws.transpose(0, 2, 1)
            root = parts.root[truths]
            mean = means[truths] + (root @ noise)[..., 0] / math.sqrt(shots)
            second = root @ scatter.reshape(-1, width, width) @ root.transpose(0, 2, 1)
            second += shots * mean[:, :, None] * mean[:, None, :]
            precision = np.linalg.inv(parts.cov)
            pull = (precision @ means[..., None])[..., 0]
            constant = (pull * means).sum(axis=1) + np.linalg.slogdet(parts.cov)[1]
            return (
                np.column_stack(
                    [second.reshape(len(truths), -1), shots * mean, np.full(len(truths), shots)]
                ),
                np.column_stack([-precision.reshape(count, -1) / 2, pull, -constant / 2]),
            )
    _limits.require(count**2, _limits.STATE_ENTRIES, "numbers", _CURE)
    table, _, sampled = measurement.sums(states, np.eye(count), ensemble.importance, 0)
    if sampled:
        raise LimitError("This measurement has too many outcomes for a forecast. Simulate it.")
    table = table[:, ensemble.weights @ table > 1e-14].clip(min=TINY)
    _limits.require(table.shape[1] * len(truths), _limits.STATE_ENTRIES, "numbers", _CURE)
    table /= table.sum(axis=1, keepdims=True)
    return rng.multinomial(shots, table[truths]).astype(float), np.log(table)
