"""The Kalman filter of a stationary series, which whitens it exactly whatever rows are missing.

The *state* after a row is the best linear prediction of the next r errors from those so far. With
T the companion matrix of the autoregression, the state moves on by Tᵍ over a gap of g steps, and
the first row of Tᵍ⁻¹ turns it into a prediction of the error there. What is left of that error is
its *innovation* (Jones, 1980). Nothing loops over the rows: the states' covariances come from a
parallel scan (Särkkä and García-Fernández, 2021), and the states from a banded triangular system.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sbgam.columns.indicators import Matrix

_STRIP_CELLS = 2**21  # of the columns that are filtered at once
_LEAST_VARIANCE = 1e-9  # of an innovation; below it, rounding decides the filter
_NEGLIGIBLE = 1e-14  # a share of an error, by which the filter has forgotten it


class Process(NamedTuple):
    """Errors of variance one, whose correlations follow an autoregression after the first r."""

    ar: np.ndarray  # its r coefficients, of which the last may be zeros
    correlations: np.ndarray  # 1 to r steps apart

    @property
    def companion(self) -> np.ndarray:
        return np.vstack([np.eye(len(self.ar))[1:], self.ar[::-1]])

    def ahead(self, gaps: np.ndarray) -> np.ndarray:
        """Tᵍ⁻¹ for each gap g, and zero if that is infinite. Unless r = 1, gaps must be whole."""
        finite = np.isfinite(gaps)
        steps = np.where(finite, gaps - 1, 0)
        if len(self.ar) == 1:
            (ar,) = self.ar
            return (finite * (ar**steps if ar else steps == 0))[:, None, None].astype(float)
        lengths, which = np.unique(steps, return_inverse=True)
        powers = np.array([np.linalg.matrix_power(self.companion, int(g)) for g in lengths])
        return powers.reshape(-1, len(self.ar), len(self.ar))[which] * finite[:, None, None]

    def correlation(self, gaps: np.ndarray) -> np.ndarray:
        """Of two errors that are so many steps apart."""
        apart = self.ahead(np.where(gaps > 0, gaps, 1))[:, 0] @ self.correlations
        return np.where(gaps > 0, apart, 1.0)

    def of_squares(self) -> "Process":
        """Squares of normal errors have the squared correlations, whose roots are products."""
        roots = np.linalg.eigvals(self.companion)
        ar = -np.poly(np.outer(roots, roots)[np.triu_indices(len(roots))]).real[1:]
        return Process(ar, self.correlation(np.arange(1.0, len(ar) + 1)) ** 2)


def _covariances(f: np.ndarray, c: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Each Sᵢ = Cᵢ + Fᵢ (I − Sᵢ₋₁Jᵢ)⁻¹ Sᵢ₋₁ Fᵢ′, from zero.

    Two steps of this Riccati recursion are one step of the same form. So pairs of steps give every
    second S, in a problem of half the size, and one more step gives the others.
    """
    found, eye = c.copy(), np.eye(c.shape[1])
    if len(c) > 1:
        (f1, c1, j1), (f2, c2, j2) = (f[:-1:2], c[:-1:2], j[:-1:2]), (f[1::2], c[1::2], j[1::2])
        inverse = _inverse(eye - c1 @ j2)
        found[1::2] = _covariances(
            f2 @ inverse @ f1,
            c2 + f2 @ inverse @ c1 @ f2.swapaxes(1, 2),
            j1 + f1.swapaxes(1, 2) @ j2 @ inverse @ f1,
        )
        before = found[1:-1:2]
        found[2::2] += f[2::2] @ _inverse(eye - before @ j[2::2]) @ before @ f[2::2].swapaxes(1, 2)
    return found


def _inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[1] == 1 else np.linalg.inv(matrices)


class _Steps(NamedTuple):
    """What the filter does at each row, in the order of time."""

    predictions: np.ndarray  # from the state before the row to its error
    variances: np.ndarray  # of the innovation
    gains: np.ndarray  # from the innovation to the state after the row
    band: np.ndarray  # the equations of all the states, as LAPACK stores a lower triangular band
    last_covariances: np.ndarray  # of the state at the end of each series


