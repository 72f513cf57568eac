"""A posterior: a prior times a likelihood, on nodes that follow it as it narrows."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from .._arrays import TINY, Array, blocks
from .._numerics.panels import resolve
from .._numerics.peaks import Densities, Nodes, integrate_peaks
from .._numerics.piecewise import ORDER, Axis, Piecewise
from .._numerics.rules import all_combinations, panel_rule, product_rule, sobol, split_at
from .._problem.marginals import Density, Points
from .._problem.space import Space
from .._problem.tabulated import Tabulated
from .._warnings import warn
from .likelihood import Likelihood

# The accuracy of a marginal, for one parameter, for two, and for more.
_TOLERANCES = 1e-9, 1e-7, 1e-2
_NEGLIGIBLE = 45.0  # a slice whose log mass is this far below the largest needs no accuracy
_SCOUTS = 4  # points from which the peaks of a slice are sought, as a power of two
_EFFORT = 1
_POOR_FIT = 0.05  # the effective share of a slice's nodes, below which it is doubtful


class JointDensity(Protocol):
    """A posterior: its marginals, and weighted points in all the parameters."""

    space: Space

    @property
    def log_evidence(self) -> float: ...

    @property
    def nodes(self) -> tuple[Array, Array]: ...

    def marginal(self, column: int) -> Tabulated | Points: ...


class PosteriorDensity:
    """The marginal of each parameter is stored on panels, which are halved until they resolve it.

    A slice is the integral over the other parameters, at one value of this one. One other parameter
    is integrated on panels too. Several are integrated around their peaks.
    """

    def __init__(self, space: Space, likelihood: Likelihood, first: int) -> None:
        self.space, self.likelihood, self._first = space, likelihood, first
        self._marginals: dict[int, tuple[Tabulated | Points, float]] = {}
        self._highest, self._is_doubtful = -np.inf, False

    def log_factor(self, points: Array) -> Array:
        """The log of the posterior divided by the product of the prior's marginals."""
        earlier = self.space.earlier(points) if self.space.earlier else 0
        return np.asarray(self.likelihood(points) + earlier)

    def marginal(self, column: int) -> Tabulated | Points:
        return self._with_total(column)[0]

    @property
    def log_evidence(self) -> float:
        return self._with_total(self._first)[1]

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """Weighted points in all the parameters."""
        if self.space.listed:
            return self.space.listed[0], special.softmax(self._listed_logs)
        first = self.marginal(self._first)
        if len(self.space.marginals) == 1:
            assert isinstance(first, Tabulated)
            return first.nodes.reshape(-1, 1), first.weights.ravel()
        rule = first.trapezoid if isinstance(first, Tabulated) else first.rule
        values, weights = rule(0.25, (-6, 6))
        slices = self._slices(self._first, values)
        within = np.exp(slices.log_weights - slices.log_totals(len(values))[slices.owners])
        joint = weights[slices.owners] * within
        kept = joint > 1e-14
        return slices.points[kept], joint[kept] / joint[kept].sum()

    @cached_property
    def _listed_logs(self) -> Array:
        assert self.space.listed
        points, weights = self.space.listed
        return np.asarray(np.log(weights) + self.log_factor(points))

    def _with_total(self, column: int) -> tuple[Tabulated | Points, float]:
        if column not in self._marginals:
            self._highest = -np.inf
            self._marginals[column] = self._integrated(column)
            if self._is_doubtful:
                warn(
                    "The posterior of the nuisance parameters is poorly sampled. Fix or narrow "
                    "some."
                )
        return self._marginals[column]

    def _integrated(self, column: int) -> tuple[Tabulated | Points, float]:
        marginal, size = self.space.marginals[column], len(self.space.marginals)
        if self.space.listed:
            values, which = np.unique(self.nodes[0][:, column], return_inverse=True)
            return Points(values, np.bincount(which, self.nodes[1])), special.logsumexp(
                self._listed_logs
            )

        def log_slices(values: Array) -> Array:
            stretches = blocks(len(values), 1 if size == 1 else 2048)
            return np.concatenate(
                [self._slices(column, values[s]).log_totals(s.stop - s.start) for s in stretches]
            )

        if isinstance(marginal, Points):
            logs = np.log(marginal.weights) + log_slices(marginal.values)
            return Points(marginal.values, special.softmax(logs)), special.logsumexp(logs)
        assert isinstance(marginal, Density)
        edges, tolerance = self._edges(column), _TOLERANCES[min(size - 1, 2)]
        panels = resolve(marginal.log_density, lambda x, _: log_slices(x), edges, 1, tolerance)
        axis = Axis(np.append(panels.low, panels.high[-1]), ORDER)
        table = Piecewise((axis,), (panels.logs - panels.logs.max()).reshape(-1, 1))
        return Tabulated(table, edges), float(panels.log_totals(1)[0])

    def _edges(self, column: int) -> Array:
        """The first panels. With several parameters their numbers multiply, so start with fewer."""
        marginal = self.space.marginals[column]
        assert isinstance(marginal, Density)
        return split_at(
            self.space.span[column], marginal.landmarks(sparse=len(self.space.marginals) > 1)
        )

    def _slices(self, column: int, values: Array) -> Nodes:
        """Nodes over the other parameters, for each value of one."""
        others, count = [m for k, m in enumerate(self.space.marginals) if k != column], len(values)
        if all(isinstance(other, Points) for other in others):
            rest, weights = product_rule([other.rule(0, (0, 0)) for other in others])
            both = all_combinations([values[:, None], rest])
            points = np.insert(both[:, 1:], column, both[:, 0], axis=1)
            logs = np.tile(np.log(weights), count) + self.log_factor(points)
            return Nodes(points, np.arange(count).repeat(len(weights)), logs)
        return (
            self._on_panels(column, values) if len(others) == 1 else self._in_frames(column, values)
        )

    def _on_panels(self, column: int, values: Array) -> Nodes:
        own, other = self.space.marginals[column], self.space.marginals[1 - column]
        assert isinstance(other, Density)
        log_priors = own.log_density(values) if isinstance(own, Density) else None

        def joined(x: Array, owners: Array) -> Array:
            return np.insert(x[:, None], column, values[owners], axis=1)

        def floors(totals: Array) -> Array:
            if log_priors is None:
                return totals - np.inf
            self._highest = max(self._highest, (totals + log_priors).max())
            return np.asarray(self._highest - log_priors - _NEGLIGIBLE)

        def log_factor(x: Array, owners: Array) -> Array:
            return self.log_factor(joined(x, owners))

        panels = resolve(
            other.log_density, log_factor, self._edges(1 - column), len(values), 1e-8, floors
        )
        nodes, widths = panel_rule(panels.low, panels.high, ORDER)
        owners = np.repeat(panels.owners, ORDER)
        return Nodes(joined(nodes.ravel(), owners), owners, (panels.logs + np.log(widths)).ravel())

    def _in_frames(self, column: int, values: Array) -> Nodes:
        count, size = len(values), len(self.space.marginals) - 1

        def at(scores: Array, owners: Array) -> Array:
            points = self.space.at_scores(np.insert(scores, column, 0, axis=1))
            points[:, column] = values[owners]
            return points

        def log_density(scores: Array, owners: Array) -> Array:
            log_prior = -((scores**2).sum(axis=1) + size * np.log(2 * np.pi)) / 2
            return np.asarray(log_prior + self.log_factor(at(scores, owners)))

        def information(scores: Array, owners: Array) -> Array:
            place = owners.repeat(size + 1)
            parts = [self.likelihood, *getattr(self.space.earlier, "likelihoods", ())]
            return np.asarray(
                np.eye(size) + sum(p.information(lambda z: at(z, place), scores) for p in parts)
            )

        half = 1.5 * special.ndtri(sobol(size, _SCOUTS - 1, seed=0))
        scouts = np.vstack([half, -half])
        logs = log_density(np.tile(scouts, (count, 1)), np.arange(count).repeat(len(scouts)))
        best = (logs := logs.reshape(count, -1)).argmax(axis=1)
        opposite = np.where(scouts[best] @ scouts.T < 0, logs, -np.inf).argmax(axis=1)
        starts, owners = scouts[np.append(best, opposite)], np.tile(np.arange(count), 2)
        nodes, fits = integrate_peaks(
            Densities(log_density, information), starts, owners, _EFFORT, 15
        )
        totals = nodes.log_totals(count)
        self._highest = max(self._highest, totals.max())
        self._is_doubtful |= bool(np.any((fits < _POOR_FIT) & (totals > self._highest - 3)))
        return nodes._replace(points=at(nodes.points, nodes.owners))


class EarlierShots:
    """The factor by which a posterior differs from its prior, so that it can be a prior itself."""

    def __init__(self, posterior: PosteriorDensity) -> None:
        before = posterior.space.earlier
        self.likelihoods: list[Likelihood] = [
            *getattr(before, "likelihoods", ()),
            posterior.likelihood,
        ]
        self._first = getattr(before, "_first", before)
        self._log_total: float = getattr(before, "_log_total", 0.0) + posterior.log_evidence

    def __call__(self, points: Array) -> Array:
        first = self._first(points) if self._first else 0
        return np.asarray(first + sum(one(points) for one in self.likelihoods) - self._log_total)


def effective_values(points: Array, weights: Array) -> Array:
    """For each parameter, about how many different values carry the weight."""
    tallies = (np.bincount(np.unique(x, return_inverse=True)[1], weights) for x in points.T)
    return np.array([1 / (tally @ tally + TINY) for tally in tallies])
