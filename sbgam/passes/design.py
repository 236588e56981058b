"""The design matrix, which is never formed whole.

Its columns are the linear block, each fixed term's own coefficients, and then the random terms'. A
term's columns are its operator (see `operators`) times its basis matrix. With several predictors,
each column belongs to one, and meets that predictor's scores and weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import Matrix, dense, scale_rows
from sbgam.passes.chunk import Chunk, Predictor, Slots, slices
from sbgam.passes.errors.serial import RowWeights
from sbgam.passes.products import (
    BinnedColumns,
    FixedColumns,
    Gathering,
    OwnBlock,
    against,
    by_pairs,
    cross,
)

_COSTLY_BLOCK = 2e6  # bins times columns squared, from which a term's own block is formed only once


class Gram(NamedTuple):
    """X′WX, by fixed and random columns."""

    fixed: Matrix
    border: np.ndarray | None = None  # (random, fixed)
    random: sparse.csr_array | None = None


@dataclass(frozen=True)
class DesignMatrix:
    slots: Slots
    linear_count: int
    basis_matrices: Sequence[np.ndarray]  # by term

    @cached_property
    def _random_terms(self) -> list[int]:
        return [j for j, term in enumerate(self.slots.terms) if term.levels]

    @cached_property
    def parts(self) -> list[slice]:
        """The own columns of each fixed term. A random term's slice is empty."""
        pairs = zip(self.slots.terms, self.basis_matrices, strict=True)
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
        return sum(self.slots.terms[j].levels * self.basis_matrices[j].shape[1] for j in terms)

    @cached_property
    def block_shape(self) -> tuple[int, int]:
        """Those terms' cross-products are block diagonal: the number of blocks, and their size."""
        levels = self.slots.terms[self.blocked[0]].levels if self.blocked else 0
        return levels, sum(self.basis_matrices[j].shape[1] for j in self.blocked)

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
                terms, slices([self.basis_matrices[j].shape[1] for j in terms]), strict=True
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
                tables = [self.basis_matrices[j] for j in members]
                table = tables[0] if len(tables) == 1 else _block_diagonal(tables)
                columns = slice(self.parts[members[0]].start, self.parts[members[-1]].stop)
                found.append((slot, columns, table))
        return found

    @property
    def slot_columns(self) -> list[slice]:
        return [columns for _, columns, _ in self._fixed_slots]

    def predictor(self, vector: np.ndarray) -> Predictor:
        values: list[np.ndarray | None] = [None] * len(self.slots.members)
        for slot, columns, table in self._fixed_slots:
            values[slot] = table @ vector[columns]
        effects = {j: (self.basis_matrices[j], vector[self.own[j]]) for j in self._random_terms}
        return Predictor(vector[: self.linear_count], values, [None] * len(values), effects)

    def _fixed(self, chunk: Chunk) -> FixedColumns:
        slots = [
            BinnedColumns(chunk.located[k], table, part) for k, part, table in self._fixed_slots
        ]
        return FixedColumns(chunk.linear if self.linear_count else chunk.linear[:, :0], slots)

    def project(self, chunk: Chunk, values: np.ndarray) -> np.ndarray:
        """X′v, for a vector or a matrix; with several predictors, for one of those for each."""
        marks = chunk.predictors
        values = values[None] if marks is None else values
        total = np.empty((self.size, *values.shape[2:]))
        if marks is None:
            total[: self.linear_count] = chunk.linear.T.dot(values[0])
        for own, columns in zip(values, () if marks is None else marks, strict=False):
            total[np.flatnonzero(columns)] = chunk.linear[:, columns].T @ own
        for (slot, _, _), columns in zip(self._fixed_slots, self._fixed(chunk).slots, strict=True):
            total[columns.columns] = against(columns, values[self.slots.predictors[slot]])
        if self._random_terms:
            parts = self.random_by_predictor(chunk).items()
            total[self.fixed_count :] = sum(rows.T @ values[k] for k, rows in parts)
        return total

    def column_predictors(self, chunk: Chunk) -> np.ndarray:
        """The predictor of each column."""
        found = np.zeros(self.size, dtype=np.intp)
        if chunk.predictors is not None:
            found[: self.linear_count] = chunk.predictors.argmax(axis=0)
            for term, own in zip(self.slots.terms, self.own, strict=True):
                found[own] = term.predictor
        return found

    def times(self, chunk: Chunk, matrix: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        """Some rows of the fixed columns, times a matrix."""
        total = chunk.linear[rows] @ matrix[: self.linear_count]
        for located, table, columns in self._fixed(chunk).slots:
            located, own, few = located.of_rows(rows), matrix[columns], len(total) < table.shape[0]
            total += located.read(table) @ own if few else located.read(table @ own)
        return total

    def reach(self, chunk: Chunk, matrix: np.ndarray) -> np.ndarray:
        """For each column of the matrix, a bound on the size of any row of `times`."""
        extremes = chunk.linear.max(axis=0), -chunk.linear.min(axis=0)
        sizes = np.maximum(*(dense(each).ravel() for each in extremes))
        total = sizes @ np.abs(matrix[: self.linear_count])
        for located, table, columns in self._fixed(chunk).slots:
            total += located.largest * np.abs(table @ matrix[columns]).max(axis=0)
        return total

    def _random_entries(self, chunk: Chunk, j: int) -> tuple[np.ndarray, np.ndarray]:
        return self.own[j].take(chunk.levels(j), axis=0), chunk.entries(j, self.basis_matrices[j])

    def random_by_predictor(self, chunk: Chunk) -> dict[int, sparse.csr_array]:
        terms, by_predictor = self.slots.terms, dict[int, list[int]]()
        for j in self._random_terms:
            by_predictor.setdefault(terms[j].predictor, []).append(j)
        return {k: self.random_rows(chunk, own) for k, own in by_predictor.items()}

    def random_rows(self, chunk: Chunk, terms: Sequence[int] = ()) -> sparse.csr_array:
        """The random columns; with `terms`, those of the others are zero."""
        pieces = [self._random_entries(chunk, j) for j in terms or self._random_terms]
        positions, entries = (np.hstack(each) for each in zip(*pieces, strict=True))
        starts = np.arange(len(chunk) + 1) * positions.shape[1]
        arrays = entries.ravel(), positions.ravel() - self.fixed_count, starts
        return sparse.csr_array(arrays, shape=(len(chunk), self.size - self.fixed_count))

    def fixed_rows(self, chunk: Chunk, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Some rows of the fixed columns, formed in full."""
        return self._fixed(chunk).rows(rows)

    def combine(self, chunk: Chunk, matrix: sparse.csr_array) -> np.ndarray:
        """A sparse matrix with a column for each row, times the fixed columns."""
        pieces = [dense(matrix @ chunk.linear)]
        for slot, _, table in self._fixed_slots:
            pieces.append(dense(chunk.located[slot].mixed(matrix, table.shape[0]) @ table))
        return np.hstack(pieces)

    @cached_property
    def _costly(self) -> dict[int, list[int]]:
        """By position among the fixed slots, the terms of those whose tables are large.

        The weights by bin give their own blocks, which does not hold for a summed term.
        """
        slots = enumerate(self.slots.members[slot] for slot, _, _ in self._fixed_slots)
        pairs = zip(self.slots.terms, self.basis_matrices, strict=True)
        costs = [0 if term.options.summed else table.size * table.shape[1] for term, table in pairs]
        return {k: own for k, own in slots if sum(costs[j] for j in own) > _COSTLY_BLOCK}

    def gram(
        self,
        chunk: Chunk,
        weights: RowWeights,
        other: "DesignMatrix | None" = None,
        by_slot: list[np.ndarray] | None = None,
    ) -> Gram:
        """X′WX, for `Rows.total`. With `other`, the columns on the right are that design's.

        `by_slot` has the sums of the weights' diagonal, if the caller has them.
        """
        if chunk.predictors is not None:
            return self._joint_gram(chunk, weights.diagonal, other or self)
        if weights.coupling is not None:
            return self._coupled_gram(chunk, weights, other or self)
        if weights.filter is not None:
            return self._filtered_gram(chunk, weights, other or self)
        right, own = other or self, self._fixed(chunk)
        others = other._fixed(chunk) if other else own
        by_slot = by_slot or chunk.by_slot(weights.diagonal, 2)
        sums = [by_slot[slot] for slot, _, _ in self._fixed_slots]
        fixed: Any
        if self._costly and not weights.bands:
            terms = [j for members in self._costly.values() for j in members]
            blocks = [
                OwnBlock(
                    (self.parts[j], right.parts[j]), self.basis_matrices[j], right.basis_matrices[j]
                )
                for j in terms
            ]
            by_bin = self.slots.split(by_slot)
            rest = by_pairs(own, weights.diagonal, others, sums, self._costly)
            fixed = Gathering(rest, blocks, [by_bin[j] for j in terms])
        else:
            fixed = cross(own, weights.diagonal, others, sums)
        for partners, entries in weights.bands:
            shifted = chunk[partners]
            band = cross(own, entries, right._fixed(shifted))
            mirror = cross(self._fixed(shifted), entries, others) if other else band.T
            fixed = fixed + (band + mirror)
        if not self._random_terms:
            return Gram(fixed)
        random = self.random_rows(chunk)
        weighted = sparse.csr_array(random.T @ weights.matrix())
        return Gram(fixed, right.combine(chunk, weighted), weighted @ random)

    def _of_predictor(self, chunk: Chunk, k: int) -> FixedColumns:
        """The fixed columns of one predictor, numbered afresh."""
        assert chunk.predictors is not None
        pairs = zip(self._fixed_slots, self._fixed(chunk).slots, strict=True)
        own = [columns for (slot, _, _), columns in pairs if self.slots.predictors[slot] == k]
        linear = chunk.linear[:, chunk.predictors[k]]
        places = slices([each.basis_matrix.shape[1] for each in own], linear.shape[1])
        return FixedColumns(
            linear, [a._replace(columns=b) for a, b in zip(own, places, strict=True)]
        )

    def _joint_gram(self, chunk: Chunk, weights: np.ndarray, right: "DesignMatrix") -> Gram:
        """A block for each pair of predictors, whose weights have the shape (K, K, rows)."""
        every = range(len(weights))
        ours = [self._of_predictor(chunk, k) for k in every]
        theirs = ours if right is self else [right._of_predictor(chunk, k) for k in every]
        rows, columns = (
            each.column_predictors(chunk)[: each.fixed_count] for each in (self, right)
        )
        fixed = np.zeros((self.fixed_count, right.fixed_count))
        for k, m in product(every, every):
            place = np.ix_(rows == k, columns == m)
            if right is self and m < k:
                fixed[place] = fixed.T[place]
            elif weights[k, m].any():
                fixed[place] = dense(cross(ours[k], weights[k, m], theirs[m]))
        if not self._random_terms:
            return Gram(fixed)
        parts, borders, products = self.random_by_predictor(chunk), [], []
        for m in every:
            scaled = [scale_rows(own, weights[k, m]) for k, own in parts.items()]
            weighted = sparse.csr_array(reduce(add, scaled).T)
            borders.append(right.combine(chunk, weighted) * (columns == m))
            products += [weighted @ parts[m]] if m in parts else []
        return Gram(fixed, reduce(add, borders), reduce(add, products))

    def _filtered_gram(self, chunk: Chunk, weights: RowWeights, right: "DesignMatrix") -> Gram:
        """A recursion needs whole columns, so they are formed a few at a time."""
        assert weights.filter is not None
        root, precision_times = np.sqrt(weights.diagonal), weights.filter.precision_times
        units, total = np.eye(right.fixed_count), np.empty((self.size, right.fixed_count))
        for strip in weights.filter.strips(right.fixed_count):
            columns = root[:, None] * right.times(chunk, units[:, strip], slice(None))
            total[:, strip] = self.project(chunk, root[:, None] * precision_times(columns))
        fixed, border = np.split(total, [self.fixed_count])
        if not self._random_terms:
            return Gram(fixed)
        random = scale_rows(self.random_rows(chunk), root)
        return Gram(fixed, border, sparse.csr_array(random.T @ precision_times(random)))

    def _coupled_gram(self, chunk: Chunk, weights: RowWeights, right: "DesignMatrix") -> Gram:
        coupling, other = weights.coupling, None if right is self else right
        assert coupling is not None
        fixed, border, random = self.gram(chunk, weights._replace(coupling=None), other)
        fixed = fixed.finish() if isinstance(fixed, Gathering) else fixed
        ours = coupling.rows(partial(self.combine, chunk))
        theirs = ours if right is self else coupling.rows(partial(right.combine, chunk))
        if border is None or random is None:
            return Gram(dense(fixed) - ours.T @ theirs)
        rows = self.random_rows(chunk)
        levels = coupling.rows(lambda matrix: (matrix @ rows).toarray())
        random = sparse.csr_array(random - levels.T @ levels)
        return Gram(dense(fixed) - ours.T @ theirs, border - levels.T @ theirs, random)


def _block_diagonal(tables: Sequence[np.ndarray]) -> sparse.csr_array:
    columns = slices([table.shape[1] for table in tables])
    pairs = list(zip(tables, columns, strict=True))
    indices = np.concatenate([np.tile(np.arange(c.start, c.stop), len(t)) for t, c in pairs])
    widths = np.repeat([table.shape[1] for table in tables], [len(table) for table in tables])
    entries = np.concatenate([table.ravel() for table in tables])
    shape = len(widths), columns[-1].stop
    return sparse.csr_array((entries, indices, np.append(0, np.cumsum(widths))), shape=shape)
