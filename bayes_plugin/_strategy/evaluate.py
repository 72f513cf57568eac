"""The posterior mean for a given measurement, and its loss."""

from functools import partial

from .._errors import InputError
from .._measurement.base import Measurement, posterior_mean_loss
from .._measurement.spectral import Spectral
from .._problem.problem import Problem, require_problem
from .estimators import PosteriorMean
from .strategy import Strategy


def evaluate(problem: Problem, measurement: Measurement) -> Strategy:
    """The strategy that makes `measurement` and estimates by the posterior mean of f(theta).

    >>> shifted = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
    >>> round(bp.evaluate(bp.Problem(shifted, stats.norm(0, 1)), bp.Homodyne(0)).msl, 9)
    0.5
    """
    if not isinstance(measurement, Measurement):
        raise InputError(f"Expected a measurement such as bp.Homodyne(0), not {measurement!r}.")
    placed = measurement._for(require_problem(problem).modes)
    settled = problem._settle(partial(posterior_mean_loss, placed), "The measurement's loss")
    msl = min(settled.msl, problem.prior_msl)
    if isinstance(placed, Spectral):
        return Strategy(problem, placed, None, msl, settled.error, estimator="posterior_mean")
    nodes = settled.ensemble
    targets = nodes.values - problem._centre
    rule = PosteriorMean(placed, nodes.points, nodes.weights, targets, nodes.states)
    return Strategy(problem, placed, rule, msl, settled.error, estimator="posterior_mean")
