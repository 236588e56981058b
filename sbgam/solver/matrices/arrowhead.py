"""Equations whose last unknowns are the levels of one factor, so that their block is diagonal.

    H = [ core   border′ ]        Eliminating the levels leaves core − border′·D⁻¹·border, which
        [ border    D    ]        is dense. The work is linear in the number of levels.

The levels are those of the largest grouping factor. Without random terms there is only the core,
but a fixed factor and the curves of a `by` factor have this form too, once their columns are
reordered. That order is found from the zeros of the core, which with many levels is held sparse.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import Matrix, compressed, dense
from sbgam.passes.design import Gram
from sbgam.solver.matrices.cholesky import Cholesky
from sbgam.solver.matrices.low_rank import SparsePlusLowRank
from sbgam.solver.matrices.ordering import as_arrowhead


@dataclass(frozen=True)
class Arrowhead:
    core: Matrix  # sparse only if it is all there is
    border: np.ndarray
    blocks: np.ndarray  # (level, coefficient, coefficient)

    @classmethod
    def of(cls, gram: Gram, block_shape: tuple[int, int]) -> "Arrowhead":
        levels, size = block_shape
        if gram.random is None or gram.border is None:
            return cls(gram.fixed, np.empty((0, gram.fixed.shape[0])), np.empty((0, 0, 0)))
        count = gram.random.shape[0] - levels * size
        others, last = gram.random[:, :count].toarray(), gram.random[count:, count:].tocoo()
        blocks = np.zeros((levels, size, size))
        blocks[last.row // size, last.row % size, last.col % size] = last.data
        core = np.block(
            [[dense(gram.fixed), gram.border[:count].T], [gram.border[:count], others[:count]]]
        )
        return cls(core, np.hstack([gram.border[count:], others[count:]]), blocks)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        if not self.blocks.size:
            return self.core @ vector
        first, last = np.split(vector, [len(self.core)])
        tail = self.border @ first + by_blocks(self.blocks, last)
        return np.concatenate([self.core @ first + last @ self.border, tail])

    def plus_diagonal(self, diagonal: np.ndarray) -> "Arrowhead":
        if not isinstance(self.core, np.ndarray):
            return replace(self, core=self.core + block_diagonal(diagonal[:, None, None]))
        core, blocks, count = self.core.copy(), self.blocks.copy(), len(self.core)
        np.einsum("ii->i", core)[:] += diagonal[:count]
        if blocks.size:
            np.einsum("lii->li", blocks)[:] += diagonal[count:].reshape(blocks.shape[:2])
        return Arrowhead(core, self.border, blocks)

    @cached_property
    def _reordered(self) -> "tuple[Arrowhead, np.ndarray] | None":
        found = None if self.blocks.size else as_arrowhead(self.core)
        return None if found is None else (Arrowhead(*found[:3]), found.places)

    def in_full(self) -> "Arrowhead":
        """With a dense core."""
        return self if isinstance(self.core, np.ndarray) else replace(self, core=dense(self.core))

    def eliminate(
        self, diagonal: np.ndarray | None = None, max_jitter: float = 1.0
    ) -> "Elimination | Reordered":
        """Ready to solve, after adding `diagonal`."""
        if self._reordered is not None:
            matrix, places = self._reordered
            if diagonal is not None:
                matrix = matrix.plus_diagonal(np.bincount(places, diagonal, len(matrix)))
            if _definite(matrix.blocks):
                return Reordered(Elimination(matrix, max_jitter), places)
        return Elimination(self if diagonal is None else self.plus_diagonal(diagonal), max_jitter)

    def __len__(self) -> int:
        return self.core.shape[0] + len(self.border)

    def diagonal(self) -> np.ndarray:
        return np.append(self.core.diagonal(), np.einsum("lii->li", self.blocks))

    def without_first(self, count: int) -> "Arrowhead":
        return replace(self, core=self.core[count:, count:], border=self.border[:, count:])

    def as_sparse(self) -> sparse.csr_array:
        core, border = sparse.csr_array(self.core), sparse.csr_array(self.border)
        return sparse.csr_array(
            sparse.bmat([[core, border.T], [border, block_diagonal(self.blocks)]])
        )


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    count, size, _ = blocks.shape
    columns = np.repeat(np.arange(count * size).reshape(count, size), size, axis=0).ravel()
    starts, shape = np.arange(count * size + 1) * size, (count * size,) * 2
    return sparse.csr_array((blocks.ravel(), columns, starts), shape=shape)


def by_blocks(blocks: np.ndarray, values: Matrix) -> Matrix:
    """A block diagonal matrix times a vector or a matrix."""
    if not isinstance(values, np.ndarray):
        return block_diagonal(blocks) @ values
    if not values.size:
        return values
    columns = values.reshape(*blocks.shape[:2], -1)
    return (blocks * columns if blocks.shape[1] == 1 else blocks @ columns).reshape(values.shape)


class Elimination:
    """An arrowhead matrix with its levels eliminated."""

    def __init__(self, matrix: Arrowhead, max_jitter: float = 1.0) -> None:
        matrix = matrix.in_full()
        self.matrix, self.schur, self.max_jitter = matrix, matrix.core, max_jitter
        self.block_inverses, self.loading = matrix.blocks, matrix.border
        if matrix.blocks.size:
            blocks = matrix.blocks
            self.block_inverses = 1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks)
            self.loading = by_blocks(self.block_inverses, matrix.border)  # D⁻¹·border
            self._border = compressed(matrix.border)  # a level meets few of a crossed factor's
            self.schur = matrix.core - self._border.T @ self.loading

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky(self.schur, self.max_jitter)

    @property
    def log_determinant(self) -> float:
        blocks = self.matrix.blocks
        return self.factor.log_determinant + (
            np.linalg.slogdet(blocks)[1].sum() if blocks.size else 0
        )

    def reduce(self, right: np.ndarray) -> np.ndarray:
        """The right side of the equations that are left."""
        count = len(self.schur)
        return right[:count] - self.loading.T @ right[count:] if len(right) > count else right

    def expand(self, core: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The whole solution, from that of the equations that were left."""
        if len(right) == len(core):
            return core
        levels = by_blocks(self.block_inverses, right[len(core) :]) - self.loading @ core
        return np.concatenate([core, levels])

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self.expand(self.factor.solve(self.reduce(right)), right)

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """From columns of standard normal numbers, columns with the matrix as their precision."""
        core, levels = np.split(normals, [len(self.schur)])
        core = self.factor.draw(core)
        if len(levels):
            levels = (
                by_blocks(np.linalg.cholesky(self.block_inverses), levels) - self.loading @ core
            )
        return np.vstack([core, levels])

    @cached_property
    def core_inverse(self) -> np.ndarray:
        return self.factor.inverse()

    @cached_property
    def border_inverse(self) -> np.ndarray:
        if not self.block_inverses.size:
            return self.loading
        return by_blocks(-self.block_inverses, self._border @ self.core_inverse)

    def inverse(self, places: np.ndarray | None = None) -> np.ndarray:
        """In full, or its rows and columns at `places`."""
        count, (levels, size, _) = len(self.schur), self.block_inverses.shape
        if not levels:
            return self.core_inverse
        places = np.arange(len(self.matrix)) if places is None else places
        outer, first = -self.loading[np.maximum(places - count, 0)], np.flatnonzero(places < count)
        outer[first] = np.arange(count) == places[first, None]
        inverse = outer @ self.core_inverse @ outer.T
        origins = np.full(len(self.matrix), -1)
        origins[places] = np.arange(len(places))
        own = origins[count:].reshape(levels, size)
        rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None])
        kept = (rows >= 0) & (columns >= 0)
        inverse[rows[kept], columns[kept]] += self.block_inverses[kept]
        return inverse

    @cached_property
    def inverse_diagonal(self) -> np.ndarray:
        if not self.block_inverses.size:
            return self.core_inverse.diagonal()
        through_core = np.einsum("ij,ij->i", self.border_inverse, self.loading)
        own = np.einsum("lii->li", self.block_inverses).ravel()
        return np.concatenate([self.core_inverse.diagonal(), own - through_core])

    @cached_property
    def _sparse_inverses(self) -> sparse.csr_array:
        return block_diagonal(self.block_inverses)

    def inverse_forms(self, rows: sparse.csr_array, jointly: bool = False) -> np.ndarray:
        """The diagonal of rows·H⁻¹·rows′, or `jointly` all of it."""
        first, last = rows[:, : len(self.schur)], rows[:, len(self.schur) :]
        first = first.toarray() if 10 * first.nnz > math.prod(first.shape) else first
        left = dense(first) - last @ self.loading
        right = first @ self.core_inverse + last @ self.border_inverse
        own = last @ self._sparse_inverses
        if jointly:
            return left @ right.T + (own @ last.T).toarray()
        return np.einsum("ij,ij->i", left, right) + own.multiply(last).sum(axis=1)

    def inverse_products(self, columns: Matrix) -> np.ndarray:
        """columns′·H⁻¹·columns."""
        if not self.block_inverses.size:
            return dense(columns.T @ self.factor.solve(dense(columns)))
        core, levels = columns[: len(self.schur)], columns[len(self.schur) :]
        left = dense(core) - (levels.T @ self.loading).T
        return left.T @ self.factor.solve(left) + dense(
            levels.T @ by_blocks(self.block_inverses, levels)
        )

    def inverse_squares(self, diagonals: Matrix) -> np.ndarray:
        """tr(H⁻¹AH⁻¹B) for each two diagonal matrices, given as the columns of `diagonals`."""
        core, levels = diagonals[: len(self.schur)], diagonals[len(self.schur) :]
        total = core.T @ self.core_inverse**2 @ core
        if not levels.size:
            return total
        mixed = (levels.T @ self.border_inverse**2) @ core
        total += mixed + mixed.T
        # Among the levels, H⁻¹ is D⁻¹ plus loading·core_inverse·loading′.
        shape, inverses = (*self.block_inverses.shape[:2], -1), self.block_inverses
        shared = -self.border_inverse.reshape(shape) @ self.loading.reshape(shape).transpose(
            0, 2, 1
        )
        total += dense(levels.T @ by_blocks(inverses * (inverses + 2 * shared), levels))
        return total + self._through_levels(levels)

    def _through_levels(self, levels: Matrix) -> np.ndarray | float:
        """The part of `inverse_squares` that has loading·core_inverse·loading′ twice."""
        columns, total = sparse.csc_array(levels), np.zeros((levels.shape[1],) * 2)
        used = np.flatnonzero(np.diff(columns.indptr))
        own = [slice(*columns.indptr[a : a + 2]) for a in used]
        halves = np.array([self._through_core(columns.indices[k], columns.data[k]) for k in own])
        if not len(used):
            return total
        flat, turned = (each.reshape(len(used), -1) for each in (halves, halves.swapaxes(1, 2)))
        total[np.ix_(used, used)] += flat @ turned.T
        return total

    def _through_core(self, rows: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """−core_inverse·loading′·A·loading, for the A that has `diagonal` in `rows` alone."""
        if len(rows) < len(self.loading):
            return (self.border_inverse[rows].T * diagonal) @ self.loading[rows]
        scaled = by_blocks(self.block_inverses, self.border_inverse * diagonal[:, None])
        return (self._border.T @ scaled).T


@dataclass(frozen=True)
class Reordered:
    """The elimination of a matrix whose column k went to `places[k]`, in the original order."""

    inner: Elimination
    places: np.ndarray

    def _placed(self, values: Matrix) -> Matrix:
        if not isinstance(values, np.ndarray):
            entries, shape = values.tocoo(), (len(self.inner.matrix), values.shape[1])
            return sparse.csr_array((entries.data, (self.places[entries.row], entries.col)), shape)
        placed = np.zeros((len(self.inner.matrix), *values.shape[1:]))
        placed[self.places] = values
        return placed

    @property
    def log_determinant(self) -> float:
        return self.inner.log_determinant

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self.inner.solve(self._placed(right))[self.places]

    def inverse(self) -> np.ndarray:
        return self.inner.inverse(self.places)

    def compact_inverse(self) -> SparsePlusLowRank:
        inner, places = self.inner, self.places
        count, own = len(inner.schur), block_diagonal(inner.block_inverses)
        own = sparse.csr_array(sparse.block_diag([sparse.csr_array((count, count)), own], "csr"))
        loading = np.vstack([np.eye(count), -inner.loading])[places]
        return SparsePlusLowRank(own[places][:, places], loading, inner.core_inverse)

    @cached_property
    def inverse_diagonal(self) -> np.ndarray:
        return self.inner.inverse_diagonal[self.places]

    def inverse_products(self, columns: Matrix) -> np.ndarray:
        return self.inner.inverse_products(self._placed(columns))

    def inverse_forms(self, rows: sparse.csr_array) -> np.ndarray:
        return self.inner.inverse_forms(sparse.csr_array(self._placed(rows.T).T))

    def inverse_squares(self, diagonals: Matrix) -> np.ndarray:
        return self.inner.inverse_squares(self._placed(diagonals))


def factorize(
    matrix: Matrix, diagonal: np.ndarray | None = None, max_jitter: float = 1.0
) -> Elimination | Reordered:
    """A positive definite matrix plus a diagonal, ready to solve. Its zeros are put to use."""
    return Arrowhead.of(Gram(matrix), (0, 0)).eliminate(diagonal, max_jitter)


def _definite(blocks: np.ndarray) -> bool:
    """Whether the blocks are safely so. Otherwise only the dense factorisation can cope."""
    try:
        pivots = np.einsum("lii->li", np.linalg.cholesky(blocks)) ** 2
    except np.linalg.LinAlgError:
        return False
    return bool((pivots > 1e-10 * np.einsum("lii->li", blocks)).all())
