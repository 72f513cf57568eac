"""The Fisher information."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._bounds.information import information
from .._measurement.apparatus import warn_of_mismatch
from .._measurement.measurement import Measurement, apparatus_of
from .._problem.family import Family, point_of
from .._states.checks import Values

_NEARBY = 0.5  # of the step over which the derivative was taken


def fisher(
    family: Family,
    theta: float | Sequence[float] | Mapping[str, float] | Array,
    measurement: Measurement | None = None,
) -> Any:
    """The quantum Fisher information at theta or, given a measurement, that of its outcomes.

    For several parameters, given as a list or a dict, it is a matrix in that order. Where the
    state's rank changes it is the limit from nearby values, which may be infinite.

    >>> turned = bp.GaussianFamily(lambda t: ([2 * np.cos(t), 2 * np.sin(t)], np.eye(2)))
    >>> round(bp.fisher(turned, 0.3), 9), round(bp.fisher(turned, 0.3, bp.Heterodyne()), 9)
    (4.0, 2.0)
    """
    apparatus = None if measurement is None else apparatus_of(measurement)
    values = point_of(family, theta)
    point = np.concatenate(list(values.values()))
    family._states(values)  # so that a point outside the family's range gets its own error

    def named(points: Array) -> Values:
        return dict(zip(values, points.T, strict=True))

    matrix, steps = information(lambda x: family._states(named(x)), point, apparatus, warns=True)
    # A cutoff can hold the state itself, and yet not its derivative.
    nearby = np.vstack([point, point + np.diag(steps) * _NEARBY])
    states = family._checked_states(named(nearby))[0]
    if apparatus:
        warn_of_mismatch(apparatus.placed(states.modes), family, states)
    return matrix if len(point) > 1 else float(matrix[0, 0])
