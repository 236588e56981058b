"""Weighted cross-products of the fixed columns, by whichever way is the quickest.

A row's entries for a term are a row of that term's table. So the products of two terms need only
the sums of the weights by pair of bins, which are the marginal weights w_jl of (9). Every way is
exact, and they differ by rounding alone.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import Matrix, dense, scale_rows
from sbgam.passes.chunk import Located
from sbgam.passes.rows import MOST_ROWS, Unfinished

# Rough costs in nanoseconds, measured on one x86 core. They choose the way, and never the result.
_BLAS, _SPARSE = 0.06, 0.4  # of a multiplication and an addition
_GATHER, _SCATTER = 1.0, 3.0  # of fetching an entry of a table, and of adding a row to a histogram
_SETUP = 5e4  # of making a sparse matrix
_BLOCK_CELLS = 2**16  # of the dense rows that are formed at once, so that they stay in the cache


class Tabled(NamedTuple):
    """The columns of one slot of fixed terms."""

    located: Located
    table: Matrix  # sparse if several terms share the slot
    columns: slice


class FixedColumns(NamedTuple):
    """The fixed columns in one chunk."""

    linear: Matrix
    slots: Sequence[Tabled]

    @property
    def size(self) -> int:
        return self.slots[-1].columns.stop if self.slots else self.linear.shape[1]

    def rows(self, rows: slice) -> np.ndarray:
        """Some rows, formed in full."""
        pieces = [dense(self.linear[rows])]
        for (codes, factor, _), table, _ in self.slots:
            own = codes[rows]
            piece = table.take(own, 0) if isinstance(table, np.ndarray) else table[own].toarray()
            pieces.append(piece if factor is None else piece * factor[rows, None])
        return np.hstack(pieces)


def cross(left: FixedColumns, weights: np.ndarray, right: FixedColumns) -> np.ndarray:
    """Σᵢ wᵢ·aᵢbᵢ′."""
    count, share = len(weights), 0.5 if left is right else 1.0
    in_full = share * count * (left.size * right.size * _BLAS + 2 * right.size * _GATHER)
    if sparse.issparse(left.linear):
        return by_pairs(left, weights, right)
    cost = len(right.slots) * (_SETUP + count * left.linear.shape[1] * _SPARSE)
    for k, a in enumerate(left.slots):
        for b in right.slots[k + 1 :] if left is right else right.slots:
            cost += min(_pair_costs(a.table, b.table, count))
            if cost > in_full:
                return _in_full(left, weights, right)
    return (_in_full if in_full < cost else by_pairs)(left, weights, right)


class OwnBlock(NamedTuple):
    """A term's block of the cross-products, and its two tables."""

    place: tuple[slice, slice]
    left: np.ndarray
    right: np.ndarray


