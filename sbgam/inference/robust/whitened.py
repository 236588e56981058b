"""The rows of the working model, weighted and whitened so that the model calls them i.i.d.

A row's score is then its row of the design times its residual, whatever the errors' correlation.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import compressed, scale_rows
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.inference.goodness import Fitted
from sbgam.inference.robust.dependence import (
    Clusters,
    Dependence,
    Pooled,
    Scores,
    block_length,
    blocks,
    pooled,
)
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix
from sbgam.passes.errors.kalman import Filter
from sbgam.passes.errors.serial import Errors
from sbgam.passes.rows import MemoryRows
from sbgam.solver.linearize import Linearization
from sbgam.solver.problem import Problem

T = TypeVar("T")

_STEP = 1e-4  # of a difference in the mean, as a share of the room that it has


class RowModel(NamedTuple):
    """What gives any row its residual and its weight."""

    fitted: Fitted
    weighted_at: Predictor  # that of the working model; for the paper's curves, not the fitted one
    errors: Errors

    @classmethod
    def of(cls, fitted: Fitted, state: Linearization) -> "RowModel":
        return cls(fitted, state.space.predictor(state.vector), state.space.problem.errors)


class WhitenedRows:
    """Make them with `of`, which picks the class that suits the likelihood."""

    depth = 1  # how many of them each row of the data becomes

    def __init__(
        self, chunks: Sequence[Chunk], model: RowModel, dependence: Dependence | None = None
    ) -> None:
        self.chunks, self.dependence = chunks, dependence
        self.fitted, self.errors = model.fitted, model.errors
        self.starts, loss = np.cumsum([0, *map(len, chunks)]), model.fitted.model
        self._kept: tuple[DesignMatrix, np.ndarray | None, np.ndarray] | None = None
        self._clustered = isinstance(dependence, Clusters)
        self.predictor = self._joined(model.fitted.predictor)
        weight = self._joined(lambda chunk: chunk.weight)
        y = np.concatenate([chunk.y for chunk in chunks]) if chunks[1:] else chunks[0].y
        information = weight * loss.information(self.evaluate(model.weighted_at), y)
        self._standardize(weight * loss.score(self.predictor, y), information)

    @staticmethod
    def of(
        chunks: Sequence[Chunk], model: RowModel, dependence: Dependence | None = None
    ) -> "WhitenedRows":
        from sbgam.inference.robust.likelihoods import RiskSetRows, StackedRows

        loss = model.fitted.model
        kind = StackedRows if loss.count > 1 else WhitenedRows if loss.by_rows else RiskSetRows
        return kind(chunks, model, dependence)

    def _standardize(self, scores: np.ndarray, information: np.ndarray) -> None:
        self.root = np.sqrt(np.maximum(information, 1e-300))
        self.residuals = self.errors.whiten(scores / self.root)

    def __len__(self) -> int:
        return int(self.starts[-1]) * self.depth

    def _joined(self, function: Callable[[Chunk], np.ndarray]) -> np.ndarray:
        parts = [function(chunk) for chunk in self.chunks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def whiten(self, values: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """From values in the units of the predictor. A series needs all of its rows."""
        return self.errors.whiten(self.root[rows] * values)

    def evaluate(self, predictor: Predictor) -> np.ndarray:
        return self._joined(predictor.at)

    def residuals_about(self, predictor: Predictor) -> np.ndarray:
        """Those of another fit to the same working response."""
        return self.residuals + self.whiten(self.predictor - self.evaluate(predictor))

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of separate observations that each row stands for."""
        if self._clustered or self.chunks[0].sample.freq_weights is None:
            return np.ones(len(self))
        return self._joined(lambda chunk: np.asarray(chunk.sample.freq_weights)).repeat(self.depth)

    @cached_property
    def variance_shifts(self) -> np.ndarray:
        """The share of its variance by which each row's squared residual moves with the residual.

        For a skewed response the two are correlated, through the third cumulant φ²·V·V′.
        """
        if not isinstance(model := self.fitted.model, Quasilikelihood):
            return np.zeros(len(self))
        y = self._joined(lambda chunk: chunk.y)
        mu, (floor, ceiling) = model.mean(self.predictor), model.mean_range
        step = _STEP * np.minimum(np.abs(mu), np.minimum(mu - floor, ceiling - mu))
        with np.errstate(all="ignore"):
            rate = np.log(model.variance(mu + step) / model.variance(mu - step)) / (2 * step)
        return np.where(np.isfinite(rate), rate, 0) * (y - mu)

    def unweighted(
        self, design: DesignMatrix, rows: np.ndarray, matrix: np.ndarray | None
    ) -> np.ndarray:
        """Some of the data's rows of the fixed columns, or of their product with a matrix."""
        owners = np.searchsorted(self.starts, rows, side="right") - 1
        found = np.empty((len(rows), design.fixed_count if matrix is None else matrix.shape[1]))
        for k in np.unique(owners):
            own, chunk = owners == k, self.chunks[k]
            at = rows[own] - self.starts[k]
            found[own] = (
                design.fixed_rows(chunk, at) if matrix is None else design.times(chunk, matrix, at)
            )
        return found

    def unweighted_random(self, design: DesignMatrix) -> sparse.csr_array:
        return sparse.vstack([design.random_rows(chunk) for chunk in self.chunks], format="csr")

    def _plain(
        self, design: DesignMatrix, rows: np.ndarray, matrix: np.ndarray | None
    ) -> np.ndarray:
        found = self.unweighted(design, rows, matrix)
        found *= self.root[rows, None]
        return found

    def fixed(
        self, design: DesignMatrix, rows: np.ndarray, matrix: np.ndarray | None = None
    ) -> np.ndarray:
        """Some rows of the fixed columns, or of their product with a matrix."""
        if (whitening := self.errors.whitening) is None:
            return self._plain(design, rows, matrix)
        if isinstance(whitening, Filter):  # a recursion needs all the rows, so they are kept
            if self._kept is None or self._kept[0] is not design or self._kept[1] is not matrix:
                whole = whitening @ self._plain(design, np.arange(len(self)), matrix)
                self._kept = design, matrix, whole
            return self._kept[2][rows]
        mixing = whitening[rows]
        used = np.unique(mixing.indices)
        return mixing[:, used] @ self._plain(design, used, matrix)

    def random(self, design: DesignMatrix) -> sparse.csr_array:
        """All rows of the random columns."""
        own = scale_rows(self.unweighted_random(design), self.root)
        return own if (whitening := self.errors.whitening) is None else whitening @ own

    def columns(
        self, design: DesignMatrix, loading: np.ndarray, matrix: np.ndarray | None = None
    ) -> Scores:
        """The fixed columns, each with the random columns that `loading` gives it.

        With a matrix, their product with that, for which they need not be formed.
        """
        random = self.random(design) if loading.any() else None
        loading = loading if matrix is None else loading @ matrix

        def some(rows: np.ndarray) -> np.ndarray:
            own = self.fixed(design, rows, matrix)
            return own if random is None else own + random[rows] @ loading

        if len(self) > 4 * block_length(loading.shape[1]):
            return some
        return some(np.arange(len(self))).__getitem__

    def blocks(self, width: int) -> list[np.ndarray]:
        return blocks(np.arange(len(self)), block_length(width))

    def pooled(self, columns: Scores, residuals: np.ndarray, width: int) -> Pooled:
        """Blocks of rows, their scores, and the sums of the scores that each may depend on."""
        return pooled(self.dependence, columns, residuals / np.sqrt(self.counts), width)

    def score_covariance(self, columns: Scores, residuals: np.ndarray, width: int) -> np.ndarray:
        parts = self.pooled(columns, residuals, width)
        total = sum(compressed(own).T @ near for _, own, near in parts)
        return (total + np.transpose(total)) / 2


def _one_chunk(chunk: Chunk, function: Callable[..., T], model: RowModel, *args: Any) -> T:
    return function(WhitenedRows.of([chunk], model), *args)


def over_rows(
    problem: Problem,
    model: RowModel,
    dependence: Dependence | None,
    function: Callable[..., T],
    *args: Any,
) -> T:
    """The total of `function(rows, *args)`. Rows that may be dependent are all given at once."""
    if dependence is None:
        return problem.rows.total(_one_chunk, function, model, *args)
    assert isinstance(problem.rows, MemoryRows)
    return function(WhitenedRows.of(problem.rows.chunks, model, dependence), *args)
