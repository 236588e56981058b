"""The weighted least-squares problem that stands in for the quasilikelihood near a predictor.

One pass gives its sums. Smooth backfitting of the working response, at any bandwidths and of any
degree, then needs no more passes. The bandwidth search, the pilot fits and the covariances use it.
"""

from dataclasses import dataclass

import numpy as np

from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.passes.products import Marginals, Products, Tables, marginals, products, slices
from sbgam.solver.lines import pearson_sum
from sbgam.solver.matrices import Cholesky
from sbgam.solver.problem import Problem
from sbgam.solver.space import Space
from sbgam.terms.curve import Chunk, Predictor, Term


def _sums(
    chunk: Chunk, model: Quasilikelihood, terms: tuple[Term, ...], at: Predictor, nobs: float | None
) -> tuple[float, float, Marginals, Products | None]:
    u = at.at(chunk, terms)
    score, information = model.score(u, chunk.y), model.information(u)
    return (
        chunk.weight @ model.loss(u, chunk.y),
        pearson_sum(chunk.weight, score, information),
        marginals(chunk, terms, (chunk.weight * score)[:, None]),
        None if nobs is None else products(chunk, terms, chunk.weight * information, nobs),
    )


@dataclass(frozen=True)
class Linearization:
    at: Predictor
    loss: float
    pearson: float
    score: Marginals
    products: Products

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loss + self.products.linear.linear.sum()))

    def expand(self, tables: Tables, *, diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
        """Σ W aa′, and Σ W a·fⱼ with a column for each current curve fⱼ."""
        levels, count = self.at.levels, len(self.at.beta)
        wide = [np.column_stack(pair) for pair in zip(tables, levels, strict=True)]
        gram = self.products.gram(wide, wide, diagonal=diagonal)
        parts = slices([table.shape[1] for table in wide], count)
        current = [part.stop - 1 for part in parts]
        for j, part in enumerate(parts):
            gram[part, current[j]] = (self.products.own[j] * levels[j]) @ wide[j]
        keep = np.delete(np.arange(len(gram)), current)
        gram = gram[keep]
        return gram.take(keep, axis=1), gram[:, current]

    def equations(self, space: Space) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the right side of smooth backfitting on the working response."""
        cross, curves = self.expand(space.tables, diagonal=False)
        right = cross[:, space.linear] @ self.at.beta + curves.sum(axis=1)
        right += self.score.against(space.tables)[:, 0]
        return space.complete(cross, space.kernel_weights(self.products)), right

    def solve(self, space: Space) -> np.ndarray:
        matrix, right = self.equations(space)
        return Cholesky(matrix).solve(right)


def linearize(problem: Problem, at: Predictor, weights: Products | None = None) -> Linearization:
    """`weights` are earlier sums that are near enough to keep, which saves most of the pass."""
    weights = weights or problem.fixed_weights
    nobs = problem.nobs if weights is None else None
    loss, pearson, score, sums = problem.rows.total(_sums, problem.model, problem.terms, at, nobs)
    weights = weights or sums
    assert weights is not None
    return Linearization(at, loss, pearson, score, weights)
