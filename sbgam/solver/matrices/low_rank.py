"""Covariance matrices that are never formed whole.

The coefficients of two levels of a factor are correlated only through the few that all levels
share. Their covariance is therefore a block for each level, plus a matrix of low rank.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import Matrix, dense, dense_rows, scale_rows

_FEW = 500  # a part with so few columns is formed whole


@dataclass(frozen=True)
class SparsePlusLowRank:
    """The symmetric matrix `own` + `loading`·`shared`·`loading`′. It is read like an array."""

    own: sparse.csr_array
    loading: np.ndarray
    shared: np.ndarray

    __array_ufunc__ = None  # so that an array on the left of an operator defers to this class

    def __len__(self) -> int:
        return len(self.loading)

    @cached_property
    def _scaled(self) -> np.ndarray:
        return self.loading @ self.shared

    def __matmul__(self, values: Matrix) -> np.ndarray:
        return dense(self.own @ values) + self._scaled @ (self.loading.T @ values)

    def __rmatmul__(self, values: np.ndarray) -> np.ndarray:
        return (self @ values.T).T

    def __rmul__(self, factor: float) -> "SparsePlusLowRank":
        return SparsePlusLowRank(factor * self.own, self.loading, factor * self.shared)

    def __getitem__(self, where: tuple[Any, ...]) -> np.ndarray:
        """A block, from its rows and its columns: slices, or positions as in `np.ix_`."""
        rows, columns = (np.arange(len(self))[each].ravel() for each in where)
        if len(rows) > len(columns):
            return self[columns, rows].T
        own = dense_rows(self.own, rows)[:, columns]
        return own + self._scaled[rows] @ self.loading[columns].T

    def diagonal(self) -> np.ndarray:
        return self.own.diagonal() + np.einsum("ij,ij->i", self._scaled, self.loading)

    def mapped(self, matrix: sparse.csr_array) -> "SparsePlusLowRank":
        """matrix·self·matrix′."""
        own = matrix @ self.own @ matrix.T
        own = sparse.csr_array((own + own.T) / 2).sorted_indices()
        return SparsePlusLowRank(own, matrix @ self.loading, self.shared)

    def less_square(self, weights: np.ndarray) -> "SparsePlusLowRank":
        """self − self·diag(weights)·self."""
        weighted, shared = scale_rows(self._scaled, weights), self.shared
        one, zero = np.eye(len(shared)), np.zeros_like(shared)
        return SparsePlusLowRank(
            self.own - self.own @ scale_rows(self.own, weights),
            np.hstack([self.loading, self.own @ weighted]),
            np.block([[shared - self._scaled.T @ weighted, -one], [-one, zero]]),
        )

    @cached_property
    def _whole(self) -> np.ndarray:
        whole, own = self._scaled @ self.loading.T, self.own.tocoo()
        whole += whole.T
        whole /= 2
        whole[own.row, own.col] += own.data
        return whole

    def toarray(self) -> np.ndarray:
        return self._whole


Symmetric: TypeAlias = np.ndarray | SparsePlusLowRank


def less_square(matrix: Symmetric, weights: np.ndarray) -> Symmetric:
    """matrix − matrix·diag(weights)·matrix."""
    if isinstance(matrix, np.ndarray):
        return matrix - (matrix * weights) @ matrix
    return matrix.less_square(weights)


def principal(matrix: Symmetric, columns: np.ndarray) -> Symmetric:
    """These rows and columns."""
    if isinstance(matrix, np.ndarray) or len(columns) <= _FEW:
        return matrix[np.ix_(columns, columns)]
    own = matrix.own[columns][:, columns]
    return SparsePlusLowRank(own, matrix.loading[columns], matrix.shared)


def quadratic_forms(rows: Matrix, matrix: Symmetric) -> np.ndarray:
    """The diagonal of rows·matrix·rows′."""
    if not isinstance(matrix, np.ndarray):
        rows = sparse.csr_array(rows)
        own = (rows @ matrix.own).multiply(rows).sum(axis=1)
        return own + quadratic_forms(rows @ matrix.loading, matrix.shared)
    full = dense(rows)
    mostly_zero = rows.size < full.size / 10  # a sparse product is about ten times slower
    return np.einsum("ij,ij->i", (rows if mostly_zero else full) @ matrix, full)
