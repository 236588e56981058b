"""The design matrix, which is never formed whole, and its weighted cross-products.

Its columns are the linear block, each fixed term's own coefficients, and then the random terms'. A
row's entries for a term are a row of that term's table. Cross-products need only the sums of the
weights by pair of bins, which are the marginal weights w_jl of (9), and they are exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sbgam.passes.chunk import Chunk, Predictor, Slots, slices
from sbgam.passes.serial import RowWeights

# A product by BLAS costs about this many times less per operation than one by a sparse matrix.
_DENSE_SPEED = 24
_SPARSE_SETUP = 2e5  # the operations that making one sparse matrix is worth
_BLOCK_CELLS = 2**17  # of the dense rows that are formed at once, so that they stay in the cache


class Gram(NamedTuple):
    """X′WX, by fixed and random columns."""

    fixed: np.ndarray
    border: np.ndarray | None = None  # (random, fixed)
    random: sparse.csr_array | None = None


@dataclass(frozen=True)
class DesignMatrix:
    slots: Slots
    linear_count: int
    tables: Sequence[np.ndarray]  # by term

    @cached_property
    def _random_terms(self) -> list[int]:
        return [j for j, term in enumerate(self.slots.terms) if term.levels]

    @cached_property
    def parts(self) -> list[slice]:
        """The own columns of each fixed term. A random term's slice is empty."""
        pairs = zip(self.slots.terms, self.tables, strict=True)
        return slices([0 if t.levels else table.shape[1] for t, table in pairs], self.linear_count)

    @cached_property
    def fixed_count(self) -> int:
        return self.parts[-1].stop if self.parts else self.linear_count

    @cached_property
    def blocked(self) -> list[int]:
        """The random terms of the grouping factor with the most columns, which come last."""
        terms, by_factor = self.slots.terms, dict[Any, list[int]]()
        for j in self._random_terms:
            if j not in self.slots.joined:
                by_factor.setdefault((terms[j].options.group, terms[j].levels), []).append(j)
        return max(by_factor.values(), key=self._column_count, default=[])

    def _column_count(self, terms: list[int]) -> int:
        return sum(self.slots.terms[j].levels * self.tables[j].shape[1] for j in terms)

    @cached_property
    def block_shape(self) -> tuple[int, int]:
        """Those terms' cross-products are block diagonal: the number of blocks, and their size."""
        levels = self.slots.terms[self.blocked[0]].levels if self.blocked else 0
        return levels, sum(self.tables[j].shape[1] for j in self.blocked)

    @cached_property
    def size(self) -> int:
        return self.fixed_count + self._column_count(self._random_terms)

    @cached_property
    def own(self) -> list[np.ndarray]:
        """The positions of each term's own coefficients, with a row per level if it is random."""
        own, start = [np.arange(part.start, part.stop)[None] for part in self.parts], 0
        groups = [[j] for j in self._random_terms if j not in self.blocked] + [self.blocked]
        for terms in filter(None, groups):
            count, levels = self._column_count(terms), self.slots.terms[terms[0]].levels
            positions = self.fixed_count + np.arange(start, start + count).reshape(levels, -1)
            for j, part in zip(
                terms, slices([self.tables[j].shape[1] for j in terms]), strict=True
            ):
                own[j] = positions[:, part]
            start += count
        return own

    @cached_property
    def _fixed_slots(self) -> list[tuple[int, slice, Any]]:
        """Each slot of fixed terms, with its columns and its table, which is sparse if shared."""
        found = []
        for slot, members in enumerate(self.slots.members):
            if not self.slots.terms[members[0]].levels:
                tables = [self.tables[j] for j in members]
                table = tables[0] if len(tables) == 1 else _block_diagonal(tables)
                columns = slice(self.parts[members[0]].start, self.parts[members[-1]].stop)
                found.append((slot, columns, table))
        return found

    def predictor(self, vector: np.ndarray) -> Predictor:
        values: list[np.ndarray | None] = [None] * len(self.slots.members)
        for slot, columns, table in self._fixed_slots:
            values[slot] = table @ vector[columns]
        effects = {j: (self.tables[j], vector[self.own[j]]) for j in self._random_terms}
        return Predictor(vector[: self.linear_count], values, [None] * len(values), effects)

    def project(self, chunk: Chunk, values: np.ndarray) -> np.ndarray:
        """X′v."""
        total = np.empty(self.size)
        total[: self.linear_count] = values @ chunk.linear
        for slot, columns, table in self._fixed_slots:
            located = chunk.located[slot]
            total[columns] = (
                np.bincount(located.codes, located.times(values), table.shape[0]) @ table
            )
        for j in self._random_terms:
            positions, entries = self._random_entries(chunk, j)
            positions -= self.fixed_count
            sums = np.bincount(
                positions.ravel(), (entries * values[:, None]).ravel(), self.size - self.fixed_count
            )
            total[self.own[j]] = sums[self.own[j] - self.fixed_count]
        return total

    def _random_entries(self, chunk: Chunk, j: int) -> tuple[np.ndarray, np.ndarray]:
        located = chunk.within(j)
        entries = located.times(self.tables[j].take(located.codes, axis=0))
        return self.own[j].take(chunk.levels(j), axis=0), entries

    def random_rows(self, chunk: Chunk) -> sparse.csr_array:
        pieces = [self._random_entries(chunk, j) for j in self._random_terms]
        positions, entries = (np.hstack(each) for each in zip(*pieces, strict=True))
        starts = np.arange(len(chunk) + 1) * positions.shape[1]
        arrays = entries.ravel(), positions.ravel() - self.fixed_count, starts
        return sparse.csr_array(arrays, shape=(len(chunk), self.size - self.fixed_count))

    def fixed_rows(self, chunk: Chunk, rows: slice = slice(None)) -> np.ndarray:
        """Some rows of the fixed columns, formed in full."""
        pieces = [chunk.linear[rows]]
        for slot, _, table in self._fixed_slots:
            codes, factor, _ = chunk.located[slot]
            piece = table[codes[rows]].toarray() if sparse.issparse(table) else table[codes[rows]]
            pieces.append(piece if factor is None else piece * factor[rows, None])
        return np.hstack(pieces)

    def combine(self, chunk: Chunk, matrix: sparse.csr_array) -> np.ndarray:
        """A sparse matrix with a column for each row, times the fixed columns."""
        pieces = [matrix @ chunk.linear]
        for slot, _, table in self._fixed_slots:
            codes, factor, _ = chunk.located[slot]
            entries = matrix.data if factor is None else matrix.data * factor[matrix.indices]
            shape = matrix.shape[0], table.shape[0]
            by_bin = sparse.csr_array((entries, codes[matrix.indices], matrix.indptr), shape=shape)
            pieces.append(_dense(by_bin @ table))
        return np.hstack(pieces)

    def gram(self, chunk: Chunk, weights: RowWeights, other: "DesignMatrix | None" = None) -> Gram:
        """X′WX. With `other`, the fixed columns on the right are that design's."""
        right = other or self
        fixed = _cross(self, chunk, right, chunk, weights.diagonal)
        for partners, entries in weights.bands:
            shifted = chunk[partners]
            band = _cross(self, chunk, right, shifted, entries)
            fixed += band + (_cross(self, shifted, right, chunk, entries) if other else band.T)
        if not self._random_terms:
            return Gram(fixed)
        random = self.random_rows(chunk)
        weighted = sparse.csr_array(random.T @ weights.matrix())
        return Gram(fixed, right.combine(chunk, weighted), weighted @ random)


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _block_diagonal(tables: Sequence[np.ndarray]) -> sparse.csr_array:
    columns = slices([table.shape[1] for table in tables])
    pairs = list(zip(tables, columns, strict=True))
    indices = np.concatenate([np.tile(np.arange(c.start, c.stop), len(t)) for t, c in pairs])
    widths = np.repeat([table.shape[1] for table in tables], [len(table) for table in tables])
    entries = np.concatenate([table.ravel() for table in tables])
    shape = len(widths), columns[-1].stop
    return sparse.csr_array((entries, indices, np.append(0, np.cumsum(widths))), shape=shape)


