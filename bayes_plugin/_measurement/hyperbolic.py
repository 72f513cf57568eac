"""The measurement of (qp + pq)/2 on one Gaussian mode, with its parity.

The operator generates dilations, so its characteristic function is a Gaussian integral. The
outcome density is that function's Fourier transform, taken by Filon's method because
squeezing spreads it over many scales.
"""

from functools import cache

import numpy as np
from scipy import special

from .. import _limits
from .._arrays import TINY, Array, blocks
from .._numerics.piecewise import to_legendre
from .._numerics.rules import gauss_legendre, panel_rule
from .._optics.symplectic import Frame
from .._states.gaussian import GaussianStates
from .._states.stack import States
from .apparatus import OutcomeSums
from .spectral import Spectral

_ORDER = 14
_MOST_TERMS = 30_000_000
_LONGEST = 64.0  # the characteristic function falls as exp(-t / 2)


class Hyperbolic(Spectral):
    """`frame` has two rows: the q and p in which the operator is (qp + pq)/2."""

    def __init__(self, frame: Frame, reason: str) -> None:
        super().__init__(reason)
        self.frame = frame

    def __repr__(self) -> str:
        return "the hyperbolic measurement of (qp + pq)/2, with parity resolved"

    def sums(self, states: States, weights: Array, importance: Array, level: int) -> OutcomeSums:
        assert isinstance(states, GaussianStates)
        matter = importance * len(importance) > 1e-12
        local, weights = states[matter].in_frame(self.frame), weights[:, matter]
        (q, p), v = local.means.T, local.cov
        means = (q * p + v[:, 0, 1]) / 2
        variances = v[:, 0, 0] * (v[:, 1, 1] + p * p) + v[:, 1, 1] * q * q + 1
        spreads = np.sqrt(variances + v[:, 0, 1] * (v[:, 0, 1] + 2 * q * p)) / 2
        narrowest = np.argmin(spreads / (importance[matter] + TINY) ** 0.05)
        centre, scale = means[narrowest], spreads[narrowest]
        centre *= abs(centre) > scale  # near zero, the two transforms can share their weights
        step = 0.25 / 1.5**level
        ends = np.arcsinh(
            np.array([(means - 30 * spreads).min(), (means + 30 * spreads).max()] - centre) / scale
        )
        grid = np.arange(ends[0], ends[1], step)
        offsets, volumes = scale * np.sinh(grid), scale * np.cosh(grid) * step

        shortest = 0.25 / np.max(spreads + np.abs(means - centre))
        count = int(np.log(_LONGEST / shortest) * 1.5 * 1.4**level) + 1
        edges = np.append(0, np.geomspace(shortest, _LONGEST, count))
        work = count * _ORDER * max(len(grid), len(means) // 20)
        _limits.require(work, _MOST_TERMS, "Fourier terms", "Narrow the prior.")
        times = panel_rule(edges[:-1], edges[1:], _ORDER)[0].ravel()
        mixed = np.zeros((2, len(weights), len(times)), complex)
        for rows in blocks(len(means), 8 * len(times)):
            for parity in (0, 1):
                mixed[parity] += weights[:, rows] @ _characteristic(local[rows], times, parity)
        # The parity term has no carrier: it vanishes unless the state is near the origin.
        mixed[0] *= np.exp(-1j * centre * times)
        plain, signed = np.empty((2, len(weights), len(grid)))
        for part in blocks(len(grid), len(times)):
            transform = _filon(edges, offsets[part])
            plain[:, part] = (mixed[0] @ transform).real
            transform = _filon(edges, centre + offsets[part]) if centre else transform
            signed[:, part] = (mixed[1] @ transform).real
        return OutcomeSums(
            np.hstack([(plain + signed) * volumes, (plain - signed) * volumes]) / (2 * np.pi)
        )


def _characteristic(states: GaussianStates, times: Array, parity: int) -> Array:
    """<P^parity exp(i t K)> with K = (qp + pq)/4, whose Weyl symbol is exp(i k q p) / n."""
    (q, p), v = states.means.T[..., None], states.cov[..., None]
    cosh, sinh = np.cosh(times / 2), np.sinh(times / 2)
    n, k = (sinh, cosh / sinh) if parity else (cosh, sinh / cosh)
    product = v[:, 0, 0] * v[:, 1, 1]
    determinant = np.maximum(product - v[:, 0, 1] ** 2, 1)
    gaussian = 1 - 2j * k * v[:, 0, 1] + k * k * determinant
    if not states.means.any():
        return np.asarray(1 / (n * np.sqrt(gaussian)))
    quadratic = v[:, 1, 1] * q * q - 2 * v[:, 0, 1] * q * p + v[:, 0, 0] * p * p
    return np.asarray(
        np.exp((1j * k * q * p - k * k * quadratic / 2) / gaussian) / (n * np.sqrt(gaussian))
    )


def _filon(edges: Array, frequencies: Array) -> Array:
    """Weights (times, frequencies) for the integral of g(t) exp(-i s t), exact for polynomials."""
    halves = np.diff(edges)[:, None] / 2
    # Every phase comes from the edges, so that neighbouring panels' end terms cancel exactly.
    turns = np.exp(-0.5j * edges[:, None] * frequencies)
    bessel = _spherical_bessel((halves * frequencies).ravel(), (turns[:-1] / turns[1:]).ravel())
    bessel = bessel.reshape(_ORDER, len(halves), -1)
    mixing = to_legendre(_ORDER).T * (-1j) ** np.arange(_ORDER)
    weights = mixing @ bessel.swapaxes(0, 1)
    weights *= (2 * halves * turns[:-1] * turns[1:])[:, None, :]
    return np.asarray(weights.reshape(-1, len(frequencies)))


@cache
def _poisson_rule() -> tuple[Array, Array]:
    """Nodes, and weights for each degree, of the integral that gives j_k at small arguments."""
    nodes, weights = gauss_legendre(24)
    nodes, weights, degrees = 2 * nodes[12:] - 1, 2 * weights[12:], np.arange(_ORDER)[:, None]
    return nodes, special.eval_legendre(degrees, nodes) * weights * (-1.0) ** (degrees // 2)


def _spherical_bessel(x: Array, waves: Array) -> Array:
    """j_k(x) for every k below the order at once, given waves = exp(i x)."""
    values, far = np.empty((_ORDER, len(x))), np.abs(x) > _ORDER
    nodes, kernel = _poisson_rule()
    phases = nodes[:, None] * x[~far]
    values[::2, ~far], values[1::2, ~far] = (
        kernel[::2] @ np.cos(phases),
        kernel[1::2] @ np.sin(phases),
    )
    y = x[far]  # here the upward recurrence is stable
    rows = [waves[far].real / y, waves[far].imag / y]
    for k in range(_ORDER - 1):
        rows.append((2 * k + 1) / y * rows[-1] - rows[-2])
    values[:, far] = rows[1:]
    return values
