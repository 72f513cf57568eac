"""The detectors by name, simplest first."""

from .counter import Counter
from .detector import Detector
from .heterodyne import HeterodyneDetector
from .homodyne import HomodyneDetector
from .threshold import ThresholdDetector

DETECTORS: dict[str, type[Detector]] = {
    detector.kind: detector
    for detector in (HomodyneDetector, HeterodyneDetector, ThresholdDetector, Counter)
}


def counts_photons(kind: str) -> bool:
    return issubclass(DETECTORS[kind], Counter)
