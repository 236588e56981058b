"""The working model: the weighted least squares that stand in for the quasilikelihood near a fit.

One pass gives its sums. Smooth backfitting of the working response, at any amounts of smoothing,
then needs no more passes. Selection, pilot fits, covariances and tests all use it. AR(1) errors
belong to the working residuals, so they enter here, through the weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix, Gram
from sbgam.passes.serial import RowWeights
from sbgam.solver.arrowhead import Arrowhead
from sbgam.solver.glm import pearson_sum
from sbgam.solver.space import Space


class Weights(NamedTuple):
    """The sums of the working weights."""

    gram: Arrowhead
    by_bin: list[np.ndarray]  # by term, as if the rows were independent


class WorkingRows(NamedTuple):
    """The working model in one chunk."""

    predictor: np.ndarray
    weights: RowWeights
    information: np.ndarray  # the weights, if the rows were independent
    score: np.ndarray  # the weights times the working residuals
    pearson: float


def working_rows(chunk: Chunk, model: Quasilikelihood, u: np.ndarray, rho: float) -> WorkingRows:
    score, information = model.score(u, chunk.y), model.information(u)
    own = chunk.weight * information
    if chunk.lags is None:
        pearson = pearson_sum(chunk.weight, score, information)
        return WorkingRows(u, RowWeights(own), own, chunk.weight * score, pearson)
    weights, residuals = chunk.lags.weights(own, rho), score / np.maximum(information, 1e-300)
    score = weights.times(residuals)
    return WorkingRows(u, weights, own, score, float(score @ residuals))


def _sums(
    chunk: Chunk,
    model: Quasilikelihood,
    design: DesignMatrix,
    at: Predictor,
    rho: float,
    pairs: bool,
) -> tuple[float, float, np.ndarray, Gram | None, list[np.ndarray] | None]:
    rows = working_rows(chunk, model, at.at(chunk), rho)
    return (
        chunk.weight @ model.loss(rows.predictor, chunk.y),
        rows.pearson,
        design.project(chunk, rows.score),
        design.gram(chunk, rows.weights) if pairs else None,
        chunk.by_bin(rows.information, 2) if pairs else None,
    )


@dataclass(frozen=True)
class Linearization:
    space: Space
    vector: np.ndarray
    loss: float
    pearson: float
    score: np.ndarray
    weights: Weights

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loss + self.score.sum() + self.weights.gram.core.trace()))

    @property
    def right(self) -> np.ndarray:
        """X′Wz, for the working response z."""
        return self.score + self.weights.gram @ self.vector

    def matrix(self, space: Space | None = None) -> Arrowhead:
        """The matrix of (17), at the amounts of a space with the same tables."""
        space, windows = space or self.space, {}
        for j, smoother in space.smoothers.items():
            by_bin, table = self.weights.by_bin[j], smoother.table
            windows[j] = smoother.blocks(smoother.weights * by_bin) - (table.T * by_bin) @ table
        return space.matrix(self.weights.gram, windows)

    def solve(self, space: Space | None = None) -> np.ndarray:
        """Smooth backfitting of the working response."""
        space = space or self.space
        base = self.unpenalized(space)
        right = self.score + self.weights.gram @ (self.vector - base)
        return base + self.matrix(space).eliminate().solve(right)

    def unpenalized(self, space: Space) -> np.ndarray:
        """The part of the vector that no penalty touches. Sums lose fewer digits without it."""
        return space.from_lines((self.vector * (space.precision == 0))[space.linear])


def linearize(space: Space, vector: np.ndarray, weights: Weights | None = None) -> Linearization:
    """`weights` are earlier sums that are near enough to keep, which saves most of the pass."""
    problem, design = space.problem, space.design
    weights = weights or space.memory.get("weights")
    arguments = problem.model, design, space.predictor(vector), problem.rho, weights is None
    loss, pearson, score, gram, by_bin = problem.rows.total(_sums, *arguments)
    if weights is None:
        assert gram is not None and by_bin is not None
        weights = Weights(Arrowhead.of(gram, design.block_shape), by_bin)
        if problem.model.quadratic:
            space.memory["weights"] = weights
    return Linearization(space, vector, loss, pearson, score, weights)


def _other_sums(
    chunk: Chunk, model: Quasilikelihood, design: DesignMatrix, at: Predictor, rho: float
) -> tuple[float, np.ndarray, Gram]:
    rows = working_rows(chunk, model, at.at(chunk), rho)
    curves = rows.predictor - chunk.base(at.beta)
    score = rows.score + rows.weights.times(curves)
    pearson = rows.pearson + curves @ (rows.score + score)
    return pearson, design.project(chunk, score), design.gram(chunk, rows.weights)


def in_other_space(state: Linearization, space: Space) -> Linearization:
    """The same working response and weights, with other components of the same terms."""
    if space.memory is state.space.memory:
        return Linearization(
            space, state.vector, state.loss, state.pearson, state.score, state.weights
        )
    problem, at = space.problem, state.space.predictor(state.vector)
    arguments = problem.model, space.design, at, problem.rho
    pearson, score, gram = problem.rows.total(_other_sums, *arguments)
    weights = Weights(Arrowhead.of(gram, space.design.block_shape), state.weights.by_bin)
    return Linearization(space, space.from_lines(at.beta), state.loss, pearson, score, weights)
