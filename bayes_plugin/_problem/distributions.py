"""SciPy's distributions, old and new, as marginals."""

from typing import Any

import numpy as np
from scipy import stats

from .. import _limits
from .._arrays import Array, finite
from .._errors import InputError
from .marginals import Continuous, Marginal, Mixture, Points


def checked_weights(weights: Any, count: int) -> Array:
    if count == 0:
        raise InputError("A prior needs at least two points.")
    _limits.require(count, _limits.PRIOR_POINTS, "prior points", "Thin the samples.")
    values = np.ones(count) if weights is None else finite(weights, "The weights")
    if values.shape != (count,):
        raise InputError(f"There are {count} points, but the weights have shape {values.shape}.")
    if values.min() < 0 or values.max() == 0:
        raise InputError("The weights must not be negative, nor all zero.")
    values = values / values.max()
    return np.asarray(values / values.sum())


def as_marginal(distribution: Any) -> Marginal:
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
        if distribution.numargs or distribution is getattr(stats, distribution.name, None):
            raise InputError(
                f"Give the prior its parameters, as in stats.{distribution.name}(...)."
            )
        distribution = distribution()
    if isinstance(getattr(distribution, "dist", None), type(stats.vonmises)):
        # SciPy repeats this density along the whole line. The prior is the turn around its centre.
        distribution = stats.vonmises_line(*distribution.args, **distribution.kwds)
    if not (hasattr(distribution, "support") and hasattr(distribution, "cdf")):
        raise InputError(
            "The prior must be a SciPy distribution such as stats.norm(0, 1), a posterior, or "
            f"bp.Prior.from_points(values, weights), not {type(distribution).__name__}."
        )
    with np.errstate(all="ignore"):
        ends = np.asarray(distribution.support(), float)
    if ends.shape != (2,):
        raise InputError("The prior must be one distribution, not an array of them.")
    if np.isnan(ends).any():
        raise InputError("The prior's parameters are not valid: is its scale positive?")
    if hasattr(distribution, "components"):
        kept = np.flatnonzero(distribution.weights)
        parts = tuple(Continuous(distribution.components[k]) for k in kept)
        return Mixture(parts, checked_weights(distribution.weights[kept], len(kept)), distribution)
    kinds = {base.__name__ for base in type(getattr(distribution, "dist", distribution)).__mro__}
    if kinds & {"rv_discrete", "DiscreteDistribution"}:
        return _enumerated(distribution, ends)
    return Continuous(distribution)


def _enumerated(distribution: Any, ends: Array) -> Points:
    listed = getattr(distribution, "dist", None)
    if listed is not None and hasattr(listed, "xk"):
        values, masses = listed.xk + ends[0] - listed.xk.min(), listed.pk
    else:
        median, half = float(distribution.median()), 16
        while True:
            values = np.arange(max(ends[0], median - half), min(ends[1], median + half) + 1)
            masses = distribution.pmf(values)
            if np.all((values[[0, -1]] == ends) | (masses[[0, -1]] < 1e-40)):
                break
            half *= 2
            cure = "Its tail is too heavy: list a part of it with bp.Prior.from_points."
            _limits.require(half, _limits.NODES, "points of a discrete prior", cure)
    kept = masses > 1e-45
    weights = checked_weights(masses[kept], int(kept.sum()))
    return Points(values[kept].astype(float), weights, cut_short=bool(np.isinf(ends).any()))
