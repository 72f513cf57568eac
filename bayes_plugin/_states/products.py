"""Averages of monomials in the quadratures, and of their products.

These are G and b in Eq. (23) of Gandar and Rubio. Each function takes `weights` with one column
for each state. The first row is the prior. Each later row is the prior times f - mean f, for one
target f.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._arrays import Array
from .._optics.symbols import Monomial, exponents_of, moyal_terms
from .._rows import distinct_rows


class GramSystem(NamedTuple):
    products: Array  # <{A, B} / 2> in the average state
    means: Array  # <A> in the average state
    first_moments: Array  # the average of (f - mean f) <A>, of shape (monomials, targets)

    @property
    def covariance(self) -> Array:
        return np.asarray(self.products - np.outer(self.means, self.means))

    def mixed(self, mixing: Array) -> "GramSystem":
        return GramSystem(
            mixing.T @ self.products @ mixing, self.means @ mixing, mixing.T @ self.first_moments
        )


def by_moyal(
    moments_of: Callable[[Array], Array], monomials: Sequence[Monomial], variables: int
) -> GramSystem:
    """For any states. `moments_of` gives the weighted sums of monomials with some exponents.

    The Wigner symbol of {A, B}/2 is the even part of the Moyal product, not the plain product.
    """
    count = len(monomials)
    _limits.require(
        count**2 * variables // 2, _limits.STATE_ENTRIES, "exponents", "Lower the degree."
    )
    exponents = exponents_of(monomials, variables)
    left, right = np.triu_indices(count)
    terms = moyal_terms(exponents[left], exponents[right])
    even = terms.orders % 2 == 0
    needed, where = distinct_rows(np.vstack([exponents, terms.exponents[even]]))
    moments = moments_of(needed)
    signed = terms.factors[even] * (-1.0) ** (terms.orders[even] // 2)
    products = np.empty((count, count))
    products[left, right] = np.bincount(terms.pairs[even], signed * moments[0, where[count:]])
    products[right, left] = products[left, right]
    return GramSystem(products, moments[0, where[:count]], moments[1:, where[:count]].T)


def by_wick(
    batches: Iterable[tuple[Array, Array, Array]], factors: Array, commutators: Array
) -> GramSystem:
    """For Gaussian states, and monomials of degree one or two.

    Args:
        batches: Some states at a time, as their means, covariances and columns of weights.
        factors: The two variables in each monomial, of shape (2, monomials). The variable after
            the last one is the constant 1, so that a linear monomial is a pair too.
        commutators: The symplectic form of the variables.
    """
    (i, j), one = factors, len(commutators)
    first, second, pair = _pairs(one + 1)
    fourth, of_means = np.zeros((len(first),) * 2), np.zeros((len(i),) * 2)
    sums = np.zeros((1, len(i)))
    for own_means, own_cov, weights in batches:
        means = np.pad(own_means, ((0, 0), (0, 1)), constant_values=1)
        cov = np.pad(own_cov, ((0, 0), (0, 1), (0, 1)))
        outer = means[:, first] * means[:, second]
        moments = outer + cov[:, first, second]
        fourth += (moments.T * weights[0]) @ moments
        of_means += (outer[:, pair[i, j]].T * weights[0]) @ outer[:, pair[i, j]]
        sums = sums + weights @ moments[:, pair[i, j]]
    form, rows_i, rows_j = np.pad(commutators, (0, 1)), i[:, None], j[:, None]
    products = fourth[pair[rows_i, rows_j], pair[i, j]] - 2 * of_means
    for k, m in ((i, j), (j, i)):
        products += fourth[pair[rows_i, k], pair[rows_j, m]]
        products -= form[rows_i, k] * form[rows_j, m]
    return GramSystem(products, sums[0], sums[1:].T)


@cache
def _pairs(count: int) -> tuple[Array, Array, Array]:
    """The unordered pairs of so many variables, and the place of each pair among them."""
    first, second = np.triu_indices(count)
    places = np.zeros((count, count), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places
