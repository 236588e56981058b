"""The covariance of the score: the middle of every sandwich."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbgam.inference.goodness import Fitted
from sbgam.inference.reduction import Reduced
from sbgam.passes.chunk import Chunk
from sbgam.passes.design import DesignMatrix, Gram
from sbgam.passes.rows import MemoryRows
from sbgam.passes.serial import RowWeights
from sbgam.solver.linearize import working_rows

COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster")
_GROUPS_AT_ONCE = 4096


class Covariance(NamedTuple):
    """What `cov_type` and `cov_kwds` ask for."""

    kind: str = "nonrobust"
    groups: np.ndarray | None = None  # of each row with weight
    use_correction: bool = True

    @property
    def group_count(self) -> int | None:
        return None if self.groups is None else int(self.groups.max()) + 1


@dataclass(frozen=True)
class Noise:
    options: Covariance
    fitted: Fitted
    scale: float
    df_resid: float

    @property
    def model_based(self) -> bool:
        return self.options.kind == "nonrobust"

    def _correction(self, nobs: float) -> float:
        options, per_df = self.options, 1 / self.df_resid if self.df_resid > 1e-6 else np.nan
        if (count := options.group_count) is None:
            return 1.0 if options.kind == "HC0" else nobs * per_df
        return count / (count - 1) * (nobs - 1) * per_df if options.use_correction else 1.0

    def covariance(self, reduced: Reduced) -> np.ndarray:
        """Of the scores of the fixed coefficients. Random effects count as their model says."""
        if self.model_based:
            return self.scale * reduced.information
        problem, loading = reduced.space.problem, reduced.loading
        own = self._by_rows(reduced) if self.options.groups is None else self._by_groups(reduced)
        prior = (loading.T * reduced.space.precision[reduced.count :]) @ loading
        return self._correction(problem.nobs) * own + self.scale * prior

    def _by_rows(self, reduced: Reduced) -> np.ndarray:
        problem, loading = reduced.space.problem, reduced.loading
        gram = problem.rows.total(_squared_scores, self.fitted, reduced.space.design, problem.rho)
        if gram.random is None or gram.border is None:
            return gram.fixed
        mixed = loading.T @ gram.border
        return gram.fixed + mixed + mixed.T + loading.T @ (gram.random @ loading)

    def _by_groups(self, reduced: Reduced) -> np.ndarray:
        problem, groups = reduced.space.problem, self.options.groups
        assert isinstance(problem.rows, MemoryRows) and groups is not None
        total, design = np.zeros((reduced.count, reduced.count)), reduced.space.design
        pairs, count = problem.rows.beside(groups), int(groups.max()) + 1
        members = pairs.map(_members, self.fitted, problem.rho, count)
        for first in range(0, count, _GROUPS_AT_ONCE):
            some = slice(first, first + _GROUPS_AT_ONCE)
            scores = members.total(_group_scores, design, reduced.loading, some)
            total += scores.T @ scores
        return total

    def by_bin(self, reduced: Reduced) -> list[np.ndarray]:
        """By term, the variance of each bin's score, if the rows are independent."""
        problem = reduced.space.problem
        if self.model_based:
            return [self.scale * sums for sums in reduced.state.weights.by_bin]
        sums = problem.rows.total(_squares_by_bin, self.fitted, problem.rho)
        return [self._correction(problem.nobs) * each for each in sums]


def _scores(chunk: Chunk, fitted: Fitted, rho: float) -> np.ndarray:
    return working_rows(chunk, fitted.model, fitted.predictor(chunk), rho).score


def _squares(chunk: Chunk, fitted: Fitted, rho: float) -> np.ndarray:
    squares, counts = _scores(chunk, fitted, rho) ** 2, chunk.sample.freq_weights
    return squares if counts is None else squares / counts


def _squared_scores(chunk: Chunk, fitted: Fitted, design: DesignMatrix, rho: float) -> Gram:
    return design.gram(chunk, RowWeights(_squares(chunk, fitted, rho)))


def _squares_by_bin(chunk: Chunk, fitted: Fitted, rho: float) -> list[np.ndarray]:
    return chunk.by_bin(_squares(chunk, fitted, rho), 2)


def _members(
    pair: tuple[Chunk, np.ndarray], fitted: Fitted, rho: float, count: int
) -> tuple[Chunk, sparse.csr_array]:
    """The chunk, and a matrix that has each row's score in the row of its group."""
    chunk, groups = pair
    cells = groups, np.arange(len(chunk))
    return chunk, sparse.csr_array((_scores(chunk, fitted, rho), cells), shape=(count, len(chunk)))


def _group_scores(
    pair: tuple[Chunk, sparse.csr_array], design: DesignMatrix, loading: np.ndarray, some: slice
) -> np.ndarray:
    chunk, members = pair[0], pair[1][some]
    scores = design.combine(chunk, members)
    return scores + members @ design.random_rows(chunk) @ loading if len(loading) else scores
