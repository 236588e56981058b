"""Weight matrices that join rows to their neighbours in a series.

AR(1) errors have the correlation ρ^|s − t|. Given its predecessor, an error is independent of all
earlier ones, so the inverse of that matrix is tridiagonal, also where the gaps are uneven.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse


class RowWeights(NamedTuple):
    """A symmetric matrix: its diagonal, and bands that each join every row to one partner."""

    diagonal: np.ndarray
    bands: Sequence[tuple[np.ndarray, np.ndarray]] = ()  # (partners, entries)

    def times(self, values: np.ndarray) -> np.ndarray:
        total = self.diagonal * values
        for partners, entries in self.bands:
            total += entries * values[partners]
            total += np.bincount(partners, entries * values, len(values))
        return total

    def matrix(self) -> sparse.csr_array:
        count = len(self.diagonal)
        starts, shape = np.arange(count + 1), (count, count)
        total = sparse.csr_array((self.diagonal, starts[:-1], starts), shape=shape)
        for partners, entries in self.bands:
            band = sparse.csr_array((entries, partners, starts), shape=shape)
            total = total + band + band.T
        return total


class Lags(NamedTuple):
    """For each row, the one before it in its series, and the number of steps between them."""

    previous: np.ndarray  # the first of a series is its own predecessor, infinitely long ago
    gaps: np.ndarray

    @classmethod
    def of(cls, order: np.ndarray, gaps: np.ndarray) -> "Lags":
        """From the rows in order, and the gap before each of those."""
        previous, own = np.empty_like(order), np.empty(len(order))
        previous[order], own[order] = np.where(np.isinf(gaps), order, np.roll(order, 1)), gaps
        return cls(previous, own)

    @property
    def whole(self) -> bool:
        """Whether every gap is a whole number of steps, as a negative ρ needs."""
        return bool((self.gaps == np.round(self.gaps)).all())

    def correlations(self, rho: float) -> np.ndarray:
        return np.where(np.isinf(self.gaps), 0.0, float(rho) ** self.gaps)

    def log_determinant(self, rho: float) -> float:
        return float(np.log1p(-(self.correlations(rho) ** 2)).sum())

    def whiten(self, errors: np.ndarray, rho: float) -> np.ndarray:
        """Errors of equal variance, made independent with that same variance."""
        c = self.correlations(rho)
        return (errors - c * errors[self.previous]) / np.sqrt(1 - c * c)

    def weights(self, own: np.ndarray, rho: float) -> RowWeights:
        """The precision of errors that would have the precisions `own` if independent."""
        c, root = self.correlations(rho), np.sqrt(own)
        inflation = 1 / (1 - c * c)
        diagonal = own * (inflation + np.bincount(self.previous, c * c * inflation, len(own)))
        return RowWeights(diagonal, [(self.previous, -c * inflation * root * root[self.previous])])