@dataclass(frozen=True)
class Gathering(Unfinished):
    """Cross-products that lack the own blocks of some terms, which need only the weights by bin."""

    rest: np.ndarray
    blocks: Sequence[OwnBlock]
    weights: Sequence[np.ndarray]

    def __add__(self, other: "Gathering") -> "Gathering":
        weights = [a + b for a, b in zip(self.weights, other.weights, strict=True)]
        return replace(self, rest=self.rest + other.rest, weights=weights)

    def finish(self) -> np.ndarray:
        for (place, left, right), weights in zip(self.blocks, self.weights, strict=True):
            square = left is right and weights.min() >= 0
            step = max(_BLOCK_CELLS // left.shape[1], 1024)
            for start in range(0, len(left), step):
                rows = slice(start, start + step)
                block = left[rows] * (np.sqrt(weights[rows]) if square else weights[rows])[:, None]
                self.rest[place] += block.T @ (block if square else right[rows])
        return self.rest


def _in_full(left: FixedColumns, weights: np.ndarray, right: FixedColumns) -> np.ndarray:
    total = np.zeros((left.size, right.size))
    square = left is right and weights.min() >= 0
    step = max(_BLOCK_CELLS // max(left.size, 1), 512)
    for start in range(0, len(weights), step):
        rows = slice(start, start + step)
        block = left.rows(rows)
        block *= np.sqrt(weights[rows, None]) if square else weights[rows, None]
        total += block.T @ (block if square else right.rows(rows))
    return total


def by_pairs(
    left: FixedColumns, weights: np.ndarray, right: FixedColumns, apart: Collection[int] = ()
) -> np.ndarray:
    """`cross`, with zeros for the own blocks of the slots at the positions in `apart`."""
    total = np.zeros((left.size, right.size))
    lines = slice(left.linear.shape[1]), slice(right.linear.shape[1])
    weighted = scale_rows(right.linear, weights, "C")  # the order that sparse products read
    _put(total[lines], left.linear.T @ weighted)
    for k, a in enumerate(left.slots):
        total[a.columns, lines[1]] = against(a, weighted)
        own = a.located.times(weights)
        for b in right.slots[k if left is right else 0 :]:
            if k in apart and b is right.slots[k]:
                continue
            _put(total[a.columns, b.columns], _pair(a, b.located.times(own), b))
            if left is right and b is not a:
                total[b.columns, a.columns] = total[a.columns, b.columns].T
    if left is right:
        total[lines[0], lines[1].stop :] = total[lines[0].stop :, lines[1]].T
        return total
    weighted = scale_rows(left.linear, weights, "C")
    for b in right.slots:
        total[lines[0], b.columns] = against(b, weighted).T
    return total


def _put(zeros: np.ndarray, block: Matrix) -> None:
    if isinstance(block, np.ndarray):
        zeros[:] = block
    else:
        entries = block.tocoo()
        zeros[entries.row, entries.col] = entries.data


def against(slot: Tabled, values: Matrix) -> np.ndarray:
    """A slot's columns times a vector or a matrix that has a row for each of the chunk's."""
    (codes, factor, _), table = slot.located, slot.table
    if values.ndim == 1:
        return np.bincount(codes, slot.located.times(values), table.shape[0]) @ table
    ones, starts = (_kept_pattern if len(codes) <= MOST_ROWS else _pattern)(len(codes))
    entries, shape = ones if factor is None else factor, (table.shape[0], len(codes))
    arrays = entries, codes, starts
    return dense(table.T @ (sparse.csc_array(arrays, shape=shape) @ values))


def _pattern(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of a sparse matrix with a one for each row: its entries, and where each row's start."""
    return np.ones(count), np.arange(count + 1)


_kept_pattern = lru_cache(maxsize=2)(_pattern)  # the chunks of a fit have at most two lengths


def _pair_costs(a: Matrix, b: Matrix, count: int) -> tuple[float, float]:
    """By a histogram of the pairs of bins, and by a sparse matrix with an entry for each row."""
    width = min(a.size / a.shape[0], b.size / b.shape[0])
    cells = a.shape[0] * b.shape[0] * (_SPARSE + min(a.shape[1], b.shape[1]) * _BLAS)
    return count * _SCATTER + cells, _SETUP + count * (_GATHER + width * _SPARSE)


def _pair(a: Tabled, weights: np.ndarray, b: Tabled) -> Matrix:
    if a.table.shape[1] < b.table.shape[1]:  # the narrower table should meet the weights
        return _pair(b, weights, a).T
    rows, columns = a.located.codes, b.located.codes
    shape = a.table.shape[0], b.table.shape[0]
    by_histogram, by_entries = _pair_costs(a.table, b.table, len(weights))
    if rows is columns:
        half = scale_rows(b.table, np.bincount(rows, weights, shape[0]))
    elif by_histogram < by_entries:
        cells = rows * shape[1]
        cells += columns
        half = np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape) @ b.table
    else:
        half = sparse.coo_array((weights, (rows, columns)), shape=shape) @ b.table
    return a.table.T @ half
