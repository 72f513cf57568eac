"""The loss of a cascade: the mean posterior loss over fresh quasi-random shots."""

import itertools
import math

import numpy as np

from .. import _limits
from .._arrays import EPSILON, Array, blocks
from .._measurement.cascade import Cascade
from .._problem.ensemble import Ensemble
from .._problem.model import Model
from .._problem.settle import Settled
from .._warnings import warn

_AIM = 1.9e-3  # the error, as a share of the loss
_PROMISED = 2e-3
_NODE_SHARE = 0.1  # of the aim, for the nodes; the rest is for two standard errors of sampling
_FIRST_SEED = 1000  # tuning uses the seeds below this
_REPLICATES = 16  # enough for the standard error to be good to a fifth
_MOST_REPLICATES = 128
_FIRST_DRAWS, _MOST_DRAWS = 9, 15  # in each replicate, as powers of two
_PILOT_DRAWS = 11
_MOST_NODES = 20_000
_CURE = "Narrow the prior, or use fewer stages."


def cascade_loss(model: Model, cascade: Cascade) -> Settled:
    ensemble, level, blur = _fine_enough(model, cascade)
    seeds = itertools.count(_FIRST_SEED + 1)

    def replicates(count: int, log2_draws: int) -> list[float]:
        draws = (
            cascade.draw(ensemble.states, ensemble.importance, log2_draws, next(seeds))
            for _ in range(count)
        )
        return [_mean_loss(cascade, ensemble, outcomes) for outcomes, _ in draws]

    def excess(parts: list[float]) -> float:
        """How many times too noisy their mean is."""
        aim = _AIM * float(np.mean(parts))
        return _noise(parts) / max(aim - blur, aim / 2, EPSILON * ensemble.variance)

    log2_draws, parts = _FIRST_DRAWS, replicates(_REPLICATES, _FIRST_DRAWS)
    if excess(parts) > 2:  # longer replicates gain more than more of them, being quasi-random
        log2_draws = min(log2_draws + int(1.7 * math.log2(excess(parts))), _MOST_DRAWS)
        parts = replicates(_REPLICATES, log2_draws)
    while excess(parts) > 1 and len(parts) < _MOST_REPLICATES:
        parts += replicates(_REPLICATES // 4, log2_draws)
    msl, noise = float(np.mean(parts)), _noise(parts)
    if noise + blur > _PROMISED * msl + EPSILON * ensemble.variance:
        warn(f"The stages' loss converged only to {msl:.6g} ± {noise + blur:.1g}. {_CURE}")
    return Settled(msl, noise + blur, None, ensemble, level)


def _noise(parts: list[float]) -> float:
    return 2 * float(np.std(parts, ddof=1)) / math.sqrt(len(parts))


def _fine_enough(model: Model, cascade: Cascade) -> tuple[Ensemble, int, float]:
    """The first level that scores the next one's shots as that does, and the difference."""
    ensemble, level = model.ensemble(0), 0
    while model.prior.points is None:
        finer = model.ensemble(level + 1)
        _limits.require(len(finer.weights), _MOST_NODES, "nodes for stages", _CURE)
        outcomes, _ = cascade.draw(finer.states, finer.weights, _PILOT_DRAWS, _FIRST_SEED)
        rough, fine = (
            _posterior_losses(cascade, e, outcomes, e.weights) for e in (ensemble, finer)
        )
        change = abs(rough.sum() - fine.sum()) + float(np.std(rough - fine)) * len(fine) ** 0.5
        if change <= _NODE_SHARE * _AIM * fine.sum():
            return ensemble, level, change
        if len(finer.weights) > _MOST_NODES / 4:
            return finer, level + 1, change
        ensemble, level = finer, level + 1
    return ensemble, level, 0.0


def _posterior_losses(
    cascade: Cascade, ensemble: Ensemble, outcomes: Array, mixture: Array
) -> Array:
    return ensemble.cell_losses(_sums(cascade, ensemble, outcomes, mixture))


def _mean_loss(cascade: Cascade, ensemble: Ensemble, outcomes: Array) -> float:
    sums = _sums(cascade, ensemble, outcomes, ensemble.importance)
    return float(ensemble.cell_losses(sums).sum() / sums[0].sum())


def _sums(cascade: Cascade, ensemble: Ensemble, outcomes: Array, mixture: Array) -> Array:
    parts = [
        ensemble.moment_weights
        @ cascade.chances(ensemble.states, outcomes[rows], mixture)
        * len(outcomes[rows])
        for rows in blocks(len(outcomes), len(mixture))
    ]
    return np.asarray(np.hstack(parts) / len(outcomes))
