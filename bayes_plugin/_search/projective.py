"""The best orthonormal basis for parameters whose SPM operators do not commute."""

import numpy as np
from scipy import linalg, special

from .._arrays import TINY, Array
from .._measurement.projective import Projective
from .._numerics.rules import sobol
from .._optics.density import DensityStates
from .._optimum.optimum import Optimum

_STEPS = 300


def best_basis(bound: Optimum) -> Projective:
    """Start from the eigenbases of the operators and of their combinations, and climb."""
    operators, ensemble = bound._matrices(), bound.problem._ensemble(2)
    states = ensemble.states
    assert isinstance(states, DensityStates)
    mixtures = states.mixtures(ensemble.moment_weights[:-1]).matrices
    blends = np.vstack([np.eye(len(operators)), special.ndtri(sobol(len(operators), 3, seed=0))])
    starts = np.linalg.eigh(np.tensordot(blends, operators, axes=1))[1]
    _, vectors = max((_climb(mixtures, start) for start in starts), key=lambda pair: pair[0])
    return Projective(vectors, states.dims)


def _climb(mixtures: Array, vectors: Array) -> tuple[float, Array]:
    """Alternate between the best estimates for a basis and a better basis for the estimates."""
    gain, sizes = 0.0, np.linalg.norm(mixtures, 2, axis=(1, 2))
    for _ in range(_STEPS):
        images = mixtures @ vectors
        sums = (images * vectors.conj()).sum(axis=1).real
        estimates = sums[1:] * (sums[0] > 1e-14) / np.maximum(sums[0], TINY)
        before, gain = gain, float((estimates * sums[1:]).sum())
        if gain - before < 1e-10 * gain:
            break
        factors = np.vstack([-(estimates**2).sum(axis=0), 2 * estimates])
        # The shift makes each term convex, so that the polar step cannot lose.
        pull = (factors[:, None] * images).sum(axis=0) + (sizes @ np.abs(factors)) * vectors
        vectors = linalg.polar(pull)[0]
    return gain, vectors
