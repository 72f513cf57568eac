"""Integrate many densities at once, each with a few narrow peaks in several dimensions.

Each peak is found by Fisher scoring. It is integrated around a normal fit, with nodes that follow
the fit's mean and covariance. So the cost does not depend on how narrow it is.

No normal distribution fits a thin curved ridge. There the narrow directions are integrated first,
in slices. That leaves a smooth density along the wide directions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from .._arrays import Array, apply, transposed
from .rules import log_sums, matching_pairs, sobol


@dataclass(frozen=True)
class _Tuning:
    climbs: int = 30  # the most steps uphill to a peak
    backtracks: int = 6  # a step that goes downhill is shortened at most this often
    longest_step: float = 1.5  # in the coordinates, where the prior's sd is 1
    difference: float = 0.01  # the step for a slope, in sds of the peak
    at_the_top: float = 0.02  # a peak is found when a step gains less than this in log density
    same_peak: float = 1.5  # peaks closer than this many sds are the same
    faint: float = 35.0  # a peak whose log weight is this far below the largest is dropped
    # A peak with more than this share of the weight must be well fitted by its nodes.
    watched: float = 1e-4
    good_fit: float = 0.85  # a peak is well fitted if this share of its nodes carries the weight
    # If not, its nodes are moved to the mean and covariance that they show, at most this often.
    reshapings: int = 6
    misplaced: float = 0.15  # and only while those are this many sds from where the nodes assumed
    narrow: float = 9.0  # a direction with this many times the prior's information is narrow
    # A slice that crosses the ridge twice matters if this share of the density is there.
    folded: float = 0.02
    widening: float = 1.25  # quasi-random nodes are spread wider by this factor, to reach the tails


_TUNING = _Tuning()
_LINE = np.linspace(-4, 4, 9)  # where a slice looks for more peaks, such as the far side of a ring


class Densities(NamedTuple):
    """Many densities.

    Each function takes points (n, d) and, for each, its density's index (owner).
    """

    log_density: Callable[[Array, Array], Array]
    information: Callable[[Array, Array], Array]  # the Fisher matrix, plus the prior's: (n, d, d)


class Nodes(NamedTuple):
    points: Array
    owners: Array
    log_weights: Array

    def at(self, index: Array) -> "Nodes":
        return Nodes(*(part[index] for part in self))

    def log_totals(self, count: int) -> Array:
        return log_sums(self.log_weights, self.owners, count)


class Peaks(NamedTuple):
    """Peaks, sorted by owner. A peak's normal fit is centre + root @ x, for standard normal x."""

    centres: Array
    roots: Array
    owners: Array
    heights: Array

    def at(self, index: Array) -> "Peaks":
        return Peaks(*(part[index] for part in self))

    @property
    def log_masses(self) -> Array:
        return np.asarray(self.heights + np.linalg.slogdet(self.roots)[1])


LogDensity: TypeAlias = Callable[[Array, Array], Array]


def joined(parts: list[Nodes]) -> Nodes:
    return Nodes(*map(np.concatenate, zip(*parts, strict=True)))


def integrate_peaks(
    densities: Densities, starts: Array, owners: Array, effort: int, floor: float | None = None
) -> tuple[Nodes, Array]:
    """Weighted nodes, and for each density how well its peaks are fitted, from 0 to 1.

    Every density needs a start. There are 2^effort times the usual nodes. A poor fit is tried again
    in slices, unless the density's log mass is more than `floor` below the largest.
    """
    peaks, size = _climbed(densities, starts, owners), starts.shape[1]
    nodes, fits = _around_peaks(densities.log_density, peaks, _rule(size, effort), size == 1)
    poor = fits < _TUNING.good_fit
    if floor is not None:
        totals = nodes.log_totals(len(fits))
        poor &= totals > totals.max() - floor
    if size == 1 or not poor.any():
        return nodes, fits
    parts = [nodes.at(~poor[nodes.owners])]
    highest = peaks.at(np.searchsorted(peaks.owners, np.arange(len(fits))))
    levels, axes = np.linalg.eigh(
        densities.information(highest.centres[poor], highest.owners[poor])
    )
    narrow = (levels > _TUNING.narrow).sum(axis=1).clip(1, size - 1)
    for count in np.unique(narrow):
        chosen = np.flatnonzero(poor)[narrow == count]
        slices = _Slices(densities, peaks, chosen, axes[narrow == count], int(count))
        integrals, fits[chosen] = slices.integrated(effort)
        parts.append(integrals)
    return joined(parts), fits


