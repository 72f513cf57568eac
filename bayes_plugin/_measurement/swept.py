"""A measurement whose local oscillators have a new angle at each shot."""

import numpy as np

from .._arrays import Array, blocks
from .._errors import LimitError
from .._optics.gaussian import GaussianStates
from .._optics.moments import distinct_rows
from .._optics.symplectic import passive
from .._problem.family import States
from . import density_outcomes, gaussian_likelihood
from .base import Measurement, OutcomeSums
from .detector import Detector
from .homodyne import HomodyneDetector
from .misfit import score_misfit
from .optical import OpticalMeasurement

_SHOTS_PER_SETTING = 20  # from which it pays to summarise each setting's shots on their own


class Swept(Measurement):
    """An outcome is that of `fixed`, and then how far each detector was turned from its angle."""

    def __init__(self, fixed: OpticalMeasurement) -> None:
        self.fixed = fixed
        self._suspects = f"that the angles are in radians, {fixed._suspects}"

    def _parts(self, outcomes: Array) -> tuple[Array, Array]:
        count = len(self.fixed.detectors)
        return outcomes[:, :-count], outcomes[:, -count:]

    def _log_likelihood(self, states: States, outcomes: Array) -> Array:
        (arriving, detectors), (seen, turns) = self.fixed._arriving(states), self._parts(outcomes)
        if not isinstance(arriving, GaussianStates):
            columns = [seen[:, part] for part in self.fixed._columns]
            return density_outcomes.log_likelihood(arriving, detectors, columns, turns)
        if len(detectors) == 1:
            means, variances = _quadrature(arriving.means, arriving.cov, detectors[0], turns[:, 0])
            return np.asarray(-((seen.T - means) ** 2 / variances + np.log(variances)) / 2)
        logs = np.empty((len(arriving), len(seen)))
        for rows in blocks(len(seen), arriving.cov.size):
            rotations = passive(np.exp(-1j * turns[rows, :, None]) * np.eye(len(detectors)))
            turned = arriving[:, None].transformed(rotations)
            logs[:, rows] = gaussian_likelihood.paired_log_likelihood(turned, detectors, seen[rows])
        return logs

    def _summarised(
        self, outcomes: Array, repeats: Array | None, gaussian: bool
    ) -> tuple[Array, Array]:
        seen, turns = self._parts(outcomes)
        settings, which = distinct_rows(turns + 0.0)
        weights = np.ones(len(seen)) if repeats is None else repeats
        if len(settings) * _SHOTS_PER_SETTING > len(seen):
            return outcomes, weights
        groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        parts = [self.fixed._summarised(seen[rows], weights[rows], gaussian) for rows in groups]
        points, sizes = map(np.concatenate, zip(*parts, strict=True))
        return np.hstack([points, np.repeat(settings, [len(w) for _, w in parts], axis=0)]), sizes

    def _misfit(self, state: States, outcomes: Array, repeats: Array | None) -> float:
        (arriving, detectors), (seen, turns) = self.fixed._arriving(state), self._parts(outcomes)
        p_values = []
        for k, (detector, columns) in enumerate(zip(detectors, self.fixed._columns, strict=True)):
            one = arriving.reduced([k])
            if not isinstance(detector, HomodyneDetector):
                p_values.append(detector.misfit(one, seen[:, columns], repeats))
                continue
            means, variances = _quadrature(*one.average(np.ones(1)), detector, turns[:, k])
            scores = (seen[:, columns.start] - means) / np.sqrt(variances)
            normal = isinstance(one, GaussianStates) and repeats is None
            p_values.append(score_misfit(scores, repeats, normal))
        return len(p_values) * min(p_values)

    def _sums(self, states: States, weights: Array, importance: Array, level: int) -> OutcomeSums:
        raise LimitError("The angles are known only for the shots that were taken.")


def _quadrature(means: Array, cov: Array, detector: Detector, turns: Array) -> tuple[Array, Array]:
    """The mean and the variance of one mode's outcome, with the shots along the last axis."""
    assert isinstance(detector, HomodyneDetector)
    axes = np.array([np.cos(detector.angle + turns), np.sin(detector.angle + turns)])
    flat = cov.reshape(*cov.shape[:-2], 4)
    variances = flat @ (axes[:, None] * axes).reshape(4, -1)
    return means @ axes, np.maximum(variances, 1e-15 * np.abs(flat).max(axis=-1, keepdims=True))
