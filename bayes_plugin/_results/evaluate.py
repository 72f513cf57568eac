"""The posterior mean for a given measurement, and its loss."""

from .._inference.plan import assess
from .._measurement.measurement import Measurement, apparatus_of
from .._problem.problem import Problem, model_of
from .strategy import Strategy


def evaluate(problem: Problem, measurement: Measurement) -> Strategy:
    """The strategy that makes `measurement` and estimates by the posterior mean of f(theta).

    >>> shifted = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
    >>> round(bp.evaluate(bp.Problem(shifted, stats.norm(0, 1)), bp.Homodyne(0)).msl, 9)
    0.5
    """
    apparatus = apparatus_of(measurement)
    return Strategy(problem, assess(model_of(problem), apparatus))
