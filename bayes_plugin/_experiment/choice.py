"""Choose each run's next setting: the largest expected fall in the loss for its cost."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._rows import distinct_rows
from .belief import Belief, Scores
from .score import after_drift


@dataclass(frozen=True)
class _Tuning:
    kept_share: float = 0.015  # so few more shots hardly change which setting is best
    most_tables: int = 32  # runs that hold more different values than this search instead
    remembered: int = 6  # a search tries the best candidates of the last one,
    fresh: int = 16  # some random ones,
    nearby: int = 8  # and some near the best of those
    first_rounds: int = 6  # the first search has nothing to remember, so it tries so much more
    tied: float = 1e-7  # settings within this share of the best are equal, and the earlier wins
    loyalty: float = 0.01  # in a search, the share by which a candidate must beat the last choice


_TUNING = _Tuning()


def lasting(shots: Array | int) -> Array:
    """For how many more shots a setting stays good, if it was chosen after so many."""
    return np.asarray(_TUNING.kept_share * shots)


def chosen_settings(belief: Belief, held: Array, shots: int, budgets: Array | None = None) -> Array:
    """A setting for each run. Controls that are not NaN in its row of `held` keep their value."""
    if not np.isnan(held).any():
        return held
    choice, chosen = _Choice(belief, shots, budgets), held.copy()
    distinct, which = distinct_rows(np.where(np.isnan(held), np.inf, held))
    count = len(distinct)
    for k in range(count) if count <= _TUNING.most_tables else ():
        (runs,) = (which == k).nonzero()
        values = held[runs[0]]
        if np.isnan(values).any() and (scores := belief.all_scored(values, runs, shots)):
            chosen[runs] = scores.settings[_first_best(choice.worths(runs, scores))]
    if len(runs := np.flatnonzero(np.isnan(chosen).any(axis=1))):
        chosen[runs] = choice.searched(runs, held[runs, None])
    return chosen


class _Choice:
    def __init__(self, belief: Belief, shots: int, budgets: Array | None) -> None:
        self._belief, self._shots, self._budgets = belief, shots, budgets
        if belief.bench.drift:
            belief.advance()
            self._before = belief.losses(*belief.at_last_shot)
            self._now = belief.losses(belief.particles.points, belief.particles.weights)

    def worths(self, runs: Array, scores: Scores) -> Array:
        _, costs, shares = scores
        if self._belief.bench.drift:
            shares = after_drift(shares, self._before[runs], self._now[runs], self._shots)
        falls = 1 - shares**self._belief.power
        # If the drift outruns every setting, a cheap one is no bargain.
        worths = np.where(falls > 0, falls * (costs.min() / costs), falls)
        if self._budgets is None:
            return worths
        return np.where(costs > self._budgets[runs, None], -1e100, worths)

    def searched(self, runs: Array, held: Array) -> Array:
        """A candidate's `places` say how far along its values each control is."""
        belief, bench, rng = self._belief, self._belief.bench, self._belief.rng
        shares_of = belief.scorer(runs, self._shots)
        rows = np.arange(len(runs))
        size = held.shape[2]

        def scored(settings: Array) -> Scores:
            settings = np.where(np.isnan(held), settings, held)
            costs = bench.costs(settings.reshape(-1, size)).reshape(len(runs), -1)
            return Scores(settings, costs, shares_of(settings))

        rounds = _TUNING.first_rounds if belief.promising is None else 1
        if belief.promising is None:
            belief.promising = rng.random((len(belief.particles.weights), _TUNING.remembered, size))
        fresh = rng.random((len(runs), rounds * _TUNING.fresh, size))
        places = np.hstack([belief.promising[runs], fresh])
        settings = bench.controls.at(places)
        if bench.has_costs:  # so that one is affordable until the budget ends
            settings[:, -1] = bench.cheapest
        scores = scored(settings)
        ranked = np.argsort(-self.worths(runs, scores).round(10), axis=1, kind="stable")
        for _ in range(rounds):
            best = places[rows, _first_best(self.worths(runs, scores)), None]
            steps = 0.2 / 50 ** rng.random((len(runs), _TUNING.nearby, 1))
            near = (best + steps * rng.normal(size=(len(runs), _TUNING.nearby, size))).clip(0, 1)
            places = np.hstack([places, near])
            scores = Scores(
                *map(np.hstack, zip(scores, scored(bench.controls.at(near)), strict=True))
            )
        worths, left = self.worths(runs, scores), scores.shares[:, 0] ** belief.power
        worths[:, 0] += _TUNING.loyalty * np.minimum(np.abs(worths[:, 0]), left)
        # Candidates near the best add nothing new, so the others are kept from the first round.
        ranked[:, 0] = _first_best(worths)
        belief.promising[runs] = places[rows[:, None], ranked[:, : _TUNING.remembered]]
        return np.asarray(scores.settings[rows, ranked[:, 0]])


def _first_best(worths: Array) -> Array:
    best = worths.max(axis=1, keepdims=True)
    return np.asarray((worths >= best - _TUNING.tied * np.abs(best) - 1e-13).argmax(axis=1))
