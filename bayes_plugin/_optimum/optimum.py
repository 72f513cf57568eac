"""The least loss that any measurement allows."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import BayesError, LimitError, NotRunnableError
from .._measurement.base import posterior_mean_loss
from .._measurement.counting import PhotonCounting
from .._optics.density import DensityStates
from .._optics.gaussian import GaussianStates
from .._optics.informative import adapted_frame, informative_rows
from .._optics.symplectic import passive
from .._problem.ensemble import Ensemble
from .._problem.problem import Problem, require_problem
from .._problem.settle import Accuracy, Attempt, Settled
from .._projection.matrix_basis import commute, eigenbasis
from .._projection.polynomial_basis import FullBasis
from .._projection.project import Projection, project
from .._report.summary import loss_rows, summary
from .._strategy.strategy import Strategy
from .._warnings import held_warnings
from . import mixed
from .exact import is_linear_gaussian
from .lyapunov import Lyapunov, solve_lyapunov
from .overlaps import from_overlaps, pure_overlaps, purified_overlaps

_METHODS = {
    "exact": "exact: the SPM operator is linear (Theorem 1)",
    "overlaps": "overlaps of pure states, with no cutoff",
    "counting": "the states commute, so photon counting is optimal",
    "fock": "number basis in an adapted frame",
    "grid": "position grid",
    "lyapunov": "Lyapunov equation",
}


class Optimum:
    """The loss `msl`, within `error`, of the operator S with S rho0 + rho0 S = 2 rho_bar.

    `method` is "exact" (Theorem 1), "overlaps", "counting", "fock", "grid" or "lyapunov". With
    several estimated parameters `msl` is a lower bound, which is reached if their operators
    `commute` and generally not otherwise.
    """

    def __init__(self, problem: Problem, method: str, source: Settled | Projection) -> None:
        self.problem, self.method, self._source = problem, method, source
        self.msl, self.error = float(source.msl), float(source.error)

    @cached_property
    def commute(self) -> bool:
        """Whether the SPM operators of the estimated parameters commute."""
        if isinstance(self._source, Projection):
            return self._source.commute
        solution: Lyapunov = self._source.details
        return self.method == "counting" or commute(solution.operators, np.diag(solution.values))

    @cached_property
    def operator(self) -> Any:
        """S: a matrix for a density family, a `Polynomial` in the exact case; a dict if several."""
        if isinstance(self._source, Projection):
            return self._source.operator
        centred, centre = self._matrices(), self._source.ensemble.centre
        full = (centred + centre[:, None, None] * np.eye(centred.shape[1])).T / self.problem._scales
        operators = dict(zip(self.problem.estimated, full.T, strict=True))
        return operators if len(operators) > 1 else operators.popitem()[1]

    def strategy(self) -> Strategy:
        """The projective measurement of S, with its eigenvalues as the estimates."""
        if isinstance(self._source, Projection):
            return self._source.strategy()
        if not self.commute:
            raise NotRunnableError("The parameters' SPM operators do not commute. Use bp.solve.")
        matrices, states = self._matrices(), self._source.ensemble.states
        assert isinstance(states, DensityStates)
        measurement, table, _ = eigenbasis(matrices, np.zeros(len(matrices)), states.dims, self.msl)
        return Strategy(self.problem, measurement, table, self.msl, self.error)

    def _matrices(self) -> Array:
        if self.method != "lyapunov" or isinstance(self._source, Projection):
            raise NotRunnableError(
                "The SPM operator of this Gaussian family is no finite matrix or polynomial. "
                "Use bp.project, bp.solve, or bayes_qutip.reference for a truncated one."
            )
        solution: Lyapunov = self._source.details
        return np.asarray(solution.vectors @ solution.operators @ solution.vectors.conj().T)

    def __repr__(self) -> str:
        rows = [
            *loss_rows(self.msl, self.error, self.problem.prior_msl),
            ("method", _METHODS[self.method]),
        ]
        if len(self.problem.estimated) == 1:
            return summary("Optimum over all measurements", rows)
        note = "The operators commute, so this bound is attainable."
        if not self.commute:
            note = "The operators do not commute, so this bound is generally not attainable."
        return summary("SPM lower bound", [*rows, ("note", note)])


def optimum(problem: Problem) -> Optimum:
    """The minimum of the loss over all measurements and estimators.

    If a mixed Gaussian family is too large, the `LimitError` carries `bounds` on it.

    >>> squeezed = bp.GaussianFamily(lambda r: ([0, 0], np.diag(np.exp([-2 * r, 2 * r]))))
    >>> round(bp.optimum(bp.Problem(squeezed, stats.norm(0, 1))).msl, 7)
    0.384356
    """
    if "optimum" not in require_problem(problem)._cache:
        problem._cache["optimum"] = _find(problem)
    found: Optimum = problem._cache["optimum"]
    return found


def _find(problem: Problem) -> Optimum:
    if is_linear_gaussian(problem):
        return Optimum(problem, "exact", project(problem, FullBasis(1)))
    method = choose_method(problem._ensemble(0))
    truncated = method in ("counting", "fock", "grid")
    try:
        settled = problem._settle(
            lambda ensemble, level: attempt(method, ensemble, level),
            "The optimum",
            exact=not truncated,
            cure="Narrow the prior, or keep fewer modes.",
            accuracy=max(problem._accuracy, Accuracy(1e-7, 1e-6)) if truncated else None,
        )
    except LimitError as limit:
        raise _with_bounds(problem, limit) if truncated else limit from None
    return Optimum(problem, method, settled)


def choose_method(ensemble: Ensemble) -> str:
    if isinstance(ensemble.states, DensityStates):
        return "lyapunov"
    if ensemble.states.are_pure() or (states := _informative(ensemble)).are_pure():
        return "overlaps"
    if mixed.are_thermal(states) and states.modes <= 2:
        return "counting"
    return "grid" if mixed.prefers_grid(states, ensemble.importance) else "fock"


def attempt(method: str, ensemble: Ensemble, level: int) -> Attempt:
    states = ensemble.states
    if isinstance(states, DensityStates):
        solution = solve_lyapunov(states.mixtures(ensemble.moment_weights[:-1]).matrices)
        return Attempt(ensemble.variance - solution.gain, 1e-14 * ensemble.variance, solution)
    if method == "overlaps":
        return from_overlaps(ensemble, pure_overlaps(_pure_part(ensemble, states)))
    if method == "counting":
        local = replace(ensemble, states_at=lambda _: _informative(ensemble))
        return posterior_mean_loss(PhotonCounting()._for(local.states.modes), local, level)
    if method == "grid":
        return mixed.on_position_grid(
            ensemble, states if states.modes == 1 else _informative(ensemble), level
        )
    return mixed.in_number_basis(ensemble, _informative(ensemble), level)


def _pure_part(ensemble: Ensemble, states: GaussianStates) -> GaussianStates:
    """Overlaps need no adapted frame, which is slow in many modes and blurs extreme squeezing."""
    if states.modes > 1 and not states[:1].are_pure():
        return _informative(ensemble)
    centred = GaussianStates(states.means - ensemble.weights @ states.means, states.cov)
    rows = informative_rows(states, ensemble.weights) if states.modes > 1 else np.eye(1)
    return centred.transformed(passive(rows)) if len(rows) < states.modes else centred


def _informative(ensemble: Ensemble) -> GaussianStates:
    assert isinstance(ensemble.states, GaussianStates)
    return ensemble.states.in_frame(adapted_frame(ensemble.states, ensemble.weights))


def _with_bounds(problem: Problem, limit: LimitError) -> LimitError:
    lower, upper = 0.0, problem.prior_msl
    with held_warnings():  # each bound is widened by its own error instead
        for degree in (1, 2)[: 1 + (problem.modes <= 20)]:
            try:
                best = project(problem, FullBasis(degree))
                upper = min(upper, best.msl + best.error)
            except BayesError:
                break
        try:
            purified = problem._settle(
                _purified, "The bound", exact=True, accuracy=Accuracy(1e-5, 1)
            )
            lower = max(purified.msl - purified.error, 0)
        except BayesError:
            pass
    error = LimitError(
        f"The optimum of this mixed family is out of reach. {limit} It lies between "
        f"{lower:.6g} (for a purified probe) and {upper:.6g} (the best projection)."
    )
    error.bounds = lower, upper
    return error


def _purified(ensemble: Ensemble, level: int) -> Attempt:
    if len(ensemble.weights) > 3000 and level > 1:
        raise LimitError("A bound is not worth more nodes.")
    return from_overlaps(ensemble, purified_overlaps(_informative(ensemble)))
