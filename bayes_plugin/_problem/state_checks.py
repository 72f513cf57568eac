"""Whether what a family returns is a state, and at which parameter value it is not."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from .. import _limits
from .._arrays import Array, blocks, transposed
from .._errors import ConvergenceError, InputError
from .._optics.symplectic import omega

Values: TypeAlias = Mapping[str, Array]


def where(values: Values, index: Any) -> str:
    return ", ".join(f"{name} = {column[index]:.6g}" for name, column in values.items())


def checked_shapes(moments: Any, expected: tuple[int, ...] | None) -> tuple[Array, Array]:
    try:
        mean, cov = (np.real_if_close(np.asarray(part) * 1.0) for part in moments)
    except (TypeError, ValueError):
        raise InputError("The function must return (means, cov), two numeric arrays.") from None
    if np.iscomplexobj(mean) or np.iscomplexobj(cov):
        raise InputError("Means and cov must be real: quadratures in xxpp order, not amplitudes.")
    if mean.ndim != 1 or len(mean) % 2 or not len(mean) or cov.shape != mean.shape * 2:
        raise InputError(f"Shapes must be (2N,) and (2N, 2N), not {mean.shape} and {cov.shape}.")
    if mean.shape != (expected or mean.shape):
        raise InputError("The number of modes must not change with the parameter.")
    _limits.require(len(mean) // 2, _limits.MODES, "modes", "Keep fewer modes.")
    return mean, cov


def overflow(values: Values, index: int) -> ConvergenceError:
    return ConvergenceError(
        f"The state's moments overflow at {where(values, index)}, which the prior reaches, so "
        "their averages diverge. Use a prior with lighter tails, or truncate it."
    )


def require_finite(means: Array, cov: Array, values: Values) -> None:
    if np.isfinite(means).all() and np.abs(cov).max() < 1e290:
        return
    huge = (np.abs(means) > 1e290).any(axis=1) | (np.abs(cov) > 1e290).any(axis=(1, 2))
    if huge.any():
        raise overflow(values, int(huge.argmax()))
    undefined = np.isnan(means).any(axis=1) | np.isnan(cov).any(axis=(1, 2))
    raise InputError(
        f"The state is NaN at {where(values, undefined.argmax())}. Use a prior that stays "
        "where the family is defined."
    )


def _first_not_positive(matrices: Array, slack: Array | float) -> int | None:
    """Cholesky's method is the cheap test, and eigenvalues only name the culprit."""
    lifted = matrices + np.eye(matrices.shape[1]) * np.reshape(slack, (-1, 1, 1))
    try:
        np.linalg.cholesky(lifted)
    except np.linalg.LinAlgError:
        return int(np.linalg.eigvalsh(lifted)[:, 0].argmin())
    return None


def require_physical(cov: Array, values: Values, hbar: float) -> None:
    size = np.abs(cov).max(axis=(1, 2))
    if np.any(np.abs(cov - transposed(cov)).max(axis=(1, 2)) > 1e-9 * size):
        raise InputError("The covariance matrix must be symmetric.")
    bad = _first_not_positive(cov + 1j * omega(cov.shape[1] // 2), 1e-9 + 1e-13 * size)
    if bad is not None:
        raise InputError(
            f"The state at {where(values, bad)} is unphysical: it breaks the uncertainty "
            f"relation at hbar = {hbar:g}. Check hbar, the xxpp order and the prior's range."
        )


def require_density_matrices(stack: Array, values: Values, from_kets: bool) -> None:
    traces = np.einsum("nii->n", stack).real
    worst = int(np.abs(traces - 1).argmax())
    if abs(traces[worst] - 1) > 1e-5:  # an ODE solver's output is about this good
        raise InputError(
            f"The state at {where(values, worst)} is not normalised: its trace is "
            f"{traces[worst]:.8g}. Normalise it, or raise the cutoff."
        )
    for rows in () if from_kets else blocks(len(stack), 16 * stack[0].size):
        part = stack[rows]
        skew = np.abs((part - transposed(part).conj()).view(float)).max(axis=(1, 2))
        if skew.max() > 1e-8:
            place = where(values, rows.start + skew.argmax())
            raise InputError(f"The state at {place} is not Hermitian. Give a density matrix.")
        bad = _first_not_positive(part, 1e-6)
        if bad is not None:
            raise InputError(
                f"The state at {where(values, rows.start + bad)} is not positive: it has a "
                "negative eigenvalue. Check the prior's range and the solver's tolerance."
            )
