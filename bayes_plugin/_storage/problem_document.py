"""A whole problem as a document."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._arrays import Array, finite
from .._errors import ConvergenceError, InputError, LimitError
from .._numerics.piecewise import Piecewise, fit_curve
from .._numerics.rules import split_at
from .._problem.loss import NAMED, Loss, elementwise, targets
from .._problem.marginals import Density, Marginal, Points
from .._problem.prior import Prior
from .._problem.problem import Problem
from .._problem.tabulated import Tabulated
from .._warnings import held_warnings
from .document import Document
from .tables import family_document, read_family, read_table, table_document


@dataclass(frozen=True)
class _Curve:
    table: Piecewise

    def __call__(self, x: Array) -> Array:
        return self.table(np.reshape(x, (-1, 1))).reshape(np.shape(x))


def problem_document(problem: Problem, *, extrapolates: bool = False) -> Document:
    """`extrapolates` says that estimates of f may lie beyond the prior's range."""
    prior = problem.prior
    marginals = zip(prior.names, prior._marginals, problem._span, strict=True)
    return {
        "estimated": [
            {"name": name, "weight": weight, "loss": _loss_document(problem, name, extrapolates)}
            for name, weight in problem.estimated.items()
        ],
        "prior": {
            "joint": prior._joint,
            "parameters": [
                {"name": name} | _marginal_document(m, span) for name, m, span in marginals
            ],
        },
        "family": family_document(problem),
    }


def read_problem(document: Document) -> Problem:
    parameters, estimated = document["prior"]["parameters"], document["estimated"]
    names = tuple(str(entry["name"]) for entry in parameters)
    prior = Prior(names, tuple(map(_read_marginal, parameters)), bool(document["prior"]["joint"]))
    listed = prior.points[0] if prior._joint and prior.points else None
    with held_warnings():  # they were given when the problem was first made
        return Problem(
            read_family(document["family"], names, listed),
            prior,
            {entry["name"]: _read_loss(entry["loss"]) for entry in estimated},
            estimate={entry["name"]: entry["weight"] for entry in estimated},
        )


def _marginal_document(marginal: Marginal, span: Array) -> Document:
    if isinstance(marginal, Points):
        return {"values": marginal.values.tolist(), "weights": marginal.weights.tolist()}
    assert isinstance(marginal, Density)
    if isinstance(marginal, Tabulated):
        return {"log_density": table_document(marginal.table)}
    edges = split_at(span, marginal.landmarks())

    def logs(values: Array) -> Array:
        return marginal.log_density(values).clip(min=-1e3)

    try:
        table = fit_curve(logs, edges, 1e-12)
    except LimitError:  # rounding roughens the logarithm beside a density's zeros and poles
        bulk = np.median(logs(marginal.at_scores(np.linspace(-1, 1, 9))))
        table = fit_curve(logs, edges, lambda top: 1e-10 * np.exp((bulk - top).clip(0, 25)), 1e-3)
    _require_same_prior(marginal, Tabulated(table))
    return {"log_density": table_document(table)}


def _require_same_prior(marginal: Density, table: Tabulated) -> None:
    """Compare the averages of smooth bumps at a few quantiles."""
    marks = marginal.at_scores(np.array([-1.0, 0, 1]))
    original, saved = (
        weights @ (1 / (1 + ((values[:, None] - marks) / np.ptp(marks)) ** 2))
        for values, weights in (m.rule(0.05, (-7, 7)) for m in (marginal, table))
    )
    if np.abs(saved - original).max() > 1e-3:
        raise ConvergenceError(
            "The prior's density is too singular to be saved as a table. Truncate it short of "
            "its poles, or list it with bp.Prior.from_points."
        )


def _read_marginal(document: Document) -> Marginal:
    if "log_density" in document:
        return Tabulated(read_table(document["log_density"]))
    return Points(finite(document["values"], "values"), finite(document["weights"], "weights"))


def _loss_document(problem: Problem, name: str, extrapolates: bool) -> Document | str:
    loss, column = problem.losses[name], problem.prior.names.index(name)
    if NAMED.get(loss.name) == loss:
        return loss.name
    span = problem._span[column]
    reach = np.sort(targets(loss, span))
    if extrapolates:
        margin = 20 * (problem.prior_msl / problem.estimated[name]) ** 0.5
        reach += np.array([-margin, margin])

    def inverse(values: Array) -> Array:
        if not extrapolates:
            return elementwise(loss.inverse, values)
        return problem._inverse(name, values)

    with np.errstate(all="ignore"):
        tables = fit_curve(partial(targets, loss), span, 1e-13), fit_curve(inverse, reach, 1e-13)
    if not all(np.isfinite(table.values).all() for table in tables):
        raise InputError(
            "The loss's inverse is not finite across the prior, so it cannot be saved."
        )
    return {"f": table_document(tables[0]), "inverse": table_document(tables[1])}


def _read_loss(document: Document | str) -> Loss | str:
    if isinstance(document, str):
        return document
    return Loss(_Curve(read_table(document["f"])), _Curve(read_table(document["inverse"])))
