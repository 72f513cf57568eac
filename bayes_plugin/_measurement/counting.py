"""Photon counting."""

from .._optics.unitary import GaussianUnitary
from .counter import Counter
from .measurement import Modes, OpticalMeasurement


class PhotonCounting(OpticalMeasurement):
    r"""Count the photons in each mode.

    $$p(n) = \langle n | \rho | n \rangle$$

    Args:
        modes: The modes to measure. By default, all of them.
        after: Gates that act on all the modes before the detectors.
        efficiency: The share of the light that each detector sees, above 0 and up to 1.
        dark_counts: The mean number of false counts in one detector and one shot.
        max_photons: The largest count that is told apart. All higher counts give one outcome.

    Raises:
        InputError: If a mode is listed twice, or a value is out of range.

    Examples:
        >>> bp.PhotonCounting(max_photons=4, efficiency=0.9)
        photon counting (counts above 4 pooled, efficiency 0.9) on every mode
    """

    _detector = Counter

    def __init__(
        self,
        *,
        modes: Modes = None,
        after: GaussianUnitary | None = None,
        efficiency: float = 1,
        dark_counts: float = 0,
        max_photons: int | None = None,
    ) -> None:
        counter = Counter(efficiency=efficiency, dark_counts=dark_counts, max_photons=max_photons)
        super().__init__([counter], modes, after)
