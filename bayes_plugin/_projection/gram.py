"""The Gram matrix and the vector b for symmetrically ordered monomials."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._arrays import Array, blocks
from .._optics.moments import distinct_rows
from .._optics.symbols import Monomial, exponents_of, moyal_terms
from .._optics.symplectic import Frame, omega
from .._problem.ensemble import Ensemble
from .._states.gaussian import GaussianStates

_MOST_WICK_VARIABLES = 84


class System(NamedTuple):
    products: Array  # <{A, B} / 2> in the average state
    means: Array  # <A> in the average state
    pulls: Array  # the average of (f - mean f) <A>, of shape (monomials, estimated)

    @property
    def covariance(self) -> Array:
        return np.asarray(self.products - np.outer(self.means, self.means))

    def mixed(self, mixing: Array) -> "System":
        return System(mixing.T @ self.products @ mixing, self.means @ mixing, mixing.T @ self.pulls)


def assemble(ensemble: Ensemble, frame: Frame, monomials: Sequence[Monomial]) -> System:
    """G and b of Eq. (23). Up to degree two, Gaussian states have closed forms."""
    weights = ensemble.moment_weights[:-1]
    used = sorted({variable for monomial in monomials for variable in monomial})
    degree = max(map(len, monomials), default=0)
    if not monomials:
        return System(np.zeros((0, 0)), np.zeros(0), np.zeros((0, len(weights) - 1)))
    states = ensemble.states
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(states, GaussianStates):
            if degree == 1:
                return _linear(states, weights, frame, [monomial[0] for monomial in monomials])
            if degree == 2 and len(used) <= _MOST_WICK_VARIABLES:
                return _by_wick(states, weights, frame, monomials, used)
        return _by_moyal(ensemble, frame, monomials)


def _linear(states: GaussianStates, weights: Array, frame: Frame, variables: list[int]) -> System:
    rows = frame.matrix[variables]
    mean, cov = states.average(weights[0])
    offset = rows @ (mean - frame.centre)
    pulls = rows @ (weights[1:] @ (states.means - mean)).T
    return System(rows @ cov @ rows.T + np.outer(offset, offset), offset, pulls)


def _by_wick(
    states: GaussianStates,
    weights: Array,
    frame: Frame,
    monomials: Sequence[Monomial],
    used: list[int],
) -> System:
    """Every monomial is a pair of variables, if one more variable is the constant 1."""
    place, one = {variable: k for k, variable in enumerate(used)}, len(used)
    i, j = np.array([[*(place[v] for v in monomial), one][:2] for monomial in monomials]).T
    first, second, pair = _pairs(one + 1)
    fourth, of_means = np.zeros((len(first),) * 2), np.zeros((len(i),) * 2)
    sums = np.zeros((len(weights), len(i)))
    for rows in blocks(len(states), len(first) // 4):
        local = states[rows].in_frame(Frame(frame.matrix[used], frame.centre))
        means, cov = np.ones((len(local), one + 1)), np.zeros((len(local), one + 1, one + 1))
        means[:, :one], cov[:, :one, :one] = local.means, local.cov
        outer = means[:, first] * means[:, second]
        moments = outer + cov[:, first, second]
        fourth += (moments.T * weights[0, rows]) @ moments
        of_means += (outer[:, pair[i, j]].T * weights[0, rows]) @ outer[:, pair[i, j]]
        sums += weights[:, rows] @ moments[:, pair[i, j]]
    form, rows_i, rows_j = np.zeros((one + 1, one + 1)), i[:, None], j[:, None]
    form[:one, :one] = omega(states.modes)[used][:, used]
    products = fourth[pair[rows_i, rows_j], pair[i, j]] - 2 * of_means
    for k, m in ((i, j), (j, i)):
        products += fourth[pair[rows_i, k], pair[rows_j, m]]
        products -= form[rows_i, k] * form[rows_j, m]
    return System(products, sums[0], sums[1:].T)


@cache
def _pairs(count: int) -> tuple[Array, Array, Array]:
    """The unordered pairs of so many variables, and the place of each pair among them."""
    first, second = np.triu_indices(count)
    places = np.zeros((count, count), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


def _by_moyal(ensemble: Ensemble, frame: Frame, monomials: Sequence[Monomial]) -> System:
    """The symbol of {A, B}/2 is the even part of the Moyal product, not the plain product."""
    count, variables = len(monomials), len(frame.matrix)
    _limits.require(
        count**2 * variables // 2, _limits.STATE_ENTRIES, "exponents", "Lower the degree."
    )
    exponents = exponents_of(monomials, variables)
    left, right = np.triu_indices(count)
    terms = moyal_terms(exponents[left], exponents[right])
    even = terms.orders % 2 == 0
    needed, where = distinct_rows(np.vstack([exponents, terms.exponents[even]]))
    weights, states = ensemble.moment_weights[:-1], ensemble.states
    moments = states.weyl_moments(frame, needed, weights)
    signed = terms.factors[even] * (-1.0) ** (terms.orders[even] // 2)
    products = np.empty((count, count))
    products[left, right] = np.bincount(terms.pairs[even], signed * moments[0, where[count:]])
    products[right, left] = products[left, right]
    return System(products, moments[0, where[:count]], moments[1:, where[:count]].T)
