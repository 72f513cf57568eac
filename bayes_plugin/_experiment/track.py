"""What a record says of a drifting parameter: its path, and the posterior at the last shot."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import interpolate

from .._arrays import TINY, Array
from .._inference.checks import FALSE_ALARMS, Verdict, outlier_note, surprises
from .._inference.inference import Inference
from .._inference.likelihood import Record
from .._inference.order_checks import FEWEST_SHOTS, correlation, largest_change, zero_mean_p_value
from .._numerics.piecewise import Axis, Piecewise
from .._plots.experiments import plot_track
from .._problem.losses.circular import TURN
from .._problem.marginals import Points
from .._problem.model import Model
from .._problem.tabulated import Tabulated
from .._text.summary import summary
from .bench import Bench
from .grid import Grid, grid_over
from .tracking import Filter, Passed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIRST_NODES = {1: 32, 2: 20, 3: 12}  # along each axis, by the number of parameters
_ORDER = 4  # of the polynomial in each cell of a marginal
_DEPTH = 45.0  # a log marginal is taken as constant where it is this far below its maximum


class Track:
    """The estimate of the parameter at each shot of a record.

    Attributes:
        estimate: Of shape (shots,), or (shots, parameters) if several are estimated.
        sd: The posterior's standard deviation, of the same shape.
        log_evidence: The log probability of the record, which is highest at the right drift.
    """

    def __init__(self, model: Model, estimate: Array, sd: Array, log_evidence: float) -> None:
        self._terms, self.log_evidence = model.loss.terms, log_evidence
        self.estimate, self.sd = (x if x.shape[1] > 1 else x[:, 0] for x in (estimate, sd))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each estimate against the shots, in a band of two standard deviations.

        Args:
            ax: Where to draw. By default, in a new figure.

        Returns:
            The axes.
        """
        estimates, sds = (x.reshape(len(x), -1).T for x in (self.estimate, self.sd))
        paths = {
            term.name: (np.unwrap(estimate) if term.scoring.period else estimate, sd)
            for term, estimate, sd in zip(self._terms, estimates, sds, strict=True)
        }
        return plot_track(paths, ax)

    def __repr__(self) -> str:
        estimates, sds = (x.reshape(len(x), -1).T for x in (self.estimate, self.sd))
        rows = [
            (term.name, f"from {own[0]:.4g} to {own[-1]:.4g}, typically ± {np.median(sd):.3g}")
            for term, own, sd in zip(self._terms, estimates, sds, strict=True)
        ]
        return summary(
            f"Track of {len(self.estimate):,} shot(s)",
            [*rows, ("log evidence", f"{self.log_evidence:.2f}")],
        )


def followed(bench: Bench, records: Sequence[Record], smooth: bool) -> tuple[Track, Inference]:
    model, size = bench.model, len(bench.steps)
    done = Filter.through(records, grid_over(model, bench.steps, [_FIRST_NODES[size]] * size))
    estimates, sds = np.empty((2, done.shots, len(model.loss.terms)))
    log_chances, pulls = np.empty(done.shots), np.empty((done.shots, len(done.grid.drifting)))
    for stretch, weights, passed in done.passes(records, smooth):
        estimates[stretch.rows], sds[stretch.rows] = _summarised(model, stretch.grid, weights)
        log_chances[stretch.rows], pulls[stretch.rows] = (
            passed.log_chances,
            _pulls(stretch.grid, passed),
        )
    density = _GridDensity(done.grid, done.weights, float(log_chances.sum()))
    inference = Inference.of_density(
        model,
        density,
        sum(batch.shots for _, batch in records),
        _verdict(records, log_chances, pulls),
    )
    return Track(model, estimates, sds, density.log_evidence), inference


def _summarised(model: Model, grid: Grid, weights: Array) -> tuple[Array, Array]:
    estimates = model.parameters(weights @ model.loss.targets(grid.points))
    sds = np.empty_like(estimates)
    for k, term in enumerate(model.loss.terms):
        values = grid.points[:, term.column]
        offsets = values - (estimates[:, k] if term.scoring.period else weights @ values)[:, None]
        if term.scoring.period:
            offsets -= TURN * np.round(offsets / TURN)
        sds[:, k] = np.sqrt(np.einsum("sn,sn,sn->s", weights, offsets, offsets))
    return estimates, sds


def _pulls(grid: Grid, passed: Passed) -> Array:
    """How far each shot moves the posterior mean, over the variance. They should average to 0."""
    pulls = np.empty((len(passed.totals), len(grid.drifting)))
    change = passed.predicted * (passed.likelihoods / passed.totals[:, None] - 1)
    for j, (k, axis) in enumerate(grid.drifting.items()):
        values = grid.points[:, k]
        if axis.is_circular:
            phasors = np.column_stack([np.cos(values), np.sin(values)])
            (x, y), (dx, dy) = (passed.predicted @ phasors).T, (change @ phasors).T
            pulls[:, j] = (x * dy - y * dx) / (1 - x * x - y * y + 1e-14)
        else:
            values = values - values.mean()
            pulls[:, j] = (
                change
                @ values
                / (passed.predicted @ values**2 - (passed.predicted @ values) ** 2 + TINY)
            )
    return pulls


def _verdict(records: Sequence[Record], log_chances: Array, pulls: Array) -> Verdict:
    limit = math.log(len(log_chances) / FALSE_ALARMS)
    found = [b.places[surprises(b, log_chances[b.places] - b.log_unit) > limit] for _, b in records]
    outliers = np.sort(np.concatenate(found))
    notes = [outlier_note(outliers, "row {}".format, None)] if len(outliers) else []
    if not notes and _is_lagging(pulls):
        notes.append(
            "The estimate keeps being pulled the same way, so the parameter moves faster "
            "than the drift allows, or neighbouring shots are correlated. The error bars are "
            "then too small. Try a larger drift, and keep the one with the highest "
            "log_evidence."
        )
    return Verdict(not notes, outliers, notes)


def _is_lagging(pulls: Array) -> bool:
    if len(pulls) < FEWEST_SHOTS:
        return False
    p_values = []
    for own in pulls.T:
        change = largest_change(own - own.mean(), 1)
        p_values += [change.p_value, correlation(own).p_value, zero_mean_p_value(own)]
    return any(p < FALSE_ALARMS / len(p_values) for p in p_values)


class _GridDensity:
    """Weights on a grid, with the methods that a posterior's summary calls."""

    def __init__(self, grid: Grid, weights: Array, log_evidence: float) -> None:
        self._grid, self.space, self.log_evidence = grid, grid.space, log_evidence
        self.nodes = grid.points, weights / weights.sum()

    def marginal(self, column: int) -> Tabulated | Points:
        values, which = np.unique(self.nodes[0][:, column], return_inverse=True)
        masses = np.bincount(which, self.nodes[1])
        if isinstance(self.space.marginals[column], Points):
            return Points(values, masses)
        widths = np.gradient(values)
        logs = np.log(masses / widths + TINY)
        spline = interpolate.CubicSpline(values, logs.clip(min=logs.max() - _DEPTH))
        middles = (values[1:] + values[:-1]) / 2
        axis = Axis(
            np.concatenate([values[:1] - widths[0] / 2, middles, values[-1:] + widths[-1] / 2]),
            _ORDER,
        )
        return Tabulated(Piecewise((axis,), spline(axis.points)[:, None]))
