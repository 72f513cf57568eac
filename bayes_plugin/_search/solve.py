"""The best strategy that can be run."""

from .._errors import InputError
from .._optimum.optimum import optimum
from .._problem.problem import Problem, require_problem
from .._strategy.evaluate import evaluate
from .._strategy.strategy import Strategy
from .hardware import Hardware, as_hardware
from .projective import best_basis
from .search import Search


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
    bench = as_hardware(hardware)
    if require_problem(problem)._bosonic:
        return (
            Search.of(problem, bench).best()._warn_of_optics(unasked=True)
            if hardware is None
            else Search.of(problem, bench).best()
        )
    if bench != Hardware():
        raise InputError("Hardware describes optics. If this family is optical, pass bosonic=True.")
    bound = optimum(problem)
    return bound.strategy() if bound.commute else evaluate(problem, best_basis(bound))
