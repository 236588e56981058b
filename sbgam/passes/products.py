"""Weighted cross-products of the terms: the sums behind every matrix of the fit.

Each matrix has the form Σᵢ Wᵢ aᵢbᵢ′, where aᵢ and bᵢ list row i's linear columns and then, for
each term, the row of a table that its bin selects. It needs only the sums of W by bin and by pair
of bins, which are the marginal weights w_j and w_jl of (9). With those in hand, any number of
tables can be combined without going back to the rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbgam.passes.rows import add
from sbgam.terms.curve import PAIR_BINS, Chunk, Term, padded

Tables = Sequence[np.ndarray]
Crosser = Callable[[Tables, Tables], np.ndarray]  # the blocks of two different terms


def keeps_rows(nobs: float, terms: int) -> bool:
    """Whether pairs are so few that listing them is cheaper than a histogram. It is also exact."""
    return nobs <= 1000 or nobs * terms**2 <= 25_000


def slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=start))]


@dataclass(frozen=True)
class ListedPairs:
    codes: np.ndarray  # (term, row)
    factors: np.ndarray
    weights: np.ndarray

    def __add__(self, other: "ListedPairs") -> "ListedPairs":
        return ListedPairs(
            np.hstack([self.codes, other.codes]),
            np.hstack([self.factors, other.factors]),
            np.hstack([self.weights, other.weights]),
        )

    def crosser(self, own: Tables) -> Crosser:
        return self._cross

    def _cross(self, left: Tables, right: Tables) -> np.ndarray:
        def gather(tables: Tables, j: int, weights: np.ndarray | float) -> np.ndarray:
            piece, factor = (
                tables[j].take(self.codes[j], axis=0, mode="clip"),
                self.factors[j] * weights,
            )
            if (factor != 1).any():
                piece *= factor[:, None]
            return piece

        def above_diagonal(first: Tables, second: Tables) -> np.ndarray:
            rows, columns = (slices([t.shape[1] for t in tables]) for tables in (first, second))
            result = np.zeros((rows[-1].stop, columns[-1].stop))
            earlier = []
            for k in range(1, len(first)):
                earlier.append(gather(first, k - 1, self.weights))
                piece = gather(second, k, 1.0)
                for j, other in enumerate(earlier):
                    result[rows[j], columns[k]] = other.T @ piece
            return result

        return _both_halves(above_diagonal, left, right)


def _both_halves(above_diagonal: Crosser, left: Tables, right: Tables) -> np.ndarray:
    upper = above_diagonal(left, right)
    return upper + (upper if right is left else above_diagonal(right, left)).T


@dataclass(frozen=True)
class BinnedPairs:
    """Two-way histograms on coarse bins, and the exact cross-products of the straight lines.

    A table is averaged within each coarse bin. That understates how closely two nearly collinear
    covariates move together, so the straight-line part is put right from `lines`.
    """

    histograms: np.ndarray  # (pair, coarse bin, coarse bin)
    lines: np.ndarray
    coarse: list[np.ndarray]  # by term and bin, the coarse bin and the straight line
    straight: list[np.ndarray]

    def __add__(self, other: "BinnedPairs") -> "BinnedPairs":
        return replace(
            self, histograms=self.histograms + other.histograms, lines=self.lines + other.lines
        )

    def crosser(self, own: Tables) -> Crosser:
        """Each term gets one more coarse row, which holds a table's slope on the term's line."""
        count, side = len(own), PAIR_BINS + 1
        operators = list(map(_coarsening, self.coarse, self.straight, own))
        lines = [each[:-1] @ line for each, line in zip(operators, self.straight, strict=True)]
        matrix = np.zeros((count, side, count, side))
        for (j, k), histogram in zip(combinations(range(count), 2), self.histograms, strict=True):
            block = matrix[j, :, k]
            block[:-1, :-1] = histogram[:-1, :-1]
            block[-1, -1] = self.lines[j, k] - lines[j] @ histogram[:-1, :-1] @ lines[k]
        return partial(_cross_binned, operators, matrix.reshape(count, side, count * side))


def _coarsening(coarse: np.ndarray, line: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The matrix that gives a table's mean in each coarse bin, and its slope on the line."""
    weight = np.abs(own) + 1e-300
    operator = np.zeros((PAIR_BINS + 1, len(coarse)))
    operator[coarse, np.arange(len(coarse))] = weight / np.bincount(coarse, weight)[coarse]
    line = line - weight @ line / weight.sum()
    operator[-1] = weight * line / (weight @ line**2 + 1e-300)
    return operator


