"""The posterior of one parameter, with the others integrated out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array, blocks, normalised_exp, transposed
from .._measurement.shots import Batch
from .._numerics.peaks import resolve
from .._numerics.piecewise import ORDER, Axis, Piecewise
from .._numerics.rules import panel_rule, product_rule, sobol, split_at
from .._problem.marginals import Density, Points
from .._problem.model import Model
from .._problem.state_table import quick_states
from .._problem.tabulated import Tabulated
from .._warnings import warn

_DRAWS = 8  # as a power of two, for each value of the parameter
_ADAPTATIONS = 25


class Slices(NamedTuple):
    """Points that cover the other parameters, for each of several values of one."""

    points: Array
    owners: Array
    log_weights: Array  # the others' prior mass times the likelihood


class Evidence:
    """The log likelihood of all shots."""

    def __init__(self, model: Model, batches: Sequence[Batch]) -> None:
        self.model, self._states = model, quick_states(model)
        self._size, gaussian = model.ensemble(0).states.footprint, model.is_gaussian
        self._batches = [(m, *m.summarised(x, n, gaussian)) for m, x, n in batches if len(x)]

    def __call__(self, points: Array) -> Array:
        total = np.zeros(len(points))
        for rows in blocks(len(points), self._size):
            states = self._states(points[rows])
            for measurement, outcomes, repeats in self._batches:
                for shots in blocks(len(outcomes), len(states)):
                    total[rows] += (
                        measurement.log_likelihood(states, outcomes[shots]) @ repeats[shots]
                    )
        return total


def marginal_posterior(evidence: Evidence, column: int) -> Tabulated | Points:
    model = evidence.model
    marginal, listed = model.marginals[column], model.prior.points
    if listed is not None:
        points, weights = joint_posterior(evidence, None)
        values, which = np.unique(points[:, column], return_inverse=True)
        return Points(values, np.bincount(which, weights))

    def log_marginal(values: Array) -> Array:
        totals = np.full(len(values), -np.inf)
        for rows in blocks(len(values), 1 if len(model.names) == 1 else 2048):
            slices = _slices(evidence, column, values[rows])
            np.logaddexp.at(totals[rows], slices.owners, slices.log_weights)
        return totals

    if isinstance(marginal, Points):
        return Points(
            marginal.values,
            normalised_exp(np.log(marginal.weights) + log_marginal(marginal.values)),
        )
    assert isinstance(marginal, Density)
    edges = split_at(model.span[column], marginal.landmarks())
    tolerance = (1e-9, 1e-7, 1e-2)[min(len(model.names) - 1, 2)]
    panels = resolve(lambda x, _: marginal.log_density(x) + log_marginal(x), edges, 1, tolerance)
    axis = Axis(np.append(panels.low, panels.high[-1]), ORDER)
    return Tabulated(Piecewise((axis,), (panels.logs - panels.logs.max()).reshape(-1, 1)), edges)


def joint_posterior(evidence: Evidence, first: Tabulated | Points | None) -> tuple[Array, Array]:
    """Weighted points, given the posterior of the first estimated parameter."""
    model = evidence.model
    listed = model.prior.points
    if listed is not None:
        return listed[0], normalised_exp(np.log(listed[1]) + evidence(listed[0]))
    assert first is not None
    values, weights = first.rule(0.5, (-6, 6))
    slices = _slices(evidence, model.loss.columns[0], values)
    totals = np.full(len(values), -np.inf)
    np.logaddexp.at(totals, slices.owners, slices.log_weights)
    joint = weights[slices.owners] * np.exp(slices.log_weights - totals[slices.owners])
    kept = joint > 1e-14
    return slices.points[kept], joint[kept] / joint[kept].sum()


def _slices(evidence: Evidence, column: int, values: Array) -> Slices:
    model, count = evidence.model, len(values)
    others = [m for k, m in enumerate(model.marginals) if k != column]

    def joined(rest: Array, owners: Array) -> Array:
        return np.insert(rest, column, values[owners], axis=1)

    if all(isinstance(other, Points) for other in others):
        rest, weights = product_rule([other.rule(0, (0, 0)) for other in others])
        owners = np.repeat(np.arange(count), len(weights))
        points = joined(np.tile(rest, (count, 1)), owners)
        return Slices(points, owners, np.tile(np.log(weights), count) + evidence(points))
    if len(others) > 1:
        return _sampled_slices(evidence, column, values)
    (other,) = others
    assert isinstance(other, Density)
    panels = resolve(
        lambda x, owners: other.log_density(x) + evidence(joined(x[:, None], owners)),
        split_at(model.span[1 - column], other.landmarks()),
        count,
        1e-8,
    )
    nodes, widths = panel_rule(panels.low, panels.high, ORDER)
    owners = np.repeat(panels.owners, ORDER)
    return Slices(
        joined(nodes.reshape(-1, 1), owners), owners, (panels.logs + np.log(widths)).ravel()
    )


def _sampled_slices(evidence: Evidence, column: int, values: Array) -> Slices:
    """Importance sampling in the prior's normal scores, from a normal that adapts to each value."""
    model, count = evidence.model, len(values)
    width = len(model.names) - 1
    half = special.ndtri(sobol(width, _DRAWS - 1, seed=0))
    draws = np.vstack([half, -half])
    centres, roots = np.zeros((count, width)), np.tile(np.eye(width), (count, 1, 1))
    points, logs = np.empty((count, len(draws), width + 1)), np.empty((count, len(draws)))
    active = np.arange(count)
    for _ in range(_ADAPTATIONS):
        scores = centres[active, None] + draws @ transposed(roots[active])
        uniforms = np.insert(special.ndtr(scores.clip(-7, 7)), column, 0.5, axis=2)
        drawn = model.prior.from_uniform(uniforms.reshape(-1, width + 1)).reshape(uniforms.shape)
        drawn[..., column] = values[active, None]
        volume = np.linalg.slogdet(roots[active])[1][:, None] - np.log(len(draws))
        points[active] = drawn
        logs[active] = evidence(drawn.reshape(-1, width + 1)).reshape(len(active), -1) + volume
        logs[active] += ((draws**2).sum(axis=1) - (scores**2).sum(axis=2)) / 2
        poor = _effective_share(logs[active]) < 0.6
        active, scores = active[poor], scores[poor]
        if not len(active):
            break
        tempered = logs[active] - logs[active].max(axis=1, keepdims=True)
        while (sharp := _effective_share(tempered) < 0.15).any():
            tempered[sharp] /= 1.5
        weights = normalised_exp(tempered, axis=1)[..., None]
        centres[active] = (weights * scores).sum(axis=1)
        offsets = scores - centres[active, None]
        roots[active] = 1.15 * np.linalg.cholesky(
            transposed(weights * offsets) @ offsets + 1e-18 * np.eye(width)
        )
    totals = special.logsumexp(logs, axis=1)
    if np.any((_effective_share(logs) < 0.05) & (totals > totals.max() - 3)):
        warn("The posterior of the nuisance parameters is poorly sampled. Fix or narrow some.")
    return Slices(
        points.reshape(-1, width + 1), np.repeat(np.arange(count), len(draws)), logs.ravel()
    )


def _effective_share(logs: Array) -> Array:
    return np.asarray(1 / (normalised_exp(logs, axis=1) ** 2).sum(axis=1) / logs.shape[1])
