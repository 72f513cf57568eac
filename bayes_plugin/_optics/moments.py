"""Moments of Gaussian distributions, summed over a stack."""

import math
from dataclasses import dataclass

import numpy as np
from thewalrus import hermite_multidimensional

from .. import _limits
from .._arrays import Array, blocks
from .._rows import distinct_rows


@dataclass(frozen=True)
class _Tuning:
    largest_table: int = 200_000  # past it, only the moments that are needed are computed
    most_monomials: int = 3_000_000  # more moments than this are refused


_TUNING = _Tuning()


def gaussian_moments(means: Array, cov: Array, exponents: Array, weights: Array) -> Array:
    """weights @ E[prod x**exponents], of shape (len(weights), len(exponents))."""
    shape = tuple(int(top) + 1 for top in exponents.max(axis=0))
    if not shape:
        return np.outer(weights.sum(axis=1), np.ones(len(exponents)))
    if math.prod(shape) > _TUNING.largest_table:
        return _by_recurrence(means, cov, exponents, weights)
    wanted = tuple(exponents.T)
    tables = [
        hermite_multidimensional(-(v + v.T) / 2, shape, y=mean, C=1.0, modified=True)[wanted]
        for mean, v in zip(means, cov, strict=True)
    ]
    return np.asarray(weights @ np.array(tables))


def _by_recurrence(means: Array, cov: Array, exponents: Array, weights: Array) -> Array:
    """Compute only the monomials that are needed, since a full table is exponential in the modes.

    A monomial is a sorted row of variable indices, padded with one extra variable that is always 1.
    Then E[x_a rest] = mean_a E[rest] + sum over b in rest of cov_ab E[rest / x_b].
    """
    one, degree = exponents.shape[1], int(exponents.sum(axis=1).max())
    running = np.cumsum(exponents, axis=1, dtype=np.int16)
    rows = np.column_stack([(running <= k).sum(axis=1) for k in range(degree)]).astype(np.int16)
    rows, wanted = distinct_rows(rows)
    plan = []
    while rows.shape[1]:
        _limits.require(len(rows), _TUNING.most_monomials, "moments", "Lower the degree.")
        rest, padding = rows[:, 1:], np.full((len(rows), 1), one, np.int16)
        reduced = [np.hstack([np.delete(rest, k, 1), padding]) for k in range(rest.shape[1])]
        shorter, where = distinct_rows(np.vstack([rest, *reduced]))
        plan.append((rows, where.reshape(-1, len(rows))))
        rows = shorter
    total = np.zeros((len(weights), len(exponents)))
    for nodes in blocks(len(means), max(len(step[0]) for step in plan) // 4):
        mean = np.pad(means[nodes], ((0, 0), (0, 1)), constant_values=1).T
        v = np.pad(cov[nodes], ((0, 0), (0, 1), (0, 1))).transpose(1, 2, 0)
        known = np.ones((1, mean.shape[1]))
        for rows, where in reversed(plan):
            longer = mean[rows[:, 0]] * known[where[0]]
            for k in range(1, len(where)):
                longer += v[rows[:, 0], rows[:, k]] * known[where[k]]
            known = longer
        total += (weights[:, nodes] @ known.T)[:, wanted]
    return total
