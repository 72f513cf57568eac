"""An estimation problem, and the ensembles that stand for it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from .._arrays import TINY, Array, finite, number
from .._errors import BayesError, InputError
from .._optics.density import DensityStates
from .._report.summary import summary
from .._warnings import warn
from . import loss as losses
from . import prior as priors
from .ensemble import Ensemble
from .family import DensityFamily, Family, States
from .marginals import Density, Points
from .noise import solver_noise
from .settle import PRODUCT, QUADRATURE, SAMPLED, Accuracy, Attempt, Settled, settle
from .tabulated import Tabulated
from .tails import Reach, check_listed_tail, find_reach

_NO_VARIANCE = (
    "The prior's own loss diverges: f(theta) has no finite variance under it. Use a prior with "
    "lighter tails, or truncate it."
)
_NO_MOMENTS = (
    "The moments that this basis needs diverge, or overflow, under the prior. Use a prior with "
    "lighter tails (normal or bounded), truncate it, or lower the degree."
)
_MOST_CACHED_NODES = 3000
_FEWEST_LEVELS = 5  # of a subsystem that is taken for a mode of light without being declared one

# From a stack of states to the log of the size of an integrand that grows with them.
Growth: TypeAlias = Callable[[Any], Array]


class Problem:
    """A family of states, a prior and a loss (f(estimate) - f(theta))^2.

    `prior` is a SciPy distribution, a `Prior`, a `Posterior`, or a dict of those by parameter
    name. `loss` is "location" (f = theta), "scale" (log), "weight" (logit), a `Loss`, or a dict
    of those. With several parameters, `estimate` is one name, a list, or a dict of weights;
    the rest are averaged over. By default all are estimated and their losses added.

    `prior_msl` is the loss with no measurement. `family`, `prior`, `modes`, `estimated` (the
    weights by name) and `losses` describe the problem.

    >>> shifted = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
    >>> round(bp.Problem(shifted, stats.norm(0, 0.5)).prior_msl, 9)
    0.25
    """

    def __init__(
        self,
        family: Family,
        prior: Any,
        loss: Any = "location",
        *,
        estimate: str | Sequence[str] | Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(family, Family):
            raise InputError(
                f"A Problem needs a family, not {type(family).__name__}. Make one with "
                "bayes_sf.family, bayes_qutip.family, bp.GaussianFamily or bp.DensityFamily."
            )
        self.family = family
        self.prior = priors.named(priors.as_prior(prior), family.parameters)
        if isinstance(prior, Mapping) or self.prior.names != ("theta",):
            family._require_namesakes(self.prior.names)
        self.estimated = _estimated(estimate, self.prior.names)
        self.losses = _losses(loss, tuple(self.estimated))
        self._columns = [self.prior.names.index(name) for name in self.estimated]
        self._scales = np.sqrt(list(self.estimated.values()))
        self._cache: dict[Any, Any] = {}
        self._reaches = self._find_reaches(self._log_loss_size, _NO_VARIANCE)
        first = self._ensemble(0)
        self._check_targets(first)
        self.modes = first.states.modes
        self._warn_at_cutoff(first)
        self._blur, self._noise = 0.0, 0.0
        settled = self._settle(self._variance, "The prior's loss", exact=True)
        self._noise = self._state_noise(first)
        self.prior_msl, self._prior_error = settled.msl, settled.error
        self._centre = settled.ensemble.centre
        self._blur = self._variance(settled.ensemble, 0).error / self.prior_msl**0.5

    def squared_errors(self, estimates: Any, truths: Any) -> Array:
        """The loss of each estimate. `truths` has a column for every parameter of the prior."""
        actual = finite(truths, "truths").reshape(-1, len(self.prior.names))
        guessed = actual.copy()
        guessed[:, self._columns] = finite(estimates, "estimates").reshape(len(actual), -1)
        return np.asarray(((self._values(guessed) - self._values(actual)) ** 2).sum(axis=1))

    def __repr__(self) -> str:
        kind = "density matrices" if isinstance(self.family, DensityFamily) else "Gaussian"
        targets = [f"{name} ({loss.name} loss)" for name, loss in self.losses.items()]
        rows = [
            ("family", f"{kind}, {self.modes} mode(s), hbar = {self.family.hbar:g}"),
            ("prior", repr(self.prior)),
            ("estimates", ", ".join(targets)),
            ("prior's loss", f"{self.prior_msl:.8g}"),
        ]
        return summary("Problem", rows)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}

    def _with_prior(self, prior: Any) -> "Problem":
        return Problem(self.family, prior, self.losses, estimate=self.estimated)

    @property
    def _bosonic(self) -> bool:
        family = self.family
        if not isinstance(family, DensityFamily):
            return True
        return max(family.dims or ()) > 2 if family.bosonic is None else family.bosonic

    @cached_property
    def _accuracy(self) -> Accuracy:
        if priors.is_sampled(self.prior):
            return SAMPLED
        return QUADRATURE if priors.continuous_axes(self.prior) < 2 else PRODUCT

    def _states(self, points: Array) -> States:
        return self.family._states(dict(zip(self.prior.names, points.T, strict=True)))

    def _values(self, points: Array) -> Array:
        pairs = zip(self.losses.values(), self._columns, strict=True)
        values = [losses.targets(loss, points[:, column]) for loss, column in pairs]
        return np.asarray(np.column_stack(values) * self._scales)

    def _parameters(self, values: Array) -> Array:
        """The inverse of `_values`."""
        columns = zip(self.estimated, (values / self._scales).T, strict=True)
        return np.column_stack([self._inverse(name, f) for name, f in columns])

    def _inverse(self, name: str, values: Array) -> Array:
        """Where a user's inverse is undefined or folds back, the nearest end of the prior."""
        loss = self.losses[name]
        theta = losses.elementwise(loss.inverse, values)
        if loss in losses.NAMED.values():
            return theta
        ends = self._span[self.prior.names.index(name)]
        f_ends = losses.targets(loss, ends)
        sound = np.isclose(
            losses.elementwise(loss.f, theta), values, 1e-6, 1e-6 * self.prior_msl**0.5
        )
        sound |= (values >= f_ends.min()) & (values <= f_ends.max())
        return np.where(sound, theta, ends[np.abs(values[:, None] - f_ends).argmin(axis=1)])

    def _ensemble_at(self, points: Array, weights: Array) -> Ensemble:
        return Ensemble(points, weights, self._values(points), self._states)

    def _ensemble(self, level: int, reaches: Sequence[Reach] | None = None) -> Ensemble:
        scores = tuple(reach.at(level) for reach in reaches or self._reaches)
        listed = priors.is_discrete(self.prior)
        key = None if listed else (level, scores)
        if key in self._cache:
            cached: Ensemble = self._cache[key]
            return cached
        ensemble = self._ensemble_at(*priors.rule(self.prior, level, scores))
        if listed or len(ensemble.weights) <= _MOST_CACHED_NODES:
            self._cache[key] = ensemble
        return ensemble

    def _reaches_for(self, growth: Growth | None) -> list[Reach]:
        if growth is None:
            return self._reaches
        needs = self._find_reaches(lambda x: growth(self._states(x)), _NO_MOMENTS)
        return [
            Reach(
                (min(a.needed[0], b.needed[0]), max(a.needed[1], b.needed[1])),
                (max(a.possible[0], b.possible[0]), min(a.possible[1], b.possible[1])),
            )
            for a, b in zip(self._reaches, needs, strict=True)
        ]

    def _settle(
        self,
        compute: Callable[[Ensemble, int], Attempt],
        what: str,
        *,
        growth: Growth | None = None,
        exact: bool = False,
        accuracy: Accuracy | None = None,
        cure: str = "Narrow the prior, or list it with bp.Prior.from_points.",
    ) -> Settled:
        """`exact` says that `compute` has no grid of its own to refine."""
        settled = settle(
            partial(self._ensemble, reaches=self._reaches_for(growth)),
            compute,
            what=what,
            exact=exact,
            listed=priors.is_discrete(self.prior),
            accuracy=accuracy or self._accuracy,
            cure=cure,
            noise=self._noise,
        )
        # Rounding theta blurs every loss, as it does the prior's.
        return settled._replace(error=settled.error + self._blur * settled.msl**0.5)

    @cached_property
    def _middle(self) -> Array:
        return self.prior.from_uniform(np.full((1, len(self.prior.names)), 0.5))

    def _along(self, column: int, values: Array) -> Array:
        """Points that move one parameter and leave the others in the middle."""
        points = np.repeat(self._middle, len(values), axis=0)
        points[:, column] = values
        return points

    @cached_property
    def _span(self) -> Array:
        """For each parameter, the range in which posteriors are sought and tables made."""
        span = self.prior.support
        for column, marginal in enumerate(self.prior._marginals):
            if not isinstance(marginal, Density) or isinstance(marginal, Tabulated):
                continue
            low, high, below, above = marginal.at_scores(np.array([-7, 7, -0.7, 0.7]))
            ends = np.array([low, high])
            further = marginal.at_scores(np.array([-20.0, 20.0]))
            for side in (0, 1) if len(span) == 1 else ():
                if abs(further[side] - below) < 30 * (above - below):
                    ends[side] = self._furthest(column, ends[side], further[side])
            span[column] = ends
        return span

    def _furthest(self, column: int, safe: float, bold: float) -> float:
        point = self._along(column, np.array([bold]))
        try:
            self._values(point)
            self._states(point)
        except (BayesError, ValueError, ArithmeticError):
            return safe
        return bold

    def _find_reaches(self, log_size: Callable[[Array], Array], diverges: str) -> list[Reach]:
        reaches = []
        for column, marginal in enumerate(self.prior._marginals):

            def along(values: Array, column: int = column) -> Array:
                return log_size(self._along(column, values))

            if isinstance(marginal, Density):
                reaches.append(find_reach(marginal, along, diverges))
                continue
            if isinstance(marginal, Points) and marginal.cut_short:
                check_listed_tail(marginal, along, diverges)
            reaches.append(Reach((0, 0), (0, 0)))
        return reaches

    def _log_loss_size(self, points: Array) -> Array:
        distance = np.abs(self._values(points) - self._values(self._middle)).max(axis=1)
        typical = distance[: min(3, len(distance))].max()
        return np.asarray(2 * np.log(distance + typical + TINY))

    def _variance(self, ensemble: Ensemble, level: int) -> Attempt:
        # Near a pole of f, neighbouring floats differ enough in f to limit the accuracy.
        nudged = self._values(np.nextafter(ensemble.points, self._middle))
        blur = np.abs((nudged - ensemble.values) * ensemble.targets).sum(axis=1)
        return Attempt(ensemble.variance, float(ensemble.weights @ blur))

    def _state_noise(self, ensemble: Ensemble) -> float:
        if not isinstance(ensemble.states, DensityStates):
            return 0.0
        found = [float(np.sum(ensemble.importance * ensemble.states.noise))]
        for column, marginal in enumerate(self.prior._marginals):

            def entries(values: Array, column: int = column) -> Array:
                states: Any = self._states(self._along(column, values))
                return np.asarray(states.matrices.reshape(len(values), -1))

            if isinstance(marginal, Density):
                found.append(solver_noise(entries, marginal))
        return max(found)

    def _warn_of_optics(self, modes: Iterable[int], *, unasked: bool = False) -> None:
        """Optics on these subsystems, which may be no modes of light.

        A qubit is always in doubt, and a few more levels are if the user did not ask for optics.
        """
        family = self.family
        if not isinstance(family, DensityFamily) or family.bosonic:
            return
        sizes, few = family.dims or (), range(3, _FEWEST_LEVELS) if unasked else range(3)
        doubtful = [
            m for m in modes if sizes[m] in few or (family.bosonic is False and not unasked)
        ]
        if doubtful:
            warn(
                f"This strategy puts optics on subsystem {doubtful[0]}, which has "
                f"{sizes[doubtful[0]]} levels. For an atom or a spin, make the family with "
                "bosonic=False and use bp.solve. For a mode of light, pass bosonic=True."
            )

    def _check_targets(self, ensemble: Ensemble) -> None:
        if not ensemble.variance > (1e-15 * np.abs(ensemble.centre).max()) ** 2:
            raise InputError("The prior allows only one value, so there is nothing to estimate.")
        bulk = ensemble.points[ensemble.weights > 1e-6 * ensemble.weights.max()]
        for loss, column in zip(self.losses.values(), self._columns, strict=True):
            losses.check_inverse(loss, bulk[:, column])

    def _warn_at_cutoff(self, ensemble: Ensemble) -> None:
        states, family = ensemble.states, self.family
        if not isinstance(states, DensityStates) or not isinstance(family, DensityFamily):
            return
        populations = np.tensordot(ensemble.weights, states.populations, axes=1)
        for mode, size in enumerate(states.dims):
            # Two levels, since a state of one parity leaves every other level empty.
            edge = populations.take([-1, -2][: 1 + (size > 4)], axis=mode).sum()
            if edge > 1e-6 and (
                size >= _FEWEST_LEVELS if family.bosonic is None else family.bosonic
            ):
                warn(
                    f"Subsystem {mode} has weight {edge:.2g} at its cutoff of {size}. Raise the "
                    "cutoff, or pass bosonic=False if the space is not a truncated one."
                )


def require_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a bp.Problem(family, prior), not {type(problem).__name__}.")
    return problem


def _estimated(estimate: Any, names: tuple[str, ...]) -> dict[str, float]:
    chosen = names if estimate is None else [estimate] if isinstance(estimate, str) else estimate
    weights = dict(chosen) if isinstance(chosen, Mapping) else dict.fromkeys(chosen, 1.0)
    if not weights or not set(weights) <= set(names):
        raise InputError(f"estimate must name some of {', '.join(names)}, not {estimate!r}.")
    return {name: number(w, f"The weight of {name}", low=1e-300) for name, w in weights.items()}


def _losses(loss: Any, names: tuple[str, ...]) -> dict[str, losses.Loss]:
    by_name = loss if isinstance(loss, Mapping) else dict.fromkeys(names, loss)
    if not set(by_name) <= set(names):
        raise InputError(f"Losses can be given for {', '.join(names)}, not {', '.join(by_name)}.")
    return {name: losses.as_loss(by_name.get(name, "location")) for name in names}
