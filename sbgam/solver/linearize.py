"""The working model: the weighted least squares that stand in for the quasilikelihood near a fit.

One pass gives its sums. The fit to the working response, at any smoothing parameters, then needs no
more passes. The choice of smoothing, pilot fits, covariances and tests all use it. Correlated
errors belong to the working residuals, so they enter here, through the weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbgam.families.loss import Loss
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix, Gram
from sbgam.passes.errors.serial import Errors, RowWeights
from sbgam.passes.marginals import Marginals
from sbgam.solver.matrices.arrowhead import Arrowhead
from sbgam.solver.space import Space

# Least squares moves its sums to another fit without a pass, if the sums of squares that then
# cancel are at most this many times what is left.
MOST_CANCELLATION = 100.0


class Weights(NamedTuple):
    """The sums of the working weights."""

    gram: Arrowhead
    by_bin: list[np.ndarray]  # by term, as if the rows were independent
    vector: np.ndarray | None = None  # at which they were summed, if `linearize` did that
    marginals: Marginals | None = None


class WorkingRows(NamedTuple):
    """The working model in one chunk."""

    predictor: np.ndarray
    weights: RowWeights
    information: np.ndarray  # the weights, if the rows were independent
    score: np.ndarray  # the weights times the working residuals
    pearson: float


def working_rows(chunk: Chunk, model: Loss, u: np.ndarray, errors: Errors) -> WorkingRows:
    return _weighted(
        chunk, model, u, model.score(u, chunk.y), model.information(u, chunk.y), errors
    )


def _weighted(
    chunk: Chunk,
    model: Loss,
    u: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    errors: Errors,
) -> WorkingRows:
    own = chunk.weight if model.quadratic else chunk.weight * information
    if not errors.correlated:
        pearson = model.pearson(chunk.weight, score, information)
        weights = RowWeights(own, coupling=model.coupling(u, chunk.y))
        return WorkingRows(u, weights, own, chunk.weight * score, pearson)
    weights, residuals = errors.weights(own), score / np.maximum(information, 1e-300)
    score = weights.times(residuals)
    return WorkingRows(u, weights, own, score, float(score @ residuals))


def _sums(
    chunk: Chunk,
    model: Loss,
    design: DesignMatrix,
    at: Predictor,
    errors: Errors,
    pairs: bool,
    marginal: bool,
) -> tuple[float, float, np.ndarray, Gram | Marginals | None, list[np.ndarray] | None]:
    u = at.at(chunk)
    loss, score, information = model.working(u, chunk.y)
    rows = _weighted(chunk, model, u, score, information, errors)
    sums = chunk.weight @ loss, rows.pearson, design.project(chunk, rows.score)
    if not pairs:
        return *sums, None, None
    if marginal:
        return *sums, (found := Marginals.of(chunk, rows.information)), found.own
    by_slot = chunk.by_slot(rows.information, 2)
    gram = design.gram(chunk, rows.weights, None, None if errors.correlated else by_slot)
    return *sums, gram, chunk.slots.split(by_slot)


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
        """X′WX + P, with the penalties of this space or of another with the same bases."""
        space = space or self.space
        blocks = {
            j: component.working_penalty(weights)
            for j, (component, weights) in enumerate(
                zip(space.components, self.weights.by_bin, strict=False)
            )
        }
        return space.matrix(self.weights.gram, {j: b for j, b in blocks.items() if b is not None})

    def solve(self, space: Space | None = None) -> np.ndarray:
        """The penalised least squares fit to the working response."""
        space = space or self.space
        base = self.unpenalized(space)
        right = self.score + self.weights.gram @ (self.vector - base)
        return base + self.matrix(space).eliminate().solve(right)

    def unpenalized(self, space: Space) -> np.ndarray:
        """The part of the vector that no penalty touches. Sums lose fewer digits without it."""
        return space.from_lines((self.vector * (space.precision == 0))[space.linear])


class Latest(NamedTuple):
    """The last working model of some tables, which their spaces keep in `memory`."""

    vector: np.ndarray
    loss: float
    pearson: float
    score: np.ndarray
    weights: Weights

    def moved(self, vector: np.ndarray) -> "Latest":
        """At another vector. It is exact for least squares."""
        move = vector - self.vector
        score = self.score - self.weights.gram @ move
        fall = move @ (self.score + score)
        return Latest(vector, self.loss - fall / 2, self.pearson - fall, score, self.weights)


def linearize(space: Space, vector: np.ndarray, weights: Weights | None = None) -> Linearization:
    """`weights` are earlier sums that are near enough to keep, which saves most of the pass."""
    problem, design, latest = space.problem, space.design, space.memory.get("latest")
    if problem.model.quadratic and latest is not None:
        weights = latest.weights
        if not (space.penalties or problem.errors.correlated):
            moved, reach = latest.moved(vector), (vector - latest.vector) ** 2
            if reach @ weights.gram.diagonal() < MOST_CANCELLATION * moved.pearson:
                return Linearization(space, *moved)
    arguments = problem.model, design, space.predictor(vector), problem.errors, weights is None
    loss, pearson, score, gram, by_bin = problem.rows.total(_sums, *arguments, space.by_marginals)
    if weights is None:
        assert gram is not None and by_bin is not None
        marginals = gram if isinstance(gram, Marginals) else None
        gram = gram.gram(design, design) if isinstance(gram, Marginals) else gram
        weights = Weights(Arrowhead.of(gram, design.block_shape), by_bin, vector.copy(), marginals)
    latest = space.memory["latest"] = Latest(vector.copy(), loss, pearson, score, weights)
    return Linearization(space, *latest)


def constant_weights(space: Space, vector: np.ndarray) -> Weights:
    """Those of least squares, which are the same at every vector."""
    return (space.memory.get("latest") or linearize(space, vector)).weights


def cross_sums(
    chunk: Chunk, model: Loss, at: Predictor, errors: Errors, *designs: DesignMatrix
) -> Gram:
    """The working weights' products of one design's columns with another's fixed ones."""
    weights = working_rows(chunk, model, at.at(chunk), errors).weights
    return designs[0].gram(chunk, weights, designs[1])


def _other_sums(
    chunk: Chunk, model: Loss, design: DesignMatrix, at: Predictor, errors: Errors, pairs: bool
) -> tuple[float, np.ndarray, Gram | None]:
    rows = working_rows(chunk, model, at.at(chunk), errors)
    curves = rows.predictor - chunk.base(at.beta)
    score = rows.score + rows.weights.times(curves)
    pearson = rows.pearson + np.vdot(curves, rows.score + score)
    return (
        pearson,
        design.project(chunk, score),
        design.gram(chunk, rows.weights) if pairs else None,
    )


def in_other_space(state: Linearization, space: Space) -> Linearization:
    """The same working response and weights, with other components of the same terms."""
    if space.memory is state.space.memory:
        return Linearization(
            space, state.vector, state.loss, state.pearson, state.score, state.weights
        )
    problem, at = space.problem, state.space.predictor(state.vector)
    arguments = problem.model, space.design, at, problem.errors
    marginals = state.weights.marginals
    pearson, score, gram = problem.rows.total(_other_sums, *arguments, marginals is None)
    gram = gram if marginals is None else marginals.gram(space.design, space.design)
    assert gram is not None
    weights = Weights(
        Arrowhead.of(gram, space.design.block_shape), state.weights.by_bin, None, marginals
    )
    return Linearization(space, space.from_lines(at.beta), state.loss, pearson, score, weights)
