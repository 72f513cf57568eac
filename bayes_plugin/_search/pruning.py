"""Dropping the gates and detectors that a measurement does not need."""

from collections.abc import Iterator

from .._errors import LimitError
from .._measurement.apparatus import posterior_mean_loss
from .._measurement.circuit import Circuit
from .._measurement.kinds import DETECTORS
from .._optics.unitary import compose
from .._problem.ensemble import Ensemble
from .._problem.settle import SAMPLED

_MOST_GATES = 14


def complexity(measurement: Circuit) -> tuple[int, int, int]:
    """The number of components, then of gates, then how demanding the detectors are."""
    gates, detectors = measurement.layout
    demands = sum(list(DETECTORS).index(detector.kind) for detector in detectors)
    return len(gates) + len(detectors), len(gates), demands


def allowance(best: float, prior_msl: float) -> float:
    """What a simpler circuit may add to the best loss: 0.1%, but not most of a small gain."""
    return min(1e-3 * best, 0.1 * max(prior_msl - best, 0)) + 1e-9 * best + 1e-13 * prior_msl


def pruned(measurement: Circuit, ensemble: Ensemble) -> Circuit:
    if not 1 < complexity(measurement)[0] <= _MOST_GATES:
        return measurement
    try:
        start = posterior_mean_loss(measurement, ensemble, 0)
        if start.accuracy is SAMPLED:
            return measurement
        ceiling = start.msl + 0.7 * allowance(start.msl, ensemble.variance)
        while True:
            options = (
                m
                for m in _one_less(measurement)
                if posterior_mean_loss(m, ensemble, 0).msl <= ceiling
            )
            simpler = next(options, None)
            if simpler is None:
                return measurement
            measurement = simpler
    except LimitError:
        return measurement


def _one_less(measurement: Circuit) -> Iterator[Circuit]:
    (gates, detectors), modes, after = measurement.layout, measurement.modes, measurement.after
    options = [
        Circuit(detectors[:k] + detectors[k + 1 :], modes[:k] + modes[k + 1 :], after)
        for k in range(len(modes) * (len(modes) > 1))
    ]
    for k in sorted(range(len(gates)), key=lambda k: abs(gates[k].parameters[0])):
        assert after is not None
        options.append(Circuit(detectors, modes, compose(gates[:k] + gates[k + 1 :], after.modes)))
    for option in options:
        if complexity(option) < complexity(measurement):
            yield option.simplified()
