"""A policy's Kalman steps and projections, compiled. A row of `state` is a packed node."""

import math

import numpy as np

from ..._arrays import EPSILON, Array
from ..._numerics.compiled import compiled, inlined

_DROPPED = 1e-12  # a node with less of the posterior's weight than this is dropped
_INERTIA = 1e-9  # a tiny preference for the last angle, which breaks ties


def scratch_for(count: int, d: int) -> tuple[Array, Array, Array, Array]:
    """Work arrays for `walk`. Allocating them inside it would be slow to compile."""
    state, work = np.empty((count + 1, d + d * d + 3)), np.empty((2 * d + 4, d))
    return state, np.empty(count, np.int64), np.empty(d + 1), work


@compiled
def walk(
    axes: tuple[int, ...],
    nodes: Array,
    targets: Array,
    periodic: Array,
    stages: Array,
    curvature: float,
    earlier: Array,
    first: int,
    outcomes: Array,
    angles: Array,
    true: Array,
    scratch: tuple[Array, Array, Array, Array],
) -> None:
    """Fill in `angles` from stage `first` on. With `true` states, turn noise into `outcomes` too.

    Only the length of `axes` is used. It tells the compiler the number of quadratures.
    """
    d, count = len(axes), len(nodes)
    modes, weight = d // 2, d + d * d
    state, live, h, work = scratch
    for shot in range(len(angles)):
        alive = count
        for i in range(count):
            live[i] = i
            for c in range(weight + 1):
                state[i, c] = nodes[i, c]
        for c in range(weight if len(true) else 0):
            state[count, c] = true[shot, c]
        signs = 0
        for step in range(-earlier.shape[1], (angles.shape[1] - first) * modes):
            stage, mode = first + step // modes, step % modes
            if step < 0:
                for a in range(d + 1):
                    h[a] = earlier[shot, step, a]
            else:
                if stage > 0 and mode == 0:
                    served = int(stages[stage, 2])
                    _project(axes, state, live, alive, targets, served, periodic[served], work)
                    _aim(axes, work, stages[stage, 1], curvature, angles, shot, stage)
                if stage >= outcomes.shape[1]:
                    break
                for a in range(d):
                    h[a] = 0
                angle, root = angles[shot, stage, mode], math.sqrt(stages[stage, 0])
                h[mode], h[mode + modes] = root * math.cos(angle), root * math.sin(angle)
                h[d] = outcomes[shot, stage, mode]
                if len(true):
                    # The noise keeps its sign when the angle jumps by pi, for smoother sampling.
                    if stage > 0 and math.cos(angle - angles[shot, stage - 1, mode]) < 0:
                        signs ^= 1 << mode
                    mean, variance = _predict(axes, state, count, h, work)
                    h[d] = mean + math.sqrt(variance) * (-h[d] if signs >> mode & 1 else h[d])
                    outcomes[shot, stage, mode] = h[d]
                    _condition(axes, state, count, h[d] - mean, variance, work)
            least, total, kept = 1e300, 0.0, 0
            for i in range(alive):
                mean, variance = _predict(axes, state, i, h, work)
                _condition(axes, state, i, h[d] - mean, variance, work)
                state[i, weight + 1], state[i, weight + 2] = (h[d] - mean) ** 2 / variance, variance
                least = min(least, state[i, weight + 1])
            for i in range(alive):
                probability = math.exp((least - state[i, weight + 1]) / 2) / math.sqrt(
                    state[i, weight + 2]
                )
                state[i, weight] *= probability
                total += state[i, weight]
            for i in range(alive):
                state[i, weight] *= 1 / total
                if state[i, weight] > _DROPPED:
                    for c in range(weight + 1 if kept < i else 0):
                        state[kept, c] = state[i, c]
                    live[kept], kept = live[i], kept + 1
            alive = kept


@inlined
def _predict(
    axes: tuple[int, ...], state: Array, i: int, h: Array, work: Array
) -> tuple[float, float]:
    """A reading's mean and variance. Its covariance with the quadratures is left in work[0]."""
    d, mean, variance = len(axes), 0.0, 1.0
    for a in range(d):
        cross = 0.0
        for b in range(d):
            cross += state[i, d + a * d + b] * h[b]
        work[0, a] = cross
        mean, variance = mean + h[a] * state[i, a], variance + h[a] * cross
    return mean, max(variance, EPSILON)


@inlined
def _condition(
    axes: tuple[int, ...], state: Array, i: int, surprise: float, variance: float, work: Array
) -> None:
    d, precision = len(axes), 1 / variance
    for a in range(d):
        gain = work[0, a] * precision
        state[i, a] += gain * surprise
        for b in range(d):
            state[i, d + a * d + b] -= gain * work[0, b]


@compiled
def _project(
    axes: tuple[int, ...],
    state: Array,
    live: Array,
    alive: int,
    targets: Array,
    served: int,
    periodic: bool,
    work: Array,
) -> None:
    """Fill `work`: row 1 is the mean, row 2 is b, rows from 4 are G without its noise, then B.

    B is the quadratic projection's version of b.
    """
    d = len(axes)
    weight, first, second = d + d * d, 0.0, 0.0
    for row in range(2 * d + 4):
        for a in range(d):
            work[row, a] = 0
    for i in range(alive):
        first += state[i, weight] * targets[served, live[i], 0]
        second += state[i, weight] * targets[served, live[i], 1]
        for a in range(d):
            work[1, a] += state[i, weight] * state[i, a]
    for i in range(alive):
        w, f, g = state[i, weight], targets[served, live[i], 0], targets[served, live[i], 1]
        weighted = w * (g * first - f * second if periodic else f - first)  # sin(theta - estimate)
        for a in range(d):
            offset = state[i, a] - work[1, a]
            work[2, a] += weighted * offset
            for b in range(d):
                moment = state[i, d + a * d + b] + offset * (state[i, b] - work[1, b])
                work[4 + a, b] += w * moment
                work[4 + d + a, b] += weighted * moment


@compiled
def _aim(
    axes: tuple[int, ...],
    work: Array,
    noise: float,
    curvature: float,
    angles: Array,
    shot: int,
    stage: int,
) -> None:
    """Solve G alpha = b, then take one step towards the best quadrature for degree two."""
    d = len(axes)
    modes = d // 2
    for mode in range(modes):
        work[2, mode] += _INERTIA * math.cos(angles[shot, stage - 1, mode])
        work[2, mode + modes] += _INERTIA * math.sin(angles[shot, stage - 1, mode])
    for a in range(d):
        work[4 + a, a] += noise
    for a in range(d):  # Gauss and Jordan's inversion, in place
        pivot, work[4 + a, a] = 1 / work[4 + a, a], 1.0
        for c in range(d):
            work[4 + a, c] *= pivot
        for b in range(d):
            if b != a:
                factor, work[4 + b, a] = work[4 + b, a], 0.0
                for c in range(d):
                    work[4 + b, c] -= factor * work[4 + a, c]
    for _ in range(2):
        linear, quadratic = 1e-100, 0.0
        for a in range(d):
            work[3, a] = 0
            for b in range(d):
                work[3, a] += work[4 + a, b] * work[2, b]
            linear += work[3, a] * work[2, a]
        for a in range(d):
            work[0, a] = 0
            for b in range(d):
                work[0, a] += work[4 + d + a, b] * work[3, b]
            quadratic += work[3, a] * work[0, a]
        for a in range(d):
            work[2, a] += curvature * (quadratic / linear) * (work[0, a] / linear)
    for mode in range(modes):
        angles[shot, stage, mode] = math.atan2(work[3, mode + modes], work[3, mode])
