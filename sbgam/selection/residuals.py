"""What a fit leaves, summed by bin. Scales, scans and the check for correlation share it."""

from typing import NamedTuple

import numpy as np

from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.solver.glm import pearson_sum
from sbgam.solver.problem import Problem


class BinnedResiduals(NamedTuple):
    """All but the first have an entry for each term."""

    pearson: float
    scores: list[np.ndarray]  # by bin
    weights: list[np.ndarray]  # their variances, at a dispersion of one
    squares: np.ndarray  # of the scores of single observations
    counts: np.ndarray  # of the observations


def _sums(chunk: Chunk, model: Quasilikelihood, at: Predictor) -> BinnedResiduals:
    u, counts = at.at(chunk), chunk.sample.freq_weights
    score, information = model.score(u, chunk.y), model.information(u)
    pearson, score = pearson_sum(chunk.weight, score, information), chunk.weight * score
    return BinnedResiduals(
        pearson,
        chunk.by_bin(score),
        chunk.by_bin(chunk.weight * information, 2),
        chunk.by_term(score**2 if counts is None else score**2 / counts, 2),
        chunk.by_term(np.ones(len(u)) if counts is None else counts, 0),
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
