"""What a fit leaves, summed by bin. Scans and the check for correlation share it."""

from typing import NamedTuple

import numpy as np

from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.rows import ones
from sbgam.solver.problem import Problem


class BinnedResiduals(NamedTuple):
    """The arrays and lists have an entry for each term."""

    pearson: float
    scores: list[np.ndarray]  # by bin
    weights: list[np.ndarray]  # their variances, at a dispersion of one
    squares: np.ndarray  # of the scores of single observations
    counts: np.ndarray  # of the observations
    loss: float


def _sums(chunk: Chunk, model: Quasilikelihood, at: Predictor) -> BinnedResiduals:
    u, counts = at.at(chunk), chunk.sample.freq_weights
    loss, score, information = model.working(u, chunk.y)
    pearson, score = model.pearson(chunk.weight, score, information), chunk.weight * score
    return BinnedResiduals(
        pearson,
        chunk.by_bin(score),
        chunk.by_bin(chunk.weight if model.quadratic else chunk.weight * information, 2),
        chunk.by_term(score**2 if counts is None else score**2 / counts, 2),
        chunk.by_term(ones(len(chunk)) if counts is None else counts, 0),
        chunk.weight @ loss,
    )


def binned_residuals(problem: Problem, at: Predictor) -> BinnedResiduals:
    return problem.rows.total(_sums, problem.model, at)


def line_predictor(problem: Problem, lines: np.ndarray) -> Predictor:
    nothing: list[np.ndarray | None] = [None] * len(problem.slots.members)
    return Predictor(lines, nothing, nothing, {})


def line_residuals(problem: Problem) -> BinnedResiduals:
    """Those of `problem.first_lines`. They serve every problem with the same rows and model."""
    rows, model, found = problem.memory.get("line_residuals", (None, None, None))
    if rows is not problem.rows or model is not problem.model:
        found = binned_residuals(problem, line_predictor(problem, problem.first_lines))
        problem.memory["line_residuals"] = problem.rows, problem.model, found
    return found
