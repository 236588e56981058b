"""The fit as users see it: one vector, of which every reported quantity is a linear function.

The vector holds the linear coefficients, then each fixed term's readout coefficients, and last the
random terms', a level at a time. Estimates, pilot fits and bootstrap draws share this layout.
Covariance matrices cover only the fixed part; `RandomPart` says how the rest goes with it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sbgam.columns.arrays import Covariates
from sbgam.passes.chunk import slices
from sbgam.terms.protocol import Readout

_BLOCK_CELLS = 2**20


class Normal(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


class RandomPart(NamedTuple):
    """The errors of the random coefficients are `loading` times those of the fixed, plus noise."""

    loading: np.ndarray
    conditional: sparse.csr_array  # the noise's covariance, between coefficients that share a row
    priors: list[np.ndarray]  # by term, the covariance of the coefficients of a new level


class Piece(NamedTuple):
    """Term `term`, or its derivative, at x and times `factor`."""

    term: int
    deriv: int
    x: np.ndarray
    factor: np.ndarray | float = 1.0
    levels: np.ndarray | None = None  # of a random term; −1 for one that was not fitted


@dataclass(frozen=True)
class Layout:
    linear_count: int
    readouts: tuple[Readout, ...]
    levels: tuple[int, ...]  # by term; zero unless it is random
    widens: bool = True  # whether bands allow for extrapolation; those of format 1 files did not

    @property
    def grids(self) -> list[Any]:
        return [readout.grid for readout in self.readouts]

    @property
    def linear(self) -> slice:
        return slice(0, self.linear_count)

    @cached_property
    def fixed_count(self) -> int:
        pairs = zip(self.readouts, self.levels, strict=True)
        return self.linear_count + sum(readout.size for readout, levels in pairs if not levels)

    @cached_property
    def _parts(self) -> list[slice]:
        pairs = list(zip(self.readouts, self.levels, strict=True))
        fixed = slices([0 if levels else each.size for each, levels in pairs], self.linear_count)
        random = slices([levels * each.size for each, levels in pairs], self.fixed_count)
        return [b if n else a for a, b, n in zip(fixed, random, self.levels, strict=True)]

    @property
    def size(self) -> int:
        return max([self.linear_count, *(part.stop for part in self._parts)])

    def part(self, j: int) -> slice:
        return self._parts[j]

    def evaluate(self, vector: np.ndarray, piece: Piece, extend: bool = False) -> np.ndarray:
        readout, own = self.readouts[piece.term], vector[self.part(piece.term)]
        factor = np.broadcast_to(piece.factor, len(piece.x))
        rows = slice(None) if np.all(piece.factor) else np.flatnonzero(factor)
        x, values = piece.x[rows], np.zeros(len(piece.x))
        if piece.levels is None:
            values[rows] = factor[rows] * readout.evaluate(own, x, piece.deriv, extend)
        else:
            # The code −1 picks the row of zeros.
            own = np.append(own, np.zeros(readout.size)).reshape(-1, readout.size)
            table = readout.matrix(x, piece.deriv, extend)
            values[rows] = factor[rows] * np.einsum("ik,ik->i", table, own[piece.levels[rows]])
        return values

    def curves(
        self, vector: np.ndarray, covariates: Covariates, extend: bool = False
    ) -> Iterator[np.ndarray]:
        """Each smooth term's share of the predictor."""
        return (self.evaluate(vector, piece, extend) for piece in pieces_of(covariates))

    def predictor(
        self, vector: np.ndarray, covariates: Covariates, extend: bool = False
    ) -> np.ndarray:
        total = np.dot(covariates.linear, vector[self.linear])
        for values in self.curves(vector, covariates, extend):
            total += values
        return total if covariates.offset is None else total + covariates.offset


def pieces_of(covariates: Covariates) -> list[Piece]:
    terms = zip(covariates.x, covariates.by, covariates.groups, strict=True)
    return [Piece(j, 0, x, 1.0 if by is None else by, g) for j, (x, by, g) in enumerate(terms)]


