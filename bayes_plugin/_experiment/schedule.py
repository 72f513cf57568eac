"""Fixed settings for a bench with no feedback: a few candidates, ranked by their forecasts."""

import math
from dataclasses import dataclass

import numpy as np

from .._arrays import TINY, Array
from .._numerics.rules import sobol
from .._numerics.ties import first_largest
from .._text.progress import progress
from .bench import Bench
from .forecast import finished_runs, mean_losses
from .grid_particles import OutgrownError
from .simulation import RunPlan, Runs, interleaved


@dataclass(frozen=True)
class _Tuning:
    blocks: int = 40  # the shots are split into so many blocks, and each block gets one setting
    log2_candidates: int = 6  # settings, if there are too many to score them all
    designing_runs: int = 128
    ranking_runs: int = 512
    powers: tuple[float, ...] = 1.0, 0.5  # of the runs' losses, whose mean a design lowers


_TUNING = _Tuning()


def best_schedule(bench: Bench, shots: int) -> Array:
    """The setting of each shot. The best gains the most in 1 / loss for its cost."""
    controls, lattice = bench.controls, bench.lattice
    if controls.counts().prod() == 1:
        return np.tile(controls.first, (shots, 1))
    some = controls.at(sobol(len(controls.names), _TUNING.log2_candidates, seed=0))
    scan = some if lattice is None or len(lattice) > len(some) else lattice
    designs = [(_TUNING.blocks, power) for power in _TUNING.powers] + [(1, 1.0)]
    candidates = [
        _designed(bench, some, shots, *design)
        for design in progress(designs, "Designing schedules")
    ]
    candidates.append(
        scan[interleaved(np.diff(np.linspace(0, shots, len(scan) + 1).round()).astype(int))]
    )
    gains = []
    for settings in progress(candidates, "Ranking schedules"):
        done = finished_runs(
            bench,
            None,
            RunPlan(shots, False, settings),
            _TUNING.ranking_runs,
            np.random.SeedSequence(0),
            None,
        )
        gains.append(
            (bench.model.prior_msl / (mean_losses(done)[0][-1] + TINY**0.5) - 1)
            / bench.costs(settings).sum()
        )
    return candidates[first_largest(np.array(gains))]


def _designed(
    bench: Bench, some: Array, shots: int, blocks: int, power: float, on_a_grid: bool = True
) -> Array:
    """Simulate runs that must all take the same setting: the best for them on average."""
    held, count = bench.controls.held(None, 1), _TUNING.designing_runs // (1 if on_a_grid else 4)
    sizes, chosen = np.diff(np.linspace(0, shots, min(shots, blocks) + 1).round()).astype(int), []
    try:
        runs = Runs(
            bench, None, RunPlan(shots, False, held), count, np.random.SeedSequence(0), on_a_grid
        )
        belief, everyone = runs.belief, np.arange(count)
        belief.power = power
        for size in sizes.tolist():
            settings, costs, shares = belief.all_scored(held[0], everyone, size) or (
                some,
                bench.costs(some),
                belief.scorer(everyone, size)(np.broadcast_to(some, (count, *some.shape))),
            )
            losses = (
                runs.weights
                * belief.losses(belief.particles.points, belief.particles.weights) ** power
            )
            chosen.append(settings[first_largest(losses @ (1 - shares**power) / costs)])
            if len(chosen) < len(sizes):
                runs.take(
                    np.tile(chosen[-1], (count, 1)), np.full(count, size), np.ones(count), -math.inf
                )
    except OutgrownError:
        return _designed(bench, some, shots, blocks, power, False)
    distinct, which = np.unique(chosen, axis=0, return_inverse=True)
    return np.asarray(distinct[interleaved(np.bincount(which.ravel(), sizes).astype(int))])
