"""Tuning homodyne in stages: from equal taps, try one change at a time on common random numbers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._arrays import TINY
from .._measurement.cascade import Cascade
from .._measurement.circuit import Circuit
from .._measurement.policy import Policy, packed
from .._numerics.thinning import thinned
from .._problem.ensemble import Ensemble
from .._states.gaussian import GaussianStates
from . import settings
from .goals import Goal
from .landscape import Landscape


class Tuning(NamedTuple):
    base: Circuit
    first_angles: tuple[float, ...]
    serves: tuple[int, ...]  # the parameters, which the stages take in turn
    foresight: float = 0.0
    curvature: float = 0.0
    growth: float = 0.0
    finale: float = 0.0


def best_cascade(landscape: Landscape, bases: Sequence[Circuit], stages: int) -> Cascade:
    """In at most so many stages. `bases` are homodyne circuits, whose gates may come first."""
    goal = landscape.goal
    tuned = _tuned(goal, bases, stages)
    if stages <= settings.AMPLE_STAGES:
        return tuned
    fewer = _tuned(goal, bases, settings.AMPLE_STAGES)
    return min(tuned, fewer, key=lambda cascade: _loss(goal, cascade, settings.CHOICE_DRAWS))


def _loss(goal: Goal, cascade: Cascade, log2_draws: int) -> float:
    states, mixture = goal.ensemble.states, goal.ensemble.importance
    outcomes, _ = cascade.draw(states, mixture, log2_draws, seed=0)
    chances = cascade.chances(states, outcomes, mixture)
    chances /= goal.ensemble.weights @ chances.sum(axis=1)
    return float(goal.of_chances(chances[None])[0][0])


def _tuned(goal: Goal, bases: Sequence[Circuit], stages: int) -> Cascade:
    nodes = goal.ensemble
    count = int(np.clip(len(nodes.weights) // 2, *settings.POLICY_NODES))
    few = thinned(nodes.points, nodes.weights, count, snap=True)
    nodes = replace(nodes, points=few[0], weights=few[1])

    @cache
    def loss(tuning: Tuning, log2_draws: int = settings.POLICY_DRAWS) -> float:
        return _loss(goal, _cascade(tuning, nodes, stages), log2_draws)

    everything = tuple(range(len(nodes.loss.terms)))
    turns = np.pi * (np.arange(settings.FIRST_ANGLES) + 0.5) / settings.FIRST_ANGLES
    starts = [
        Tuning(base, tuple(getattr(d, "angle", 0) + turn for d in base.layout[1]), everything)
        for base in bases
        for turn in (0, *turns)
    ]
    starts.sort(key=lambda start: loss(start, settings.ANGLE_DRAWS))
    best = min(starts[: settings.FOLLOWED_ANGLES], key=loss)
    options: list[tuple[str, Sequence[Any]]] = [
        ("serves", [(k,)]) for k in everything if len(everything) > 1
    ]
    options += [(name, path) for name, paths in settings.POLICY_OPTIONS.items() for path in paths]
    for name, path in options:
        for value in path:
            trial = best._replace(**{name: value})
            if loss(trial) > loss(best) * (1 - settings.POLICY_GAIN):
                break
            best = trial
    turned = [
        start._replace(**{k: getattr(best, k) for k in Tuning._fields[2:]}) for start in starts
    ]
    rival = min(turned, key=lambda start: loss(start, settings.ANGLE_DRAWS))
    return _cascade(min(best, rival, key=loss), nodes, stages)


def _cascade(tuning: Tuning, nodes: Ensemble, stages: int) -> Cascade:
    shares = np.exp(tuning.growth * np.linspace(0, 1, stages))
    shares *= (1 - tuning.finale) / shares.sum()
    shares[-1] += tuning.finale
    terms = nodes.loss.terms
    targets = np.zeros((len(terms), len(nodes.weights), 2))
    for own, term in zip(targets, terms, strict=True):
        values = term.scoring.targets(nodes.points[:, term.column])
        if term.scoring.period is None:
            values = values - nodes.weights @ values
            values /= np.sqrt(nodes.weights @ values**2) + TINY
        own[:, : term.scoring.width] = values
    assert isinstance(nodes.states, GaussianStates)
    policy = Policy(
        shares,
        np.resize(tuning.serves, stages),
        (np.array(tuning.first_angles) + np.pi) % (2 * np.pi) - np.pi,
        packed(tuning.base.gaussian_arriving(nodes.states)),
        nodes.weights,
        targets,
        np.array([term.scoring.period is not None for term in terms]),
        tuning.foresight,
        tuning.curvature,
    )
    return Cascade(tuning.base, policy)
