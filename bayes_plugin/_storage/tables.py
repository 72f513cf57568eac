"""A family as a table of numbers, so that it no longer needs the code that made it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _limits
from .._arrays import Array, blocks, finite, number
from .._errors import ConvergenceError, InputError
from .._numerics.piecewise import Axis, Listed, Piecewise, fit_axis
from .._numerics.rules import product_rule, sobol, split_at
from .._problem.family import DensityFamily, Family, GaussianFamily
from .._problem.marginals import Density, Points
from .._problem.model import Model
from .._problem.prior import listed_jointly
from .._states.checks import Values
from .document import Document

_CURE = "Narrow the priors, use fewer parameters or keep fewer modes."


def table_document(table: Piecewise) -> Document:
    axes = [
        {"edges": a.edges.tolist(), "order": a.order}
        if isinstance(a, Axis)
        else {"points": a.points.tolist()}
        for a in table.axes
    ]
    return {"axes": axes, "values": table.values.ravel().tolist()}


def read_table(document: Document) -> Piecewise:
    axes = tuple(
        Axis(finite(a["edges"], "edges"), int(a["order"]))
        if "edges" in a
        else Listed(finite(a["points"], "points"))
        for a in document["axes"]
    )
    shape = [len(axis.points) for axis in axes]
    values = finite(document["values"], "values")
    return Piecewise(axes, values.reshape(*shape, values.size // math.prod(shape)))


def _hermitian(upper: Array, size: int) -> Array:
    matrices = np.empty((len(upper), size, size), upper.dtype)
    rows, columns = np.triu_indices(size)
    matrices[:, columns, rows] = upper.conj()
    matrices[:, rows, columns] = upper
    return matrices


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


class SavedGaussianFamily(GaussianFamily):
    def __init__(self, table: StateTable, modes: int, hbar: float) -> None:
        super().__init__(self.batch, hbar=hbar)
        self._table, self._size = table, 2 * modes

    def batch(self, values: Values) -> tuple[Array, Array]:
        packed = self._table(_points(self.parameters, values))
        cov = _hermitian(packed[:, self._size :], self._size)
        return packed[:, : self._size] * math.sqrt(self.hbar / 2), cov * (self.hbar / 2)


class SavedDensityFamily(DensityFamily):
    def _each(self, values: Values) -> Any:
        real, imaginary = np.split(self._function(_points(self.parameters, values)), 2, axis=1)
        return _hermitian(real + 1j * imaginary, math.prod(self.dims or ()))


def _points(names: Sequence[str] | None, values: Values) -> Array:
    return np.column_stack([values[name] for name in names or values])


def family_document(model: Model) -> Document:
    family = model.family
    table = _tabulate(model)
    kind: Document = {"kind": "gaussian", "modes": model.modes}
    if not model.is_gaussian:
        kind = {"kind": "density", "dims": list(model.dims), "bosonic": model.bosonic}
    return kind | {
        "hbar": family.hbar,
        "wires": family.wires and list(family.wires),
        "fixed": dict(family.fixed),
        "constant": table.constant.tolist(),
        "varying": table.varying.tolist(),
        "table": table_document(table.table),
    }


def read_family(document: Document, names: tuple[str, ...], listed: Array | None) -> Family:
    constant, varying = finite(document["constant"], "constant"), np.array(document["varying"], int)
    table = StateTable(constant, varying, read_table(document["table"]), listed)
    family: Family
    if document["kind"] == "gaussian":
        family = SavedGaussianFamily(table, int(document["modes"]), document["hbar"])
    else:
        dims = [int(size) for size in document["dims"]]
        family = SavedDensityFamily(
            table, dims=dims, hbar=document["hbar"], bosonic=document["bosonic"]
        )
    family.parameters, family.fixed = (
        names,
        {name: number(x, name) for name, x in document["fixed"].items()},
    )
    family.wires = document["wires"] and tuple(int(wire) for wire in document["wires"])
    return family


def _tabulate(model: Model) -> StateTable:
    prior = model.prior
    checks = prior.from_uniform(sobol(len(prior.names), 5, seed=1)).clip(*model.span.T)
    seen = model.states(checks).entries()

    def packed(points: Array) -> Array:
        parts = [
            model.states(points[rows]).entries() for rows in blocks(len(points), seen.shape[1])
        ]
        return np.vstack(parts)

    listed = listed_jointly(prior)
    if listed is not None:
        axes: list[Axis | Listed] = [Listed(np.arange(float(len(listed))))]
    else:
        axes = [_axis(model, packed, column, checks) for column in range(len(prior.names))]
    shape = [len(axis.points) for axis in axes]
    changing = max(1, int(np.sum(np.ptp(seen, axis=0) > 0)))
    _limits.require(math.prod(shape) * changing, _limits.TABLE_ENTRIES, "numbers to save", _CURE)
    _limits.require(math.prod(shape) * seen.shape[1], _limits.STATE_ENTRIES, "numbers", _CURE)
    values = packed(
        product_rule([(a.points, a.points * 0) for a in axes])[0] if listed is None else listed
    )
    varying = np.flatnonzero(np.ptp(values, axis=0) > 1e-15 * (1 + np.abs(values[0])))
    inner = Piecewise(tuple(axes), values[:, varying].reshape(*shape, len(varying)))
    table = StateTable(values[0], varying, inner, listed)
    if np.any(
        np.abs(table(checks) - seen)
        > max(5e-5, 30 * model.noise) * (1 + np.abs(seen).max(axis=1, keepdims=True))
    ):
        raise ConvergenceError(f"The family is too rough to be saved as a table. {_CURE}")
    return table


def _axis(
    model: Model, packed: Callable[[Array], Array], column: int, checks: Array
) -> Axis | Listed:
    """Fitted along a few lines through the other parameters, two of them at their extremes."""
    marginal, span = model.marginals[column], model.span
    if isinstance(marginal, Points):
        return Listed(np.unique(marginal.values))
    anchors = checks[:1] if len(span) == 1 else np.vstack([checks[:3], span.T])

    def along(values: Array) -> Array:
        points = np.repeat(anchors[None], len(values), axis=0)
        points[:, :, column] = values[:, None]
        return packed(points.reshape(-1, len(span))).reshape(len(values), -1)

    edges = span[column]
    if isinstance(marginal, Density) and np.ptp(edges) > 30 * np.ptp(checks[:, column]):
        # Between heavy tails, a single panel's points would all miss the prior's bulk.
        edges = split_at(edges, marginal.at_scores(np.arange(-6.0, 7)))
    if not model.is_gaussian:
        return fit_axis(along, edges, 1e-10, noise=max(2e-5, 10 * model.noise))
    return fit_axis(along, edges, 1e-12 if len(span) < 3 else 1e-8)
