"""One bandwidth per term, chosen from the data.

Each round linearises the model at its current fit. For each term, a reference curve is estimated
from its partial working residuals, and the span is the one whose kernel fit to those residuals
lies nearest to the reference; of the two references' spans, the geometric mean. The model is
refitted at the new spans, and rounds go on until they settle. All of this works on sums by bin, so
a round costs one pass over the rows.

Minimising AIC or cross-validation directly would be simpler, but those criteria are flat and
noisy near their minimum, and too often choose a very small bandwidth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbgam.selection.ladder import RESOLUTIONS, Ladder
from sbgam.selection.reference_curve import reference
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.problem import Problem
from sbgam.solver.space import MAX_GRID_POINTS, Space
from sbgam.terms.curve import LINE_SPAN, POINTS_PER_SPAN, Term, group
from sbgam.terms.windows import least_span

_MAX_ROUNDS = 8
_SAME_SPAN = 0.025  # a relative change that is not worth new tables
_SAME_WEIGHTS = 0.03  # the root mean square move of the predictor over which weights are kept
_SETTLED = 0.04  # the relative change in every term's degrees of freedom at which rounds stop


def _null_pearson(problem: Problem) -> float:
    return problem.information * problem.unit**2


class _Seeker:
    """The search for one term's span. It takes on finer ladders as the curve shows more detail."""

    def __init__(self, problem: Problem, j: int, stabilize: bool) -> None:
        self.problem, self.j, self.term = problem, j, problem.terms[j]
        self.floor = span_floor(self.term, problem, stabilize)
        self.ladders = [Ladder(self.term, problem.degree, RESOLUTIONS[0], self.floor)]
        self.span, self.edf, self.cramped = LINE_SPAN, float(problem.degree), False

    def refine(self) -> bool:
        level = len(self.ladders)
        if level == len(RESOLUTIONS) or not self.ladders[-1].limited:
            return False
        self.ladders.append(Ladder(self.term, self.problem.degree, RESOLUTIONS[level], self.floor))
        return True

    def choose(self, state: Linearization, other_edf: float) -> None:
        problem = self.problem
        # The dispersion is estimated whatever the family, so overdispersion widens the windows.
        df = None if problem.binary else max(problem.nobs - other_edf - 1, 1.0)
        pearson = min(state.pearson, _null_pearson(problem))
        finest, reach = self.ladders[-1], 2 * (problem.model.radius or np.inf)
        data = finest.partial(state, self.j, reach)
        curves, self.edf = reference(finest, data, pearson, df)
        spans = finest.nearest_spans(data, curves)
        for ladder, finer in zip(self.ladders[-2::-1], self.ladders[:0:-1], strict=True):
            if (wider := spans == finer.spans[-1]).any():
                pooled = np.array([ladder.pool(curve[finest.groups]) for curve in curves[wider]])
                spans[wider] = ladder.nearest_spans(ladder.partial(state, self.j, reach), pooled)
        span = spans[0] if spans[0] == spans[1] else np.sqrt(np.minimum(spans, 1).prod())
        self.cramped = self.ladders[-1].cramps(span)
        if abs(span / self.span - 1) > _SAME_SPAN:
            self.span = float(f"{span:.3g}") if span > 1.01 * self.floor else 1.01 * self.floor
        if self.cramped and self.refine():
            self.choose(state, other_edf)

    def misses_detail(self, state: Linearization) -> bool:
        """Whether the residuals of neighbouring fine groups agree far more than noise would."""
        groups = group(self.term.positions, RESOLUTIONS[-1])
        weight = np.bincount(groups, state.products.own[self.j])
        score = np.bincount(groups, state.score.bins[self.j][:, 0])
        # A level that is still off moves every group alike, and is no detail of this curve.
        scaled = (score - weight * score.sum() / weight.sum()) / np.sqrt(weight + 1e-300)
        return bool(scaled[1:] @ scaled[:-1] > 3.5 * (scaled @ scaled) / np.sqrt(len(weight)))


class Search(NamedTuple):
    space: Space
    vector: np.ndarray  # a good start for the outer iteration
    cramped: list[Term]  # whose curves ask for a smaller span than the search can reach


def search(problem: Problem, stabilize: bool, report: Callable[[str], None]) -> Search:
    """Choose the spans that the formula leaves open."""
    spans = [term.given_span or LINE_SPAN for term in problem.terms]
    seekers = [
        _Seeker(problem, j, stabilize)
        for j, term in enumerate(problem.terms)
        if term.given_span is None
    ]
    edf = problem.design.linear_count + sum(problem.degree + 0.75 / span for span in spans)
    state = linearize(problem, problem.line_predictor(problem.glm_fit))
    if not state.pearson < 2 * _null_pearson(problem):
        # A straight line through a long tail has given some rows absurd means.
        state = linearize(problem, problem.line_predictor(problem.constant_fit))
    ceiling = state.loss
    # Where straight lines fit exactly, the residuals are rounding error and must not be smoothed.
    exact = state.pearson < 1e-20 * _null_pearson(problem) and problem.degree > 0
    seekers = [seeker for seeker in seekers if seeker.term.periodic or not exact]
    space: Space | None = None
    for round_ in range(_MAX_ROUNDS):
        report(f"bandwidths, round {round_ + 1}")
        before, settled = [seeker.edf for seeker in seekers], round_ > 0
        for seeker, old in zip(seekers, before, strict=True):
            if round_ and seeker.misses_detail(state) and seeker.refine():
                settled = False
            seeker.choose(state, edf - old)
            spans[seeker.j] = seeker.span
            settled &= abs(seeker.edf - old) < _SETTLED * (old + 2)
        edf += sum(seeker.edf for seeker in seekers) - sum(before)
        space = Space.at(problem, spans) if space is None else space.moved(spans)
        vector = state.solve(space)
        if settled or round_ == _MAX_ROUNDS - 1:
            break
        state = _advance(problem, state, space, vector, ceiling)
    cramped = [seeker.term for seeker in seekers if seeker.cramped]
    assert space is not None
    if not stabilize:
        space = Space(problem, space.smoothers, stabilize)
    return Search(space, vector, cramped)


def span_floor(term: Term, problem: Problem, stabilize: bool) -> float:
    """The least span to try, given the grid and, without the stabiliser, the gaps in the data."""
    points = term.options.gridsize or max(MAX_GRID_POINTS // len(problem.terms), 41)
    floor = (1.5 if term.options.gridsize else POINTS_PER_SPAN + 0.01) / (points - 1)
    return floor if stabilize else max(floor, 1.1 * least_span(term, problem.degree))


def _advance(
    problem: Problem, state: Linearization, space: Space, vector: np.ndarray, ceiling: float
) -> Linearization:
    """Move to the new fit, or part of the way if its loss would be above `ceiling`."""
    predictor = space.predictor(vector)
    slack = 1e-6 * _null_pearson(problem)
    moves = zip(state.products.own, predictor.levels, state.at.levels, strict=True)
    square = sum(own @ (new - old) ** 2 for own, new, old in moves) / problem.information
    square += np.sum((predictor.beta - state.at.beta) ** 2)
    near = square < (_SAME_WEIGHTS * (problem.model.radius or 0)) ** 2
    for _ in range(8):
        trial = linearize(problem, predictor, state.products if near else None)
        if trial.finite and trial.loss <= ceiling + slack:
            return trial
        predictor = predictor.halfway(state.at)
    return state
