"""The covariance of the score, Σᵢ var(q₁)·aᵢaᵢ′: the middle of every sandwich."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sbgam.inference.goodness import Fitted
from sbgam.passes.products import Products, Tables, products, selector
from sbgam.passes.rows import MemoryRows
from sbgam.solver.problem import Problem
from sbgam.terms.curve import Chunk, Term

COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster")
_GROUPS_AT_ONCE = 4096


@dataclass(frozen=True)
class RowNoise:
    """Independent rows. The variance of each row's score is `factor` times its weight in `sums`."""

    sums: Products
    factor: float

    def covariance(self, tables: Tables) -> np.ndarray:
        return self.factor * self.sums.gram(tables, tables)

    def by_bin(self, j: int) -> np.ndarray:
        return self.factor * self.sums.own[j]


@dataclass(frozen=True)
class ClusterNoise:
    """Independent groups, from each group's total score by linear column and by bin."""

    rows: RowNoise
    linear: np.ndarray
    bins: list[sparse.csr_array]
    factor: float

    def covariance(self, tables: Tables) -> np.ndarray:
        size = self.linear.shape[1] + sum(table.shape[1] for table in tables)
        total = np.zeros((size, size))
        for first in range(0, len(self.linear), _GROUPS_AT_ONCE):
            groups = slice(first, first + _GROUPS_AT_ONCE)
            curves = [sums[groups] @ table for sums, table in zip(self.bins, tables, strict=True)]
            scores = np.hstack([self.linear[groups], *curves])
            total += scores.T @ scores
        return self.factor * total

    def by_bin(self, j: int) -> np.ndarray:
        return self.rows.by_bin(j)


Noise = RowNoise | ClusterNoise


def _squared_scores(chunk: Chunk, fitted: Fitted, terms: Sequence[Term], nobs: float) -> Products:
    squares = chunk.weight * fitted.model.score(fitted.predictor(chunk), chunk.y) ** 2
    if chunk.sample.var_weights is not None:
        squares *= chunk.sample.var_weights
    return products(chunk, terms, squares, nobs)


def row_noise(problem: Problem, fitted: Fitted, factor: float) -> RowNoise:
    sums = problem.rows.total(_squared_scores, fitted, problem.terms, problem.nobs)
    return RowNoise(sums, factor)


def _group_scores(
    pair: tuple[Chunk, np.ndarray], fitted: Fitted, terms: Sequence[Term], count: int
) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
    chunk, groups = pair
    scores = chunk.weight * fitted.model.score(fitted.predictor(chunk), chunk.y)
    members = sparse.csr_array((scores, (groups, np.arange(len(chunk)))), shape=(count, len(chunk)))
    bins = [(members @ selector(chunk, j, term).T)[:, :-1] for j, term in enumerate(terms)]
    return members @ sparse.csr_array(chunk.linear), bins


def cluster_noise(
    problem: Problem, fitted: Fitted, groups: np.ndarray, factor: float
) -> ClusterNoise:
    assert isinstance(problem.rows, MemoryRows)
    count = int(groups.max()) + 1
    linear, bins = problem.rows.beside(groups).total(_group_scores, fitted, problem.terms, count)
    return ClusterNoise(row_noise(problem, fitted, factor), linear.toarray(), bins, factor)