def _cross(
    left: DesignMatrix, first: Chunk, right: DesignMatrix, second: Chunk, weights: np.ndarray
) -> np.ndarray:
    """Σᵢ wᵢ·aᵢbᵢ′ over the fixed columns, by whichever way is the quicker."""
    widths = [table.size / table.shape[0] for _, _, table in right._fixed_slots]
    by_pairs = len(widths) * (len(weights) * sum(widths) + len(widths) * _SPARSE_SETUP)
    in_full = len(weights) * left.fixed_count * right.fixed_count / _DENSE_SPEED
    method = _cross_in_full if in_full < by_pairs or not widths else _cross_by_pairs
    return method(left, first, right, second, weights)


def _cross_in_full(
    left: DesignMatrix, first: Chunk, right: DesignMatrix, second: Chunk, weights: np.ndarray
) -> np.ndarray:
    total = np.zeros((left.fixed_count, right.fixed_count))
    square = left is right and first is second and weights.min() >= 0
    step = max(_BLOCK_CELLS // max(left.fixed_count, 1), 512)
    for start in range(0, len(weights), step):
        rows = slice(start, start + step)
        block = left.fixed_rows(first, rows)
        block *= np.sqrt(weights[rows, None]) if square else weights[rows, None]
        total += block.T @ (block if square else right.fixed_rows(second, rows))
    return total


def _cross_by_pairs(
    left: DesignMatrix, first: Chunk, right: DesignMatrix, second: Chunk, weights: np.ndarray
) -> np.ndarray:
    total = np.empty((left.fixed_count, right.fixed_count))
    symmetric, starts = left is right and first is second, np.arange(len(weights) + 1)
    linear = slice(left.linear_count), slice(right.linear_count)
    total[linear] = (first.linear.T * weights) @ second.linear

    def against_linear(chunk: Chunk, slot: int, table: Any, columns: np.ndarray) -> np.ndarray:
        located, shape = chunk.located[slot], (table.shape[0], len(weights))
        selector = sparse.csc_array((located.times(weights), located.codes, starts), shape=shape)
        return table.T @ (selector @ columns)

    for b, columns, table in right._fixed_slots:
        total[linear[0], columns] = against_linear(second, b, table, first.linear).T
    for a, rows, table in left._fixed_slots:
        if symmetric:
            total[rows, linear[1]] = total[linear[0], rows].T
        else:
            total[rows, linear[1]] = against_linear(first, a, table, second.linear)
        own = first.located[a]
        for b, columns, other in right._fixed_slots:
            if symmetric and b < a:
                total[rows, columns] = total[columns, rows].T
                continue
            entries = second.located[b].times(own.times(weights))
            if a == b and first is second:
                pairs = sparse.diags_array(np.bincount(own.codes, entries, table.shape[0]))
            else:
                cells, shape = (
                    (own.codes, second.located[b].codes),
                    (table.shape[0], other.shape[0]),
                )
                pairs = sparse.coo_array((entries, cells), shape=shape)
            total[rows, columns] = _dense(table.T @ (pairs @ other))
    return total
