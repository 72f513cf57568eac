"""The quantum Ziv-Zakai bound of Tsang, arXiv:1111.3568, in the variable u = f(theta).

The loss is at least the integral over u and tau > 0 of tau min(p(u), p(u + tau)) P, where
P = (1 - sqrt(1 - F^N)) / 2 bounds the error in telling the two states apart, with F their fidelity.
Other parameters are taken as known, which can only lower the loss.
"""

import math

import numpy as np

from .._arrays import Array, blocks
from .._numerics.rules import panel_rule, split_at
from .._problem.ensemble import Ensemble
from .._problem.losses.joint import Term
from .._problem.marginals import Density
from .._problem.model import Model
from .bound import Value, density_of, few_nodes, slopes

_AIM, _LEVELS = 1e-7, 3
_FINEST = 1 / 8  # the first panel, in widths of the posterior
_EVEN_PANELS = 8  # at least, across the whole reach, since a fidelity can revive
_MOST_EVEN_PANELS = 48
_ORDER = 5


def ziv_zakai(model: Model, shots: int) -> Value:
    values, marginals = [math.nan], [density_of(model, term) for term in model.loss.terms]
    for level in range(_LEVELS):
        nodes, pairs = few_nodes(model, level), zip(model.loss.terms, marginals, strict=True)
        values.append(
            sum(t.weight * _one_parameter(model, nodes, t, m, shots, level) for t, m in pairs)
        )
        if math.isclose(*values[-2:], rel_tol=_AIM):
            break
    note = "each with the other parameters known" * (len(model.names) > 1)
    # Where the lower density changes sides there is a kink, and two levels can agree by luck.
    changes = np.abs(np.diff(values[1:]))
    return Value(values[-1], max(changes[-1], changes[0] / 2), note)


def _one_parameter(
    model: Model, nodes: Ensemble, term: Term, marginal: Density, shots: int, level: int
) -> float:
    def log_density(theta: Array) -> Array:
        return np.asarray(
            marginal.log_density(theta) - np.log(np.abs(slopes(marginal, term, theta)))
        )

    low, top = marginal.at_scores(np.array([-6.5, 6.5]))
    bulk = marginal.at_scores(np.linspace(-3, 3, 65))
    length = float(model.states(model.along(term.column, bulk)).strides().sum())
    (end,), spread = term.scoring.targets(np.array([top]))[0], np.ptp(term.scoring.targets(bulk))
    width = spread / max(length * math.sqrt(shots), 6)
    even = int(np.clip(length, _EVEN_PANELS, _MOST_EVEN_PANELS)) + 2 * level
    total = 0.0
    for point, weight in zip(nodes.points, nodes.weights, strict=True):
        theta = point[[term.column]]
        if theta[0] >= top or weight < 1e-9:
            continue
        start = term.scoring.targets(theta)[0, 0]
        reach = abs(end - start)
        doublings = _FINEST * width * 2.0 ** np.arange(max(0, math.log2(reach / (_FINEST * width))))
        edges = split_at(
            np.array([0, reach]), np.append(doublings, spread * np.arange(1, even) / even)
        )
        gaps, widths = (part.ravel() for part in panel_rule(edges[:-1], edges[1:], _ORDER + level))
        others = np.tile(point, (len(gaps), 1))
        moved = term.scoring.parameter(start + np.sign(end - start) * gaps[:, None])
        others[:, term.column] = moved.clip(min(low, theta[0]), top)
        here = model.states(point[None])
        parts = [
            here.fidelities(model.states(others[rows]))
            for rows in blocks(len(gaps), here.footprint)
        ]
        power = np.concatenate(parts).clip(0, 1) ** shots
        ratios = np.exp(np.minimum(log_density(others[:, term.column]) - log_density(theta), 0))
        total += weight * (widths * gaps * ratios) @ (power / (1 + np.sqrt(1 - power))) / 2
    return float(total)
