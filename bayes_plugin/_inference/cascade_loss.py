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
_FIRST_DRAWS, _MOST_DRAWS = 9, 16  # in each replicate, as powers of two
_PILOT_DRAWS = 11
_MOST_NODES = 20_000
_CURE = "Narrow the prior, or use fewer stages."


def cascade_loss(model: Model, cascade: Cascade) -> Settled:
    ensemble, level, blur = _fine_enough(model, cascade)
    log2_count, seeds = _FIRST_DRAWS, itertools.count(_FIRST_SEED + 1)
    while True:
        parts = [
            _mean_loss(
                cascade,
                ensemble,
                cascade.draw(ensemble.states, ensemble.importance, log2_count, seed)[0],
            )
            for seed in itertools.islice(seeds, _REPLICATES)
        ]
        msl = float(np.mean(parts))
        noise = 2 * float(np.std(parts, ddof=1)) / math.sqrt(_REPLICATES)
        wanted = max(_AIM * msl - blur, _AIM * msl / 2, EPSILON * ensemble.variance)
        if noise <= wanted or log2_count == _MOST_DRAWS:
            break
        # Quasi-random errors fall a little faster than random ones.
        log2_count = min(log2_count + math.ceil(1.7 * math.log2(1.1 * noise / wanted)), _MOST_DRAWS)
    if noise + blur > _PROMISED * msl + EPSILON * ensemble.variance:
        warn(f"The stages' loss converged only to {msl:.6g} ± {noise + blur:.1g}. {_CURE}")
    return Settled(msl, noise + blur, None, ensemble, level)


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
