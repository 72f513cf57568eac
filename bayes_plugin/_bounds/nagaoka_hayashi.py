"""The Nagaoka-Hayashi bound for several parameters, as a semidefinite program.

The dual program minimises the gain Tr C^dagger (1 + A)^-1 C. The blocks of A are anti-Hermitian,
and zero on the diagonal. The C_i obey sqrt(rho0) C_i + C_i^dagger sqrt(rho0) = 2 rho_bar_i. Any
such A and C give a true bound. So the solver's A and C are put back into the formula, and the bound
holds even if the solver is inaccurate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .._arrays import EPSILON, TINY, Array, transposed
from .._errors import ConvergenceError
from .._optimum.gaussian_route import GaussianRoute, gathered_copies, informative_part
from .._optimum.lyapunov import Lyapunov
from .._optimum.minimum import Minimum
from .._problem.model import Model
from .._warnings import all_warnings
from .bound import InapplicableError, Value, require_no_fresh_noise


@dataclass(frozen=True)
class _Tuning:
    most_rows: int = 72  # (parameters + 1) times the dimension: the solver then takes a few seconds
    dropped: float = 1e-7  # aim to leave out levels that could gain only this share of the loss
    most_dropped: float = 1e-3  # give up if those that are left out could gain more than this share
    cheap_rows: int = 24  # above this many rows the solver is slow,
    cheap_dropped: float = 1e-4  # so this larger share may be left out
    tolerance: float = 1e-7  # of the solver
    most_steps: int = 5000  # of the solver


_TUNING = _Tuning()


def nagaoka_hayashi(model: Model, shots: int, minimum: Callable[[], Minimum]) -> Value:
    count = len(model.loss.terms)
    if count == 1:
        raise InapplicableError("For one parameter it is the SPM bound.")
    if not model.loss.is_square:
        raise InapplicableError("It does not apply to the circular loss.")
    spm = minimum()
    if spm.commute:
        return Value(spm.msl, spm.error, "the SPM operators commute, so it is their bound")
    require_no_fresh_noise(model, shots)
    solution, error = _solution(spm, shots), spm.error
    variance = model.prior_msl
    error += abs(variance - solution.gain - spm.msl)
    levels, operators = solution.values[::-1], solution.operators[:, ::-1, ::-1]
    gains = (np.abs(operators) ** 2).sum(axis=0) * np.add.outer(levels, levels) / 2
    dropped = 2 * (gains.sum() - np.diagonal(gains.cumsum(axis=0).cumsum(axis=1))).clip(min=0)
    rows = (count + 1) * np.arange(1, len(levels) + 1)
    allowed = np.select(
        [rows <= _TUNING.cheap_rows, rows + count + 1 <= _TUNING.most_rows],
        [_TUNING.dropped, _TUNING.cheap_dropped],
        _TUNING.most_dropped,
    )
    size = 1 + int(np.argmax(dropped <= allowed * spm.msl + EPSILON * variance))
    _require_small(size, count)
    gain, slack = _least_gain(levels[:size], operators[:, :size, :size] / math.sqrt(variance))
    value = variance * (1 - gain) - dropped[size - 1]
    note = f"on the {size} leading levels of the average state" * (size < len(levels))
    return Value(max(value, spm.msl), error + variance * slack + dropped[size - 1], note)


def _require_small(size: float, count: int) -> None:
    if size * (count + 1) > _TUNING.most_rows:
        raise InapplicableError(
            f"Left out: the average state fills about {size:,.0f} levels, and for {count} "
            f"parameters the limit is {_TUNING.most_rows // (count + 1)}."
        )


def _solution(spm: Minimum, shots: int) -> Lyapunov:
    """The SPM operators as matrices. They are made here if the optimum did not need them."""
    if spm.method != "exact":
        return spm.solution
    ensemble = spm.model.ensemble(2)
    ensemble = gathered_copies(ensemble, shots)
    states = informative_part(ensemble)
    thermal = np.diagonal(states.average(ensemble.weights)[1])[: states.modes].clip(min=1 + 1e-9)
    # The average state is thermal, so its levels fall geometrically.
    ladders = 1 + math.log(_TUNING.most_dropped) / np.log((thermal - 1) / (thermal + 1))
    _require_small(ladders.prod() / math.factorial(states.modes), len(spm.model.loss.terms))
    route = GaussianRoute()
    return cast(Lyapunov, route.attempt(route.method(ensemble), ensemble, 2).details)


def _least_gain(levels: Array, operators: Array) -> tuple[float, float]:
    """An upper bound on any measurement's gain, and its distance from the solver's optimum."""
    import cvxpy  # slow to import

    count, size = operators.shape[:2]
    roots, sums = np.sqrt(levels), np.add.outer(levels, levels) + TINY
    weights, wanted = roots[:, None] / np.sqrt(sums), operators * np.sqrt(sums)
    whole = cvxpy.Variable(((count + 1) * size,) * 2, hermitian=True)

    def block(i: int, j: int) -> Any:
        return whole[i * size : (i + 1) * size, j * size : (j + 1) * size]

    constraints = [whole >> 0]
    for i in range(count):
        half = cvxpy.multiply(weights, block(i, count))
        constraints += [block(i, i) == np.eye(size), half + half.H == wanted[i]]
        constraints += [block(i, j) + block(j, i) == 0 for j in range(i)]
    program = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.real(cvxpy.trace(block(count, count)))), constraints
    )
    with all_warnings():  # an inaccurate solution only loosens the bound, and shows in its error
        _solve(program)
    if whole.value is None:
        raise ConvergenceError(f"The conic solver stopped: {program.status}.")

    blocks_of = whole.value.reshape(count + 1, size, count + 1, size).swapaxes(1, 2)
    twist = (blocks_of[:-1, :-1] - blocks_of[:-1, :-1].swapaxes(0, 1)) / 2
    first_moments = blocks_of[:-1, -1]
    first_moments = first_moments + weights * (
        wanted - weights * first_moments - transposed(weights * first_moments).conj()
    )
    twists, axes = np.linalg.eigh(twist.swapaxes(1, 2).reshape(count * size, -1))
    along = (np.abs(axes.conj().T @ first_moments.reshape(count * size, size)) ** 2).sum(axis=1)
    shrinkings = (1 - np.geomspace(1e-10, 1, 60)) / max(1, -twists[0])
    gain = float((along / (1 + shrinkings[:, None] * twists)).sum(axis=1).min())
    return gain, abs(gain - program.value) + _TUNING.tolerance


def _solve(program: Any) -> None:
    """SCS catches Ctrl-C itself, and CVXPY would report that as a failure of the solver."""
    import cvxpy

    data, chain, inverse = program.get_problem_data(cvxpy.SCS, solver_opts={})
    options = {"eps": _TUNING.tolerance, "max_iters": _TUNING.most_steps}
    result = chain.solve_via_data(program, data, solver_opts=options)
    if "interrupted" in result["info"]["status"]:
        raise KeyboardInterrupt
    try:
        program.unpack_results(result, chain, inverse)
    except cvxpy.SolverError:
        raise ConvergenceError(f"The conic solver stopped: {result['info']['status']}.") from None
