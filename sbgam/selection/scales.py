"""Lets each term choose its scale, from the residuals of the model with straight lines alone."""

from collections.abc import Sequence
from dataclasses import replace

from sbgam.selection.residuals import line_residuals
from sbgam.selection.restricted import dispersion_range
from sbgam.solver.problem import Problem
from sbgam.terms.protocol import Residuals, Term


def with_chosen_scales(problem: Problem) -> Problem:
    if not any(term.chooses_scale for term in problem.terms):
        return problem
    pearson, scores, weights, *_ = line_residuals(problem)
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
