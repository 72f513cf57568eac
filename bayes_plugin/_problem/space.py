"""The parameters that stay the same from shot to shot, as a posterior needs to know them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._arrays import Array
from .marginals import Density, Marginal, Mixture

_FURTHEST_SCORE = 7.0


@dataclass(frozen=True, eq=False)
class Space:
    """Independent `marginals` within `span`, times exp(`earlier`) if there were earlier shots.

    A discrete prior has its points and weights in `listed`.
    """

    marginals: tuple[Marginal, ...]
    span: Array
    listed: tuple[Array, Array] | None = None
    earlier: Callable[[Array], Array] | None = None

    def at_scores(self, scores: Array) -> Array:
        """Points (n, parameters), from coordinates in which the marginals are standard normal."""
        columns = [
            marginal.at_scores(z)
            if isinstance(marginal, Density) and not isinstance(marginal, Mixture)
            else marginal.from_uniform(special.ndtr(z))
            for marginal, z in zip(
                self.marginals, scores.clip(-_FURTHEST_SCORE, _FURTHEST_SCORE).T, strict=True
            )
        ]
        return np.column_stack(columns).clip(*self.span.T)
