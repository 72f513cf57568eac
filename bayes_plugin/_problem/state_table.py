"""A family as a table of numbers, which is quick to read and needs none of the family's code."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .. import _limits
from .._arrays import Array, blocks
from .._errors import BayesError, ConvergenceError, InputError
from .._numerics.piecewise import Axis, Listed, Piecewise, fit_axis
from .._numerics.rules import product_rule, sobol, split_at
from .._states.density import DensityStates
from .._states.finite import hermitian
from .._states.stack import States
from .marginals import Density, Points
from .model import Model
from .prior import listed_jointly
from .space import Space

_CURE = "Narrow the priors, use fewer parameters or keep fewer modes."
_QUICK_SIZE, _QUICK_ENTRIES = 12, 1_000_000  # beyond these, reading a table is no faster
_QUICK_TOLERANCE = 1e-8  # a million shots then move a log likelihood by 0.01


@dataclass(frozen=True)
class StateTable:
    """`constant` is a packed state, whose entries `varying` are replaced by the table's."""

    constant: Array
    varying: Array
    table: Piecewise
    listed: Array | None  # a joint prior's points, whose row number is the table's one axis

    def __call__(self, points: Array) -> Array:
        if self.listed is not None:
            rows = {row.tobytes(): k for k, row in enumerate(self.listed)}
            points = np.array([[rows.get(point.tobytes(), -1.0)] for point in points])
        packed = np.tile(self.constant, (len(points), 1))
        packed[:, self.varying] = self.table(points)
        for axis, x in zip(self.table.axes, points.T, strict=True):
            if isinstance(axis, Axis) and np.any((x < axis.edges[0]) | (x > axis.edges[-1])):
                packed[:] = np.nan
        if np.isnan(packed).any():
            raise InputError("A saved family is known only where its prior is. Rebuild the family.")
        return packed


def tabulated(
    model: Model,
    most: int = _limits.TABLE_ENTRIES,
    tolerance: float = 5e-5,
    box: Space | None = None,
) -> StateTable:
    """Over the prior, or over another `box` of parameters."""
    prior, listed = model.prior, None if box else listed_jointly(model.prior)
    box = box or Space(model.marginals, model.span)
    checks = prior.from_uniform(sobol(len(prior.names), 5, seed=1)).clip(*box.span.T)
    seen = model.states(checks).entries()

    def packed(points: Array) -> Array:
        parts = [
            model.states(points[rows]).entries() for rows in blocks(len(points), seen.shape[1])
        ]
        return np.vstack(parts)

    if listed is not None:
        axes: list[Axis | Listed] = [Listed(np.arange(float(len(listed))))]
    else:
        axes = [_axis(model, box, packed, column, checks) for column in range(len(prior.names))]
    shape = [len(axis.points) for axis in axes]
    changing = max(1, int(np.sum(np.ptp(seen, axis=0) > 0)))
    _limits.require(math.prod(shape) * changing, most, "numbers to save", _CURE)
    _limits.require(math.prod(shape) * seen.shape[1], _limits.STATE_ENTRIES, "numbers", _CURE)
    values = packed(
        product_rule([(a.points, a.points * 0) for a in axes])[0] if listed is None else listed
    )
    varying = np.flatnonzero(np.ptp(values, axis=0) > 1e-15 * (1 + np.abs(values[0])))
    inner = Piecewise(tuple(axes), values[:, varying].reshape(*shape, len(varying)))
    table = StateTable(values[0], varying, inner, listed)
    if np.any(
        np.abs(table(checks) - seen)
        > max(tolerance, 30 * model.state_error) * (1 + np.abs(seen).max(axis=1, keepdims=True))
    ):
        raise ConvergenceError(f"The family is too rough to be saved as a table. {_CURE}")
    return table


def _axis(
    model: Model, box: Space, packed: Callable[[Array], Array], column: int, checks: Array
) -> Axis | Listed:
    """Fitted along a few lines through the other parameters, two of them at their extremes."""
    marginal, span = box.marginals[column], box.span
    if isinstance(marginal, Points):
        return Listed(np.unique(marginal.values))
    anchors = checks[:1] if len(span) == 1 else np.vstack([checks[:3], span.T])

    def along(values: Array) -> Array:
        points = np.repeat(anchors[None], len(values), axis=0)
        points[:, :, column] = values[:, None]
        return packed(points.reshape(-1, len(span))).reshape(len(values), -1)

    edges = span[column]
    if isinstance(marginal, Density) and np.ptp(edges) > 30 * np.ptp(checks[:, column]):
        # With heavy tails, all the points of a single panel would miss the centre of the prior.
        edges = split_at(edges, marginal.at_scores(np.arange(-6.0, 7)))
    if model.state_kind.may_be_noisy:
        return fit_axis(along, edges, 1e-10, noise=max(2e-5, 10 * model.state_error))
    return fit_axis(along, edges, 1e-12 if len(span) < 3 else 1e-8)


def is_worth_a_table(model: Model) -> bool:
    """Whether the states are small matrices, of which several parameters need very many."""
    is_small = 1 < math.prod(model.dims) <= _QUICK_SIZE
    return len(model.names) > 1 and is_small and not model.space.listed


@lru_cache(maxsize=4)
def quick_states(model: Model) -> Callable[[Array], States]:
    """States from a table, if that is faster than computing each of them."""
    if not is_worth_a_table(model):
        return model.states
    count = len(model.steady.names)
    box = Space(
        model.space.marginals + model.marginals[count:],
        np.vstack([model.space.span, model.span[count:]]),
    )
    try:
        table = tabulated(model, _QUICK_ENTRIES, _QUICK_TOLERANCE, box)
    except BayesError:
        return model.states

    def states(points: Array) -> States:
        real, imaginary = np.split(table(points.clip(*box.span.T)), 2, axis=1)
        return DensityStates(hermitian(real + 1j * imaginary, math.prod(model.dims)), model.dims)

    return states
