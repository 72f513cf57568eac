"""The Fisher information."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._arrays import Array
from .._bounds.information import information
from .._measurement.measurement import Measurement, apparatus_of
from .._problem.family import Family, states_near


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
    point, states_at = states_near(family, theta)
    matrix = information(states_at, point, apparatus)[0]
    return matrix if len(point) > 1 else float(matrix[0, 0])
