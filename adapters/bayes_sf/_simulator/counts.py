"""Exact samples of photon counts, with no upper limit on the count.

A mixed state is a pure state with a random displacement. The modes of the pure state are counted
one at a time. While one is counted, the later ones are taken as measured by heterodyne.
"""

import math
from typing import Any

import numpy as np
from thewalrus.symplectic import sympmat

import bayes_plugin as bp
from bayes_plugin._adapters import compiled_exactly

_MOST_AMPLITUDES = 2**24
# With more photons than this in the earlier modes, the recurrence may be inaccurate.
_MOST_SHARED_PHOTONS = 400


def sample_counts(means: Any, cov: Any, rng: np.random.Generator) -> Any:
    """Counts (shots, modes) for means (shots, 2N) and covariances (shots or 1, 2N, 2N)."""
    modes = means.shape[1] // 2
    unit = np.eye(2 * modes)
    # Classical light needs no amplitudes at all, however bright it is.
    classical = np.linalg.eigvalsh(cov)[:, 0] > 1 - 1e-10
    pure = np.where(classical[:, None, None], unit, _pure_part(cov))
    means = means + _noise(cov - pure, means.shape, rng)
    counts = rng.poisson(((means[:, :modes] ** 2 + means[:, modes:] ** 2) / 4).clip(max=1e18))
    shots = np.flatnonzero(~np.broadcast_to(classical, len(means)))
    if not len(shots):
        return counts
    pure, means = pure[shots % len(pure)] if len(pure) > 1 else pure, means[shots]
    to_real = np.vstack([np.eye(modes), 1j * np.eye(modes)])
    projection = to_real.T @ np.linalg.inv(pure + unit)
    pairing = np.ascontiguousarray(-projection @ to_real)
    drive = np.ascontiguousarray((projection @ means[..., None])[..., 0])
    x, p = np.split(means + _noise(pure + unit, means.shape, rng), 2, axis=1)
    drawn = np.zeros((len(shots), modes), np.int64)
    if not _draw(pairing, drive, (x - 1j * p) / 2, rng.random(drawn.shape), drawn):
        raise bp.LimitError(
            "This squeezed light has too many photons to sample exactly. Displace it towards "
            "the vacuum before counting, or count fewer modes."
        )
    counts[shots] = drawn
    return counts


def _function(matrices: Any, function: Any) -> Any:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values.clip(min=1e-300))[:, None, :]) @ vectors.swapaxes(1, 2)


def _noise(cov: Any, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
    return (_function(cov, np.sqrt) @ rng.standard_normal((*shape, 1)))[..., 0]


def _pure_part(cov: Any) -> Any:
    """S S^T, where Williamson's form is cov = S D S^T."""
    root = _function(cov, np.sqrt)
    twisted = root @ sympmat(cov.shape[1] // 2) @ root
    return (
        root @ _function(twisted.swapaxes(1, 2) @ twisted, lambda v: v.clip(min=1) ** -0.5) @ root
    )


@compiled_exactly
def _draw(pairings: Any, drives: Any, heterodyned: Any, uniforms: Any, counts: Any) -> bool:
    """Count the state exp(z.B.z / 2 + g.z), in Bargmann's picture. False if it is too large."""
    modes = counts.shape[1]
    slabs, weights = np.empty((3, 64), np.complex128), np.empty(256)
    g, strides = np.empty(modes, np.complex128), np.empty(modes, np.int64)
    for shot in range(len(counts)):
        b, drawn, size, photons = pairings[shot % len(pairings)], counts[shot], 1, 0
        for mode in range(modes):
            for i in range(mode + 1):
                g[i] = drives[shot, i]
                for j in range(mode + 1, modes):
                    g[i] += b[i, j] * heterodyned[shot, j]
            if size > _MOST_AMPLITUDES or photons > _MOST_SHARED_PHOTONS:
                return False
            if size > slabs.shape[1]:
                slabs = np.empty((3, 2 * size), np.complex128)
            n, total, quiet, log_goal, goal = 0, 0.0, 0, math.inf, math.inf
            if mode == 0:  # its norm is known, so stop as soon as the draw is reached
                gap = 1 - abs(b[0, 0]) ** 2
                drive = abs(g[0]) ** 2 + (b[0, 0].conjugate() * g[0] * g[0]).real
                log_goal = math.log(uniforms[shot, 0]) + drive / gap - math.log(gap) / 2
                goal = math.exp(log_goal)
            # Amplitudes can vanish for an interval and come back.
            while quiet < photons + 4 and total <= goal:
                _next_slab(slabs, n, size, b, g, drawn, strides, mode)
                if n == len(weights):
                    if n > _MOST_AMPLITUDES:
                        return False
                    longer = np.empty(2 * n)
                    for k in range(n):
                        longer[k] = weights[k]
                    weights = longer
                last = slabs[n % 3, size - 1]
                weights[n] = last.real**2 + last.imag**2
                total += weights[n]
                quiet = quiet + 1 if weights[n] <= 1e-15 * total and total > 0 else 0
                if not total < 1e200:
                    if not total < 1e305:
                        return False
                    total, log_goal = total * 1e-200, log_goal - 200 * math.log(10)
                    goal = math.exp(log_goal)
                    for k in range(size):
                        slabs[n % 3, k] *= 1e-100
                        slabs[(n + 2) % 3, k] *= 1e-100
                    for k in range(n, -1, -1):
                        weights[k] *= 1e-200
                        if weights[k] == 0 and k < n - 2 and weights[k + 1] == 0:
                            break
                n += 1
            remaining, count = (goal if mode == 0 else uniforms[shot, mode] * total) - weights[0], 0
            while remaining > 0 and count < n - 1:
                count += 1
                remaining -= weights[count]
            drawn[mode], strides[mode] = count, size
            size, photons = size * (count + 1), photons + count
    return True


@compiled_exactly
def _next_slab(
    slabs: Any, n: int, size: int, b: Any, g: Any, drawn: Any, strides: Any, mode: int
) -> None:
    """Amplitudes with n photons in `mode`, for all counts up to those drawn in earlier modes.

    Averaging the recurrence over all modes keeps it stable.
    """
    now, before, earlier = n % 3, (n + 2) % 3, (n + 1) % 3
    for k in range(size):
        value, photons = 0j, n
        if n > 0:
            value = math.sqrt(n) * g[mode] * slabs[before, k]
        if n > 1:
            value += math.sqrt(n * (n - 1)) * b[mode, mode] * slabs[earlier, k]
        for i in range(mode):
            count = k // strides[i] % (drawn[i] + 1)
            if count == 0:
                continue
            lower, photons = k - strides[i], photons + count
            term = g[i] * slabs[now, lower]
            if n > 0:
                term += 2 * math.sqrt(n) * b[i, mode] * slabs[before, lower]
            for j in range(mode):
                other = lower // strides[j] % (drawn[j] + 1)
                if other > 0:
                    term += math.sqrt(other) * b[i, j] * slabs[now, lower - strides[j]]
            value += math.sqrt(count) * term
        slabs[now, k] = value * (1 / photons) if photons > 0 else 1 + 0j
