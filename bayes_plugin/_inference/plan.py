"""A strategy as plain values, and the posterior-mean strategy of any measurement."""

from functools import partial
from typing import Literal, NamedTuple, TypeAlias

from .._arrays import Array
from .._measurement.apparatus import Apparatus, posterior_mean_loss
from .._problem.model import Model
from .estimators import Estimator, PosteriorMean

EstimatorName: TypeAlias = Literal["posterior_mean", "projected"]


class Plan(NamedTuple):
    """`rule` gives estimates of the targets less `centre`, and is None if nothing can be read."""

    apparatus: Apparatus
    rule: Estimator | None
    centre: Array
    msl: float
    error: float
    estimator: EstimatorName = "projected"


def assess(model: Model, apparatus: Apparatus) -> Plan:
    placed = apparatus.placed(model.modes)
    settled = model.settle(partial(posterior_mean_loss, placed), "The measurement's loss")
    nodes, rule = settled.ensemble, None
    if placed.has_outcomes:
        targets = nodes.values - model.centre
        rule = PosteriorMean(placed, nodes.points, nodes.weights, targets, nodes.states)
    msl = min(settled.msl, model.prior_msl)
    return Plan(placed, rule, model.centre, msl, settled.error, "posterior_mean")
