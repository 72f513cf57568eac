"""Fixed settings for a bench with no feedback: a few candidates, ranked by their forecasts."""

import numpy as np

from .._arrays import TINY, Array
from .._numerics.rules import pick
from .._numerics.ties import first_largest
from .._text.progress import progress
from .choice import Targets
from .forecast import Forecaster, Plan
from .tables import Outcomes

_BLOCKS = 40  # of shots, which are given out one at a time
_TRUE_VALUES = 40
_MOST_NUMBERS = 3_000_000  # settings times true values times nodes
_FEWEST_CANDIDATES = 16  # settings
# Typical data tell values apart at four times the rate at which rare mistakes between them fall.
_RATES = (1.0, 2.0, 4.0)
_RUNS = 512


def best_schedule(outcomes: Outcomes, shots: int) -> Array:
    """The index of each shot's setting."""
    count = len(outcomes.settings)
    even = interleaved(np.diff(np.round(np.linspace(0, shots, count + 1))))
    if count == 1:
        return even
    forecaster = Forecaster(outcomes, outcomes, Plan(shots, False, schedule=even), 0)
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
    """Counts that make noiseless data most telling, by Bhattacharyya's distance between nodes."""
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
        ] * 2:  # the second round puts each block where it is best now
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
    """For log weights (settings, true values, nodes)."""
    weights = np.exp(np.maximum(logs - logs.max(axis=2, keepdims=True), -60)).astype(float)
    values = targets.values - targets.values.mean(axis=0)
    sums = weights @ np.column_stack([np.ones(len(values)), values, (values**2).sum(axis=1)])
    means = sums[..., 1:] / sums[..., :1]
    return np.asarray((means[..., -1] - (means[..., :-1] ** 2).sum(axis=2)).mean(axis=1))
