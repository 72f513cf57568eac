"""Ladder operators and quadratures in the number basis, as sparse matrices."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse


def lowering(dims: Sequence[int], mode: int) -> Any:
    """The annihilation operator of one mode, as a sparse matrix."""
    ladder = sparse.diags(np.sqrt(np.arange(1.0, dims[mode])), 1, shape=(dims[mode],) * 2)
    before, after = math.prod(dims[:mode]), math.prod(dims[mode + 1 :])
    return sparse.kron(sparse.identity(before), sparse.kron(ladder, sparse.identity(after))).tocsr()


def quadrature_matrices(dims: Sequence[int]) -> list[Any]:
    ladders = [lowering(dims, mode) for mode in range(len(dims))]
    return [a + a.T for a in ladders] + [-1j * (a - a.T) for a in ladders]
