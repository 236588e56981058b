"""Weighted cross-products of the terms: the sums behind every matrix of the fit.

Each matrix has the form Σᵢ Wᵢ aᵢbᵢ′, where aᵢ and bᵢ list row i's linear columns and then, for
each term, the row of a table that its bin selects. It needs only the sums of W by bin and by pair
of bins, which are the marginal weights w_j and w_jl of (9). With those in hand, any number of
tables can be combined without going back to the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbgam.solver.terms import PAIR_BINS, Chunk, Term, padded

Tables = Sequence[np.ndarray]


def keeps_rows(nobs: float, terms: int) -> bool:
    """Whether pairs are so few that listing them is cheaper than a histogram. It is also exact."""
    return nobs <= 1000 or nobs * terms**2 <= 25_000


def slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    ends = start + np.cumsum(sizes, dtype=int)
    return [slice(int(end) - size, int(end)) for size, end in zip(sizes, ends, strict=True)]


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

    def _rows(self, tables: Tables) -> np.ndarray:
        pieces = zip(tables, self.codes, self.factors, strict=True)
        return np.hstack([t.take(c, axis=0, mode="clip") * f[:, None] for t, c, f in pieces])

    def cross(self, terms: Sequence[Term], own: Tables, left: Tables, right: Tables) -> np.ndarray:
        rows = self._rows(left)
        if right is left and self.weights.min() >= 0:
            rows *= np.sqrt(self.weights)[:, None]
            return rows.T @ rows
        return (rows.T * self.weights) @ (rows if right is left else self._rows(right))


@dataclass(frozen=True)
class BinnedPairs:
    """Two-way histograms on coarse bins, and the exact cross-products of the straight lines.

    A table is averaged within each coarse bin. That understates how closely two nearly collinear
    covariates move together, so the straight-line part is put right from `lines`.
    """

    histograms: np.ndarray  # (pair, coarse bin, coarse bin)
    lines: np.ndarray

    def __add__(self, other: "BinnedPairs") -> "BinnedPairs":
        return BinnedPairs(self.histograms + other.histograms, self.lines + other.lines)

    @cached_property
    def _matrix(self) -> np.ndarray:
        count = len(self.lines)
        matrix = np.zeros((count, PAIR_BINS, count, PAIR_BINS))
        for (j, k), histogram in zip(combinations(range(count), 2), self.histograms, strict=True):
            matrix[j, :, k] = histogram[:-1, :-1]
            matrix[k, :, j] = histogram[:-1, :-1].T
        return matrix.reshape(count, PAIR_BINS, count * PAIR_BINS)

    def _combine(self, left: Tables, right: Tables) -> np.ndarray:
        half = np.vstack([table.T @ rows for table, rows in zip(left, self._matrix, strict=True)])
        blocks = slices([PAIR_BINS] * len(right))
        return np.hstack([half[:, b] @ table for b, table in zip(blocks, right, strict=True)])

    def cross(self, terms: Sequence[Term], own: Tables, left: Tables, right: Tables) -> np.ndarray:
        def coarsen(tables: Tables) -> tuple[list[np.ndarray], list[np.ndarray]]:
            pieces = [_coarsen(*each) for each in zip(terms, own, tables, strict=True)]
            return [piece[0] for piece in pieces], [piece[1] for piece in pieces]

        left_means, left_slopes = coarsen(left)
        right_means, right_slopes = (left_means, left_slopes) if right is left else coarsen(right)
        lines = coarsen([term.standardize(term.bins.values)[:, None] for term in terms])[0]
        missed = self.lines - self._combine(lines, lines)
        missed = np.repeat(missed, [len(s) for s in left_slopes], axis=0)
        missed = np.repeat(missed, [len(s) for s in right_slopes], axis=1)
        missed *= np.concatenate(left_slopes)[:, None]
        missed *= np.concatenate(right_slopes)
        return self._combine(left_means, right_means) + missed


def _coarsen(term: Term, own: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A table's mean in each coarse bin, and its slope on the term's straight line."""
    weight, coarse = np.abs(own) + 1e-300, term.coarse[:-1]
    operator = np.zeros((PAIR_BINS + 1, len(coarse)))
    operator[coarse, np.arange(len(coarse))] = weight / np.bincount(coarse, weight)[coarse]
    line = term.standardize(term.bins.values)
    line = line - weight @ line / weight.sum()
    operator[-1] = weight * line / (weight @ line**2 + 1e-300)
    result = operator @ table
    return result[:-1], result[-1]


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


class Products(NamedTuple):
    linear: Marginals  # of W times the linear columns
    own: list[np.ndarray]  # W by bin
    pairs: ListedPairs | BinnedPairs | None

    def gram(
        self, terms: Sequence[Term], left: Tables, right: Tables, *, diagonal: bool = True
    ) -> np.ndarray:
        """Σᵢ Wᵢ aᵢbᵢ′. Without `diagonal`, the caller fills in each term's block with itself."""
        count = len(self.linear.linear)
        rows = slices([table.shape[1] for table in left], count)
        columns = slices([table.shape[1] for table in right], count)
        side = self.linear.against(left)
        top = side if right is left else self.linear.against(right)
        matrix = np.empty((len(side), len(top)))
        matrix[:, :count], matrix[:count] = side, top.T
        if self.pairs is not None:
            matrix[count:, count:] = self.pairs.cross(terms, self.own, left, right)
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
    filled = iter(histograms)
    for j, term in enumerate(terms):
        lines[j] = chunk.times(j, padded(term.standardize(term.bins.values)).take(chunk.codes[j]))
        first = coarse[j] * side
        for k in range(j + 1, len(terms)):
            next(filled)[:] = np.bincount(first + coarse[k], chunk.times(k, scaled[j]), side * side)
    pairs = BinnedPairs(histograms.reshape(-1, side, side), (lines * weights) @ lines.T)
    return Products(linear, own, pairs)
