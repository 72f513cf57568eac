"""G and b in SymPy, with the same monomials and Moyal product as the numerical path."""

import itertools
from functools import cache
from typing import Any

import numpy as np
import sympy

from .._optics.symbols import Monomial, exponents_of, moyal_terms
from .symbolic_prior import Series, SymbolicPrior, combined, exact, product


class Moments:
    def __init__(
        self, prior: SymbolicPrior, means: Any, cov: Any, centred: bool, hbar: Any
    ) -> None:
        self._prior, self._means, self._cov = prior, means, cov
        self._centred, self._hbar = centred, hbar
        self.prior_mean = prior.average({(1, 0): 1})
        self._offset: Series = {(1, 0): 1, (0, 0): -self.prior_mean}
        self.variance = sympy.factor(prior.average(product(self._offset, self._offset)))
        self.centre, self._series = cache(self._centre), cache(self._recur)
        self._mean, self._expand = cache(self._average), cache(prior.series)

    def _centre(self, variable: int) -> Any:
        return self._prior.average(self._expand(self._means[variable])) if self._centred else 0

    def _recur(self, monomial: Monomial) -> Series:
        """Isserlis' recurrence, as a series in the parameter."""
        if not monomial:
            return {(0, 0): 1}
        first, rest = monomial[0], monomial[1:]
        offset = self._expand(self._means[first] - self.centre(first))
        parts = [(1, product(offset, self._series(rest)))]
        for other in set(rest):
            shorter = rest[: rest.index(other)] + rest[rest.index(other) + 1 :]
            pairing = product(self._expand(self._cov[first, other]), self._series(shorter))
            parts.append((rest.count(other), pairing))
        return combined(parts)

    def _average(self, monomial: Monomial) -> Any:
        return self._prior.average(self._series(monomial))

    def _anticommutator(self, left: Monomial, right: Monomial) -> Any:
        size = len(self._means)
        terms = moyal_terms(exponents_of([left], size), exponents_of([right], size))
        return sum(
            exact(factor)
            * (sympy.I * self._hbar / 2) ** int(order)
            * self._mean(tuple(np.repeat(range(size), powers).tolist()))
            for _, powers, order, factor in zip(*terms, strict=True)
            if order % 2 == 0
        )

    def system(self, elements: list[dict[Monomial, Any]]) -> tuple[Any, list[Any], list[Any]]:
        averages = [sum(c * self._mean(m) for m, c in element.items()) for element in elements]
        first_moments = [
            self._prior.average(
                product(self._offset, combined([(c, self._series(m)) for m, c in element.items()]))
            )
            for element in elements
        ]
        gram = sympy.zeros(len(elements))
        for i, j in itertools.combinations_with_replacement(range(len(elements)), 2):
            pairs = itertools.product(elements[i].items(), elements[j].items())
            total = sum(a * b * self._anticommutator(m, n) for (m, a), (n, b) in pairs)
            gram[i, j] = gram[j, i] = sympy.expand(total - averages[i] * averages[j])
        return gram, first_moments, averages
