"""Photon counting."""

from .._optics.unitary import GaussianUnitary
from .counter import Counter
from .measurement import Modes, OpticalMeasurement


class PhotonCounting(OpticalMeasurement):
    """Count photons. Counts above `max_photons` are pooled into one outcome.

    `dark_counts` is the mean of a Poisson background in each shot. The other options are those
    of `Homodyne`.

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
