"""Linear columns are a dense array, or a sparse one where factors make most entries zero."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.csr_array

# With fewer columns of indicators than this, dense products are the quicker.
MANY_INDICATORS = 50


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scale_rows(matrix: Matrix, factors: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def weighted_products(left: Matrix, weights: np.ndarray, right: Matrix) -> np.ndarray:
    """left′·diag(weights)·right."""
    return dense(left.T @ scale_rows(right, weights))
