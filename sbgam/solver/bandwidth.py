"""One bandwidth per term, chosen from the data.

Each round linearises the model at its current fit. For each term, a reference curve is estimated
from its partial working residuals, and the span is the one whose kernel fit to those residuals
lies nearest to the reference. The model is refitted at the new spans, and rounds go on until they
settle. All of this works on sums by bin, so a round costs one pass over the rows.

Minimising AIC or cross-validation directly would be simpler, but those criteria are flat and
noisy near their minimum, and too often choose a very small bandwidth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbgam.solver.ladder import RUNG, Ladder
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.problem import Problem
from sbgam.solver.reference_curve import reference
from sbgam.solver.space import MAX_GRID_POINTS, Space
from sbgam.solver.terms import LINE_SPAN, Term, group
from sbgam.solver.windows import least_span

INFL = 1.0
_COARSE, _FINE = 64, 320  # groups of bins to smooth; the second only for very wiggly curves
_MAX_ROUNDS = 8


class _Choice(NamedTuple):
    span: float
    edf: float


def _choose(
    ladder: Ladder, problem: Problem, state: Linearization, j: int, other_edf: float
) -> _Choice:
    data = ladder.partial(state, j)
    # The dispersion is estimated whatever the family, so overdispersion widens the windows.
    df = None if problem.binary else max(problem.nobs - other_edf - 1, 1.0)
    best = reference(ladder, data, state.pearson, df, INFL)
    return _Choice(ladder.nearest_span(data, best.curve), best.edf)


def _hides_detail(term: Term, problem: Problem, state: Linearization, j: int) -> bool:
    """Whether the residuals vary from one fine group to the next by far more than noise."""
    groups = group(term.positions, _FINE)
    weight = np.bincount(groups, state.products.own[j])
    score = np.bincount(groups, state.score.bins[j][:, 0])
    count, n = len(weight), problem.nobs
    between = score**2 @ (1 / np.maximum(weight, 1e-300))
    if n < 1.25 * count:  # about a row a group: compare neighbours instead
        residual = score / np.sqrt(np.maximum(weight, 1e-300))
        return bool(residual[1:] @ residual[:-1] > 4 * between / np.sqrt(count))
    noise = max(state.pearson - between, 0) / (n - count)
    return bool(between / count > noise * (1 + 4 * np.sqrt(2 / count + 2 / (n - count))))


class Search(NamedTuple):
    space: Space
    vector: np.ndarray  # a good start for the outer iteration


def search(problem: Problem, stabilize: bool, report: Callable[[str], None]) -> Search:
    """Choose the spans that the formula leaves open."""
    terms = problem.terms
    floors = [span_floor(term, problem, stabilize) for term in terms]
    ladders = {
        j: Ladder(term, problem.degree, _COARSE, floors[j])
        for j, term in enumerate(terms)
        if term.given_span is None
    }
    choices = [
        _Choice(term.given_span or LINE_SPAN, problem.degree + 0.75 / (term.given_span or np.inf))
        for term in terms
    ]
    state = lines = linearize(problem, problem.line_predictor(problem.glm_fit))
    for round_ in range(_MAX_ROUNDS):
        report(f"bandwidths, round {round_ + 1}")
        before, choices = choices, list(choices)
        total = problem.design.linear_count + sum(choice.edf for choice in before)
        for j, ladder in ladders.items():
            choices[j] = _choose(ladder, problem, state, j, total - before[j].edf)
            pressed = choices[j].span < RUNG**1.5 * ladder.spans[-1]
            refinable = ladder.limited and ladder.resolution == _COARSE
            if refinable and (pressed or (round_ and _hides_detail(terms[j], problem, state, j))):
                ladders[j] = Ladder(terms[j], problem.degree, _FINE, floors[j])
                choices[j] = _choose(ladders[j], problem, state, j, total - before[j].edf)
            total += choices[j].edf - before[j].edf
        space = Space.at(problem, [choice.span for choice in choices])
        vector = state.solve(space)
        moves = [
            abs(new.edf - old.edf) / (old.edf + 2) for new, old in zip(choices, before, strict=True)
        ]
        if (round_ and max(moves) < 0.04) or round_ == _MAX_ROUNDS - 1:
            break
        state = _advance(problem, state, space, vector, lines.loss)
    return Search(Space(problem, space.smoothers, stabilize), vector)


def span_floor(term: Term, problem: Problem, stabilize: bool) -> float:
    """The least span to try, given the grid and, without the stabiliser, the gaps in the data."""
    points = term.options.gridsize or max(MAX_GRID_POINTS // len(problem.terms), 41)
    floor = (1.5 if term.options.gridsize else 4.01) / (points - 1)
    return floor if stabilize else max(floor, 1.1 * least_span(term, problem.degree))


def _advance(
    problem: Problem, state: Linearization, space: Space, vector: np.ndarray, ceiling: float
) -> Linearization:
    """Move to the new fit, or part of the way if it would be worse than straight lines."""
    predictor = space.predictor(vector)
    slack = 1e-6 * problem.information * problem.unit**2
    for _ in range(8):
        trial = linearize(problem, predictor)
        if trial.finite and trial.loss <= ceiling + slack:
            return trial
        predictor = predictor.halfway(state.at)
    return state
