"""The best orthonormal basis for parameters whose SPM operators do not commute."""

import numpy as np
from scipy import linalg, optimize, special, stats

from .._arrays import TINY, Array
from .._measurement.discrete import Projective
from .._numerics.rules import sobol
from .._optimum.minimum import MatrixMinimum
from . import settings


def best_basis(bound: MatrixMinimum) -> Projective:
    """Climb from the eigenbases of the operators and their combinations, and from random bases."""
    operators, ensemble = bound.matrices, bound.model.ensemble(2)
    dims = bound.model.dims
    mixtures = ensemble.states.summed_matrices(ensemble.moment_weights[:-1], dims)
    blends = np.vstack([np.eye(len(operators)), special.ndtri(sobol(len(operators), 3, seed=0))])
    symmetric = np.linalg.eigh(np.tensordot(blends, operators, axes=1))[1]
    random = stats.unitary_group.rvs(len(mixtures[0]), settings.RANDOM_BASES, random_state=0)
    nudged = [
        linalg.polar(a + settings.NUDGE * b)[0] for a, b in zip(symmetric, random, strict=False)
    ]
    found = [
        _climb(mixtures, start, settings.BASIS_ROUGH_STEPS)
        for start in (*symmetric, *nudged, *random)
    ]
    found.sort(key=lambda pair: -pair[0])
    finals = [
        _climb(mixtures, vectors, settings.BASIS_STEPS)
        for _, vectors in found[: settings.FOLLOWED_BASES]
    ]
    return Projective(max(finals, key=lambda pair: pair[0])[1], dims)


def _climb(mixtures: Array, start: Array, steps: int) -> tuple[float, Array]:
    """Follow the gradient of the gain over the bases start @ exp(iH), for Hermitian H."""
    size, scale = len(start), float(np.abs(mixtures[1:]).max() ** 2 / np.abs(mixtures[0]).max())

    def objective(x: Array) -> tuple[float, Array]:
        angles, axes = _generator(x.reshape(size, size))
        vectors = start @ (axes * np.exp(1j * angles)) @ axes.conj().T
        images = mixtures @ vectors
        sums = (images * vectors.conj()).sum(axis=1).real
        estimates = sums[1:] * (sums[0] > 1e-14) / np.maximum(sums[0], TINY)
        factors = np.vstack([-(estimates**2).sum(axis=0), 2 * estimates])
        pull = axes.conj().T @ start.conj().T @ (2 * factors[:, None] * images).sum(axis=0) @ axes
        # The derivative of a matrix exponential, in the eigenbasis of its argument.
        gaps, means = (angles[:, None] - angles) / 2, (angles[:, None] + angles) / 2
        slope = axes @ (-1j * np.exp(-1j * means) * np.sinc(gaps / np.pi) * pull) @ axes.conj().T
        gradient = (slope + slope.conj().T) * (1 - 1j) / 2
        return -float((estimates * sums[1:]).sum()) / scale, -gradient.real.ravel() / scale

    options = {"maxiter": steps, "ftol": 1e-14, "gtol": 1e-9}
    best = optimize.minimize(
        objective, np.zeros(size**2), jac=True, method="L-BFGS-B", options=options
    )
    angles, axes = _generator(best.x.reshape(size, size))
    return -best.fun * scale, start @ (axes * np.exp(1j * angles)) @ axes.conj().T


def _generator(x: Array) -> tuple[Array, Array]:
    """The spectrum of the Hermitian matrix for which a real one stands."""
    values, vectors = np.linalg.eigh((x * (1 + 1j) + x.T * (1 - 1j)) / 2)
    return values, vectors
