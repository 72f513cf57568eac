"""The Lyapunov equation S rho0 + rho0 S = 2 rho_bar."""

from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array


class Lyapunov(NamedTuple):
    gain: float  # Tr(rho0 S^2), summed over the targets
    values: Array  # of rho0
    vectors: Array
    operators: Array  # S for each target, in the eigenbasis of rho0


def solve_lyapunov(mixtures: Array) -> Lyapunov:
    """`mixtures` is rho0 and then each rho_bar. S is zero where rho0 has no weight."""
    values, vectors = np.linalg.eigh(mixtures[0])
    pulls = vectors.conj().T @ mixtures[1:] @ vectors
    # Negative eigenvalues show how much of the spectrum is rounding.
    floor = max(1e-15 * values[-1], -4 * values[0], TINY)
    values = values.clip(min=0)
    sums = values[:, None] + values
    operators = 2 * pulls * (sums > floor) / np.maximum(sums, floor)
    return Lyapunov(float(np.vdot(pulls, operators).real), values, vectors, operators)