def _climbed(densities: Densities, starts: Array, owners: Array) -> Peaks:
    (log_density, information), (count, size) = densities, starts.shape
    centres, heights = starts.copy(), log_density(starts, owners)
    roots, active = np.empty((count, size, size)), np.arange(count)
    for _ in range(_TUNING.climbs):
        roots[active] = _power(information(centres[active], owners[active]), -0.5)
        steps = _TUNING.difference * np.hstack([roots[active], -roots[active]])
        around = (centres[active, None] + steps).reshape(-1, size)
        up, down = (
            log_density(around, owners[active].repeat(2 * size)).reshape(-1, 2, size).swapaxes(0, 1)
        )
        slopes = np.nan_to_num((up - down) / (2 * _TUNING.difference), posinf=0, neginf=0)
        rising = (slopes**2).sum(axis=1) > 2 * _TUNING.at_the_top
        active, moves = active[rising], apply(roots[active], slopes)[rising]
        moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / _TUNING.longest_step, 1)
        before, trying = heights[active], np.arange(len(active))
        for _ in range(_TUNING.backtracks):
            if not len(trying):
                break
            rows = active[trying]
            logs = log_density(centres[rows] + moves[trying], owners[rows])
            better = logs > heights[rows]
            centres[rows[better]] += moves[trying[better]]
            heights[rows[better]], trying = logs[better], trying[~better]
            moves[trying] /= 4
        if not len(active := active[heights[active] > before + _TUNING.at_the_top]):
            break
    return _distinct(Peaks(centres, roots, owners, heights))


def _distinct(peaks: Peaks) -> Peaks:
    """Drop faint peaks, and those that lie within a higher peak of the same density."""
    peaks = peaks.at(np.lexsort((-peaks.heights, peaks.owners)))
    first, other = matching_pairs(peaks.owners, peaks.owners)
    offsets = apply(np.linalg.inv(peaks.roots)[other], peaks.centres[first] - peaks.centres[other])
    masses = peaks.log_masses
    is_covered = ((offsets**2).sum(axis=1) < _TUNING.same_peak**2) | (
        masses[first] < masses[other] - _TUNING.faint
    )
    return peaks.at(np.bincount(first, is_covered & (other < first), len(masses)) == 0)


def _around_peaks(
    log_density: LogDensity, peaks: Peaks, rule: tuple[Array, Array], may_reshape: bool
) -> tuple[Nodes, Array]:
    """Integrate around each peak. Overlapping peaks share a point, so that it counts once."""
    (x, weights), (count, size) = rule, peaks.centres.shape
    log_volumes = np.log(weights) + ((x**2).sum(axis=1) + size * np.log(2 * np.pi)) / 2
    peaks = Peaks(*(part.copy() for part in peaks))
    owners, total = peaks.owners, int(peaks.owners[-1]) + 1
    points, logs, fits = np.empty((count, *x.shape)), np.empty((count, len(x))), np.empty(count)
    active, attempts = np.arange(count), _TUNING.reshapings * may_reshape
    while True:
        points[active] = peaks.centres[active, None] + x @ transposed(peaks.roots[active])
        log_values = log_density(points[active].reshape(-1, size), owners[active].repeat(len(x)))
        logs[active] = log_values.reshape(len(active), -1) + _log_shares(
            peaks, active, points[active]
        )
        logs[active] += log_volumes + np.linalg.slogdet(peaks.roots[active])[1][:, None]
        masses = special.logsumexp(logs, axis=1)
        shares = np.exp(logs - masses[:, None])
        fits = 1 / (shares**2 / weights).sum(axis=1)
        is_watched = masses > log_sums(masses, owners, total)[owners] + np.log(_TUNING.watched)
        mean = shares @ x
        cov = transposed((x - mean[:, None]) * shares[..., None]) @ (x - mean[:, None])
        misplaced = (mean**2).sum(axis=1) + ((cov - np.eye(size)) ** 2).sum(axis=(1, 2))
        poor = np.flatnonzero(
            (fits < _TUNING.good_fit) & is_watched & (misplaced > _TUNING.misplaced)
        )
        if not (len(poor) and attempts):
            break
        # The last term keeps a fit from shrinking onto a single node.
        mean, cov = mean[poor], cov[poor] + 0.03 * np.eye(size)
        peaks.centres[poor] += apply(peaks.roots[poor], mean)
        peaks.roots[poor] = _power(peaks.roots[poor] @ cov @ peaks.roots[poor], 0.5)
        peaks.heights[poor] = (
            masses[poor] - np.linalg.slogdet(peaks.roots[poor])[1] - size * np.log(2 * np.pi) / 2
        )
        active, attempts = np.flatnonzero(np.isin(owners, owners[poor])), attempts - 1
    worst = np.ones(total)
    np.minimum.at(worst, owners[is_watched], fits[is_watched])
    return Nodes(points.reshape(-1, size), owners.repeat(len(x)), logs.ravel()), worst


def _log_shares(peaks: Peaks, chosen: Array, points: Array) -> Array | float:
    first, other = matching_pairs(peaks.owners[chosen], peaks.owners)
    if len(first) == len(chosen):
        return 0.0
    offsets = (points[first] - peaks.centres[other, None]) @ np.linalg.inv(peaks.roots)[other]
    logs = peaks.heights[other, None] - (offsets**2).sum(axis=2) / 2
    totals = np.logaddexp.reduceat(logs, np.searchsorted(first, np.arange(len(chosen))))
    return np.asarray(logs[other == chosen[first]] - totals)


