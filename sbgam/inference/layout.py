"""The fit as users see it: one vector, of which every reported quantity is a linear function.

The vector holds the linear coefficients and then, for each curve, its values and its slopes at
the grid points. Estimates, pilot fits, covariances and bootstrap draws all share this layout.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbgam.columns.arrays import Covariates
from sbgam.passes.products import slices
from sbgam.smoothing.grid import Grid
from sbgam.solver.space import Space

_BLOCK_CELLS = 2**20


class Normal(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class Layout:
    linear_count: int
    grids: tuple[Grid, ...]

    @classmethod
    def of(cls, space: Space) -> "Layout":
        grids = tuple(smoother.curve_grid for smoother in space.smoothers)
        return cls(len(space.problem.design.standardize), grids)

    @property
    def linear(self) -> slice:
        return slice(0, self.linear_count)

    @property
    def size(self) -> int:
        return self.linear_count + 2 * sum(len(grid) for grid in self.grids)

    @cached_property
    def _parts(self) -> list[slice]:
        return slices([len(grid) for grid in self.grids for _ in range(2)], self.linear_count)

    def part(self, j: int, deriv: int = 0) -> slice:
        return self._parts[2 * j + deriv]

    def curves(
        self, vector: np.ndarray, covariates: Covariates, extend: bool = False
    ) -> Iterator[np.ndarray]:
        """Each smooth term's share of the predictor."""
        for j, (grid, x, by) in enumerate(
            zip(self.grids, covariates.x, covariates.by, strict=True)
        ):
            values = grid.interpolate(vector[self.part(j)], x, extend=extend)
            yield values if by is None else values * by

    def predictor(
        self, vector: np.ndarray, covariates: Covariates, extend: bool = False
    ) -> np.ndarray:
        total = np.dot(covariates.linear, vector[self.linear])
        for values in self.curves(vector, covariates, extend):
            total += values
        return total if covariates.offset is None else total + covariates.offset


class Piece(NamedTuple):
    """Curve `term`, or its derivative, at x and times `factor`."""

    term: int
    deriv: int
    x: np.ndarray
    factor: np.ndarray | float = 1.0


@dataclass(frozen=True)
class Target:
    """Quantities to report, one a row: linear columns, if any, plus pieces of curves."""

    layout: Layout
    pieces: Sequence[Piece]
    linear: np.ndarray | None = None
    extend: bool = False

    def __len__(self) -> int:
        return len(self.pieces[0].x if self.linear is None else self.linear)

    @cached_property
    def columns(self) -> np.ndarray:
        """The elements of the vector that the quantities depend on."""
        parts = [] if self.linear is None else [self.layout.linear]
        parts += [self.layout.part(piece.term, piece.deriv) for piece in self.pieces]
        return np.concatenate([np.arange(part.start, part.stop) for part in parts])

    def blocks(self, width: int = 0) -> Iterator[sparse.csr_array]:
        """The matrix from `columns` to the quantities, in blocks of rows.

        A block is small enough that its product with a matrix of `width` columns can be held.
        """
        step = max(_BLOCK_CELLS // max(len(self.columns), width), 1)
        for first in range(0, max(len(self), 1), step):
            rows = slice(first, first + step)
            matrices = [] if self.linear is None else [sparse.csr_array(self.linear[rows])]
            for piece in self.pieces:
                matrix = self.layout.grids[piece.term].matrix(piece.x[rows], extend=self.extend)
                matrix.data *= np.repeat(np.broadcast_to(piece.factor, len(self))[rows], 4)
                matrices.append(matrix)
            yield sparse.csr_array(sparse.hstack(matrices, format="csr"))

    def value(self, vector: np.ndarray) -> np.ndarray:
        total = np.zeros(len(self))
        if self.linear is not None:
            total += self.linear @ vector[self.layout.linear]
        for term, deriv, x, factor in self.pieces:
            values = vector[self.layout.part(term, deriv)]
            total += factor * self.layout.grids[term].interpolate(values, x, extend=self.extend)
        return total

    def standard_error(self, covariance: np.ndarray) -> np.ndarray:
        own = covariance[np.ix_(self.columns, self.columns)]
        squares = [np.einsum("ij,ij->i", block @ own, block.toarray()) for block in self.blocks()]
        return np.sqrt(np.maximum(np.concatenate(squares), 0))


def read_out(space: Space, values: np.ndarray) -> np.ndarray:
    """The solver's vector in the layout. A matrix is converted a column at a time."""
    problem = space.problem
    design, count = problem.design, len(problem.design.standardize)
    pieces = [design.standardize @ values[:count]]
    for j, (smoother, part) in enumerate(zip(space.smoothers, space.curves, strict=True)):
        curve = smoother.readout @ values[part]
        if j in design.carriers:
            level = values[count + design.carriers.index(j)] / np.sqrt(problem.terms[j].square)
            curve[: len(smoother.curve_grid)] += level
        pieces.append(curve)
    return np.concatenate(pieces)
