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
# Cross-products are held sparse from this many columns, if at most this share of them is filled.
_MANY_COLUMNS, _MOST_FILLED = 600, 0.15

Block = tuple[slice, slice, Matrix]  # its rows, its columns and its entries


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


def cross(left: FixedColumns, weights: np.ndarray, right: FixedColumns) -> Matrix:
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

    rest: Matrix
    blocks: Sequence[OwnBlock]
    weights: Sequence[np.ndarray]

    def __add__(self, other: "Gathering") -> "Gathering":
        weights = [a + b for a, b in zip(self.weights, other.weights, strict=True)]
        return replace(self, rest=self.rest + other.rest, weights=weights)

    def finish(self) -> Matrix:
        blocks = list(map(_own_block, self.blocks, self.weights))
        if not isinstance(self.rest, np.ndarray):
            return self.rest + _sparse_whole(blocks, self.rest.shape)
        for rows, columns, entries in blocks:
            self.rest[rows, columns] += entries
        return self.rest


def _own_block(own: OwnBlock, weights: np.ndarray) -> Block:
    place, left, right = own
    total, square = np.zeros((left.shape[1], right.shape[1])), left is right and weights.min() >= 0
    step = max(_BLOCK_CELLS // left.shape[1], 1024)
    for start in range(0, len(left), step):
        rows = slice(start, start + step)
        block = left[rows] * (np.sqrt(weights[rows]) if square else weights[rows])[:, None]
        total += block.T @ (block if square else right[rows])
    return *place, total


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
) -> Matrix:
    """`cross`, with zeros for the own blocks of the slots at the positions in `apart`."""
    lines, shape = slice(0, left.linear.shape[1]), (left.size, right.size)
    weighted, reserved = _weighted(right.linear, weights), 0
    blocks: list[Block] = [(lines, lines, left.linear.T @ weighted)]
    for k, a in enumerate(left.slots):
        blocks.append((a.columns, lines, against(a, weighted)))
        own = a.located.times(weights)
        for b in right.slots[k if left is right else 0 :]:
            if k in apart and b is right.slots[k]:
                reserved += a.table.size // a.table.shape[0] * b.table.shape[1]
            else:
                blocks.append((a.columns, b.columns, _pair(a, b.located.times(own), b)))
    if left is right:
        blocks += [(columns, rows, each.T) for rows, columns, each in blocks if rows != columns]
    else:
        weighted = _weighted(left.linear, weights)
        blocks += [(lines, b.columns, against(b, weighted).T) for b in right.slots]
    filled = reserved + sum(entries.size for *_, entries in blocks)
    if min(shape) >= _MANY_COLUMNS and filled <= _MOST_FILLED * left.size * right.size:
        return _sparse_whole(blocks, shape)
    total = np.zeros(shape)
    for rows, columns, entries in blocks:
        total[rows, columns] = dense(entries)
    return total


def _weighted(linear: Matrix, weights: np.ndarray) -> Matrix:
    return scale_rows(linear, weights, "C")  # the order that sparse products read


def _sparse_whole(blocks: Sequence[Block], shape: tuple[int, int]) -> sparse.csr_array:
    parts = [(rows.start, columns.start, *_cells(each)) for rows, columns, each in blocks]
    rows = np.concatenate([first + own for first, _, own, _, _ in parts])
    columns = np.concatenate([first + own for _, first, _, own, _ in parts])
    return sparse.csr_array((np.concatenate([part[-1] for part in parts]), (rows, columns)), shape)


def _cells(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the entries that are not zero."""
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    entries = matrix.tocoo()
    return entries.row, entries.col, entries.data


def against(slot: Tabled, values: Matrix) -> Matrix:
    """A slot's columns times a vector or a matrix that has a row for each of the chunk's."""
    (codes, factor, _), table = slot.located, slot.table
    if values.ndim == 1:
        return np.bincount(codes, slot.located.times(values), table.shape[0]) @ table
    ones, starts = (_kept_pattern if len(codes) <= MOST_ROWS else _pattern)(len(codes))
    entries, shape = ones if factor is None else factor, (table.shape[0], len(codes))
    arrays = entries, codes, starts
    return table.T @ (sparse.csc_array(arrays, shape=shape) @ values)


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
