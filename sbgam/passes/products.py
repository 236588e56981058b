"""Weighted cross-products of the fixed columns, by whichever way is the quickest.

A row's entries for a term are a row of that term's basis matrix, or a sum of several. So the
products of two terms need only the sums of the weights by pair of bins, which are the marginal
weights w_jl of (9). Every way is exact, and they differ by rounding alone.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import Matrix, dense, scale_rows, weighted_products
from sbgam.passes.chunk import slices
from sbgam.passes.operators import Located, Operator, sums_by_code
from sbgam.passes.rows import Unfinished, ones

# Rough costs in nanoseconds, measured on one x86 core. They choose the way, and never the result.
_BLAS, _SPARSE = 0.05, 0.4  # of a multiplication and an addition
_GATHER, _SCATTER = 1.0, 2.0  # of fetching an entry of a table, and of adding a row to a histogram
_SETUP = 5e4  # of making a sparse matrix; a product with one takes a fifth of that
_BLOCK_CELLS = 2**16  # of the dense rows that are formed at once, so that they stay in the cache
_STRIP_CELLS = 2**21  # of the whole columns that are formed at once
_BATCH_CELLS = 2**19  # of those of several terms, which are quicker together while in the cache
# Cross-products are held sparse from this many columns, if at most this share of them is filled.
_MANY_COLUMNS, _MOST_FILLED = 600, 0.15

Block = tuple[slice, slice, Matrix]  # its rows, its columns and its entries


class BinnedColumns(NamedTuple):
    """The columns of one slot of fixed terms."""

    located: Operator
    basis_matrix: Matrix  # sparse if several terms share the slot
    columns: slice


class FixedColumns(NamedTuple):
    """The fixed columns in one chunk."""

    linear: Matrix
    slots: Sequence[BinnedColumns]

    @property
    def size(self) -> int:
        return self.slots[-1].columns.stop if self.slots else self.linear.shape[1]

    def rows(self, rows: slice | np.ndarray) -> np.ndarray:
        """Some rows, formed in full."""
        pieces = [dense(slot.located.of_rows(rows).read(slot.basis_matrix)) for slot in self.slots]
        return np.hstack([dense(self.linear[rows]), *pieces])


def cross(
    left: FixedColumns, weights: np.ndarray, right: FixedColumns, by_bin: Sequence[np.ndarray] = ()
) -> Matrix:
    """Σᵢ wᵢ·aᵢbᵢ′. If both sides are of the same rows, `by_bin` has each slot's sums of w."""
    count, share = len(weights), 0.5 if left is right else 1.0
    in_full = share * count * (left.size * right.size * _BLAS + (left.size + right.size) * _GATHER)
    if sparse.issparse(left.linear):
        return by_pairs(left, weights, right, by_bin)
    cost = len(right.slots) * (_SETUP + count * left.linear.shape[1] * _SPARSE)
    for k, a in enumerate(left.slots):
        for b in right.slots[k + 1 :] if left is right else right.slots:
            cost += min(_pair_costs(a.basis_matrix, b.basis_matrix, count)) * bool(
                b.basis_matrix.size
            )
            if cost > in_full:
                return _in_full(left, weights, right)
    return (
        _in_full(left, weights, right) if in_full < cost else by_pairs(left, weights, right, by_bin)
    )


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
    left: FixedColumns,
    weights: np.ndarray,
    right: FixedColumns,
    by_bin: Sequence[np.ndarray] = (),
    apart: Collection[int] = (),
) -> Matrix:
    """`cross`, with zeros for the own blocks of the slots at the positions in `apart`."""
    lines, their_lines = (slice(0, side.linear.shape[1]) for side in (left, right))
    shape = left.size, right.size
    ours = [_Weighted(slot, weights) for slot in left.slots]
    theirs = ours if left is right else [_Weighted(slot, weights) for slot in right.slots]
    blocks: list[Block] = [(lines, their_lines, _line_products(left.linear, weights, right.linear))]
    linear = _by_rows(right.linear)
    blocks += [(a.columns, their_lines, a.times(linear)) for a in ours if linear.shape[1]]
    pairs, reserved = [], 0
    for k, a in enumerate(ours):
        for b in theirs[k if left is right else 0 :]:
            if k in apart and b is theirs[k]:
                reserved += a.basis_matrix.size // a.basis_matrix.shape[0] * b.basis_matrix.shape[1]
            elif by_bin and b is theirs[k] and isinstance(a.located, Located):
                blocks.append(
                    (a.columns, b.columns, a.basis_matrix.T @ scale_rows(b.basis_matrix, by_bin[k]))
                )
            elif b.basis_matrix.shape[1]:
                pairs.append((a, b))
    blocks += _pair_blocks(pairs)
    if left is right:
        blocks += [(columns, rows, each.T) for rows, columns, each in blocks if rows != columns]
    else:
        linear = _by_rows(left.linear)
        blocks += [(lines, b.columns, b.times(linear).T) for b in theirs if b.basis_matrix.size]
    filled = reserved + sum(entries.size for *_, entries in blocks)
    if min(shape) >= _MANY_COLUMNS and filled <= _MOST_FILLED * left.size * right.size:
        return _sparse_whole(blocks, shape)
    total = np.zeros(shape)
    for rows, columns, entries in blocks:
        total[rows, columns] = dense(entries)
    return total