@dataclass(frozen=True, eq=False)
class Filter:
    """The lower triangular matrix L that turns errors into their standardised innovations."""

    process: Process
    order: np.ndarray  # the rows, by series and then by time
    gaps: np.ndarray  # before each of those; infinite at the start of a series

    @cached_property
    def _steps(self) -> _Steps:
        ahead, own = self.process.ahead(self.gaps), self.process.correlations[:, None]
        moves, rows = self.process.companion @ ahead, ahead[:, :1]
        columns, count, size = rows.swapaxes(1, 2), len(ahead), len(own)
        alone = np.broadcast_to(own @ own.T, ahead.shape)
        covariances = _covariances(moves - own @ rows, alone, columns @ rows)
        with_error = np.roll(covariances, 1, axis=0) @ columns
        variances = np.maximum(1 - rows @ with_error, _LEAST_VARIANCE)
        gains = (own - moves @ with_error) / variances
        kept, band = (moves - gains @ rows)[1:], np.zeros((count, size, 2 * size))
        for k in range(size):
            band[:-1, k, size - k : 2 * size - k] = -kept[:, :, k]
        ends = np.roll(np.isinf(self.gaps), -1)
        stored = band.reshape(-1, 2 * size).T
        return _Steps(rows[:, 0], variances.ravel(), gains[:, :, 0], stored, covariances[ends])

    @cached_property
    def series(self) -> np.ndarray:
        """The number of each row's series."""
        numbers = np.empty_like(self.order)
        numbers[self.order] = np.cumsum(np.isinf(self.gaps)) - 1
        return numbers

    @property
    def log_determinant(self) -> float:
        """Of the errors' correlation matrix. It is infinite if that is too nearly singular."""
        variances = self._steps.variances
        return float(np.log(variances).sum()) if variances.min() > _LEAST_VARIANCE else np.inf

    def _solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The recursion of the states, for right sides of the shape (columns, rows, r)."""
        flat, trans = right.reshape(len(right), -1).T, "T" if transposed else "N"
        states, _ = lapack.dtbtrs(self._steps.band, flat, "L", trans, "U", overwrite_b=True)
        return states.T.reshape(right.shape)

    def _innovations(self, values: np.ndarray) -> np.ndarray:
        """Here and in `_back`, each row of `values` is a series of errors, in the order of time."""
        steps = self._steps
        states = self._solve(values[:, :, None] * steps.gains)
        values[:, 1:] -= np.einsum("mir,ir->mi", states[:, :-1], steps.predictions[1:])
        return values

    def _back(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `_innovations`."""
        steps = self._steps
        right = np.zeros((*values.shape, steps.gains.shape[1]))
        right[:, :-1] = values[:, 1:, None] * steps.predictions[1:]
        values -= np.einsum("mir,ir->mi", self._solve(right, transposed=True), steps.gains)
        return values

    def _dense(self, values: np.ndarray, twice: bool) -> np.ndarray:
        columns, variances = values.reshape(len(values), -1), self._steps.variances
        found = np.empty(columns.shape)
        for strip in self.strips(columns.shape[1]):
            own = self._innovations(np.ascontiguousarray(columns[self.order, strip].T, float))
            own = self._back(own / variances) if twice else own / np.sqrt(variances)
            found[self.order, strip] = own.T
        return found.reshape(values.shape)

    def _sparse(self, values: sparse.csr_array, twice: bool) -> sparse.csr_array:
        """Columns that share no series are filtered as one, so that many levels cost little."""
        entries, width = values.tocoo(), values.shape[1]
        cells, which = np.unique(
            self.series[entries.row] * width + entries.col, return_inverse=True
        )
        firsts = np.searchsorted(cells // width, np.arange(self.series.max() + 1))
        places = (np.arange(len(cells)) - firsts[cells // width])[which]
        shape = values.shape[0], places.max(initial=0) + 1
        packed = sparse.csc_array((entries.data, (entries.row, places)), shape=shape)
        total, sizes = sparse.csr_array(values.shape), np.zeros(len(cells) + 1)
        np.maximum.at(sizes, which, np.abs(entries.data))
        for strip in self.strips(shape[1]):
            own = self._dense(packed[:, strip].toarray(), twice)
            rows, columns = own.nonzero()
            own, at = own[rows, columns], firsts[self.series[rows]] + strip.start + columns
            kept = np.abs(own) > _NEGLIGIBLE * sizes[at]
            triples = own[kept], (rows[kept], cells[at[kept]] % width)
            total = total + sparse.csr_array(triples, shape=values.shape)
        return total

    def strips(self, width: int) -> Iterator[slice]:
        """So many columns, in parts that are small enough to be formed whole."""
        step = max(_STRIP_CELLS // (len(self.order) * len(self.process.ar)), 1)
        return (slice(first, min(first + step, width)) for first in range(0, width, step))

    def __matmul__(self, values: Matrix) -> Matrix:
        """L times a vector or a matrix, which may be sparse."""
        return (self._sparse if sparse.issparse(values) else self._dense)(values, twice=False)

    def precision_times(self, values: Matrix) -> Matrix:
        """L′L, the inverse of the correlation matrix, times the same."""
        return (self._sparse if sparse.issparse(values) else self._dense)(values, twice=True)

    def last_states(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix from the errors to the r last states of each series, and their covariances."""
        steps, size = self._steps, len(self.process.ar)
        ends = np.roll(np.isinf(self.gaps), -1)
        right = np.ascontiguousarray(np.eye(size)[:, None] * ends[:, None])
        shares = np.einsum("mir,ir->mi", self._solve(right, transposed=True), steps.gains)
        states, places = np.nonzero(np.abs(shares) > _NEGLIGIBLE)
        rows, shape = self.order[places], (ends.sum() * size, len(ends))
        triples = shares[states, places], (self.series[rows] * size + states, rows)
        return sparse.csr_array(triples, shape=shape), steps.last_covariances
