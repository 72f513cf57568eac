"""P-values for outcomes having come from a given distribution."""

import numpy as np
from scipy import special, stats

from .._arrays import TINY, Array

_CENTRAL_LIMIT = 100  # shots, from which a mean is taken to be normal
_MOST_SORTED = 200_000  # sorting is not linear in the shots


def score_misfit(scores: Array, repeats: Array | None, normal: bool) -> float:
    """For scores that should have mean 0 and variance 1, and perhaps be `normal`."""
    shots = len(scores) if repeats is None else float(repeats.sum())

    def moments(values: Array) -> tuple[float, float]:
        mean = float(np.average(values, weights=repeats))
        return mean, float(np.average((values - mean) ** 2, weights=repeats))

    p_values = [1.0]
    if normal:
        mean, variance = moments(scores)
        p_values.append(2 * special.ndtr(-abs(mean) * shots**0.5))
        if shots > 1:
            tails = special.chdtr, special.chdtrc
            p_values.append(2 * min(tail(shots - 1, shots * variance) for tail in tails))
            p_values.append(_shape_misfit(scores, repeats))
    elif shots >= _CENTRAL_LIMIT:
        for mean, variance in map(moments, (scores, scores**2 - 1)):
            p_values.append(2 * special.ndtr(-abs(mean) * (shots / max(variance, 1)) ** 0.5))
    return float(min(p_values) * len(p_values))


def _shape_misfit(scores: Array, repeats: Array | None) -> float:
    """Kolmogorov's test. A histogram's rows are bins, so it is tested at their edges."""
    if repeats is None:
        some = scores[:: 1 + len(scores) // _MOST_SORTED]
        return float(stats.ks_1samp(some, special.ndtr, method="asymp").pvalue)
    order, shots = np.argsort(scores), repeats.sum()
    centres, below = scores[order], np.cumsum(repeats[order])[:-1] / shots
    distance = np.abs(special.ndtr((centres[1:] + centres[:-1]) / 2) - below).max(initial=0)
    return float(special.kolmogorov(distance * min(shots, _MOST_SORTED) ** 0.5))


def tally_misfit(tally: Array, probabilities: Array) -> float:
    """From exact binomial tests of each cell, and of each run of first cells."""
    seen = np.concatenate([tally, np.cumsum(tally)[:-1]])
    chances = np.concatenate([probabilities, np.cumsum(probabilities)[:-1]]).clip(TINY, 1 - 1e-13)
    binomial = stats.binom(int(tally.sum()), chances)
    return float(2 * len(seen) * np.minimum(binomial.cdf(seen), binomial.sf(seen - 1)).min())
