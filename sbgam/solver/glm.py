"""The model with every curve a straight line: a GLM, which the full model contains.

No penalty touches a straight line, so whatever leaves this GLM without a finite fit does the same
to the full model. That makes it the place to find separation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sbgam.columns.indicators import dense, weighted_products
from sbgam.families.loss import Loss
from sbgam.passes.chunk import Chunk, Slots
from sbgam.passes.design import DesignMatrix
from sbgam.passes.errors.serial import RowWeights
from sbgam.passes.rows import Rows
from sbgam.solver.matrices.arrowhead import factorize
from sbgam.solver.newton import Objective, Point, Step, maximize

_MAX_STEPS = 100


class GLMSums(NamedTuple):
    loss: float
    pearson: float
    score: np.ndarray
    information: np.ndarray


def _sums(chunk: Chunk, model: Loss, beta: np.ndarray) -> GLMSums:
    u, columns, marks = chunk.base(beta), chunk.linear, chunk.predictors
    if model.canonical and u[0] == u[-1] and not np.ptp(u):
        u = u[:1]  # the link is then evaluated only once
    loss, score, information = model.working(u, chunk.y)
    pearson = model.pearson(chunk.weight, score, information)
    score, weights = chunk.weight * score, chunk.weight * information
    if marks is None and model.by_rows:
        sums = columns.T.dot(score), weighted_products(columns, weights, columns)
    else:
        design = DesignMatrix(Slots(()), len(beta), [])
        bare, coupling = replace(chunk, slots=design.slots, located=[]), model.coupling(u, chunk.y)
        gram = design.gram(bare, RowWeights(weights, coupling=coupling))
        sums = design.project(bare, score), dense(gram.fixed)
    return GLMSums(chunk.weight @ loss, pearson, *sums)


class GLMFit(NamedTuple):
    beta: np.ndarray
    sums: GLMSums  # perhaps from before a last, small step
    runaway: np.ndarray | None  # the direction in which the fit leaves for infinity, if it does


@dataclass(frozen=True)
class _Point(Point):
    sums: GLMSums

    @property
    def finite(self) -> bool:
        return super().finite and bool(np.isfinite(self.sums.information.sum()))


@dataclass
class _GLM(Objective[_Point]):
    """The quasilikelihood less a ridge penalty, with the expected information as its curvature."""

    rows: Rows
    model: Loss
    ridge: np.ndarray
    tolerance: float
    negligible: float
    rough: bool
    previous: float = np.inf  # the length of the last step

    def at(self, vector: np.ndarray, sums: GLMSums | None = None) -> _Point:
        sums = sums or self.rows.total(_sums, self.model, vector)
        value = -sums.loss - self.ridge @ vector**2 / 2
        return _Point(vector, value, sums.score - self.ridge * vector, 1e-14 * abs(value), sums)

    def step(self, point: _Point) -> Step:
        move = factorize(point.sums.information, self.ridge).solve(point.gradient)
        return Step(move, point.gradient @ move)

    def moved(self, before: _Point, after: _Point, step: Step, share: float) -> None:
        self.previous = _length(step)

    def runs_away(self, step: Step) -> bool:
        """Steps towards a finite maximum shrink fast. These gain nothing, yet keep their length."""
        return step.decrement < self.negligible and _length(step) > self.previous / 2

    def converged(self, point: _Point, step: Step) -> bool:
        length, previous = _length(step), self.previous
        nearly = (
            self.rough and 4 * length < previous < np.inf and length**2 < self.tolerance * previous
        )
        return length <= self.tolerance or self.model.quadratic or self.runs_away(step) or nearly


def _length(step: Step) -> float:
    return float(np.abs(step.move).max(initial=0))


def fit_glm(
    rows: Rows,
    model: Loss,
    starts: Sequence[np.ndarray],
    *,
    tolerance: float,
    ridge: np.ndarray | None = None,
    negligible: float = 0.0,
    known: GLMSums | None = None,
    rough: bool = False,
) -> GLMFit:
    """Fisher scoring for the rows' linear columns, from the first of `starts` inside the domain.

    Columns are of size one, so `tolerance` bounds the last change in the predictor. A step that
    is larger, yet gains less than `negligible`, marks a fit with no finite maximum. `known` are the
    sums at the first start. For a `rough` fit, it is enough that the next step would be short.
    """
    ridge = np.zeros(len(starts[0])) if ridge is None else ridge
    glm = _GLM(rows, model, ridge, tolerance, negligible, rough)
    points = (glm.at(beta, None if k else known) for k, beta in enumerate(starts))
    if (start := next((point for point in points if point.finite), None)) is None:
        raise ValueError(
            f"No starting values lie inside the domain of {model.domain}. Check the response and "
            "the offset, or use another link or family."
        )
    ascent = maximize(glm, start, _MAX_STEPS)
    beta, sums, move = ascent.point.vector, ascent.point.sums, ascent.step.move
    if ascent.outcome != "converged" or _length(ascent.step) <= tolerance:
        return GLMFit(beta, sums, None)
    if model.quadratic:
        return GLMFit(beta + move, _least_squares_at(sums, move) or glm.at(beta + move).sums, None)
    return (
        GLMFit(beta, sums, move) if glm.runs_away(ascent.step) else GLMFit(beta + move, sums, None)
    )


def _least_squares_at(sums: GLMSums, move: np.ndarray) -> GLMSums | None:
    """The sums after a move, without a pass; None if most of the sum of squares would cancel."""
    score = sums.score - sums.information @ move
    if not (fall := move @ (sums.score + score)) < 0.99 * sums.pearson:
        return None
    return GLMSums(sums.loss - fall / 2, sums.pearson - fall, score, sums.information)
