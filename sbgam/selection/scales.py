"""Lets each term choose its scale, from the residuals of the model with straight lines alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.passes.chunk import Chunk
from sbgam.selection.restricted import dispersion_range
from sbgam.solver.glm import pearson_sum
from sbgam.solver.problem import Problem
from sbgam.terms.protocol import Residuals, Term


def _by_bin(
    chunk: Chunk, model: Quasilikelihood, lines: np.ndarray
) -> tuple[float, list[np.ndarray], list[np.ndarray]]:
    u = chunk.base(lines)
    score, information = model.score(u, chunk.y), model.information(u)
    return (
        pearson_sum(chunk.weight, score, information),
        chunk.by_bin(chunk.weight * score),
        chunk.by_bin(chunk.weight * information, 2),
    )


def with_chosen_scales(problem: Problem) -> Problem:
    if not any(term.chooses_scale for term in problem.terms):
        return problem
    pearson, scores, weights = problem.rows.total(_by_bin, problem.model, problem.glm_fit)
    if not pearson < 2 * problem.null_pearson:  # a line through a long tail gives absurd means
        pearson, scores, weights = problem.rows.total(_by_bin, problem.model, problem.constant_fit)
    if pearson < 1e-20 * problem.null_pearson:  # the residuals are rounding error
        return problem
    whole = pearson, problem.nobs, dispersion_range(problem)
    terms = [
        term.rescaled(Residuals(score, weight, *whole)) if term.chooses_scale else term
        for term, score, weight in zip(problem.terms, scores, weights, strict=True)
    ]
    return replace(problem, slots=replace(problem.slots, terms=tuple(terms)))


def with_scales_of(problem: Problem, source: Sequence[Term]) -> Problem:
    """`problem` may have other bins than `source`, and more terms."""

    def rescaled(term: Term, model: Term) -> Term:
        pairs = zip(term.margins, model.margins, strict=True)
        return replace(term, margins=tuple(replace(a, warp=b.warp) for a, b in pairs))

    terms = *map(rescaled, problem.terms, source), *problem.terms[len(source) :]
    return replace(problem, slots=replace(problem.slots, terms=terms))
