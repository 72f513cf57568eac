"""The landscape of displacements with normal priors, where dyne detectors have a closed form."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, transposed
from .._measurement.circuit import Circuit
from .._measurement.detectors.detector import Detector, Dyne
from .._optics.symplectic import quadratures
from .._optics.unitary import compose
from .._states.gaussian import GaussianStates
from .designs import Designs
from .gaussian_landscape import GaussianLandscape
from .outcome_table import selector


class LinearLandscape(GaussianLandscape):
    """The posterior mean is linear in the readings, so the loss is that of Eq. (28)."""

    def losses(self, detectors: Sequence[Detector], designs: Designs, log2_draws: int) -> Array:
        if not _are_dynes(detectors):
            return super().losses(detectors, designs, log2_draws)
        return self._projected(self._states, detectors, designs.matrices)[0]

    def slopes(
        self, detectors: Sequence[Detector], designs: Designs, log2_draws: int
    ) -> tuple[Array, Designs]:
        if not _are_dynes(detectors):
            return super().slopes(detectors, designs, log2_draws)
        losses, by_matrices = self._projected(self._states, detectors, designs.matrices)
        return losses, Designs(by_matrices, np.zeros(designs.positions.shape))

    def _tabulated_loss(self, circuit: Circuit) -> float:
        if not circuit.is_dyne:
            return super()._tabulated_loss(circuit)
        modes = self._whole.modes
        matrix = (circuit.after or compose([], modes)).symplectic[quadratures(circuit.modes, modes)]
        return float(self._projected(self._whole, circuit.detectors, matrix[None])[0][0])

    def _projected(
        self, states: GaussianStates, detectors: Sequence[Detector], matrices: Array
    ) -> tuple[Array, Array]:
        """The losses, and their derivatives by the matrices."""
        ensemble, (read, noise) = self.ensemble, selector(tuple(detectors))
        mean, cov = states.average(ensemble.weights)
        b, rows = (ensemble.moment_weights[1:-1] @ (states.means - mean)).T, read @ matrices
        gains = np.linalg.solve(rows @ cov @ transposed(rows) + np.diag(noise), rows @ b)
        by_rows = 2 * gains @ (transposed(gains) @ rows @ cov - b.T)
        return ensemble.prior_msl - (gains * (rows @ b)).sum(axis=(1, 2)), read.T @ by_rows


def _are_dynes(detectors: Sequence[Detector]) -> bool:
    return all(isinstance(detector, Dyne) for detector in detectors)
