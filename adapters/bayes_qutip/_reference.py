"""The textbook solution in a truncated Fock space, sharing no numerics with the core."""

import itertools
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
from scipy import linalg, special

import bayes_plugin as bp
from bayes_plugin._adapters import held_warnings, limits, model_of, warn

from ._fock import gaussian_state

_CUTOFFS = {1: (12, 20, 32, 50, 80, 120, 180), 2: (6, 9, 13, 18, 24), 3: (4, 6, 8)}
_MOST_STATES = 1600
_NODES = {1: 96, 2: 32, 3: 16}


@dataclass(frozen=True, repr=False)
class Reference:
    """The result of `reference`.

    Attributes:
        msl: The least mean square loss.
        error: The change between two grids over the prior. It leaves out the cutoff's error.
        operator: The SPM operator. For several parameters, a dict of them.
        cutoff: The number of levels in each mode.
        lost: The probability above the cutoff.
    """

    msl: float
    error: float
    operator: qutip.Qobj | dict[str, qutip.Qobj]
    cutoff: int
    lost: float

    def __repr__(self) -> str:
        return (
            f"QuTiP reference {self.msl:.8g} ± {self.error:.1g} at cutoff {self.cutoff}, "
            f"which loses probability {self.lost:.1g}"
        )


def reference(problem: bp.Problem, *, cutoff: int | None = None) -> Reference:
    r"""Compute the optimum in the textbook way, as an independent check of `bp.optimum`.

    It builds QuTiP's operators in a truncated number basis, and solves

    $$S \rho_0 + \rho_0 S = 2 \bar\rho$$

    It warns if the cutoff loses more probability than 1e-6.

    Args:
        problem: The family, the prior and the loss.
        cutoff: The number of levels in each mode of a Gaussian family. By default it is raised
            until it loses under 1e-9.

    Returns:
        The loss and the operator S.

    Raises:
        LimitError: If the problem is too large.
    """
    if not isinstance(problem, bp.Problem):
        raise bp.InputError(f"Expected a bp.Problem, not {type(problem).__name__}.")
    dims = getattr(problem.family, "dims", None) or (_cutoff(problem, cutoff),) * problem.modes
    if math.prod(dims) > limits.DIMENSION:
        raise bp.LimitError(f"The reference takes {limits.DIMENSION:,} dimensions at most.")
    count = _NODES.get(len(_drawn(problem).names), 0)
    if problem.modes > 1 and len(_drawn(problem).names) == 1:
        count = 56
    msl, operators, lost = _solve(problem, dims, count)
    error = 0.0 if _drawn(problem).points else abs(msl - _solve(problem, dims, 3 * count // 4)[0])
    while error > 1e-6 * msl and problem.modes == len(_drawn(problem).names) == 1 and count < 700:
        rough, count = msl, 2 * count
        msl, operators, lost = _solve(problem, dims, count)
        error = abs(msl - rough)
    if lost > 1e-6 or error > 1e-4 * msl:
        warn(
            f"The reference is rough: its cutoff of {max(dims)} loses probability {lost:.1g}, and "
            f"its quadrature is good to {error:.1g}. Raise the cutoff, or narrow the prior."
        )
    named = {name: qutip.Qobj(s, dims=[list(dims)] * 2) for name, s in operators.items()}
    return Reference(msl, error, named if len(named) > 1 else named.popitem()[1], max(dims), lost)


def _drawn(problem: bp.Problem) -> bp.Prior:
    """For one shot, noise is the same as more parameters."""
    return model_of(problem).prior


def _cutoff(problem: bp.Problem, asked: int | None) -> int:
    if asked is not None and (not isinstance(asked, numbers.Integral) or asked < 2):
        raise bp.InputError(f"The cutoff must be a whole number, 2 or more, not {asked!r}.")
    if problem.modes not in _CUTOFFS or (asked or 2) ** problem.modes > _MOST_STATES:
        raise bp.LimitError(
            f"The reference takes three modes and {_MOST_STATES} number states at most."
        )
    if asked:
        return asked
    points, weights = _nodes(_drawn(problem), 20 // len(_drawn(problem).names))
    some = np.unique(np.linspace(0, len(weights) - 1, 40).astype(int))
    for cutoff in _CUTOFFS[problem.modes]:
        kept = [_state(problem, points[k], (cutoff,) * problem.modes).trace().real for k in some]
        if np.average(np.subtract(1, kept), weights=weights[some]) < 1e-9:
            break
    return cutoff


def _nodes(prior: bp.Prior, count: int) -> tuple[Any, Any]:
    if prior.points:
        return prior.points
    if not count:
        raise bp.LimitError("The reference takes three continuous parameters at most.")
    scores, widths = special.roots_legendre(count)
    uniforms, masses = special.ndtr(6.5 * scores), widths * np.exp(-((6.5 * scores) ** 2) / 2)
    axes = []
    distribution: Any
    for column, distribution in enumerate(prior.distributions):
        if hasattr(distribution, "components"):
            values = np.concatenate([part.icdf(uniforms) for part in distribution.components])
            axes.append(
                list(zip(values, np.outer(distribution.weights, masses).ravel(), strict=True))
            )
        else:
            values = prior.from_uniform(np.tile(uniforms[:, None], len(prior.names)))[:, column]
            axes.append(list(zip(values, masses, strict=True)))
    grid = np.array(list(itertools.product(*axes)))
    weights = grid[:, :, 1].prod(axis=1)
    return grid[:, :, 0], weights / weights.sum()


def _state(problem: bp.Problem, point: Any, dims: tuple[int, ...]) -> Any:
    family: Any = problem.family
    named = dict(zip(_drawn(problem).names, point.tolist(), strict=True))
    if isinstance(family, bp.DensityFamily):
        with held_warnings():  # the problem has already checked its cutoff over the whole prior
            return family(**named)
    means, cov = family(**named)
    larger = tuple(size + (size // 2 + 10 if len(dims) == 1 else 6 - len(dims)) for size in dims)
    return gaussian_state(means / math.sqrt(family.hbar), cov / family.hbar, dims, larger)


def _solve(
    problem: bp.Problem, dims: tuple[int, ...], count: int
) -> tuple[float, dict[str, Any], float]:
    points, weights = _nodes(_drawn(problem), count)
    columns = dict(zip(_drawn(problem).names, points.T, strict=True))
    values = np.array(
        [[loss.f(x) for x in columns[name]] for name, loss in problem.losses.items()], complex
    )
    centred = values - (values @ weights)[:, None]
    unit = np.eye(math.prod(dims))
    moments = np.zeros((1 + len(values), *unit.shape), complex)
    for point, weight, targets in zip(points, weights, centred.T, strict=True):
        if weight > 1e-14:
            moments += weight * np.multiply.outer([1, *targets], _state(problem, point, dims))
    msl, operators = 0.0, {}
    for k, (name, share) in enumerate(problem.estimated.items()):
        mean = values[k] @ weights
        if problem.losses[name].name == "circular":
            operators[name], size = linalg.polar(moments[1 + k] + mean * moments[0])
            msl += share * 2 * (moments[0].trace() - size.trace()).real
            continue
        # Adding a tiny multiple of the identity makes a singular average state invertible.
        operator = linalg.solve_continuous_lyapunov(moments[0] + 1e-13 * unit, 2 * moments[1 + k])
        msl += share * (weights @ centred[k].real ** 2 - np.vdot(operator, moments[1 + k]).real)
        operators[name] = (operator + operator.conj().T) / 2 + mean.real * unit
    return float(msl), operators, max(1 - float(moments[0].trace().real), 0)
