"""The best input state for a channel."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import qutip

import bayes_plugin as bp
from bayes_plugin._adapters import Array, LossLike, PriorLike, best_input, limits

_MOST_LEVELS, _MOST_NOISY_LEVELS = 300, 24  # a superoperator has the fourth power as its entries
_NOISE = 1e-3  # as for states from a solver


@dataclass(frozen=True, repr=False, eq=False)
class BestInput:
    """The input ket `state`, the `strategy` that is optimal for it, and their loss `msl`."""

    state: qutip.Qobj
    msl: float
    strategy: bp.Strategy

    def __repr__(self) -> str:
        return (
            f"Best probe found, with the loss {self.msl:.8g} ± {self.strategy.error:.1g}\n"
            "  The loss is this state's optimum. The search over states is local, so a better one "
            "may exist."
        )


def best_probe(
    channel: Callable[[float], qutip.Qobj], prior: PriorLike, *, loss: LossLike = "location"
) -> BestInput:
    """The input state of least loss under any measurement, for `theta -> unitary or superoperator`.

    A see-saw from several starts finds it, so the optimum may be local.

    >>> def turn(phase):
    ...     return (-1j * phase * qutip.jmat(1, "z")).expm()
    >>> best = bayes_qutip.best_probe(turn, stats.uniform(-np.pi, 2 * np.pi), loss="circular")
    >>> np.abs(best.state.full().ravel()).round(4)
    array([0.5   , 0.7071, 0.5   ])
    """
    if isinstance(channel, qutip.Qobj) or not callable(channel):
        raise bp.InputError("The channel is a function from theta to a unitary or a superoperator.")
    operators = _Operators(channel)
    middle = bp.Problem(bp.DensityFamily(lambda _: [1, 0]), prior, loss).prior
    operators(float(middle.from_uniform(np.full((1, len(middle.names)), 0.5))[0, 0]))
    outputs, inputs = operators.dims

    def problem_for(ket: Array) -> bp.Problem:
        family = bp.DensityFamily(
            partial(_output, operators, ket), dims=outputs, hbar=1, bosonic=False
        )
        return bp.Problem(family, middle, loss)

    ket, problem = best_input(operators, problem_for, math.prod(inputs))
    strategy = bp.optimum(problem).strategy()
    return BestInput(qutip.Qobj(ket, dims=[inputs, [1] * len(inputs)]), strategy.msl, strategy)


def _output(operators: "_Operators", ket: Array, *theta: float) -> Array:
    images = operators(theta[0]) @ ket
    return np.asarray(images[0] if len(images) == 1 else images.T @ images.conj())


class _Operators:
    """The channel's Kraus operators (count, outputs, inputs). Every probe meets the same values."""

    def __init__(self, channel: Callable[[float], qutip.Qobj]) -> None:
        self._channel, self._known, self._entries = channel, dict[float, Array](), 0
        self.dims: list[list[int]] = []

    def __call__(self, theta: float) -> Array:
        if theta in self._known:
            return self._known[theta]
        kraus = self._kraus(self._channel(theta), theta)
        self._entries += kraus.size
        if self._entries < limits.STATE_ENTRIES // 4:
            self._known[theta] = kraus
        return kraus

    def _kraus(self, given: Any, theta: float) -> Array:
        if not isinstance(given, qutip.Qobj) or not (given.isoper or given.issuper):
            found = getattr(given, "type", type(given).__name__)
            raise bp.InputError(f"The channel must give a unitary or a superoperator, not {found}.")
        most = _MOST_NOISY_LEVELS**2 if given.issuper else _MOST_LEVELS
        limits.require(
            max(given.shape), most, "rows in the channel's matrix", "Use a smaller space."
        )
        parts = qutip.to_kraus(given, tol=1e-14) if given.issuper else [given]
        self.dims = self.dims or parts[0].dims
        kraus = np.array([part.full() for part in parts])
        stacked = kraus.reshape(-1, kraus.shape[2])
        fault = np.abs(stacked.conj().T @ stacked - np.eye(kraus.shape[2])).max()
        if parts[0].dims != self.dims or not fault < _NOISE:
            raise bp.InputError(
                f"At theta = {theta:.6g} the channel changes its dims, or misses being unitary or "
                f"trace-preserving by {fault:.2g}. For a Hamiltonian or a Liouvillian, give its "
                "exponential."
            )
        return kraus
