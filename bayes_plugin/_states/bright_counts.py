"""The probability of a large count in one Gaussian mode, in a time that does not grow with it.

With G from `one_mode_counts`, P(n) is the integral of G(e^s) e^(-ns) / (2 pi i) along a path from
s = -i pi to i pi. The path is a parabola through the saddle point, where the integrand falls off
fastest. So the trapezoid rule needs only a few points.
"""

import cmath
import math

from .._arrays import Array
from .._numerics.compiled import compiled_exactly

_STEP = 0.5  # along the path, in units of the saddle's width
_STEP_NEAR_POLE = 0.15  # but at most this share of the distance to the pole of G
_NEGLIGIBLE = -21.0  # the path ends where the log of the integrand has fallen this far
_MOST_POINTS = 200  # on each half of the path
_AGREEMENT = 1e-5  # of the sum with that over every second point


@compiled_exactly
def _cumulants(t: Array, c: Array, dark: float, z: float) -> tuple[float, float, float]:
    """The first three derivatives of log G against log z."""
    first = second = third = dark * z + 1e-100  # so that the vacuum is no special case
    for k in range(2):
        x, y = t[k] * z / (1 - t[k] * z), c[k] * z / (1 - t[k] * z) ** 2
        first += x / 2 + y
        second += x * (1 + x) / 2 + y * (1 + 2 * x)
        third += x * (1 + x) * (1 + 2 * x) / 2 + y * (1 + 6 * x * (1 + x))
    return first, second, third


@compiled_exactly
def _saddle(t: Array, c: Array, dark: float, n: float) -> float:
    """Newton's method for z, inside a bracket that starts at 0 and at the pole of G."""
    low, high, z = 0.0, 1 / max(t[0], 1e-30), 1.0
    for _ in range(200):
        mean, variance, _ = _cumulants(t, c, dark, z)
        if (mean - n) ** 2 < 1e-3 * variance:
            break
        low, high = (z, high) if mean < n else (low, z)
        z *= (n / mean) ** min(mean / variance, 2)
        if not low < z < high:
            z = low + (high - low) * 0.8
    return z


@compiled_exactly
def _log_ratio(t: Array, c: Array, dark: float, n: float, z: float, s: complex) -> complex:
    """The log of the integrand at z e^s, over that at z."""
    growth, sine, cosine = math.expm1(s.real), math.sin(s.imag / 2), math.cos(s.imag / 2)
    change = z * (growth + 2 * sine * (1 + growth) * complex(-sine, cosine))  # z e^s - z
    total = dark * change - n * s
    for k in range(2):
        gap = 1 - t[k] * z
        moved = gap - t[k] * change
        total += c[k] * change / (gap * moved) - cmath.log(moved / gap) / 2
    return total


@compiled_exactly
def _through_the_saddle(t: Array, c: Array, dark: float, n: float) -> tuple[float, bool]:
    """log P(n) - log G(0), and whether it is exact. If not, it is an upper bound.

    It is not exact where P(n) oscillates with n, as it does in the tail of pure squeezed light.
    """
    z = _saddle(t, c, dark, n)
    _, variance, third = _cumulants(t, c, dark, z)
    bound = dark * z - n * math.log(z)
    for k in range(2):
        bound += c[k] * z / (1 - t[k] * z) - math.log(1 - t[k] * z) / 2
    bend, width = third / (6 * variance), variance**-0.5
    step = min(_STEP * width, -_STEP_NEAR_POLE * math.log(max(t[0] * z, 1e-30)))
    every = every_second = 0.5
    for k in range(1, _MOST_POINTS):
        s = complex(bend * (k * step) ** 2, k * step)
        log = _log_ratio(t, c, dark, n, z, s)
        if not (log.real < 1 and s.imag < math.pi and -t[1] * z * math.exp(s.real) < 1):
            break
        term = (cmath.exp(log) * complex(1, -2 * bend * s.imag)).real
        every, every_second = every + term, every_second + term * (k % 2 == 0)
        if log.real < _NEGLIGIBLE:
            opposite = _log_ratio(t, c, dark, n, z, complex(s.real, math.pi)).real
            if opposite < _NEGLIGIBLE and abs(2 * every_second - every) < _AGREEMENT * every:
                return bound + math.log(every * step / math.pi), True
            break
    return bound, False


@compiled_exactly
def through_saddles(
    t: Array, c: Array, dark: float, counts: Array, logs: Array, exact: Array
) -> None:
    """Fill the last two, of shape (states, counts)."""
    for i in range(len(t)):
        for k in range(len(counts)):
            logs[i, k], exact[i, k] = _through_the_saddle(t[i], c[i], dark, counts[k])
