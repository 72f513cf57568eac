"""Fixed settings for a bench with no feedback: a few candidates, ranked by their forecasts."""

import numpy as np

from .._arrays import TINY, Array
from .._numerics.rules import pick
from .._numerics.ties import first_largest
from .._text.progress import progress
from .choice import Targets
from .forecast import Forecaster, RunPlan
from .tables import Outcomes

_BLOCKS = 40  # the shots are split into this many blocks, and each block gets one setting
_TRUE_VALUES = 40
_MOST_NUMBERS = 3_000_000  # settings times true values times nodes
_FEWEST_CANDIDATES = 16  # settings
# Factors on the Bhattacharyya distance. Typical data separate two values at 4 times that rate, and
# rare mistakes between them fall at 1 times it. Each factor gives a candidate.
_RATES = (1.0, 2.0, 4.0)
_RUNS = 512


def best_schedule(outcomes: Outcomes, shots: int) -> Array:
    """The index of each shot's setting."""
    count = len(outcomes.settings)
    even = interleaved(np.diff(np.round(np.linspace(0, shots, count + 1))))
    if count == 1:
        return even
    forecaster = Forecaster(outcomes, outcomes, RunPlan(shots, False, schedule=even), 0)
    candidates = [interleaved(counts) for counts in _designed(forecaster, shots)] + [even]
    losses = [forecaster.mean_loss(one, _RUNS) for one in progress(candidates, "Ranking schedules")]
    return candidates[first_largest(-np.array(losses))]


def interleaved(counts: Array) -> Array:
    """Each setting's shots are spread evenly, so that a run that is cut short is still balanced."""
    counts = counts.astype(int)
    settings = np.repeat(np.arange(len(counts)), counts)
    ranks = np.arange(len(settings)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.asarray(settings[np.argsort((ranks + 0.5) / counts[settings], kind="stable")])


def _designed(forecaster: Forecaster, shots: int) -> list[Array]:
    """The shots for each setting that give the lowest approximate loss.

    The approximation uses the Bhattacharyya distance between nodes in place of simulated data.
    """
    log_prior, logs, targets = forecaster.tables()
    truths = pick(
        np.exp(log_prior),
        (np.arange(_TRUE_VALUES) * 0.618034 % 1 + np.arange(_TRUE_VALUES)) / _TRUE_VALUES,
    )
    most = max(_MOST_NUMBERS // (len(truths) * len(log_prior)), _FEWEST_CANDIDATES)
    tried = np.arange(len(logs))
    if len(logs) > most:
        tried = np.sort(np.random.default_rng(0).choice(tried, most, replace=False))
    roots = (np.exp(logs[k] / 2) for k in tried)
    distances = np.array([-np.log(own[:, truths].T @ own + TINY) for own in roots], "float32")
    sizes = np.diff(np.round(np.linspace(0, shots, min(shots, _BLOCKS) + 1)))
    found = []
    for rate in progress(_RATES, "Designing schedules"):
        chosen, total = (
            np.full(len(sizes), -1),
            np.tile(log_prior.astype("float32"), (len(truths), 1)),
        )
        for block in [
            *range(len(sizes))
        ] * 2:  # in the second round each block moves to the setting that is now best for it
            weight = np.float32(rate * sizes[block])
            if chosen[block] >= 0:
                total += weight * distances[chosen[block]]
            chosen[block] = first_largest(
                -_mean_losses(total - weight * distances, targets).round(12)
            )
            total -= weight * distances[chosen[block]]
        found.append(np.bincount(tried[chosen], sizes, len(logs)))
    return found


def _mean_losses(logs: Array, targets: Targets) -> Array:
    """The mean posterior loss at each setting, from log weights (settings, true values, nodes)."""
    weights = np.exp(np.maximum(logs - logs.max(axis=2, keepdims=True), -60)).astype(float)
    values = targets.values - targets.values.mean(axis=0)
    sums = weights @ np.column_stack([np.ones(len(values)), values, (values**2).sum(axis=1)])
    means = sums[..., 1:] / sums[..., :1]
    return np.asarray((means[..., -1] - (means[..., :-1] ** 2).sum(axis=2)).mean(axis=1))
