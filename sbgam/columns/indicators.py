"""Linear columns are a dense array, or a sparse one where factors make most entries zero."""

from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.csr_array

# With fewer columns of indicators than this, dense products are the quicker.
MANY_INDICATORS = 50
_BLOCK_ROWS = 2**13  # that are weighted at once, so that they stay in the cache


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scale_rows(matrix: Matrix, factors: np.ndarray, order: Literal["C", "K"] = "K") -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.multiply(matrix, factors[:, None], order=order)
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def weighted_products(left: Matrix, weights: np.ndarray, right: Matrix) -> np.ndarray:
    """left′·diag(weights)·right."""
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return dense(left.T @ scale_rows(right, weights))
    total = np.zeros((left.shape[1], right.shape[1]))
    for first in range(0, len(weights), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        total += left[rows].T @ scale_rows(right[rows], weights[rows])
    return total
