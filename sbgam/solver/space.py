"""The parameters of a fit at given bandwidths, as one vector, and the matrices that act on it.

The vector holds the linear coefficients and then each term's θ, a grid point at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sbgam.passes.products import Products, Tables, slices
from sbgam.smoothing.smoother import Smoother
from sbgam.smoothing.stabilizer import roughness
from sbgam.solver.problem import Problem
from sbgam.terms.curve import Predictor

MAX_GRID_POINTS = 4000  # over all terms; the largest matrix then takes about 1 GB
MAX_TABLE_CELLS = 2**25  # grid points times bins, over all terms
# The stabiliser, in observations. A Gaussian response cannot run to a limit, and needs less.
_STRENGTH, _GAUSSIAN_STRENGTH = 1.0, 0.3


def refuse_oversize(problem: Problem, spans: Sequence[float]) -> None:
    sizes = [term.gridsize(span) for term, span in zip(problem.terms, spans, strict=True)]
    cells = sum(size * len(term.bins) for size, term in zip(sizes, problem.terms, strict=True))
    if sum(sizes) > MAX_GRID_POINTS or cells > MAX_TABLE_CELLS:
        largest = int(np.argmax(sizes))
        raise ValueError(
            f"The grids are too large to hold in memory: {sum(sizes):,} points in all, of which "
            f"{problem.terms[largest].label} has {sizes[largest]:,}. The limit is "
            f"{MAX_GRID_POINTS:,} points. Use a smaller gridsize, a larger bandwidth or fewer "
            "terms."
        )


@dataclass(frozen=True)
class Space:
    problem: Problem
    smoothers: tuple[Smoother, ...]
    stabilize: bool = True

    @classmethod
    def at(cls, problem: Problem, spans: Sequence[float], stabilize: bool = True) -> "Space":
        refuse_oversize(problem, spans)
        pairs = zip(problem.terms, spans, strict=True)
        return cls(problem, tuple(t.smoother(s, problem.degree) for t, s in pairs), stabilize)

    def moved(self, spans: Sequence[float]) -> "Space":
        """The space at other spans. Terms whose span is the same keep their tables."""
        if list(spans) == self.spans:
            return self
        refuse_oversize(self.problem, spans)
        smoothers = [
            old if old.span == span else term.smoother(span, old.degree)
            for term, old, span in zip(self.problem.terms, self.smoothers, spans, strict=True)
        ]
        return replace(self, smoothers=tuple(smoothers))

    @cached_property
    def linear(self) -> slice:
        return slice(0, self.problem.design.linear_count)

    @cached_property
    def curves(self) -> list[slice]:
        return slices([smoother.size for smoother in self.smoothers], self.linear.stop)

    @property
    def size(self) -> int:
        return (self.curves[-1] if self.curves else self.linear).stop

    @property
    def spans(self) -> list[float]:
        return [smoother.span for smoother in self.smoothers]

    @cached_property
    def tables(self) -> list[np.ndarray]:
        return [smoother.table for smoother in self.smoothers]

    def thetas(self, vector: np.ndarray) -> list[np.ndarray]:
        return [
            vector[part].reshape(smoother.shape)
            for part, smoother in zip(self.curves, self.smoothers, strict=True)
        ]

    @staticmethod
    def join(beta: np.ndarray, thetas: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([beta, *(theta.ravel() for theta in thetas)])

    def from_lines(self, lines: np.ndarray) -> np.ndarray:
        """The vector of a model given in line columns."""
        vector = np.zeros(self.size)
        vector[self.linear] = lines[self.linear]
        for j, rate in zip(self.problem.design.lined, lines[self.linear.stop :], strict=True):
            if rate:
                term, smoother = self.problem.terms[j], self.smoothers[j]
                slope = np.full(len(smoother.grid), 1 / term.ruler.length / np.sqrt(term.square))
                theta = smoother.curve(term.standardize(smoother.grid.points), slope)
                vector[self.curves[j]] = rate * theta.ravel()
        return vector

    def predictor(self, vector: np.ndarray) -> Predictor:
        """Each row's mean predictor under its product kernel."""
        pairs = list(zip(self.smoothers, self.thetas(vector), strict=True))
        return Predictor(
            vector[self.linear],
            [smoother.table @ theta.ravel() for smoother, theta in pairs],
            [smoother.mean_slope(theta) for smoother, theta in pairs],
        )

    @cached_property
    def penalties(self) -> list[np.ndarray]:
        """The penalty matrix of the linear coefficients, then of each term."""
        problem = self.problem
        ridges = dict(zip(problem.design.lined, problem.ridge[self.linear.stop :], strict=True))
        strength = _GAUSSIAN_STRENGTH if problem.model.power == 0 else _STRENGTH
        matrices = [np.diag(problem.ridge[self.linear])]
        for j, (term, smoother) in enumerate(zip(problem.terms, self.smoothers, strict=True)):
            if not self.stabilize:
                matrices.append(np.zeros((smoother.size, smoother.size)))
                continue
            diagonal = np.zeros(smoother.shape)
            if j in ridges:
                diagonal[:, 1] = ridges[j] * (term.ruler.length / smoother.width) ** 2
            # A pilot's curvature may be collinear with a linear term, such as x².
            diagonal[:, 2:] = 1e-4 * problem.observation
            matrix = strength * problem.observation * roughness(smoother)
            matrices.append(term.square * (matrix + np.diag(diagonal.ravel() / len(diagonal))))
        return matrices

    def penalty_gradient(self, vector: np.ndarray) -> np.ndarray:
        parts = zip(self.penalties, [self.linear, *self.curves], strict=True)
        return np.concatenate([matrix @ vector[part] for matrix, part in parts])

    def norming(self, weights: Tables) -> np.ndarray:
        """Row j gives the weighted mean of curve j, which the paper's constraint sets to zero.

        `weights` holds, for each term, a banded table of the weights w_j.
        """
        rows = np.zeros((len(self.smoothers), self.size))
        for j, smoother in enumerate(self.smoothers):
            rows[j, self.curves[j]] = smoother.project(weights[j]).ravel() / weights[j].sum()
        return rows

    @cached_property
    def shifts(self) -> np.ndarray:
        """Column j raises curve j by one and takes that back elsewhere, so the fit is the same."""
        columns = np.zeros((self.size, len(self.smoothers)))
        for j, smoother in enumerate(self.smoothers):
            columns[:, j] = -self.from_lines(self.problem.design.constants[j])
            columns[self.curves[j], j][:: smoother.degree + 1] += 1
        return columns

    def recentre(self, vector: np.ndarray, norming: np.ndarray) -> np.ndarray:
        """The same fit with every curve centred: the constants c_j of (10)."""
        return vector - self.shifts @ np.linalg.solve(norming @ self.shifts, norming @ vector)

    def complete(self, matrix: np.ndarray, weights: Tables) -> np.ndarray:
        """Make a matrix of cross-products into the matrix of (17), in place.

        Each term's own block becomes M_j. The penalty is added, and so is the square of each
        norming constraint, which makes the matrix regular and every solution centred.
        """
        matrix[self.linear, self.linear] += self.penalties[0]
        for j, (part, smoother) in enumerate(zip(self.curves, self.smoothers, strict=True)):
            blocks = smoother.blocks(weights[j])
            norming = blocks[:: smoother.degree + 1].sum(axis=0)
            blocks += np.outer(norming, norming / norming[:: smoother.degree + 1].sum())
            matrix[part, part] = blocks + self.penalties[j + 1]
        return matrix

    def kernel_weights(self, sums: Products) -> list[np.ndarray]:
        """The tables w_j when each row has one weight throughout its window."""
        return [s.weights * own for s, own in zip(self.smoothers, sums.own, strict=True)]

    def matrix(self, sums: Products) -> np.ndarray:
        """The matrix of (17) when each row has one weight throughout its window."""
        cross = sums.gram(self.tables, self.tables, diagonal=False)
        return self.complete(cross, self.kernel_weights(sums))
