"""What many shots say about the parameter."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._arrays import TINY, Array, finite, number
from .._errors import InputError
from .._measurement.shots import Batch
from .._numerics.rules import pick
from .._numerics.thinning import thinned
from .._problem.loss import targets
from .._problem.marginals import Points
from .._problem.prior import Prior
from .._problem.problem import Problem
from .._problem.tabulated import Tabulated
from .._report.summary import summary
from .._warnings import warn
from .marginalise import Evidence, joint_posterior, marginal_posterior

_IMPLAUSIBLE = 1e-5
_JOINT_POINTS = 4096
_SHIFT_POINTS = 64  # enough for a covariance that only decides on a warning


class Posterior:
    """The posterior after `shots` shots. A `Problem` accepts it as its prior.

    `estimate` is the inverse of f at the posterior mean of f(theta), and `sd` the standard
    deviation of theta. With several estimated parameters both are arrays, and methods take the
    `parameter` by name. `peaks` lists the modes that hold 1% or more. `fits` is false when the
    data are implausible even at the best parameter value.
    """

    def __init__(self, problem: Problem, batches: Sequence[Batch], earlier_shots: int = 0) -> None:
        self._problem, self._batches = problem, batches
        self._evidence = Evidence(problem, batches)
        self.shots = earlier_shots + sum(batch.shots for batch in batches)
        self._marginals = {
            name: marginal_posterior(self._evidence, column)
            for name, column in zip(problem.estimated, problem._columns, strict=True)
        }
        means, spreads = [], []
        for name, marginal in self._marginals.items():
            values, weights = _nodes(marginal)
            means.append(weights @ targets(problem.losses[name], values))
            spreads.append(np.sqrt(weights @ (values - weights @ values) ** 2))
        self.estimate: Any = _plain(problem._parameters(np.array([means]) * problem._scales)[0])
        self.sd: Any = _plain(np.array(spreads))

    def interval(self, level: float = 0.95, *, parameter: str | None = None) -> tuple[float, float]:
        """The credible interval that leaves (1 - level)/2 on each side."""
        tail, marginal = (
            (1 - number(level, "level", 1e-9, 1 - 1e-12)) / 2,
            self._marginal(parameter),
        )
        if isinstance(marginal, Points):
            values, weights = _nodes(marginal)
            low, high = values[pick(weights, np.array([tail, 1 - tail]))]
        else:
            low, high = marginal.at_scores(special.ndtri(tail) * np.array([1, -1]))
        return float(low), float(high)

    def density(self, values: Any, *, parameter: str | None = None) -> Array:
        """The posterior density at `values`. For a discrete prior it is the probability."""
        marginal, at = self._marginal(parameter), finite(values, "values")
        if isinstance(marginal, Points):
            points, weights = _nodes(marginal)
            index = np.searchsorted(points, at).clip(max=len(points) - 1)
            return np.asarray(weights[index] * (points[index] == at))
        return np.asarray(np.exp(marginal.log_density(at.ravel())).reshape(at.shape))

    def plot(self, *, ax: Any = None, parameter: str | None = None) -> Any:
        """Draw the density, the estimate and the 95% interval."""
        from .._report.plots import plot_posterior

        return plot_posterior(self, parameter or next(iter(self._marginals)), ax)

    @cached_property
    def peaks(self) -> tuple[float, ...]:
        """The modes of the (first) estimated parameter, separated by dips to half their height."""
        from scipy.signal import find_peaks

        marginal = self._marginal(None)
        values, weights = _nodes(marginal)
        if isinstance(marginal, Tabulated):
            logs = marginal.log_density(values)
        else:  # samples are uneven, so look at a histogram
            low, high = self.interval(1 - 1e-6)
            bins = max(1, min(64, int((1 / (weights @ weights)) ** 0.5) + 4, len(values)))
            many = len(values) > 50
            if many and high > low:
                weights, edges = np.histogram(values, bins, (low, high), weights=weights)
                values = (edges[1:] + edges[:-1]) / 2
            logs = np.log(weights + TINY)
        logs = np.round(logs - logs.max(), 6).clip(min=-60) + 1e-12 * np.arange(len(logs))
        tops = find_peaks(np.pad(logs, 1, constant_values=-1e3), prominence=np.log(2))[0] - 1
        dips = [a + int(logs[a:b].argmin()) for a, b in itertools.pairwise(tops)]
        masses = np.add.reduceat(weights, [0, *dips])
        return tuple(values[tops[masses >= 0.01]].tolist())

    @cached_property
    def fits(self) -> bool:
        """False if a test of each detector's outcomes rejects the best parameter value at 1e-5."""
        points, weights = self._joint
        near = points[pick(weights, (np.arange(256) + 0.5) / 256)]
        best = self._problem._states(near[[np.argmax(self._evidence(near))]])
        tested = [m._misfit(best, x, repeats) for m, x, repeats in self._batches if len(x)]
        return min(tested, default=1) * max(len(tested), 1) > _IMPLAUSIBLE

    @cached_property
    def as_prior(self) -> Prior:
        """This posterior as a prior. For several parameters it is a list of weighted points."""
        names = self._problem.prior.names
        if len(names) == 1 and isinstance(self._marginal(None), Tabulated):
            return Prior(names, (self._marginal(None),))
        points, weights = self._joint
        if self._problem.prior.points is None:
            points, weights = thinned(points, weights, _JOINT_POINTS, snap=False)
        return Prior.from_points(dict(zip(names, points.T, strict=True)), weights)

    @cached_property
    def _joint(self) -> tuple[Array, Array]:
        if len(self._problem.prior.names) == 1:
            values, weights = _nodes(self._marginal(None))
            return values[:, None], weights
        return joint_posterior(self._evidence, self._marginal(None))

    def _shift(self, changed: Batch) -> float:
        """How far the mean moves, in standard deviations, if the shots are slightly changed."""
        points, weights = thinned(*self._joint, _SHIFT_POINTS, snap=True)
        gained = Evidence(self._problem, [changed])(points) - self._evidence(points)
        offsets = (points - weights @ points)[:, self._problem._columns]
        pulls = (weights * (gained - weights @ gained)) @ offsets
        return float((np.abs(pulls) / np.sqrt(weights @ offsets**2 + TINY)).max())

    def _marginal(self, parameter: str | None) -> Tabulated | Points:
        if parameter is not None and parameter not in self._marginals:
            raise InputError(f"The estimated parameters are {', '.join(self._marginals)}.")
        return self._marginals[parameter or next(iter(self._marginals))]

    def _notes(self, about_peaks: bool) -> list[str]:
        notes = []
        if not self.fits:
            notes.append(
                "The data do not fit the model at any parameter value. Check "
                f"{self._batches[-1].measurement._suspects}, the detectors' efficiency and the "
                "prior's range."
            )
        if about_peaks and len(self.peaks) > 1:
            notes.append(
                f"The posterior has {len(self.peaks)} peaks, near "
                f"{', '.join(f'{peak:.4g}' for peak in self.peaks[:6])}, so its mean can mislead. "
                "Narrow the prior, or add shots from another measurement."
            )
        tables = [m for m in self._marginals.values() if isinstance(m, Tabulated)]
        if any(table.mass_at_poles > 1e-4 for table in tables):
            notes.append(
                "Part of the posterior is narrower than floats can resolve, so it is rough. "
                "Truncate the prior short of its poles, or shift the parameter towards 0."
            )
        listed = self._problem.prior.points
        if listed is not None and len(listed[1]) > 50 and self._joint[1].max() > 0.5:
            notes.append(
                "The posterior is narrower than the spacing of the prior's points. If they stand "
                "for a continuous prior, give that prior instead."
            )
        return notes

    def _warn(self, about_peaks: bool) -> None:
        for note in self._notes(about_peaks):
            warn(note)

    def __repr__(self) -> str:
        return "\n  warning: ".join([self.summary(), *self._notes(about_peaks=True)])

    def summary(self, level: float = 0.95) -> str:
        """The estimate, its standard deviation and a credible interval, as text."""
        rows = []
        estimates, spreads = np.atleast_1d(self.estimate), np.atleast_1d(self.sd)
        for name, estimate, sd in zip(self._marginals, estimates, spreads, strict=True):
            digits = int(np.clip(3 + np.log10(abs(estimate) / (sd + TINY) + 1), 4, 15))
            low, high = self.interval(level, parameter=name)
            rows.append((name, f"{estimate:.{digits}g} ± {sd:.3g}"))
            rows.append((f"{100 * level:g}% interval", f"[{low:.{digits}g}, {high:.{digits}g}]"))
        return summary(f"Posterior after {self.shots:,} shot(s)", rows)


def _nodes(marginal: Tabulated | Points) -> tuple[Array, Array]:
    """In ascending order."""
    if isinstance(marginal, Tabulated):
        return marginal.nodes.ravel(), marginal.weights.ravel()
    order = np.argsort(marginal.values)
    return marginal.values[order], marginal.weights[order]


def _plain(values: Array) -> Any:
    return values if len(values) > 1 else float(values[0])
