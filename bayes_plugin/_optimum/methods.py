"""Choosing the way to the optimum, Eq. (15) of Gandar and Rubio, that suits the states."""

import numpy as np

from .._errors import BayesError, LimitError
from .._measurement.apparatus import posterior_mean_loss
from .._measurement.circuit import Circuit
from .._measurement.counter import Counter
from .._optics.symplectic import passive
from .._problem.ensemble import Ensemble
from .._problem.model import Model
from .._problem.settle import Accuracy, Attempt
from .._projection.polynomial_basis import FullBasis
from .._projection.projected import Projected
from .._states.finite import FiniteStates
from .._states.gaussian import GaussianStates
from .._states.informative import adapted_frame, informative_rows
from .._warnings import held_warnings
from . import mixed
from .exact import is_linear_gaussian
from .lyapunov import solve_lyapunov
from .minimum import LinearMinimum, MatrixMinimum, Method, Minimum
from .overlaps import from_overlaps, pure_overlaps, purified_overlaps


def find_minimum(model: Model) -> Minimum:
    if is_linear_gaussian(model):
        return LinearMinimum(model, "exact", Projected(model, FullBasis(1)))
    method = choose_method(model.ensemble(0))
    truncated = method in ("counting", "fock", "grid")
    try:
        settled = model.settle(
            lambda ensemble, level: attempt(method, ensemble, level),
            "The optimum",
            exact=not truncated,
            cure="Narrow the prior, or keep fewer modes.",
            accuracy=max(model.accuracy, Accuracy(1e-7, 1e-6)) if truncated else None,
        )
    except LimitError as limit:
        raise _with_bounds(model, limit) if truncated else limit from None
    return (MatrixMinimum if method == "lyapunov" else Minimum)(model, method, settled)


def choose_method(ensemble: Ensemble) -> Method:
    if isinstance(ensemble.states, FiniteStates):
        return "lyapunov"
    assert isinstance(ensemble.states, GaussianStates)
    if ensemble.states.are_pure() or (states := _informative(ensemble)).are_pure():
        return "overlaps"
    if mixed.are_thermal(states) and states.modes <= 2:
        return "counting"
    return "grid" if mixed.prefers_grid(states, ensemble.importance) else "fock"


def attempt(method: Method, ensemble: Ensemble, level: int) -> Attempt:
    states = ensemble.states
    if isinstance(states, FiniteStates):
        solution = solve_lyapunov(ensemble, states.summed_matrices(ensemble.moment_weights[:-1]))
        return Attempt(ensemble.variance - solution.gain, 1e-14 * ensemble.variance, solution)
    assert isinstance(states, GaussianStates)
    if method == "overlaps":
        return from_overlaps(ensemble, pure_overlaps(_pure_part(ensemble, states)))
    if method == "counting":
        local = ensemble.with_states(_informative(ensemble))
        return posterior_mean_loss(
            Circuit([Counter()], range(local.states.modes), None), local, level
        )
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


def _with_bounds(model: Model, limit: LimitError) -> LimitError:
    lower, upper = 0.0, model.prior_msl
    with held_warnings():  # each bound is widened by its own error instead
        for degree in (1, 2)[: 1 + (model.modes <= 20)]:
            try:
                best = Projected(model, FullBasis(degree))
                upper = min(upper, best.msl + best.error)
            except BayesError:
                break
        try:
            purified = model.settle(_purified, "The bound", exact=True, accuracy=Accuracy(1e-5, 1))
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