def _cross_binned(operators: Tables, upper: np.ndarray, left: Tables, right: Tables) -> np.ndarray:
    def above_diagonal(first: Tables, second: Tables) -> np.ndarray:
        rows, side = slices([table.shape[1] for table in first]), PAIR_BINS + 1
        half = np.empty((rows[-1].stop, upper.shape[2]))
        for j, table in enumerate(first):
            half[rows[j], (j + 1) * side :] = table.T @ upper[j, :, (j + 1) * side :]
        columns = slices([table.shape[1] for table in second])
        result = np.zeros((rows[-1].stop, columns[-1].stop))
        for k, table in enumerate(second):
            earlier = slice(rows[k].start)
            result[earlier, columns[k]] = half[earlier, k * side : (k + 1) * side] @ table
        return result

    first = [operator @ table for operator, table in zip(operators, left, strict=True)]
    second = first if right is left else [o @ t for o, t in zip(operators, right, strict=True)]
    return _both_halves(above_diagonal, first, second)


class Marginals(NamedTuple):
    """Sums of some columns of values against the linear columns, and by each term's bins."""

    linear: np.ndarray  # (linear column, value)
    bins: list[np.ndarray]  # (bin, value)

    def against(self, tables: Tables) -> np.ndarray:
        """Σᵢ aᵢvᵢ′."""
        pieces = [table.T @ sums for table, sums in zip(tables, self.bins, strict=True)]
        return np.vstack([self.linear, *pieces])


def marginals(chunk: Chunk, terms: Sequence[Term], values: np.ndarray) -> Marginals:
    sums = []
    for j, term in enumerate(terms):
        if values.shape[1] == 1:
            sums.append(chunk.by_bin(j, term, chunk.times(j, values[:, 0]))[:, None])
        else:
            sums.append((selector(chunk, j, term) @ values)[:-1])
    return Marginals(chunk.linear.T @ values, sums)


def selector(chunk: Chunk, j: int, term: Term) -> sparse.csc_array:
    """The (bin, row) matrix with each row's multiplier in its own bin."""
    entries = chunk.times(j, np.ones(len(chunk)))
    shape = (len(term.bins) + 1, len(chunk))
    return sparse.csc_array((entries, chunk.codes[j], np.arange(len(chunk) + 1)), shape=shape)


@dataclass(frozen=True)
class Products:
    linear: Marginals  # of W times the linear columns
    own: list[np.ndarray]  # W by bin
    pairs: ListedPairs | BinnedPairs | None

    def __add__(self, other: "Products") -> "Products":
        parts = (self.linear, self.own, self.pairs), (other.linear, other.own, other.pairs)
        return Products(*add(*parts))

    @cached_property
    def _cross(self) -> Crosser | None:
        return None if self.pairs is None else self.pairs.crosser(self.own)

    def gram(self, left: Tables, right: Tables, *, diagonal: bool = True) -> np.ndarray:
        """Σᵢ Wᵢ aᵢbᵢ′. Without `diagonal`, the caller fills in each term's block with itself."""
        count = len(self.linear.linear)
        rows = slices([table.shape[1] for table in left], count)
        columns = slices([table.shape[1] for table in right], count)
        side = self.linear.against(left)
        top = side if right is left else self.linear.against(right)
        matrix = np.empty((len(side), len(top)))
        matrix[:, :count], matrix[:count] = side, top.T
        if self._cross is not None:
            matrix[count:, count:] = self._cross(left, right)
        if diagonal:
            for j, own in enumerate(self.own):
                matrix[rows[j], columns[j]] = (left[j].T * own) @ right[j]
        return matrix


def products(chunk: Chunk, terms: Sequence[Term], weights: np.ndarray, nobs: float) -> Products:
    scaled = [chunk.times(j, weights) for j in range(len(terms))]
    own = [chunk.by_bin(j, term, chunk.times(j, scaled[j])) for j, term in enumerate(terms)]
    linear = marginals(chunk, terms, chunk.linear * weights[:, None])
    if len(terms) < 2:
        return Products(linear, own, None)
    if keeps_rows(nobs, len(terms)):
        inside = [1.0 * (chunk.codes[j] < len(term.bins)) for j, term in enumerate(terms)]
        factors = np.array([chunk.times(j, mask) for j, mask in enumerate(inside)])
        return Products(linear, own, ListedPairs(np.array(chunk.codes), factors, weights))

    side = PAIR_BINS + 1
    coarse = [term.coarse.take(codes) for term, codes in zip(terms, chunk.codes, strict=True)]
    histograms = np.empty((len(terms) * (len(terms) - 1) // 2, side * side))
    lines = np.empty((len(terms), len(chunk)))
    straight = [term.standardize(term.bins.values) for term in terms]
    filled = iter(histograms)
    for j in range(len(terms)):
        lines[j] = chunk.times(j, padded(straight[j]).take(chunk.codes[j]))
        first = coarse[j] * side
        for k in range(j + 1, len(terms)):
            next(filled)[:] = np.bincount(first + coarse[k], chunk.times(k, scaled[j]), side * side)
    pairs = BinnedPairs(
        histograms.reshape(-1, side, side),
        (lines * weights) @ lines.T,
        [term.coarse[:-1] for term in terms],
        straight,
    )
    return Products(linear, own, pairs)
