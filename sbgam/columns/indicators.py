"""Linear columns are a dense array, or a sparse one where factors make most entries zero."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.csr_array

# With fewer columns of indicators than this, dense products are the quicker.
MANY_INDICATORS = 50
_BLOCK_ROWS = 2**13  # that are weighted at once, so that they stay in the cache


def dense(matrix: Any) -> np.ndarray:
    """Of an array, or of anything that has `toarray`."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def dense_rows(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """For a few rows of a sparse matrix this is several times quicker than SciPy's indexing."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows]
    ends = matrix.indptr[rows + 1]
    counts = ends - matrix.indptr[rows]
    owners = np.repeat(np.arange(len(rows)), counts)
    entries = np.arange(len(owners)) + (ends - counts.cumsum())[owners]
    found = np.zeros((len(rows), matrix.shape[1]))
    found[owners, matrix.indices[entries]] = matrix.data[entries]
    return found


def compressed(matrix: np.ndarray) -> Matrix:
    """A sparse copy, if the matrix is large and nearly all zeros."""
    if min(matrix.shape) < MANY_INDICATORS or np.count_nonzero(matrix) > matrix.size / 10:
        return matrix
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
    return sparse.csr_array((matrix[rows, columns], (rows, columns)), shape=matrix.shape)


def scale_rows(matrix: Matrix, factors: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def weighted_products(left: Matrix, weights: np.ndarray, right: Matrix) -> np.ndarray:
    """left′·diag(weights)·right."""
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return dense(left.T @ scale_rows(right, weights))
    total = np.zeros((left.shape[1], right.shape[1]))
    for first in range(0, len(weights), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        total += np.dot(left[rows].T, scale_rows(right[rows], weights[rows]))
    return total


def row_products(fast: sparse.csr_array, slow: sparse.csr_array) -> sparse.csr_array:
    """In each row, every entry of `fast` times every entry of `slow`."""
    counts = np.diff(fast.indptr).astype(np.intp)
    sizes = counts * np.diff(slow.indptr)
    starts, row = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(len(sizes)), sizes)
    second, first = np.divmod(np.arange(starts[-1]) - starts[row], counts[row])
    first, second = first + fast.indptr[row], second + slow.indptr[row]
    columns = fast.indices[first] + fast.shape[1] * slow.indices[second].astype(np.intp)
    shape = len(sizes), fast.shape[1] * slow.shape[1]
    return sparse.csr_array((fast.data[first] * slow.data[second], columns, starts), shape=shape)
