"""The fit as users see it: one vector, of which every reported quantity is a linear function.

The vector holds the linear coefficients, then each fixed term's basis coefficients, and last the
random terms', a level at a time. Estimates, pilot fits and bootstrap draws share this `Layout`. A
`Target` is a set of linear functions of it, such as a curve at some points. Covariance matrices
cover only the fixed part; `RandomPart` says how the rest goes with it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from sbgam.columns.arrays import Covariates
from sbgam.columns.indicators import Matrix, dense
from sbgam.constraints.inequalities import sign_of
from sbgam.passes.chunk import slices
from sbgam.passes.design import Gram
from sbgam.solver.matrices.arrowhead import Arrowhead, Elimination
from sbgam.solver.matrices.links import links_of
from sbgam.solver.matrices.low_rank import Symmetric, principal, quadratic_forms
from sbgam.terms.basis import Basis

_BLOCK_CELLS = 2**20


class Normal(NamedTuple):
    """A normal distribution of the coefficients. The covariance is that of the fixed ones."""

    mean: np.ndarray
    covariance: Symmetric


@dataclass(frozen=True)
class RandomPart:
    """The posterior of the random effects, given the fixed coefficients.

    An effect's error is `loading` times the errors of the fixed coefficients, plus independent
    *noise*: what would be unknown even if those were known. A level's effects are its term's root
    times standard normal variables. The covariance of those is dense for crossed factors, so what
    is kept is their information, which has an entry only where two levels meet in a row.
    """

    loading: np.ndarray
    roots: list[np.ndarray]  # by term; square, and empty unless the term is random
    levels: tuple[int, ...]  # by term
    information: sparse.csr_array
    blocked: tuple[int, ...]  # the terms of one factor, no two of whose levels meet
    # By term, the prior precision across levels that are linked, and that then sum to zero.
    structures: tuple[sparse.csr_array | None, ...]

    @property
    def block_shape(self) -> tuple[int, int]:
        count = self.levels[self.blocked[0]] if self.blocked else 0
        return count, sum(len(self.roots[j]) for j in self.blocked)

    @property
    def dense_count(self) -> int:
        return len(self.loading) - self.block_shape[0] * self.block_shape[1]

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """By term, the positions of its variables, with a row per level."""
        shapes = [(n, len(root)) for n, root in zip(self.levels, self.roots, strict=True)]
        parts = slices([n * size for n, size in shapes])
        return [np.arange(p.start, p.stop).reshape(s) for p, s in zip(parts, shapes, strict=True)]

    @cached_property
    def _equations(self) -> tuple[sparse.csr_array, Elimination]:
        """The map from the variables to the coefficients, and their precision, blocks last."""
        groups = [[j] for j in range(len(self.roots)) if j not in self.blocked] + [[*self.blocked]]
        places = [np.hstack([self._places[j] for j in group]).ravel() for group in groups if group]
        order, pairs = np.concatenate(places), zip(self.levels, self.roots, strict=True)
        roots = sparse.block_diag([sparse.kron(sparse.identity(n), root) for n, root in pairs if n])
        gram = Gram(np.empty((0, 0)), np.empty((len(order), 0)), self.information[order][:, order])
        positions, linked = np.argsort(order), zip(self._places, self.structures, strict=True)
        links = links_of(
            [(positions[at], own) for at, own in linked if own is not None], len(order)
        )
        equations = links.elimination(Arrowhead.of(gram, self.block_shape), np.ones(len(order)))
        return sparse.csr_array(roots)[:, order], equations

    def noise(self, rows: sparse.csr_array, jointly: bool = False) -> np.ndarray:
        """The variances, or the covariance, of these sums of the coefficients' noise."""
        roots, equations = self._equations
        return equations.inverse_forms(sparse.csr_array(rows @ roots), jointly)

    @property
    def log_determinant(self) -> float:
        """Of the posterior precision of the standard normal variables."""
        return self._equations[1].log_determinant

    def draw_noise(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Random draws of the coefficients' noise, one in each row."""
        roots, equations = self._equations
        return (roots @ equations.draw(rng.standard_normal((roots.shape[1], size)))).T

    def level_variances(self, j: int, row: np.ndarray, covariance: Symmetric) -> np.ndarray:
        """For each level of term j, the squared error of `row` times its coefficients."""
        places = self._places[j]
        entries = np.tile(row, len(places)), places.ravel(), np.arange(len(places) + 1) * len(row)
        rows = sparse.csr_array(entries, shape=(len(places), len(self.loading)))
        through, step = rows @ self.loading, max(_BLOCK_CELLS // max(self.dense_count, 1), 1)
        noise = [self.noise(rows[first : first + step]) for first in range(0, len(places), step)]
        return np.einsum("ij,ij->i", through @ covariance, through) + np.concatenate(noise)

    def level_information(self, j: int) -> np.ndarray:
        """In each of term j's variables alone, with a row per level."""
        return self.information.diagonal()[self._places[j]]

    def observed(self, j: int) -> np.ndarray:
        """Which of a term's levels the data say anything about."""
        return np.asarray(self.level_information(j).any(axis=1))


class Piece(NamedTuple):
    """Term `term`, or its derivative, at x and times `factor`."""

    term: int
    deriv: int
    x: np.ndarray
    factor: np.ndarray | float = 1.0
    levels: np.ndarray | None = None  # of a random term; −1 for one that was not fitted


@dataclass(frozen=True)
class Layout:
    """Where each term's coefficients lie in the vector, and the bases that evaluate them."""

    linear_count: int
    bases: tuple[Basis, ...]
    levels: tuple[int, ...]  # by term; zero unless it is random
    shapes: tuple[tuple[str, ...], ...] = ()  # by term
    dropped: tuple[int, ...] = ()  # the positions of the terms that selection has dropped
    # With several predictors: how many linear columns and terms each has, in order.
    counts: tuple[tuple[int, int], ...] = ()
    uncentred: tuple[int, ...] = ()  # the positions of the terms that keep a constant of their own

    def shape(self, j: int) -> tuple[str, ...]:
        return self.shapes[j] if self.shapes else ()

    def extends(self, j: int, asked: bool) -> bool:
        """Whether a term follows its tangent. A convex or concave one must, to stay so."""
        return asked or bool(sign_of(self.shape(j), 2))

    @property
    def grids(self) -> list[Any]:
        return [basis.grid for basis in self.bases]

    @property
    def linear(self) -> slice:
        return slice(0, self.linear_count)

    @cached_property
    def fixed_count(self) -> int:
        pairs = zip(self.bases, self.levels, strict=True)
        return self.linear_count + sum(basis.size for basis, levels in pairs if not levels)

    @cached_property
    def _parts(self) -> list[slice]:
        pairs = list(zip(self.bases, self.levels, strict=True))
        fixed = slices([0 if levels else each.size for each, levels in pairs], self.linear_count)
        random = slices([levels * each.size for each, levels in pairs], self.fixed_count)
        return [b if n else a for a, b, n in zip(fixed, random, self.levels, strict=True)]

    @property
    def size(self) -> int:
        return max([self.linear_count, *(part.stop for part in self._parts)])

    def part(self, j: int) -> slice:
        return self._parts[j]

    def evaluate(self, vector: np.ndarray, piece: Piece, extend: bool = False) -> np.ndarray:
        basis, own = self.bases[piece.term], vector[self.part(piece.term)]
        extend = extend if piece.deriv else self.extends(piece.term, extend)
        if piece.levels is None and np.ndim(piece.factor) == 0 and piece.factor == 1:
            return basis.evaluate(own, piece.x, piece.deriv, extend)
        factor = np.broadcast_to(piece.factor, len(piece.x))
        rows = slice(None) if np.all(piece.factor) else np.flatnonzero(factor)
        x, values = piece.x[rows], np.zeros(len(piece.x))
        if piece.levels is None:
            values[rows] = factor[rows] * basis.evaluate(own, x, piece.deriv, extend)
        else:
            # The code −1 picks the row of zeros.
            own = np.append(own, np.zeros(basis.size)).reshape(-1, basis.size)
            table = basis.matrix(x, piece.deriv, extend)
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
        """With several predictors it has a row for each, and the offset a column for each."""
        return self.total(vector, covariates, self.curves(vector, covariates, extend))

    def total(
        self, vector: np.ndarray, covariates: Covariates, shares: Iterable[np.ndarray]
    ) -> np.ndarray:
        """The predictor, from each smooth term's share."""
        if len(self.counts) > 1:
            columns, terms = (slices(each) for each in zip(*self.counts, strict=True))
            curves = list(shares)
            parts = zip(columns, terms, strict=True)
            rows = np.array(
                [covariates.linear[:, c] @ vector[c] + sum(curves[t]) for c, t in parts]
            )
            return rows if covariates.offset is None else rows + covariates.offset.T
        total = covariates.linear.dot(vector[self.linear])
        for values in shares:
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
    linear: Matrix | None = None
    extend: bool = False
    origin: float | None = (
        None  # their value in the constant model, if they are parts of a predictor
    )
    by_row: ClassVar[bool] = True  # whether each quantity is one row of the pieces

    def __len__(self) -> int:
        return len(self.pieces[0].x) if self.linear is None else self.linear.shape[0]

    @cached_property
    def _ordered(self) -> list[Piece]:
        return sorted(self.pieces, key=lambda piece: piece.levels is not None)

    @cached_property
    def columns(self) -> np.ndarray:
        """The elements of the vector that the quantities depend on, the fixed ones first."""
        parts = [] if self.linear is None else [self.layout.linear]
        parts += [self.layout.part(piece.term) for piece in self._ordered]
        return np.concatenate([np.arange(part.start, part.stop) for part in parts])

    @property
    def is_random(self) -> bool:
        return any(self.layout.levels[piece.term] for piece in self.pieces)

    def without_idle_random(self) -> "Target":
        """The same quantities, without the random terms that apply to none of them."""
        kept = [p for p in self.pieces if not self.layout.levels[p.term] or np.any(p.factor)]
        return self if self.linear is None else replace(self, pieces=kept)

    def _matrix(self, piece: Piece, rows: slice) -> sparse.csr_array:
        layout, factor = self.layout, np.broadcast_to(piece.factor, len(self))[rows]
        used = np.flatnonzero(
            factor if piece.levels is None else factor * (piece.levels[rows] >= 0)
        )
        basis, part = layout.bases[piece.term], layout.part(piece.term)
        extend = self.extend if piece.deriv else layout.extends(piece.term, self.extend)
        own = sparse.coo_array(basis.matrix(piece.x[rows][used], piece.deriv, extend))
        at = used[own.row]
        columns = own.col + (0 if piece.levels is None else piece.levels[rows][at] * basis.size)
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

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """Of the rows of `blocks`. A piece that applies to none of them costs nothing."""
        sums = [] if self.linear is None else [self.linear.T @ weights]
        for piece in self._ordered:
            alone, done = Target(self.layout, [piece], extend=self.extend), 0
            sums.append(np.zeros(len(alone.columns)))
            for block in alone.blocks() if np.any(piece.factor) else ():
                sums[-1] += block.T @ weights[done : done + block.shape[0]]
                done += block.shape[0]
        return np.concatenate(sums)

    def _fixed_blocks(self) -> Iterator[Matrix]:
        """As `blocks`, but one piece by itself is not made sparse first."""
        if self.linear is None and len(self.pieces) == 1 and not self.is_random:
            term, deriv, x, factor, _ = self.pieces[0]
            if np.all(factor) and len(x) * len(self.columns) <= _BLOCK_CELLS:
                table = self.layout.bases[term].matrix(x, deriv, self.extend)
                return iter([dense(table) * np.reshape(factor, (-1, 1))])
        return self.blocks()

    def value(self, vector: np.ndarray) -> np.ndarray:
        total = np.zeros(len(self))
        if self.linear is not None:
            total += self.linear @ vector[self.layout.linear]
        for piece in self.pieces:
            total += self.layout.evaluate(vector, piece, self.extend)
        return total

    def variance(self, covariance: Symmetric, random: RandomPart | None = None) -> np.ndarray:
        """Without `random`, `covariance` must cover all of `columns`."""
        count = len(covariance)
        if (self.columns < count).all():
            own = principal(covariance, self.columns)
            return np.concatenate([quadratic_forms(rows, own) for rows in self._fixed_blocks()])
        assert random is not None
        variances = []
        for block in self.blocks(max(count, random.dense_count)):
            rows, own = self._split(block, random)
            variances.append(np.einsum("ij,ij->i", rows @ covariance, rows) + random.noise(own))
        return np.concatenate(variances)

    def covariance(self, covariance: Symmetric, random: RandomPart) -> np.ndarray:
        """Of all the quantities together, which must be few."""
        rows, own = self._split(sparse.csr_array(sparse.vstack(list(self.blocks()))), random)
        return rows @ covariance @ rows.T + random.noise(own, jointly=True)

    def _split(
        self, block: sparse.csr_array, random: RandomPart
    ) -> tuple[np.ndarray, sparse.csr_array]:
        """How a block's errors depend on those of the fixed coefficients, and on the noise."""
        count, entries = self.layout.fixed_count, (block.data, self.columns[block.indices])
        whole = sparse.csr_array((*entries, block.indptr), shape=(block.shape[0], self.layout.size))
        own = whole[:, count:]
        return whole[:, :count].toarray() + own @ random.loading, own

    def unseen_variance(self, fit: Normal, random: RandomPart | None) -> np.ndarray:
        """The variance that is added past the range of the data, and at a new level."""
        layout, total = self.layout, np.zeros(len(self))
        for term, deriv, x, factor, levels in self.pieces:
            basis, part = layout.bases[term], layout.part(term)
            squares = np.broadcast_to(factor, len(x)).astype(float) ** 2
            if levels is not None and random is not None:
                new = np.flatnonzero((levels < 0) & (squares > 0))
                table = basis.matrix(x[new], deriv, self.extend)
                total[new] += squares[new] * ((table @ random.roots[term]) ** 2).sum(axis=1)
            elif not deriv and levels is None:
                own = fit.mean[part], fit.covariance[part, part]
                extend = layout.extends(term, self.extend)
                total += squares * basis.extrapolation_variance(*own, x, extend)
        return total
