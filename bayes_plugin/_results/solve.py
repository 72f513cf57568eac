"""The best strategy that can be run."""

from .._errors import InputError
from .._inference.plan import assess
from .._optimum.minimum import MatrixMinimum
from .._problem.problem import Problem, model_of
from .._search.hardware import Hardware, as_hardware
from .._search.projective import best_basis
from .memory import minimum_of, search_of
from .strategy import Strategy


def solve(problem: Problem, *, hardware: Hardware | None = None) -> Strategy:
    """Search detectors, and Gaussian unitaries before them, for the least loss.

    The search is deterministic and never worse than a runnable projection of degree one or
    two. Within 0.1% of the best loss, the simpler circuit wins. For qubits and other families
    that are not bosonic, the answer is the best projective measurement.

    >>> turned = bp.GaussianFamily(lambda t: ([2 * np.cos(t), 2 * np.sin(t)], np.eye(2)))
    >>> problem = bp.Problem(turned, stats.norm(0, 0.5))
    >>> round(bp.solve(problem, hardware=bp.Hardware(detectors="homodyne")).msl, 6)
    0.14071
    """
    bench, model = as_hardware(hardware), model_of(problem)
    if model.bosonic:
        return Strategy(problem, search_of(problem, bench).best(), unasked=hardware is None)
    if bench != Hardware():
        raise InputError("Hardware describes optics. If this family is optical, pass bosonic=True.")
    bound = minimum_of(problem)
    assert isinstance(bound, MatrixMinimum)
    return Strategy(problem, bound.plan() if bound.commute else assess(model, best_basis(bound)))
