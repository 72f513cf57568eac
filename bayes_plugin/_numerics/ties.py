"""Choices that rounding must not decide, so that every machine makes the same one."""

import numpy as np

from .._arrays import Array

_TIED = 1e-8  # as a share of the larger value: far above rounding, and far below what matters
_MOST_TIED = 64  # equal eigenvalues: more come only from levels that no state reaches
_LARGE = 0.61  # of the largest entry; no round number, so that no symmetric case sits on it


def ranked(values: Array, tolerance: float = _TIED) -> Array:
    """Indices from the least value to the greatest. Nearly equal values keep their given order."""
    order = np.argsort(values, kind="stable")
    ascending = values[order]
    with np.errstate(invalid="ignore"):
        is_new = ~(np.diff(ascending) <= tolerance * np.abs(ascending[1:]))
    return np.asarray(order[np.lexsort((order, np.append(0, np.cumsum(is_new))[: len(order)]))])


def first_largest(values: Array) -> int:
    top = values.max()
    return int(np.argmax(values >= top - _TIED * abs(top)))


def canonical_basis(columns: Array) -> Array:
    """Orthonormal columns that depend only on the span of the given orthonormal ones.

    Each is the part of a coordinate axis that lies in what is left of the span.
    """
    rest, basis = columns.copy(), np.empty_like(columns)
    for k in range(columns.shape[1]):
        sizes = np.linalg.norm(rest, axis=1)
        axis = int(np.argmax(sizes >= _LARGE * sizes.max()))
        mixing = rest[axis].conj() / sizes[axis]
        basis[:, k] = rest @ mixing
        rest -= np.outer(basis[:, k], mixing.conj())
    return basis


def canonical_eigh(matrix: Array) -> tuple[Array, Array]:
    """As `eigh`, with a fixed choice of the phases and of the vectors of equal eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    starts = np.flatnonzero(np.diff(values) > _TIED * np.abs(values).max()) + 1
    parts = np.hsplit(vectors, starts)
    return values, np.hstack([canonical_basis(x) if x.shape[1] <= _MOST_TIED else x for x in parts])
