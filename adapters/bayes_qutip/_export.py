"""Operators and measurements as Qobjs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip

import bayes_plugin as bp
from bayes_plugin._adapters import Array


def to_operator(
    result: bp.Projection | bp.Optimum, *, dims: int | Sequence[int] | None = None
) -> qutip.Qobj | dict[str, qutip.Qobj]:
    """The operator of a projection or an optimum; with several parameters, a dict of them.

    A Gaussian family needs `dims`, the cutoff of each mode. A polynomial's matrix elements are
    exact up to the edge.
    """
    if not isinstance(result, bp.Projection | bp.Optimum):
        raise bp.InputError(f"Expected a projection or an optimum, not {type(result).__name__}.")
    sizes, problem = _dims(result.problem, dims), result.problem

    def converted(operator: Any) -> Any:
        if isinstance(operator, bp.Polynomial):
            operator = operator.matrix(sizes, hbar=problem.family.hbar)
        elif operator.shape[0] != math.prod(sizes):
            own = round(operator.shape[0] ** (1 / problem.modes))
            raise bp.InputError(
                f"This operator is a matrix on {own} levels a mode. Pass dims={own}."
            )
        return qutip.Qobj(operator, dims=[list(sizes)] * 2)

    if isinstance(result.operator, dict):
        return {name: converted(operator) for name, operator in result.operator.items()}
    return converted(result.operator)


def to_measurement(
    strategy: bp.Strategy, *, dims: int | Sequence[int] | None = None
) -> tuple[list[qutip.Qobj], Array]:
    """Operators for `qutip.measurement.measure`, and the sample that each stands for.

    If `measure` gives the index k, then `strategy.estimate(samples[[k]])` is the estimate. The
    operators are the square roots of the POVM, and continuous outcomes are on a fine grid.
    """
    sizes = _dims(strategy.problem, dims)
    samples, elements = strategy.measurement.povm(sizes, hbar=strategy.problem.family.hbar)
    values, vectors = np.linalg.eigh(elements)
    roots = (
        vectors * np.sqrt(values * (values > 1e-15 * values[:, -1:]))[:, None, :]
    ) @ vectors.conj().swapaxes(1, 2)
    return [qutip.Qobj(root, dims=[list(sizes)] * 2) for root in roots], samples


def _dims(problem: bp.Problem, dims: Any) -> tuple[int, ...]:
    dims = getattr(problem.family, "dims", None) if dims is None else dims
    if dims is None or np.size(dims) not in (1, problem.modes):
        raise bp.InputError(f"Give dims: one cutoff, or one for each of {problem.modes} mode(s).")
    return tuple(np.resize(dims, problem.modes).tolist())
