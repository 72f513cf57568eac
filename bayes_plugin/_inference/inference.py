"""What some batches of shots say about the parameters, as numbers."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from .._arrays import TINY, Array
from .._measurement.shots import Batch
from .._numerics.rules import pick
from .._numerics.thinning import thinned
from .._problem.losses.circular import TURN
from .._problem.losses.joint import JointLoss, Term
from .._problem.losses.named import NAMED
from .._problem.marginals import Points
from .._problem.model import Model
from .._problem.prior import Prior
from .._problem.tabulated import Tabulated
from .._warnings import warn
from .folding import folded_around
from .marginalise import Evidence, joint_posterior, marginal_posterior

_IMPLAUSIBLE = 1e-5
_SEAM, _SEAM_WEIGHT = 0.5, 0.005  # this weight, so near each end, moves a mean by 0.03 or more
_SLIT = 0.02  # a prior that misses a full turn by less, as from -3.14 to 3.14, splits no peak
_JOINT_POINTS = 4096
_SHIFT_POINTS = 64  # enough for a covariance that only decides on a warning


class Inference:
    """`marginals`, `estimates` and `spreads` have an entry for each estimated parameter."""

    def __init__(
        self,
        model: Model,
        batches: Sequence[Batch],
        earlier_shots: int = 0,
        loss: JointLoss | None = None,
    ) -> None:
        """A run that goes on from its last posterior passes its first `loss`, to keep its turns."""
        self.model, self._batches = model, batches
        self._evidence = Evidence(model, batches)
        self.shots = earlier_shots + sum(batch.shots for batch in batches)
        self.marginals: dict[str, Tabulated | Points] = {}
        self.estimates: dict[str, float] = {}
        self.spreads: dict[str, float] = {}
        self._on_the_line = {
            t.name: marginal_posterior(self._evidence, t.column) for t in model.loss.terms
        }
        for term in (loss or model.loss).terms:
            marginal = self._on_the_line[term.name]
            values, weights = _nodes(marginal)
            (estimate,) = model.parameter(term, (weights @ term.scoring.targets(values))[None])
            centre = weights @ values
            if term.scoring.period:
                marginal, centre = folded_around(marginal, estimate), estimate
                values, weights = _nodes(marginal)
            self.marginals[term.name], self.estimates[term.name] = marginal, float(estimate)
            self.spreads[term.name] = math.sqrt(weights @ (values - centre) ** 2)
        self._first = self._on_the_line[model.loss.names[0]]

    def interval(self, name: str, level: float) -> tuple[float, float]:
        tail, marginal = (1 - level) / 2, self.marginals[name]
        if isinstance(marginal, Points):
            values, weights = _nodes(marginal)
            low, high = values[pick(weights, np.array([tail, 1 - tail]))]
        else:
            low, high = marginal.at_scores(special.ndtri(tail) * np.array([1, -1]))
        return float(low), float(high)

    def density(self, name: str, at: Array) -> Array:
        marginal, slack = self.marginals[name], 0.0
        if marginal is not self._on_the_line[name]:
            at, slack = at - TURN * np.round((at - self.estimates[name]) / TURN), 1e-11
        if isinstance(marginal, Points):
            points, weights = _nodes(marginal)
            index = np.searchsorted(points, at - slack).clip(max=len(points) - 1)
            return np.asarray(weights[index] * (np.abs(points[index] - at) <= slack))
        return np.asarray(np.exp(marginal.log_density(at.ravel())).reshape(at.shape))

    @cached_property
    def peaks(self) -> tuple[float, ...]:
        from scipy.signal import find_peaks

        term = self.model.loss.terms[0]
        marginal = self.marginals[term.name]
        values, weights = _nodes(marginal)
        if isinstance(marginal, Tabulated):
            logs = marginal.log_density(values)
        else:  # samples are uneven, so look at a histogram
            low, high = self.interval(self.model.loss.names[0], 1 - 1e-6)
            bins = max(1, min(64, int((1 / (weights @ weights)) ** 0.5) + 4, len(values)))
            many = len(values) > 50
            if many and high > low:
                weights, edges = np.histogram(values, bins, (low, high), weights=weights)
                values = (edges[1:] + edges[:-1]) / 2
            logs = np.log(weights + TINY)
        if term.scoring.period:  # cut the circle where it is lowest
            low, high = self.model.marginals[term.column].support
            if abs(TURN - (high - low)) < _SLIT:
                kept = np.abs((values - high + np.pi) % TURN - np.pi) > _SLIT
                values, weights, logs = np.array([values, weights, logs])[
                    :, kept | (logs > logs.max() - 100)
                ]
            values, weights, logs = np.roll([values, weights, logs], -int(logs.argmin()), axis=1)
            values = term.scoring.parameter(term.scoring.targets(values))
        logs = np.round(logs - logs.max(), 6).clip(min=-60) + 1e-12 * np.arange(len(logs))
        tops = find_peaks(np.pad(logs, 1, constant_values=-1e3), prominence=np.log(2))[0] - 1
        dips = [a + int(logs[a:b].argmin()) for a, b in itertools.pairwise(tops)]
        masses = np.add.reduceat(weights, [0, *dips])
        return tuple(values[tops[masses >= 0.01]].tolist())

    @cached_property
    def fits(self) -> bool:
        points, weights = self._joint
        near = points[pick(weights, (np.arange(256) + 0.5) / 256)]
        best = self.model.states(near[[np.argmax(self._evidence(near))]])
        tested = [m.misfit(best, x, repeats) for m, x, repeats in self._batches if len(x)]
        return min(tested, default=1) * max(len(tested), 1) > _IMPLAUSIBLE

    @cached_property
    def as_prior(self) -> Prior:
        names = self.model.prior.names
        if len(names) == 1 and isinstance(self._first, Tabulated):
            return Prior(names, (self._first,))
        points, weights = self._joint
        if self.model.prior.points is None:
            points, weights = thinned(points, weights, _JOINT_POINTS, snap=False)
        return Prior.from_points(dict(zip(names, points.T, strict=True)), weights)

    @cached_property
    def _joint(self) -> tuple[Array, Array]:
        if len(self.model.prior.names) == 1:
            values, weights = _nodes(self._first)
            return values[:, None], weights
        return joint_posterior(self._evidence, self._first)

    def shift(self, changed: Batch) -> float:
        """How far the mean moves, in standard deviations, if the shots are slightly changed."""
        points, weights = thinned(*self._joint, _SHIFT_POINTS, snap=True)
        gained = Evidence(self.model, [changed])(points) - self._evidence(points)
        offsets = (points - weights @ points)[:, self.model.loss.columns]
        pulls = (weights * (gained - weights @ gained)) @ offsets
        return float((np.abs(pulls) / np.sqrt(weights @ offsets**2 + TINY)).max())

    def notes(self, about_peaks: bool) -> list[str]:
        notes = []
        if not self.fits:
            notes.append(
                "The data do not fit the model at any parameter value. Check "
                f"{self._batches[-1].apparatus.suspects}, the detectors' efficiency and the "
                "prior's range."
            )
        if about_peaks and len(self.peaks) > 1:
            notes.append(
                f"The posterior has {len(self.peaks)} peaks, near "
                f"{', '.join(f'{peak:.4g}' for peak in self.peaks[:6])}, so its mean can mislead. "
                "Narrow the prior, or add shots from another measurement."
            )
        notes += [
            f"The posterior of {term.name} has weight at both ends of a full turn, where the "
            'states are the same. For a phase, use loss="circular".'
            for term in self.model.loss.terms
            if about_peaks and self._straddles_the_seam(term)
        ]
        tables = [m for m in self._on_the_line.values() if isinstance(m, Tabulated)]
        if any(table.mass_at_poles > 1e-4 for table in tables):
            notes.append(
                "Part of the posterior is narrower than floats can resolve, so it is rough. "
                "Truncate the prior short of its poles, or shift the parameter towards 0."
            )
        listed = self.model.prior.points
        if listed is not None and len(listed[1]) > 50 and self._joint[1].max() > 0.5:
            notes.append(
                "The posterior is narrower than the spacing of the prior's points. If they stand "
                "for a continuous prior, give that prior instead."
            )
        return notes

    def _straddles_the_seam(self, term: Term) -> bool:
        low, high = self.model.marginals[term.column].support
        if term.loss != NAMED["location"] or not math.isclose(high - low, TURN, rel_tol=0.02):
            return False
        values, weights = _nodes(self.marginals[term.name])
        ends = weights @ np.column_stack([values < low + _SEAM, values > high - _SEAM])
        # A saved family is not known a turn away, but a prior of just that width is hint enough.
        return (
            ends.min() > _SEAM_WEIGHT and self.model.repeats_after_a_turn(term.column) is not False
        )

    def warn(self, about_peaks: bool) -> None:
        for note in self.notes(about_peaks):
            warn(note)


def _nodes(marginal: Tabulated | Points) -> tuple[Array, Array]:
    """In ascending order."""
    if isinstance(marginal, Tabulated):
        return marginal.nodes.ravel(), marginal.weights.ravel()
    order = np.argsort(marginal.values)
    return marginal.values[order], marginal.weights[order]