class _Slices:
    """Integrate the `chosen` densities in slices. The last `narrow` of their `axes` go first."""

    def __init__(
        self, densities: Densities, peaks: Peaks, chosen: Array, axes: Array, narrow: int
    ) -> None:
        chosen_peaks = peaks.at(np.isin(peaks.owners, chosen))
        self._densities, self._chosen, self._axes = densities, chosen, axes
        self._wide = axes.shape[1] - narrow
        self._owners = np.searchsorted(chosen, chosen_peaks.owners)
        back = transposed(axes)[self._owners]
        self._centres = apply(back, chosen_peaks.centres)
        roots = (back @ chosen_peaks.roots)[:, : self._wide]
        roots = _power(roots @ transposed(roots), 0.5)
        heights = (
            chosen_peaks.log_masses - np.linalg.slogdet(roots)[1] + narrow * np.log(2 * np.pi) / 2
        )
        self._outer = _distinct(Peaks(self._centres[:, : self._wide], roots, self._owners, heights))
        self._inner: list[Nodes] = []  # for every slice so far, with its number as the owner
        self._totals: list[Array] = []
        # How many ridges each slice crosses, not counting faint ones.
        self._crossings: list[Array] = []
        self._numbers: dict[bytes, int] = {}

    def integrated(self, effort: int) -> tuple[Nodes, Array]:
        outer, fits = _around_peaks(
            self._log_integral, self._outer, _rule(self._wide, effort), True
        )
        numbers = np.array([self._numbers[key] for key in _keys(outer.points, outer.owners)])
        # Slices miss the far side of a ridge that turns back, as a ring does.
        shares = np.exp(outer.log_weights - outer.log_totals(len(fits))[outer.owners])
        twice = np.bincount(outer.owners, shares * (np.concatenate(self._crossings)[numbers] > 1))
        fits[(twice > _TUNING.folded) & (twice < 1 - _TUNING.folded)] = 0
        inner = joined(self._inner)
        inner = inner.at(np.argsort(inner.owners, kind="stable"))
        place, node = matching_pairs(numbers, inner.owners)
        scale = outer.log_weights - np.concatenate(self._totals)[numbers]
        owners = self._chosen[outer.owners[place]]
        return Nodes(inner.points[node], owners, inner.log_weights[node] + scale[place]), fits

    def _log_integral(self, wide: Array, owners: Array) -> Array:
        densities, axes, split = self._densities, self._axes[owners], self._wide
        anchors, across = apply(axes[:, :, :split], wide), axes[:, :, split:]

        def whole(narrow: Array, slices: Array) -> tuple[Array, Array]:
            return anchors[slices] + apply(across[slices], narrow), self._chosen[owners[slices]]

        def information(narrow: Array, slices: Array) -> Array:
            matrices = densities.information(*whole(narrow, slices))
            return np.asarray(transposed(across[slices]) @ matrices @ across[slices])

        inside = Densities(lambda *place: densities.log_density(*whole(*place)), information)
        slices, node = matching_pairs(owners, self._owners)
        starts = self._centres[node, split:]
        if across.shape[2] == 1:
            line = np.tile(_LINE, len(wide))[:, None], np.arange(len(wide)).repeat(len(_LINE))
            logs = inside.log_density(*line).reshape(len(wide), -1)
            padded = np.pad(logs, ((0, 0), (1, 1)), constant_values=-np.inf)
            slices, tops = np.nonzero((logs >= padded[:, :-2]) & (logs >= padded[:, 2:]))
            starts = _LINE[tops, None]
        peaks = _climbed(inside, starts, slices)
        nodes = _around_peaks(inside.log_density, peaks, _rule(across.shape[2], -2), False)[0]
        done = sum(map(len, self._totals))
        self._numbers.update(zip(_keys(wide, owners), range(done, done + len(wide)), strict=True))
        self._inner.append(Nodes(whole(*nodes[:2])[0], nodes.owners + done, nodes.log_weights))
        self._totals.append(nodes.log_totals(len(wide)))
        masses = (
            peaks.log_masses - log_sums(peaks.log_masses, peaks.owners, len(wide))[peaks.owners]
        )
        self._crossings.append(
            np.bincount(peaks.owners, masses > np.log(_TUNING.folded), len(wide))
        )
        return self._totals[-1]


def _keys(points: Array, owners: Array) -> list[bytes]:
    return [row.tobytes() for row in np.column_stack([points, owners])]


@cache
def _rule(size: int, effort: int) -> tuple[Array, Array]:
    """Nodes and weights with exactly the mean and covariance of a standard normal distribution."""
    if size == 1 and effort < 0:
        x, weights = special.roots_hermitenorm(4)
        return x[:, None], weights / weights.sum()
    if size == 1:
        x = np.linspace(-6, 6, 1 + (16 << effort))[:, None]
        return x, special.softmax(-(x[:, 0] ** 2) / 2)
    half = _TUNING.widening * special.ndtri(sobol(size, 4 + effort + (size > 2), seed=0))
    x = np.vstack([half, -half])
    weights = special.softmax((x**2).sum(axis=1) * (_TUNING.widening**-2 - 1) / 2)
    return x @ _power((x.T * weights) @ x, -0.5), weights


def _power(matrices: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-15 * values[..., -1:])
    return np.asarray((vectors * values[..., None, :] ** exponent) @ transposed(vectors))
