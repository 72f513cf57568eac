"""The numbers that a step's arguments take, checked against each gate's range."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

import bayes_plugin as bp

from .channels import CHANNELS, Algebra, Channel
from .steps import MATRIX_GATES, Step, map_entries

_TRANSMISSION, _PHOTONS = ("transmission", 0, 1), ("mean photon number", 0, np.inf)
_RANGES: dict[str, dict[int, tuple[str, float, float]]] = {
    "LossChannel": {0: _TRANSMISSION},
    "ThermalLossChannel": {0: _TRANSMISSION, 1: _PHOTONS},
    "Thermal": {0: _PHOTONS},
    "MSgate": {3: ("efficiency", 1e-12, 1)},
}


@lru_cache(maxsize=4096)
def _compiled(expression: Any) -> tuple[list[str], Callable[..., Any]]:
    symbols = sorted(expression.free_symbols, key=str)
    # A name may come from a file, and so must not reach the code that SymPy generates.
    nameless = {symbol: sympy.Dummy() for symbol in symbols}
    function = sympy.lambdify(
        list(nameless.values()), expression.xreplace(nameless), ["scipy", "numpy"]
    )
    return [symbol.name for symbol in symbols], function


def evaluated(expression: Any, values: Mapping[str, Any]) -> Any:
    """In floats, since whole numbers would wrap."""
    if expression.is_Symbol:
        return values[expression.name]
    if hasattr(expression, "_imp_") and all(part.is_Symbol for part in expression.args):
        return expression._imp_(*(np.asarray(values[part.name]) * 1.0 for part in expression.args))
    names, function = _compiled(expression)
    try:
        with np.errstate(all="ignore"):
            return function(*(np.asarray(values[name]) * 1.0 for name in names))
    except (NameError, TypeError, OverflowError) as error:
        raise bp.InputError(f"The expression {expression} cannot be evaluated: {error}.") from None


def numbers(step: Step, values: Mapping[str, Any]) -> list[Any]:
    """A step's arguments as scalars or columns. A matrix argument gives a stack of matrices."""
    arguments = [
        map_entries(lambda x: evaluated(x, values), argument) for argument in step.arguments
    ]
    if step.name in MATRIX_GATES:
        matrix = arguments[0]
        matrix = Algebra().matrix(matrix.tolist()) if matrix.dtype == object else matrix[None]
        if step.name == "PassiveChannel":
            _require(
                np.isfinite(matrix).all(axis=(1, 2)), step, values, "a matrix that is not finite"
            )
            gains = np.linalg.norm(matrix, 2, axis=(1, 2))
            _require(
                gains <= 1 + 1e-9, step, values, "a matrix that amplifies, which is unphysical"
            )
        return [matrix]
    for k, argument in enumerate(arguments):
        x = np.atleast_1d(float(argument) if isinstance(argument, int) else argument)
        if x.dtype.kind not in "biufc" or x.ndim > 1:
            raise bp.InputError(f"{step.name} needs numbers as arguments, not {argument!r}.")
        _require(
            ~np.isnan(x) & (np.abs(x.imag) < 1e-12),
            step,
            values,
            "an argument that is not a real number",
        )
        if not np.isfinite(x).all():
            raise bp.ConvergenceError(f"An argument of {step.name} overflows. Truncate the prior.")
        x = x.real.astype(float)
        if k in _RANGES.get(step.name, {}):
            what, low, high = _RANGES[step.name][k]
            inside = (x >= low - 1e-14) & (x <= high + 1e-14)
            _require(
                inside,
                step,
                values,
                f"a {what} of {x[inside.argmin()]:.6g}, outside [{low:g}, {high:g}]",
            )
            x = x.clip(low, high)
        arguments[k] = x
    return arguments


def channel(step: Step, values: Mapping[str, Any]) -> Channel:
    return CHANNELS[step.name](Algebra(), *numbers(step, values))


def _require(good: Any, step: Step, values: Mapping[str, Any], culprit: str) -> None:
    if good.all():
        return
    bad = int(good.argmin())
    where = ", ".join(
        f"{name} = {np.resize(values[name], len(good))[bad]:.6g}" for name in sorted(step.symbols)
    )
    cure = (
        f" at {where}. Use values, or a prior, that stay within its range"
        if where
        else ". Correct it"
    )
    raise bp.InputError(f"{step.name} on mode {step.modes[0]} gets {culprit}{cure}.")
