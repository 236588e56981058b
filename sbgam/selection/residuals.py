"""What a fit leaves, summed by bin. Scans and the check for correlation share it."""

from typing import NamedTuple

import numpy as np

from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.rows import ones
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.matrices.cholesky import Cholesky
from sbgam.solver.problem import Problem
from sbgam.solver.space import Space
from sbgam.terms.protocol import Component

_WIDENINGS = 1.3 ** np.arange(7)  # which take the first span to a nearly straight line
_SOUND = 1.25  # a greater rise of the Pearson statistic means that some rows are far off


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


def own_spans(
    component: Component, scores: np.ndarray, weights: np.ndarray, dispersion: float
) -> np.ndarray:
    """The term's parameters, with its spans widened for as long as that lowers its own criterion.

    That is the criterion that it would have if it were alone in fitting these sums by bin.
    """
    term, matrix = component.term, component.basis_matrix
    trials = np.tile(component.smoothing, (len(_WIDENINGS), 1))
    trials[:, : len(term.margins)] *= _WIDENINGS[:, None]
    sd = np.exp(-component.log_precision(trials)[:, term.line_count :] / 2)
    equations = (
        np.eye(component.size) + (matrix.T * weights) @ matrix * sd[:, None] * sd[:, :, None]
    )
    right = sd * (scores @ matrix)
    explained = np.einsum("ak,ak->a", right, np.linalg.solve(equations, right[..., None])[..., 0])
    values = np.linalg.slogdet(equations)[1] - explained / dispersion
    return trials[np.argmax(np.diff(values, append=np.inf) > 0)]


def first_state(space: Space) -> Linearization:
    """The working model at which selection starts.

    Each term is fitted by itself to the residuals of the lines, which takes no pass over the rows
    and usually saves a round. But correlated covariates or a long tail can make that overshoot, and
    rows that are confidently wrong look like detail. So only a short step that does good is kept.
    """
    problem, statement = space.problem, space.problem.statement
    lines, radius = space.from_lines(problem.first_lines), problem.model.radius
    if radius is None or problem.errors.correlated or any(statement.levels):
        return linearize(space, lines)
    residuals, vector, reach = line_residuals(problem), lines.copy(), 0.0
    for j, (table, own) in enumerate(
        zip(space.design.basis_matrices, space.design.parts, strict=True)
    ):
        matrix = (table.T * residuals.weights[j]) @ table + np.diag(space.precision[own])
        vector[own] = Cholesky(matrix).solve(residuals.scores[j] @ table)
        reach = np.hypot(reach, np.abs(table @ vector[own]).max())
    if reach < radius and (state := linearize(space, vector)).finite:
        loss = state.loss + space.precision @ (vector - lines) ** 2 / 2
        if loss < residuals.loss and state.pearson < _SOUND * residuals.pearson:
            return state
    return linearize(space, lines)
