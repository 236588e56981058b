"""The correlation between the errors of the rows. The rest of a fit sees only `Errors`.

Correlated errors are a whitening: a lower triangular matrix L that makes them independent, so that
L′L is the inverse of their correlation matrix. AR(1) errors have the correlation ρ^|s − t|. Given
its predecessor an error is independent of all earlier ones, so a row of L has two entries, also
where the gaps are uneven. For the errors in `arma`, L is a recursion: the Kalman filter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sbgam.families.loss import Coupling
from sbgam.passes.errors.kalman import Filter, Process

MAX_RHO = 0.9999
LIMIT = float(np.arctanh(MAX_RHO))  # of a coordinate


class RowWeights(NamedTuple):
    """A symmetric matrix: a diagonal, plus bands that join each row to a partner, less a coupling.

    With K predictors, the diagonal has a K × K block for each row. With a filter L, the
    matrix is L′L with each row and column times the root of the diagonal.
    """

    diagonal: np.ndarray
    bands: Sequence[tuple[np.ndarray, np.ndarray]] = ()  # (partners, entries)
    coupling: Coupling | None = None
    filter: Filter | None = None

    def times(self, values: np.ndarray) -> np.ndarray:
        if values.ndim > 1:
            return np.einsum("kln,ln->kn", self.diagonal, values)
        if self.filter is not None:
            root = np.sqrt(self.diagonal)
            return root * self.filter.precision_times(root * values)
        total = self.diagonal * values
        if self.coupling is not None:
            total -= self.coupling.times(values)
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
    order: np.ndarray  # the rows, by series and then by time
    whole: bool  # whether every gap is a whole number of steps, as a negative ρ needs

    @classmethod
    def of(cls, order: np.ndarray, gaps: np.ndarray) -> "Lags":
        """From the rows in order, and the gap before each of those."""
        previous, own = np.empty_like(order), np.empty(len(order))
        previous[order], own[order] = np.where(np.isinf(gaps), order, np.roll(order, 1)), gaps
        return cls(previous, own, order, bool((gaps == np.round(gaps)).all()))


class Errors:
    """Independent errors. Those of a subclass are correlated, and need all rows in one chunk."""

    correlated = False
    estimated = False  # whether their parameters are chosen with the smoothing
    log_determinant = 0.0  # of their correlation matrix
    square_inflation = 1.0  # of the variance of a long mean of their squares

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Errors of equal variance, made independent with that same variance."""
        return values

    @property
    def whitening(self) -> sparse.csr_array | Filter | None:
        """The matrix of `whiten`, unless it is the identity."""
        return None

    def weights(self, own: np.ndarray) -> RowWeights:
        """The precision matrix of errors that would have the precisions `own` if independent."""
        return RowWeights(own)

    def cross(self, levels: np.ndarray) -> bool:
        """Whether any two rows of different levels have correlated errors."""
        return False

    def of_squares(self) -> "Errors":
        """The correlation of their squares, if they are normal."""
        return self

    @property
    def coordinates(self) -> np.ndarray:
        """Their parameters, on scales on which the likelihood is nearly normal."""
        return np.empty(0)

    @property
    def starts(self) -> list["Errors"]:
        """Where a search for their parameters should begin."""
        return [self]

    @property
    def bounds(self) -> tuple[float, float]:
        """Of each coordinate."""
        raise NotImplementedError

    def at(self, coordinates: np.ndarray | float) -> Self:
        """With other coordinates. At zero the errors are independent."""
        raise NotImplementedError


INDEPENDENT = Errors()


class Serial(Errors):
    """Errors that follow one stationary process within each series."""

    correlated = True
    lags: Lags
    process: Process

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.process, self.lags.order, self.lags.gaps[self.lags.order])

    def cross(self, levels: np.ndarray) -> bool:
        return bool((levels != levels[self.lags.previous]).any())


@dataclass(frozen=True, eq=False)
class Autoregression(Serial):
    """AR(1) errors, whose correlation is `rho` one step apart."""

    lags: Lags
    rho: float = 0.0
    estimated: bool = True

    @property
    def process(self) -> Process:  # type: ignore[override]
        return Process(np.full(1, self.rho, float), np.full(1, self.rho, float))

    @cached_property
    def _correlations(self) -> np.ndarray:
        """Of each row with its predecessor."""
        return np.where(np.isinf(self.lags.gaps), 0.0, float(self.rho) ** self.lags.gaps)

    @cached_property
    def log_determinant(self) -> float:  # type: ignore[override]
        return float(np.log1p(-(self._correlations**2)).sum())

    @property
    def square_inflation(self) -> float:  # type: ignore[override]
        return (1 + self.rho**2) / (1 - self.rho**2)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        c = self._correlations
        return (values - c * values[self.lags.previous]) / np.sqrt(1 - c * c)

    @cached_property
    def whitening(self) -> sparse.csr_array:
        c, rows = self._correlations, np.arange(len(self._correlations))
        entries = np.append(np.ones(len(c)), -c) / np.tile(np.sqrt(1 - c * c), 2)
        return sparse.csr_array((entries, (np.tile(rows, 2), np.append(rows, self.lags.previous))))

    def weights(self, own: np.ndarray) -> RowWeights:
        c, root, previous = self._correlations, np.sqrt(own), self.lags.previous
        inflation = 1 / (1 - c * c)
        diagonal = own * (inflation + np.bincount(previous, c * c * inflation, len(own)))
        return RowWeights(diagonal, [(previous, -c * inflation * root * root[previous])])

    def of_squares(self) -> Errors:
        return Autoregression(self.lags, self.rho**2, estimated=False)

    @property
    def coordinates(self) -> np.ndarray:
        return np.arctanh([self.rho])

    @property
    def bounds(self) -> tuple[float, float]:
        return -LIMIT * self.lags.whole, LIMIT

    def at(self, coordinates: np.ndarray | float) -> Self:
        return replace(self, rho=np.tanh(coordinates).item())