def _line_products(left: Matrix, weights: np.ndarray, right: Matrix) -> Matrix:
    if isinstance(left, np.ndarray):
        return weighted_products(left, weights, right)
    return left.T @ scale_rows(right, weights)


def _by_rows(linear: Matrix) -> Matrix:
    """A row at a time in memory, which is how sparse products read it."""
    return np.ascontiguousarray(linear) if isinstance(linear, np.ndarray) else linear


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


def against(slot: BinnedColumns, values: np.ndarray) -> np.ndarray:
    """A slot's columns times a vector or a matrix that has a row for each of the chunk's."""
    if values.ndim > 1:
        return _Weighted(slot, ones(len(values))).times(values)
    return slot.located.sums(values, slot.basis_matrix.shape[0]) @ slot.basis_matrix


class _Weighted:
    """A slot with a weight for each row."""

    def __init__(self, slot: BinnedColumns, weights: np.ndarray) -> None:
        self.located, self.basis_matrix, self.columns = slot
        self.weights = weights

    @cached_property
    def _incidence(self) -> sparse.csc_array:
        """Each row's weight, in its bin."""
        return self.located.weighted(self.weights, self.basis_matrix.shape[0])

    def times(self, values: Matrix) -> Matrix:
        return self.basis_matrix.T @ (self._incidence @ values)


def _strips(slots: Sequence[_Weighted]) -> Iterator[Matrix]:
    """Their columns without the weights, formed a few at a time."""
    first, matrix = slots[0], slots[0].basis_matrix
    if len(slots) > 1:
        return iter([np.hstack([slot.located.read(slot.basis_matrix) for slot in slots])])
    if not isinstance(matrix, np.ndarray):
        return iter([first.located.read(matrix)])
    step = max(_STRIP_CELLS // max(len(first.weights), 1), 1)
    return (
        first.located.read(matrix[:, k : k + step]) for k in range(0, matrix.shape[1] or 1, step)
    )


def _batches(slots: Iterable[_Weighted]) -> Iterator[list[_Weighted]]:
    """Slots of a single term each, as many together as have room."""
    batch, cells = list[_Weighted](), 0.0
    for slot in slots:
        alone = not isinstance(slot.basis_matrix, np.ndarray)
        own = np.inf if alone else len(slot.weights) * slot.basis_matrix.shape[1]
        if batch and cells + own > _BATCH_CELLS:
            yield batch
            batch, cells = [], 0.0
        batch, cells = [*batch, slot], cells + own
    yield from filter(None, [batch])


def _pair_costs(a: Matrix, b: Matrix, count: int) -> tuple[float, float]:
    """By a histogram of the pairs of bins, and by a sparse matrix with an entry for each row."""
    width = min(a.size / a.shape[0], b.size / b.shape[0])
    cells = a.shape[0] * b.shape[0] * (_SPARSE / 2 + min(a.shape[1], b.shape[1]) * _BLAS)
    return count * _SCATTER + cells, _SETUP / 5 + count * (_GATHER + width * _SPARSE)


def _pair_blocks(pairs: Sequence[tuple[_Weighted, _Weighted]]) -> Iterator[Block]:
    """The narrower table of each pair meets the weights."""
    partners: dict[_Weighted, list[tuple[_Weighted, bool]]] = {}

    def placed(wide: _Weighted, narrow: _Weighted, turned: bool, block: Matrix) -> Block:
        if turned:
            return narrow.columns, wide.columns, block.T
        return wide.columns, narrow.columns, block

    for a, b in pairs:
        turned = a.basis_matrix.shape[1] < b.basis_matrix.shape[1]
        wide, narrow = (b, a) if turned else (a, b)
        by_histogram, by_entries = _pair_costs(a.basis_matrix, b.basis_matrix, len(a.weights))
        one_bin_each = isinstance(a.located, Located) and isinstance(b.located, Located)
        if one_bin_each and by_histogram < by_entries:
            yield placed(wide, narrow, turned, _by_histogram(wide, narrow))
        else:
            partners.setdefault(narrow, []).append((wide, turned))
    for batch in _batches(sorted(partners, key=lambda slot: slot.columns.start)):
        wides = list(dict.fromkeys(wide for narrow in batch for wide, _ in partners[narrow]))
        strips = [[wide.times(strip) for wide in wides] for strip in _strips(batch)]
        joined = (
            np.hstack(parts) if len(parts) > 1 else parts[0] for parts in zip(*strips, strict=True)
        )
        products = dict(zip(wides, joined, strict=True))
        for narrow, own in zip(
            batch, slices([each.basis_matrix.shape[1] for each in batch]), strict=True
        ):
            for wide, turned in partners[narrow]:
                block = products[wide][:, own] if len(batch) > 1 else products[wide]
                yield placed(wide, narrow, turned, block)


def _by_histogram(a: _Weighted, b: _Weighted) -> Matrix:
    assert isinstance(a.located, Located) and isinstance(b.located, Located)
    shape = a.basis_matrix.shape[0], b.basis_matrix.shape[0]
    sums = pair_sums(a.located, b.located, a.weights, shape)
    return a.basis_matrix.T @ (sums @ b.basis_matrix)


def pair_sums(a: Located, b: Located, weights: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The weights, times both multipliers, summed by pair of bins."""
    cells = a.codes * shape[1]
    cells += b.codes
    return sums_by_code(cells, b.times(a.times(weights)), shape[0] * shape[1]).reshape(shape)
