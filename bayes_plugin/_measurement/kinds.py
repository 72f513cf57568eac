"""The detectors by name, simplest first."""

from .counter import Counter
from .counting import PhotonCounting
from .detector import Detector
from .heterodyne import Heterodyne
from .homodyne import Homodyne
from .threshold import Threshold

DETECTORS: dict[str, type[Detector]] = {
    measurement._detector.kind: measurement._detector
    for measurement in (Homodyne, Heterodyne, Threshold, PhotonCounting)
}


def counts_photons(kind: str) -> bool:
    return issubclass(DETECTORS[kind], Counter)