@dataclass(frozen=True)
class Target:
    """Quantities to report, one a row: linear columns, if any, plus pieces of terms."""

    layout: Layout
    pieces: Sequence[Piece]
    linear: np.ndarray | None = None
    extend: bool = False

    def __len__(self) -> int:
        return len(self.pieces[0].x if self.linear is None else self.linear)

    @cached_property
    def _ordered(self) -> list[Piece]:
        return sorted(self.pieces, key=lambda piece: piece.levels is not None)

    @cached_property
    def columns(self) -> np.ndarray:
        """The elements of the vector that the quantities depend on, the fixed ones first."""
        parts = [] if self.linear is None else [self.layout.linear]
        parts += [self.layout.part(piece.term) for piece in self._ordered]
        return np.concatenate([np.arange(part.start, part.stop) for part in parts])

    def _matrix(self, piece: Piece, rows: slice) -> sparse.csr_array:
        layout, factor = self.layout, np.broadcast_to(piece.factor, len(self))[rows]
        used = np.flatnonzero(
            factor if piece.levels is None else factor * (piece.levels[rows] >= 0)
        )
        readout, part = layout.readouts[piece.term], layout.part(piece.term)
        own = sparse.coo_array(readout.matrix(piece.x[rows][used], piece.deriv, self.extend))
        at = used[own.row]
        columns = own.col + (0 if piece.levels is None else piece.levels[rows][at] * readout.size)
        shape = len(factor), part.stop - part.start
        return sparse.csr_array((own.data * factor[at], (at, columns)), shape=shape)

    def blocks(self, width: int = 0) -> Iterator[sparse.csr_array]:
        """The matrix from `columns` to the quantities, in blocks of rows.

        A block is small enough that its product with a matrix of `width` columns can be held.
        """
        fixed = int(np.count_nonzero(self.columns < self.layout.fixed_count))
        step = max(_BLOCK_CELLS // max(fixed, width, 1), 1)
        for first in range(0, max(len(self), 1), step):
            rows = slice(first, first + step)
            matrices = [] if self.linear is None else [sparse.csr_array(self.linear[rows])]
            matrices += [self._matrix(piece, rows) for piece in self._ordered]
            yield sparse.csr_array(sparse.hstack(matrices, format="csr"))

    def value(self, vector: np.ndarray) -> np.ndarray:
        total = np.zeros(len(self))
        if self.linear is not None:
            total += self.linear @ vector[self.layout.linear]
        for piece in self.pieces:
            total += self.layout.evaluate(vector, piece, self.extend)
        return total

    def variance(self, covariance: np.ndarray, random: RandomPart | None = None) -> np.ndarray:
        """Without `random`, `covariance` must cover all of `columns`."""
        count = len(covariance)
        fixed, levels = self.columns[self.columns < count], self.columns[self.columns >= count]
        if not len(levels):
            own = covariance[np.ix_(fixed, fixed)]
            dense = (block.toarray() for block in self.blocks())
            return np.concatenate([np.einsum("ij,ij->i", rows @ own, rows) for rows in dense])
        assert random is not None
        loading, noise = random.loading[levels - count], random.conditional[levels - count]
        noise, variances = noise[:, levels - count], []
        for block in self.blocks(max(count, int(np.diff(noise.indptr).max()))):
            own = block[:, len(fixed) :]
            rows = own @ loading
            rows[:, fixed] += block[:, : len(fixed)].toarray()
            variances.append(np.einsum("ij,ij->i", rows @ covariance, rows))
            variances[-1] += (own @ noise).multiply(own).sum(axis=1)
        return np.concatenate(variances)

    def unseen_variance(self, fit: Normal, random: RandomPart | None) -> np.ndarray:
        """What is added where the data say nothing: past their range, and at a new level."""
        layout, total = self.layout, np.zeros(len(self))
        for term, deriv, x, factor, levels in self.pieces:
            readout, part = layout.readouts[term], layout.part(term)
            squares = np.broadcast_to(factor, len(x)).astype(float) ** 2
            if levels is not None and random is not None:
                new = np.flatnonzero((levels < 0) & (squares > 0))
                table = readout.matrix(x[new], deriv, self.extend)
                total[new] += squares[new] * np.einsum(
                    "ik,ik->i", table @ random.priors[term], table
                )
            elif layout.widens and not deriv and levels is None:
                own = fit.mean[part], fit.covariance[part, part]
                total += squares * readout.extrapolation_variance(*own, x, self.extend)
        return total
