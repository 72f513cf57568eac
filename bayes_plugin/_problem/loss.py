"""Losses of the form (f(estimate) - f(theta))^2."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from .._arrays import Array
from .._errors import InputError


@dataclass(frozen=True)
class Loss:
    """The loss (f(estimate) - f(theta))^2, for a monotonic f and its inverse.

    >>> bp.Loss(np.sqrt, np.square).name
    'custom'
    """

    f: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    name: str = field(default="custom", kw_only=True)

    def __post_init__(self) -> None:
        if not (callable(self.f) and callable(self.inverse)):
            raise InputError("A Loss takes two functions: f and its inverse.")


def _unchanged(x: Array) -> Array:
    return x


def _finite_exp(x: Array) -> Array:
    return np.asarray(np.exp(np.clip(x, -700, 700)))


NAMED = {
    "location": Loss(_unchanged, _unchanged, name="location"),
    "scale": Loss(np.log, _finite_exp, name="scale"),
    "weight": Loss(special.logit, special.expit, name="weight"),
}
_DOMAINS = {"scale": "theta > 0", "weight": "0 < theta < 1"}


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str) and loss in NAMED:
        return NAMED[loss]
    raise InputError(f"The loss must be one of {', '.join(NAMED)} or a bp.Loss, not {loss!r}.")


def elementwise(function: Callable[[Any], Any], values: Array) -> Array:
    """A user's function on an array, with NaN where it is undefined."""
    with np.errstate(all="ignore"):
        try:
            return np.asarray(function(values), float).reshape(values.shape)
        except (TypeError, ValueError):  # written for one number at a time
            return np.array([_or_nan(function, float(value)) for value in values])


def _or_nan(function: Callable[[Any], Any], value: float) -> float:
    try:
        return float(function(value))
    except (ValueError, ArithmeticError):
        return np.nan


def targets(loss: Loss, values: Array) -> Array:
    result = elementwise(loss.f, values)
    if not np.isfinite(result).all():
        outside = values[~np.isfinite(result)]
        raise InputError(
            f"The prior reaches {outside[np.abs(outside).argmin()]:.6g}, outside the domain of "
            f"the {loss.name} loss ({_DOMAINS.get(loss.name, 'where f is finite')}). "
            "Use a prior that stays inside it, or another loss."
        )
    return result


def check_inverse(loss: Loss, values: Array) -> None:
    back = elementwise(loss.inverse, targets(loss, values))
    if not np.allclose(back, values, rtol=1e-7, atol=1e-7 * np.ptp(values)):
        raise InputError(
            "inverse(f(theta)) is not theta across the prior. A Loss needs an f that is "
            "monotonic there, and its inverse."
        )
