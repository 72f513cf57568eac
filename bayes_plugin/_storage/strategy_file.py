"""Saving and loading a strategy."""

import json

import numpy as np

from .._arrays import finite
from .._files import PathLike, read_text, write_text
from .._measurement.base import Measurement
from .._problem.problem import Problem
from .._strategy.estimators import Estimator, PolynomialEstimator, PosteriorMean, TableEstimator
from .._strategy.strategy import Strategy
from .document import Document, check_header, header, indented, reading, sealed, verified
from .journal import is_journal, keep_aside
from .measurement_document import measurement_document, read_measurement
from .problem_document import problem_document, read_problem


def save(strategy: Strategy, path: PathLike) -> None:
    document = header("strategy") | {
        "msl": strategy.msl,
        "error": strategy.error,
        "measurement": measurement_document(strategy.measurement),
        "estimator": {"centre": strategy._centre.tolist()} | _estimator_document(strategy),
        "problem": problem_document(
            strategy.problem, extrapolates=strategy.estimator == "projected"
        ),
    }
    _read(document)  # never write what would not open
    if is_journal(path):
        keep_aside(path)
    write_text(path, indented(sealed(document)) + "\n")


def load(path: PathLike) -> Strategy:
    """Read a strategy that `Strategy.save` wrote. It needs none of the code that made it."""
    text = read_text(path)
    with reading(path):
        document = json.loads(text)
        check_header(document, "strategy", path)
        return _read(verified(document))


def _read(document: Document) -> Strategy:
    problem = read_problem(document["problem"])
    measurement = read_measurement(document["measurement"])._for(problem.modes)
    problem._centre = finite(document["estimator"]["centre"], "centre")
    rule = _read_estimator(document["estimator"], problem, measurement)
    estimator = "posterior_mean" if isinstance(rule, PosteriorMean) else "projected"
    msl, error = document["msl"], document["error"]
    return Strategy(problem, measurement, rule, msl, error, estimator=estimator)


def _estimator_document(strategy: Strategy) -> Document:
    rule = strategy._rule
    if isinstance(rule, PosteriorMean):
        low, high = strategy.problem._span.T
        kept = np.all((rule.points >= low) & (rule.points <= high), axis=1)
        points, weights = rule.points[kept].tolist(), rule.weights[kept].tolist()
        return {"kind": "posterior_mean", "points": points, "weights": weights}
    if isinstance(rule, PolynomialEstimator):
        terms = [[[list(monomial), value] for monomial, value in s.items()] for s in rule.symbols]
        return {"kind": "polynomial", "offsets": rule.offsets.tolist(), "terms": terms}
    assert rule is not None
    return {"kind": "table", "values": rule.values.tolist()}


def _read_estimator(document: Document, problem: Problem, measurement: Measurement) -> Estimator:
    if document["kind"] == "table":
        return TableEstimator(finite(document["values"], "values"))
    if document["kind"] == "polynomial":
        symbols = [{tuple(map(int, m)): float(c) for m, c in terms} for terms in document["terms"]]
        return PolynomialEstimator(symbols, finite(document["offsets"], "offsets"))
    points, weights = finite(document["points"], "points"), finite(document["weights"], "weights")
    targets = problem._values(points) - problem._centre
    return PosteriorMean(measurement, points, weights, targets, problem._states(points))
