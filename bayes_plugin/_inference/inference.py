"""What some batches of shots say about the parameters, as numbers."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import TINY, Array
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
from .checks import Verdict, check
from .folding import folded_around
from .likelihood import Likelihood, Record
from .posterior import EarlierShots, JointDensity, PosteriorDensity, effective_values

# Bins of outcomes are halved until the mean moves by under this many sds, or this often.
_BINNING_SHIFT, _BINNING_LEVELS = 0.01, 6
# This much weight, this near both ends of a full turn, moves a mean by 0.03 or more.
_SEAM, _SEAM_WEIGHT = 0.5, 0.005
_SLIT = 0.02  # a prior this close to a full turn, such as -3.14 to 3.14, counts as a full turn
_JOINT_POINTS = 1024  # points that represent a joint posterior in calculations on one shot
_MANY_POINTS = 50  # a prior that lists this many points probably approximates a continuous one
# The fewest effective points that resolve a posterior; on a grid two are enough.
_FEWEST_SAMPLES = 10
_SHIFT_POINTS = 64  # enough for a covariance that only decides on a warning


class _Past(NamedTuple):
    """The shots that came before a prior, their log evidence, and the loss of the first problem."""

    shots: int
    log_evidence: float
    loss: JointLoss

    @classmethod
    def of(cls, inference: "Inference") -> "_Past":
        shots, log_evidence, loss = inference.past
        return cls(shots + inference.shots, log_evidence + inference.density.log_evidence, loss)


class Inference:
    """`marginals`, `estimates` and `spreads` have an entry for each estimated parameter."""

    def __init__(
        self,
        model: Model,
        records: Sequence[Record],
        *,
        earlier: "Inference | None" = None,
        density: JointDensity | None = None,
    ) -> None:
        """With an `earlier` posterior, count its shots too, and keep its range of angles."""
        self.model, self.records = model, [record for record in records if record.batch.shots]
        self.likelihood = Likelihood(records)
        self.density = density or self._settled()
        self.shots = sum(batch.shots for _, batch in self.records)
        self.past = _Past.of(earlier) if earlier else _Past(0, 0.0, model.loss)
        self.row_names: Callable[[int], str] = "row {}".format
        self.marginals: dict[str, Tabulated | Points] = {}
        self.estimates: dict[str, float] = {}
        self.spreads: dict[str, float] = {}
        self._on_the_line = {t.name: self.density.marginal(t.column) for t in model.loss.terms}
        for term in self.past.loss.terms:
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

    @classmethod
    def of_density(
        cls, model: Model, density: JointDensity, shots: int, verdict: Verdict
    ) -> "Inference":
        """For a posterior that was found and checked in another way, as under drift."""
        made = cls(model, [], density=density)
        made.shots, made.verdict = shots, verdict
        return made

    def _settled(self) -> JointDensity:
        for level in range(1, 1 + _BINNING_LEVELS):
            coarse = self.likelihood
            self.density = PosteriorDensity(self.model.space, coarse, self.model.loss.columns[0])
            if not coarse.is_binned_coarsely:
                break
            finer = Likelihood(self.records, level)
            if self.shift(lambda x, a=finer, b=coarse: a(x) - b(x)) < _BINNING_SHIFT:  # type: ignore[misc]
                break
            self.likelihood = finer
        else:
            warn("The record is too long for so sharp a likelihood. Analyse it in shorter parts.")
        return self.density

    def with_records(self, records: Sequence[Record]) -> "Inference":
        return Inference(self.model, records)

    @property
    def centres(self) -> Array:
        return np.array(list(self.estimates.values()))

    @property
    def sds(self) -> Array:
        return np.array(list(self.spreads.values()))

    @cached_property
    def best(self) -> Array:
        """A likely parameter value that fits the data well."""
        points, weights = self.density.nodes
        near = points[pick(weights, (np.arange(_SHIFT_POINTS) + 0.5) / _SHIFT_POINTS)]
        return np.asarray(near[np.argmax(self.likelihood(near))])

    @cached_property
    def verdict(self) -> Verdict:
        return check(self, self.row_names)

    def interval(self, name: str, level: float) -> tuple[float, float]:
        tail, marginal = (1 - level) / 2, self.marginals[name]
        if isinstance(marginal, Points):
            values, weights = _nodes(marginal)
            low, high = values[pick(weights, np.array([tail, 1 - tail]))]
        else:
            low, high = marginal.at_scores(special.ndtri(tail) * np.array([1, -1]))
        return float(low), float(high)

    def density_at(self, name: str, at: Array) -> Array:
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
    def as_prior(self) -> Prior:
        names, space = self.model.steady.names, self.density.space
        if len(names) == 1 and isinstance(self._first, Tabulated):
            return Prior(names, (self._first,), _is_posterior=True)
        (points, weights), source = self.density.nodes, None
        if not space.listed:
            points, weights = thinned(points, weights, _JOINT_POINTS, snap=False)
        if isinstance(self.density, PosteriorDensity) and not space.listed:
            source = replace(space, earlier=EarlierShots(self.density))
        listed = Prior.from_points(dict(zip(names, points.T, strict=True)), weights)
        return replace(listed, _source=source, _is_posterior=True)

    def shift(self, gain: Callable[[Array], Array]) -> float:
        """How far the mean moves, in sds, if the small `gain` is added to the log likelihood."""
        points, weights = thinned(*self.density.nodes, _SHIFT_POINTS, snap=True)
        offsets, gained = (points - weights @ points)[:, self.model.loss.columns], gain(points)
        pulls = (weights * (gained - weights @ gained)) @ offsets
        return float((np.abs(pulls) / np.sqrt(weights @ offsets**2 + TINY)).max())

    def notes(self, about_peaks: bool) -> list[str]:
        notes = list(self.verdict.notes)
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
                "Part of the posterior is narrower than floating-point numbers can resolve, so "
                "it is inaccurate. Truncate the prior short of its poles, or shift the parameter "
                "towards 0."
            )
        if self._is_narrower_than_its_points():
            notes.append(
                "The posterior is narrower than the spacing of the prior's points. If the points "
                "approximate a continuous prior, give that prior instead."
            )
        return notes

    def _is_narrower_than_its_points(self) -> bool:
        """Test each parameter separately, since one can be resolved while another is not."""
        if not (listed := self.density.space.listed) or len(listed[1]) <= _MANY_POINTS:
            return False
        before, after = effective_values(*listed), effective_values(*self.density.nodes)
        least = 2 if len(after) == 1 or before.max() < len(listed[1]) ** 0.7 else _FEWEST_SAMPLES
        return bool(np.any((after < least) & (before > 3 * least)))

    def _straddles_the_seam(self, term: Term) -> bool:
        low, high = self.model.marginals[term.column].support
        if term.loss != NAMED["location"] or not math.isclose(high - low, TURN, rel_tol=0.02):
            return False
        values, weights = _nodes(self.marginals[term.name])
        ends = weights @ np.column_stack([values < low + _SEAM, values > high - _SEAM])
        # A saved family cannot be evaluated 2 pi away. But a prior that is 2 pi wide suggests a
        # phase.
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
