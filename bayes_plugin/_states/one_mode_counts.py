"""Photon statistics of one Gaussian mode, for a whole stack of states at once.

The generating function is a product over the two principal axes,
G(z) = G(0) prod (1 - t z)^(-1/2) exp(c z / (1 - t z)), and G'/G gives a recurrence that stays
accurate where thewalrus's `probabilities` does not.
"""

import math

import numpy as np
from scipy import special

from .. import _limits
from .._arrays import TINY, Array
from .._numerics.compiled import compiled_exactly
from .bright_counts import through_saddles
from .gaussian import GaussianStates

_SADDLE_COST = 500  # steps of the recurrence that take as long as one count by `bright_counts`
_FEWEST_FOR_A_SADDLE = 2000  # smaller counts gain little, and more often oscillate
_IMPOSSIBLE = -100.0  # a log probability below this may be replaced by an upper bound


def _principal_axes(states: GaussianStates) -> tuple[Array, Array, Array]:
    """t and c, each of shape (n, 2), and log G(0)."""
    (x, p), v = states.means.T, states.cov
    half_sum, half_difference = (v[:, 0, 0] + v[:, 1, 1]) / 2, (v[:, 0, 0] - v[:, 1, 1]) / 2
    gap = np.abs(half_difference + 1j * v[:, 0, 1])
    wide = half_sum + gap
    narrow = np.maximum(v[:, 0, 0] * v[:, 1, 1] - v[:, 0, 1] ** 2, 1) / wide
    slope = v[:, 0, 1] / (gap + np.abs(half_difference) + TINY)
    x, p = np.where(half_difference < 0, [p, x], [x, p])  # so that the wide axis is nearer x
    spread = np.array([wide, narrow]) + 1
    squares = np.array([x + p * slope, p - x * slope]) ** 2 / (spread * (1 + slope * slope))
    log_vacuum = -(np.log(spread[0] / 4) + np.log(spread[1]) + squares[0] + squares[1]) / 2
    return (1 - 2 / spread).T.copy(), (squares / spread).T.copy(), log_vacuum


@compiled_exactly
def _recur(t: Array, c: Array, dark: float, wanted: Array, log: Array, out: Array) -> None:
    """Fill `out` with P(wanted), in units of exp(log). One column of `log` keeps one unit."""
    for i in range(len(t)):
        t0, t1, c0, c1, scale = t[i, 0], t[i, 1], c[i, 0], c[i, 1], log[i, 0]
        keep_units = log.shape[1] > 1
        unit = 1.0 if keep_units else math.exp(scale)
        p, u0, u1, w0, w1, column = 1.0, 0.0, 0.0, 0.0, 0.0, 0
        for n in range(wanted[-1] + 1):
            if n == wanted[column]:
                out[i, column] = p * unit if p > 0 else 0.0
                if keep_units:
                    log[i, column + 1] = scale
                column += 1
            u0, u1 = p + t0 * u0, p + t1 * u1
            w0, w1 = u0 + t0 * w0, u1 + t1 * w1
            p = (0.5 * (t0 * u0 + t1 * u1) + c0 * w0 + c1 * w1 + dark * p) / (n + 1)
            size = abs(p) + abs(w0)
            if size > 1e100 or 0 < size < 1e-100:
                p, u0, u1, w0, w1 = p / size, u0 / size, u1 / size, w0 / size, w1 / size
                scale += math.log(size)
                unit = 1.0 if keep_units else math.exp(scale)


def count_table(states: GaussianStates, top: int, dark_counts: float = 0.0) -> Array:
    """P(0), ..., P(top) and P(more), of shape (n, top + 2)."""
    t, c, log_vacuum = _principal_axes(states)
    log_vacuum = log_vacuum - dark_counts
    table = np.empty((len(t), top + 2))
    _recur(t, c, float(dark_counts), np.arange(top + 1), log_vacuum[:, None].copy(), table)
    table[:, -1] = np.maximum(-np.expm1(log_vacuum) - table[:, 1:-1].sum(axis=1), 0)
    return table


def log_poisson(counts: Array, means: Array) -> Array:
    """Written so that no large terms cancel in the part that depends on the means."""
    scale = np.maximum(counts, 1)
    constant = counts * (np.log(scale) - 1) - special.gammaln(counts + 1)
    return np.asarray(counts * np.log((means + TINY) / scale) + (counts - means) + constant)


def log_count_probabilities(states: GaussianStates, counts: Array, dark_counts: float) -> Array:
    """log P(counts) for ascending, distinct counts, accurate far into the tails."""
    if states.are_coherent():
        return log_poisson(counts, (states.means**2).sum(axis=1, keepdims=True) / 4 + dark_counts)
    (t, c, log_vacuum), dark = _principal_axes(states), float(dark_counts)
    logs, log_vacuum = np.empty((len(t), len(counts))), log_vacuum[:, None] - dark
    # The recurrence takes the first counts, as many as is quickest.
    few = int(np.argmin(np.append(0, counts) - _SADDLE_COST * np.arange(len(counts) + 1)))
    few = max(few, int(np.searchsorted(counts, _FEWEST_FOR_A_SADDLE)))
    if few:
        logs[:, :few] = _recurred(t, c, dark, counts[:few])
    if few < len(counts):
        bright, is_exact = logs[:, few:], np.empty((len(t), len(counts) - few), bool)
        through_saddles(t, c, dark, counts[few:].astype(float), bright, is_exact)
        rows, columns = np.nonzero(~is_exact & (bright + log_vacuum > _IMPOSSIBLE))
        if len(rows := np.unique(rows)):
            wanted = counts[few : few + 1 + columns.max()]
            cure = "Use homodyne detection."
            _limits.require(
                wanted[-1], _limits.OSCILLATING_COUNTS, "photons of such squeezed light", cure
            )
            bright[rows, : len(wanted)] = _recurred(t[rows], c[rows], dark, wanted)
    return np.asarray(logs + log_vacuum)


def _recurred(t: Array, c: Array, dark: float, counts: Array) -> Array:
    """log P(counts) - log P(0)."""
    logs, values = np.zeros((len(t), len(counts) + 1)), np.empty((len(t), len(counts)))
    _recur(t, c, dark, counts.astype(np.int64), logs, values)
    return np.asarray(logs[:, 1:] + np.log(values + TINY))


def count_bounds(states: GaussianStates, tails: Array | float, dark_counts: float = 0.0) -> Array:
    """For each state, a count that is exceeded with probability below `tails` (Chernoff)."""
    t, c, log_vacuum = _principal_axes(states)
    pole = -np.log(t[:, :1].clip(1e-4, 1 - 1e-15))
    log_z = pole * np.array([0.97, 0.9, 0.7, 0.45, 0.25, 0.1, 0.03, 0.008, 0.002])
    z = np.exp(log_z)
    gaps = np.maximum(1 - t[:, :, None] * z[:, None], TINY)
    log_g = (c[:, :, None] * z[:, None] / gaps - np.log(gaps) / 2).sum(axis=1)
    log_g += dark_counts * (z - 1) + (log_vacuum - np.log(tails))[:, None]
    return np.asarray((log_g / log_z).min(axis=1).clip(min=0))


def mixture_count_bound(
    states: GaussianStates, weights: Array, tail: float, dark_counts: float = 0.0
) -> float:
    """A count that the weighted mixture exceeds with probability of about `tail` at most."""
    allowed = tail / np.sqrt(len(weights)) / np.maximum(weights, TINY)
    matter = allowed < 1
    return float(np.ceil(count_bounds(states[matter], allowed[matter], dark_counts).max(initial=1)))
