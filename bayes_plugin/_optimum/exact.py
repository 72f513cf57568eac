"""The case that Theorem 1 of Gandar and Rubio solves exactly: the SPM operator is linear."""

import numpy as np

from .._arrays import Array
from .._problem.losses.square import elementwise
from .._problem.marginals import Continuous
from .._problem.model import Model

_SCORES = np.linspace(-8, 8, 23)


def is_linear_gaussian(model: Model) -> bool:
    """Whether each f(theta) is normal, the means are linear in them, and the covariance fixed."""
    ensemble = model.ensemble(0)
    means, normals = ensemble.states.displacements(), []
    if means is None or not model.loss.is_square:
        return False
    functions = {term.column: term.loss.f for term in model.loss.terms}
    for k, (marginal, column) in enumerate(zip(model.marginals, ensemble.points.T, strict=True)):
        f = functions.get(k, np.asarray)
        if not isinstance(marginal, Continuous):
            return False
        if not _affine(_SCORES[:, None], elementwise(f, marginal.at_scores(_SCORES))[:, None]):
            return False
        normals.append(elementwise(f, column))
    return _affine(np.column_stack(normals), means)


def _affine(inputs: Array, outputs: Array) -> bool:
    if not np.isfinite(outputs).all():
        return False
    x, y = inputs - inputs.mean(axis=0), outputs - outputs.mean(axis=0)
    x = x / np.abs(x).max(axis=0)
    residual = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    return bool(np.abs(residual).max() <= 1e-11 * np.abs(y).max() + 1e-14 * np.abs(outputs).max())
