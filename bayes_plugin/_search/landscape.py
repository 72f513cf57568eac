"""A cheap, smooth loss for many measurements at once, on the modes that carry information."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import TINY, Array, blocks
from .._errors import LimitError
from .._measurement.circuit import Circuit
from .._measurement.counter import Counter
from .._measurement.detector import Detector
from .._measurement.gaussian_likelihood import counts_table, split
from .._numerics.rules import pick, product_rule, sobol
from .._optics.symplectic import Frame, complete_symplectic, nearest_places, quadratures
from .._optics.unitary import compose, unitary_with_shift
from .._problem.ensemble import Ensemble
from .._states.density import DensityStates
from .._states.gaussian import GaussianStates
from .._states.one_mode_counts import count_table, mixture_count_bound

# By the number of dyne outcomes, and whether counts come with them.
_LATTICE_STEPS = {(1, False): 0.3, (2, False): 1.1, (1, True): 1.2, (2, True): 1.9}


class Designs(NamedTuple):
    """Symplectic matrices (n, 2m, 2m), and where each puts the average state's mean (n, 2m)."""

    matrices: Array
    positions: Array

    def at(self, index: Array | slice | list[int]) -> "Designs":
        return Designs(self.matrices[index], self.positions[index])


class Landscape(ABC):
    """`frame` picks out the searched modes. `effort` scales how many designs are tried."""

    effort: float
    may_squeeze = True
    most_resolved = 3000  # photons in a counter, while searching
    blur = 0.0  # losses below this are artefacts of too few nodes
    spare_squeezing = 4.0  # beyond the states' own, where the hardware sets no limit

    def __init__(self, ensemble: Ensemble, frame: Frame, cov: Array) -> None:
        self.ensemble, self.frame = ensemble, frame
        self.cov = frame.matrix @ cov @ frame.matrix.T
        self.mean = frame.matrix @ frame.centre
        self.modes = len(frame.matrix) // 2
        self.local = ensemble  # on the searched modes alone

    @abstractmethod
    def losses(self, detectors: Sequence[Detector], designs: Designs) -> Array: ...

    @abstractmethod
    def photons(self, design: Designs, tail: float) -> list[int]:
        """For each mode, the count that one design's light exceeds with probability `tail`."""

    @abstractmethod
    def landmarks(self, uniforms: Array) -> tuple[Array, Array]:
        """The means of states picked by uniform numbers, and a typical state's covariance."""

    def measurement(self, detectors: Sequence[Detector], design: Designs) -> Circuit:
        """One design on all of the family's modes."""
        rows = design.matrices[0] @ self.frame.matrix
        outputs = rows[: self.modes] + 1j * rows[self.modes :]
        places = nearest_places(outputs)
        counted = np.tile([isinstance(detector, Counter) for detector in detectors], 2)
        shift = np.zeros(rows.shape[1])
        shift[quadratures(places, len(shift) // 2)] = counted * (
            design.positions[0] - rows @ self.frame.centre
        )
        after = unitary_with_shift(complete_symplectic(outputs, places), shift)
        made = Circuit(detectors, places.tolist(), after)
        gates, turned = made.layout
        # A last phase shift would only turn the outcomes of a heterodyne detector.
        needed = compose([gate for gate in gates if gate.name != "Rgate"], after.modes)
        return Circuit(turned, made.modes, needed).simplified()


class GaussianLandscape(Landscape):
    def __init__(self, ensemble: Ensemble, frame: Frame, cov: Array) -> None:
        super().__init__(ensemble, frame, cov)
        assert isinstance(ensemble.states, GaussianStates)
        self._states = ensemble.states.in_frame(frame)
        self.local = replace(ensemble, states_at=lambda _: self._states)
        self.effort = min(1.0, 64 / len(self._states)) / (4 if self.modes > 2 else 1)
        self.most_resolved = 100_000 // len(self._states)

    def _moved(self, designs: Designs) -> GaussianStates:
        return self._states.transformed(designs.matrices[:, None], designs.positions[:, None])

    def landmarks(self, uniforms: Array) -> tuple[Array, Array]:
        weights = self.ensemble.weights
        return self._states.means[pick(weights**0.5, uniforms)], self._states.cov[
            pick(weights, np.array(0.5))
        ]

    def photons(self, design: Designs, tail: float) -> list[int]:
        moved, weights, tops = self._moved(design).flat(), self.ensemble.importance, []
        for mode in range(self.modes):
            one = moved.reduced([mode])
            bound = int(min(mixture_count_bound(one, weights, tail), 10 * self.most_resolved))
            above = sum(weights[r] @ count_table(one[r], bound) for r in blocks(len(one), bound))
            tops.append(min(bound, int(np.sum(np.cumsum(np.asarray(above)[::-1]) > tail))))
        return tops

    def losses(self, detectors: Sequence[Detector], designs: Designs) -> Array:
        counters = [detector for detector in detectors if isinstance(detector, Counter)]
        width = sum(d.width for d in detectors) - len(counters)
        sources, noise, shares = self._outcome_rule(width, bool(counters))
        cells = int(np.prod([counter.top + 2 for counter in counters]))
        efficiencies, weights = (
            np.array([d.efficiency for d in detectors]),
            self.ensemble.moment_weights,
        )
        losses = np.empty(len(designs.matrices))
        for rows in blocks(len(losses), len(self._states) * len(shares) * (cells + width)):
            parts = split(self._moved(designs.at(rows)).attenuated(efficiencies), detectors)
            table, counted = (
                np.ones((*parts.means.shape[:2], 1)),
                parts.counted.flat() if counters else None,
            )
            if width:
                analog = (
                    parts.means[:, sources] + (parts.root[:, sources] @ noise[..., None])[..., 0]
                )
                scores = parts.scores(analog)
                logs = parts.log_density(scores)
                table = np.exp(logs - logs.max(axis=1, keepdims=True))
                table *= (shares / (weights[0] @ table + TINY))[:, None]
                counted = parts.counted_given(scores.clip(-10, 10)) if counters else None
            if counted is not None:
                counts = counts_table(counted, counters, [c.top for c in counters], 1e-5)
                table = (table[..., None] * counts.reshape(*table.shape, cells)).reshape(
                    *table.shape[:2], -1
                )
            losses[rows] = self.ensemble.cell_losses(np.moveaxis(weights @ table, 1, 0)).sum(axis=1)
        return losses

    def _outcome_rule(self, width: int, with_counts: bool) -> tuple[Array, Array, Array]:
        """Dyne outcomes that follow each state: its index, standard noise, and a weight."""
        weights = self.ensemble.weights
        if width == 0:
            return np.zeros(1, int), np.zeros((1, 0)), np.ones(1)
        if width <= 2:
            noise, shares = _lattices(len(weights), width, _LATTICE_STEPS[width, with_counts])
            joint = weights[:, None] * shares
            sources, which = np.nonzero(joint > (1e-5 if with_counts else 1e-6))
            if len(sources) <= (400 if with_counts else 1500):
                kept = joint[sources, which]
                return sources, noise[sources, which], kept / kept.sum()
        uniforms = _sobol(width + 1, 7 if with_counts else 8 + (len(weights) < 300))
        shares = np.full(len(uniforms), 1 / len(uniforms))
        return pick(weights, uniforms[:, 0]), special.ndtri(uniforms[:, 1:]), shares


class DensityLandscape(Landscape):
    """Several modes get only interferometers: their enlarged space would be too big."""

    effort = 0.12
    spare_squeezing = 0.8

    def __init__(self, ensemble: Ensemble) -> None:
        states = ensemble.states
        assert isinstance(states, DensityStates)
        mean, cov = states.average(ensemble.weights)
        super().__init__(ensemble, Frame(np.eye(len(mean)), mean), cov)
        self._mixtures = DensityStates(states.summed_matrices(ensemble.moment_weights), states.dims)
        self.may_squeeze = states.modes == 1

    def landmarks(self, uniforms: Array) -> tuple[Array, Array]:
        offsets = special.ndtri(uniforms)[:, None] * np.linalg.eigh(self.cov)[1][:, -1]
        return offsets, self.cov

    def photons(self, design: Designs, tail: float) -> list[int]:
        return [sum(self._mixtures.dims) + 200 * self.may_squeeze] * self.modes

    def _passive(self, designs: Designs) -> Array:
        """Designs that neither squeeze nor displace."""
        moved = np.abs(designs.positions - designs.matrices @ self.mean).max(axis=1) > 1e-9
        return np.asarray(((designs.matrices**2).sum(axis=(1, 2)) < 2 * self.modes + 1e-9) & ~moved)

    def losses(self, detectors: Sequence[Detector], designs: Designs) -> Array:
        unit, losses = (
            np.eye(len(self._mixtures)),
            np.full(len(designs.matrices), self.ensemble.variance),
        )
        # Designs that need a much larger number basis are slow, and rarely useful.
        spreads = np.linalg.norm(designs.matrices @ np.linalg.cholesky(self.cov), 2, axis=(1, 2))
        counted = all(isinstance(detector, Counter) for detector in detectors)
        reach = np.linalg.norm(designs.positions, axis=1) * counted + 7 * spreads
        roomy = max(self._mixtures.dims) * 2 + (160 if counted else 50)
        for k in np.flatnonzero((reach**2 / 4 < roomy) | self._passive(designs)):
            try:
                made = self.measurement(detectors, designs.at([int(k)]))
                losses[k] = self.ensemble.cell_losses(
                    made.sums(self._mixtures, unit, unit[0], 0).sums
                ).sum()
            except LimitError:  # too much light for the number basis: not a useful design
                continue
        return losses


@lru_cache(maxsize=16)
def _lattices(count: int, width: int, step: float) -> tuple[Array, Array]:
    """A trapezoid rule for a standard normal at each node.

    Each is shifted differently, so that fine structure averages out instead of biasing the sum.
    """
    line = step * np.arange(-np.ceil(5 / step), np.ceil(5 / step))
    shifts = step * (np.arange(count)[:, None] * [0.618034, 0.414214][:width] % 1)
    points = product_rule([(line, line)] * width)[0] + shifts[:, None]
    return points, np.exp(-(points**2).sum(axis=2) / 2) * (step / np.sqrt(2 * np.pi)) ** width


@cache
def _sobol(dimension: int, log2_count: int) -> Array:
    return sobol(dimension, log2_count, seed=0)
