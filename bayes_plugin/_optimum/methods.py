"""Choosing the way to the optimum, Eq. (15) of Gandar and Rubio, that suits the states."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from .._errors import BayesError, LimitError
from .._measurement.apparatus import posterior_mean_loss
from .._measurement.circuit import Circuit
from .._measurement.counter import Counter
from .._optics.symplectic import passive
from .._problem.ensemble import Ensemble
from .._problem.model import Model
from .._problem.settle import Accuracy, Attempt, Settled
from .._projection.polynomial_basis import FullBasis
from .._projection.projected import Projected
from .._states.diagonal import DiagonalStates
from .._states.finite import FiniteStates
from .._states.gaussian import GaussianStates
from .._states.informative import adapted_frame, informative_rows
from .._warnings import held_warnings
from . import mixed
from .exact import is_linear_gaussian
from .lyapunov import lyapunov_attempt
from .minimum import DiagonalMinimum, LinearMinimum, MatrixMinimum, Method, Minimum
from .overlaps import Column, from_overlaps, pure_overlaps, purified_overlaps

_MOST_BOUNDING_NODES = 3000
_TRUNCATED = ("counting", "fock", "grid")


def find_minimum(model: Model) -> Minimum:
    if is_linear_gaussian(model):
        return LinearMinimum(model, "exact", Projected(model, FullBasis(1)))
    first = model.ensemble(0)
    method = choose_method(first)
    try:
        settled = settled_minimum(model, method, partial(attempt, method))
    except LimitError as limit:
        raise _with_bounds(model, limit) if method in _TRUNCATED else limit from None
    if isinstance(settled.ensemble.states, DiagonalStates):
        return DiagonalMinimum(model, method, settled)
    return (MatrixMinimum if method == "lyapunov" else Minimum)(model, method, settled)


def settled_minimum(
    model: Model, method: Method, compute: Callable[[Ensemble, int], Attempt]
) -> Settled:
    truncated = method in _TRUNCATED
    return model.settle(
        compute,
        "The optimum",
        exact=not truncated,
        cure="Narrow the prior, or keep fewer modes.",
        accuracy=max(model.accuracy, Accuracy(1e-7, 1e-6)) if truncated else None,
    )


def choose_method(ensemble: Ensemble) -> Method:
    if isinstance(ensemble.states, FiniteStates):
        return "lyapunov"
    assert isinstance(ensemble.states, GaussianStates)
    if ensemble.states.are_pure() or (states := informative_part(ensemble)).are_pure():
        return "overlaps"
    if mixed.are_thermal(states) and states.modes <= 2:
        return "counting"
    return "grid" if mixed.prefers_grid(states, ensemble.importance) else "fock"


def attempt(method: Method, ensemble: Ensemble, level: int) -> Attempt:
    states = ensemble.states
    if isinstance(states, DiagonalStates):
        sums = ensemble.moment_weights @ states.chances
        return Attempt(float(ensemble.cell_losses(sums).sum()), details=ensemble.estimates(sums))
    if isinstance(states, FiniteStates):
        mixtures, basis = states.spanned(ensemble.moment_weights[:-1])
        found = lyapunov_attempt(ensemble, mixtures, 1e-14 * ensemble.variance)
        return found._replace(details=found.details._replace(basis=basis))
    assert isinstance(states, GaussianStates)
    if method == "overlaps":
        return from_overlaps(ensemble, pure_overlaps(pure_part(ensemble, states)))
    if method == "counting":
        local = ensemble.with_states(informative_part(ensemble))
        return posterior_mean_loss(
            Circuit([Counter()], range(local.states.modes), None), local, level
        )
    if method == "grid":
        return mixed.on_position_grid(
            ensemble, states if states.modes == 1 else informative_part(ensemble), level
        )
    return mixed.in_number_basis(ensemble, informative_part(ensemble), level)


def pure_part(ensemble: Ensemble, states: GaussianStates) -> GaussianStates:
    """Overlaps need no adapted frame, which is slow in many modes and blurs extreme squeezing."""
    if states.modes > 1 and not states[:1].are_pure():
        return informative_part(ensemble)
    centred = GaussianStates(states.means - ensemble.weights @ states.means, states.cov)
    rows = informative_rows(states, ensemble.weights) if states.modes > 1 else np.eye(1)
    return centred.transformed(passive(rows)) if len(rows) < states.modes else centred


def informative_part(ensemble: Ensemble) -> GaussianStates:
    assert isinstance(ensemble.states, GaussianStates)
    return ensemble.states.in_frame(adapted_frame(ensemble.states, ensemble.weights))


def _with_bounds(model: Model, limit: LimitError) -> LimitError:
    upper = model.prior_msl
    with held_warnings():  # each bound is widened by its own error instead
        for degree in (1, 2)[: 1 + (model.modes <= 20)]:
            try:
                best = Projected(model, FullBasis(degree))
                upper = min(upper, best.msl + best.error)
            except BayesError:
                break
    lower = purified_bound(model, _purified)
    return out_of_reach(limit, lower, upper, "a purified probe, and the best projection")


def purified_bound(model: Model, purified: Callable[[Ensemble], Column]) -> float:
    """A purified probe can only tell more. It is 0 if that optimum is out of reach too."""

    def compute(ensemble: Ensemble, level: int) -> Attempt:
        if len(ensemble.weights) > _MOST_BOUNDING_NODES and level > 1:
            raise LimitError("A bound is not worth more nodes.")
        return from_overlaps(ensemble, purified(ensemble))

    with held_warnings(), suppress(BayesError):
        found = model.settle(compute, "The bound", exact=True, accuracy=Accuracy(1e-5, 1))
        return max(found.msl - found.error, 0)
    return 0.0


def out_of_reach(reason: BayesError, lower: float, upper: float, source: str) -> LimitError:
    error = LimitError(
        f"The optimum of this family is out of reach. {reason} It lies between {lower:.6g} and "
        f"{upper:.6g} ({source})."
    )
    error.bounds = lower, upper
    return error


def _purified(ensemble: Ensemble) -> Column:
    return purified_overlaps(informative_part(ensemble))
