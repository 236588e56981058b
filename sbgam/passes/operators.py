"""How rows meet the bins of a term: through a sparse operator, with a row each and a column a bin.

A term's columns in the design are that operator times its basis matrix. Nearly always a row meets
one bin, and the operator is held as codes, which is the fastest. A term that is summed over the
columns of matrices meets several.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import Matrix, scale_rows
from sbgam.passes.rows import MOST_ROWS, ones

_kept_range = lru_cache(maxsize=2)(np.arange)  # the chunks of a fit have at most two lengths
_MANY_ROWS = 2**15  # from which a sparse product repays its making


def _incidence(codes: np.ndarray, values: np.ndarray, size: int) -> sparse.csc_array:
    count = len(codes)
    starts = (_kept_range if count <= MOST_ROWS else np.arange)(count + 1)
    return sparse.csc_array((values, codes, starts), shape=(size, count))


def sums_by_code(codes: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """As `np.bincount`, which holds the interpreter lock, but also for the rows of a matrix."""
    if len(codes) < _MANY_ROWS and values.ndim == 1:
        return np.bincount(codes, values, size)
    return _incidence(codes, ones(len(codes)), size) @ values


class Located(NamedTuple):
    """Each row meets one bin."""

    codes: np.ndarray
    factor: np.ndarray | None  # its multiplier, which is zero if no term applies; None for ones
    remainder: np.ndarray | None  # x less its bin's value, as a share of the range

    def of_rows(self, rows: slice | np.ndarray) -> "Located":
        return Located(self.codes[rows], *(None if a is None else a[rows] for a in self[1:]))

    def times(self, values: np.ndarray) -> np.ndarray:
        """Values by row, times the multipliers."""
        return values if self.factor is None else (values.T * self.factor).T

    def read(self, by_bin: Matrix) -> Matrix:
        """The operator times a vector or a matrix."""
        if isinstance(by_bin, np.ndarray):  # clipping is quicker than checking the codes
            return self.times(by_bin.take(self.codes, axis=0, mode="clip"))
        rows = by_bin[self.codes]
        return rows if self.factor is None else scale_rows(rows, self.factor)

    def sums(self, values: np.ndarray, size: int, power: int = 1) -> np.ndarray:
        """By bin, the sums of values by row, times a power of the multipliers."""
        if (factor := self.factor) is not None:
            values = values * (factor if power == 1 else factor**power if power else factor != 0)
        return sums_by_code(self.codes, values, size)

    def weighted(self, weights: np.ndarray, size: int) -> sparse.csc_array:
        """The operator's transpose, with each row of the data times its weight."""
        return _incidence(self.codes, self.times(weights), size)

    def mixed(self, matrix: sparse.csr_array, size: int) -> sparse.csr_array:
        """A matrix with a column for each row, times the operator."""
        rows = matrix.indices
        entries = matrix.data if self.factor is None else matrix.data * self.factor[rows]
        arrays = entries, self.codes[rows], matrix.indptr
        return sparse.csr_array(arrays, shape=(matrix.shape[0], size))

    @property
    def largest(self) -> float:
        """The largest sum of the sizes of a row's multipliers."""
        return 1.0 if self.factor is None else np.abs(self.factor).max()


class Summed(NamedTuple):
    """Each row meets several bins. The methods are those of `Located`."""

    operator: sparse.csr_array

    def of_rows(self, rows: slice | np.ndarray) -> "Summed":
        return Summed(self.operator[rows])

    def read(self, by_bin: Matrix) -> Matrix:
        return self.operator @ by_bin

    def raised(self, power: int) -> sparse.csr_array:
        own = self.operator
        return sparse.csr_array((own.data**power, own.indices, own.indptr), shape=own.shape)

    def sums(self, values: np.ndarray, size: int, power: int = 1) -> np.ndarray:
        return (self.operator if power == 1 else self.raised(power)).T @ values

    def weighted(self, weights: np.ndarray, size: int) -> sparse.csc_array:
        return scale_rows(self.operator, weights).T

    def mixed(self, matrix: sparse.csr_array, size: int) -> sparse.csr_array:
        return matrix @ self.operator

    @property
    def largest(self) -> float:
        return float(abs(self.operator.copy()).sum(axis=1).max())


Operator = Located | Summed
