"""Choose the next setting: the largest expected fall in the root of the loss, for its cost.

The expected loss is dominated by the worst outcome. A rule that minimises it, one shot at a time,
therefore takes too few risks. The root also rewards good outcomes, which help later shots.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array, transposed
from .._problem.losses.joint import JointLoss

_TIED = 1e-7  # gains that differ by less than this share are equal, and the earlier setting wins
_MOST_PRODUCTS = 600_000  # nodes times cells for one run, beyond which nodes are sampled
_FEWEST_SAMPLED = 256
_EMPTY = 1e-12


class Targets(NamedTuple):
    """A loss as plain arrays: `values` (nodes, targets), and a radius for each target.

    A circular parameter has two targets, its cosine and sine. The first one holds the circle's
    radius, and the second holds -1.
    """

    values: Array
    radii: Array

    @classmethod
    def of(cls, loss: JointLoss, points: Array) -> "Targets":
        radii = [[t.weight**0.5, -1] if t.scoring.period else [0] for t in loss.terms]
        return cls(loss.targets(points), np.concatenate(radii))

    def only(self, nodes: Array) -> "Targets":
        return Targets(self.values[nodes], self.radii)

    def estimates(self, weights: Array) -> Array:
        """The best targets (runs, targets)."""
        means = weights @ self.values
        for k in np.flatnonzero(self.radii > 0):
            angles = np.arctan2(means[:, k + 1], means[:, k])
            means[:, k], means[:, k + 1] = (
                self.radii[k] * np.cos(angles),
                self.radii[k] * np.sin(angles),
            )
        return np.asarray(means)

    def distances(self, estimates: Array) -> Array:
        """Squared distances from the estimates to the nodes, of shape (runs, nodes)."""
        return np.asarray(
            sum(
                (own - best[:, None]) ** 2
                for own, best in zip(self.values.T, estimates.T, strict=True)
            )
        )


def best_settings(
    weights: Array, targets: Targets, chances: Array, prices: Array, shots: int = 1
) -> Array:
    """For each run's weights (runs, nodes), the index of its setting.

    `chances` has the shape (nodes, settings, cells). A setting that cannot be afforded has an
    infinite price.
    """
    if chances.size > _MOST_PRODUCTS and len(chances) > 2 * _FEWEST_SAMPLED:
        weights, targets, chances = _fewer_nodes(weights, targets, chances)
    gains = (
        _gains(weights, targets, chances)
        if shots == 1
        else _batch_gains(weights, targets, chances, shots)
    )
    worth = (np.maximum(gains, 0) + TINY) / prices
    return np.asarray((worth >= worth.max(axis=1, keepdims=True) * (1 - _TIED)).argmax(axis=1))


def _gains(weights: Array, targets: Targets, chances: Array) -> Array:
    """One matrix product gives every cell's probability, posterior mean and spread: Eq. (41)."""
    runs, nodes = weights.shape
    offsets = targets.values.T[:, None] - (weights @ targets.values).T[..., None]
    squares = np.einsum("trn,trn->rn", offsets, offsets) * weights
    spread = squares.sum(axis=1, keepdims=True) + TINY
    rows = np.concatenate([[weights, squares / spread], offsets * (weights / np.sqrt(spread))])
    sums = rows.reshape(-1, nodes) @ chances.reshape(nodes, -1)
    totals, seconds, pulls = sums[:runs], sums[runs : 2 * runs], sums[2 * runs :]
    left = totals * seconds - (pulls * pulls).reshape(-1, *totals.shape).sum(axis=0)
    # Both `totals` and `seconds` sum to 1. In this form no cell's gain is negative.
    gains = (totals + seconds) / 2 - np.sqrt(np.abs(left))
    return np.asarray(np.einsum("rsc->rs", gains.reshape(runs, *chances.shape[1:])))


def _batch_gains(weights: Array, targets: Targets, chances: Array, shots: int) -> Array:
    """The gain of the best estimate that is linear in a batch's frequencies, from G alpha = b.

    If a setting confuses two values, this gain stops growing with the shots, as it should. One
    shot's gain times the number of shots would not.
    """
    gains, unit = np.empty((len(weights), chances.shape[1])), np.eye(chances.shape[2])
    for run, own in enumerate(weights):
        offsets = targets.values - own @ targets.values
        squares = (offsets**2).sum(axis=1)
        kept = own * (1 + squares / (own @ squares + TINY)) > 1e-7
        w, p = own[kept] / own[kept].sum(), chances[kept].swapaxes(0, 1)
        mean = w @ p
        spread = (p - mean[:, None]) * np.sqrt(w)[:, None]
        gram = (1 - 1 / shots) * transposed(spread) @ spread + (
            mean[..., None] + _EMPTY
        ) * unit / shots
        pulls = transposed(spread) @ (offsets[kept] * np.sqrt(w)[:, None])
        gains[run] = (pulls * np.linalg.solve(gram, pulls)).sum(axis=(1, 2))
    return gains


def _fewer_nodes(weights: Array, targets: Targets, chances: Array) -> tuple[Array, Targets, Array]:
    """Keep the nodes with a large weight times squared distance, so that faint far peaks stay."""
    squares = targets.distances(weights @ targets.values)
    sizes = weights * (1 + squares / ((weights * squares).sum(axis=1, keepdims=True) + TINY))
    wanted = max(_MOST_PRODUCTS // chances[0].size, _FEWEST_SAMPLED)
    shares = (2 * wanted * sizes.max(axis=0)).clip(max=1)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(shares) + 0.5), prepend=0))
    if len(kept) > len(shares) / 2:
        return weights, targets, chances
    weights = weights[:, kept] / shares[kept]
    return weights / (weights.sum(axis=1, keepdims=True) + TINY), targets.only(kept), chances[kept]
