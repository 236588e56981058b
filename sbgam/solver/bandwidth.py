"""One bandwidth per term, chosen from the data.

Each round linearises the model at its current fit. Every term's partial working residuals are
then smoothed at a whole ladder of spans, up to the straight line, and each span is scored by

    deviance / dispersion + PENALTY · edf.

The model is refitted at the chosen spans, and rounds go on until those settle. All of this works
on sums by bin, so a round costs one pass over the rows.

The lowest score is a noisy choice, because the score is flat near its minimum. The span used is
therefore an average over the ladder, weighted by exp(−score / 2).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbgam.smoothing.smoother import wrap
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.problem import Problem
from sbgam.solver.space import MAX_GRID_POINTS, Space
from sbgam.solver.terms import LINE_SPAN, Term, group
from sbgam.solver.windows import least_span

PENALTY = 2.8
TEMPERATURE = 2.0
_RUNG = 1.25  # the ratio of neighbouring spans
_COARSE, _FINE = 64, 320  # groups of bins to smooth; the second only for very wiggly curves
_GROUPS_PER_SPAN = 2.5
_MAX_ROUNDS = 8


class _Ladder:
    """Local fits of one term at every span of a ladder, on groups of its bins."""

    def __init__(self, term: Term, degree: int, resolution: int, floor: float) -> None:
        self.term, self.degree, self.resolution = term, degree, resolution
        self.groups = group(term.positions, resolution)
        mass = term.bins.mass
        x, t = (self._mean(v, mass) for v in (term.standardize(term.bins.values), term.positions))
        self.distance, gap = x - x[:, None], t - t[:, None]
        if term.periodic:
            self.distance = gap = wrap(gap, 1)
        # Below the usual distance between neighbours, a smaller span changes nothing.
        usual = np.median(np.diff(term.positions))
        least = max(floor, _GROUPS_PER_SPAN / resolution, usual)
        top = max(0.5 if term.periodic else 1.2, least)
        self.limited = least == _GROUPS_PER_SPAN / resolution
        self.spans = top / _RUNG ** np.arange(int(np.log(top / least) / np.log(_RUNG) + 1e-9) + 1)
        if not term.periodic:
            self.spans = np.concatenate([[LINE_SPAN], self.spans])
        self.kernels = term.kernel(gap[:, None, :] / self.spans[:, None])  # (group, span, group)

    def _mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = np.bincount(self.groups, weights)
        return np.bincount(self.groups, weights * values) / np.maximum(total, 1e-300)

    def trials(self, state: Linearization, j: int) -> tuple[np.ndarray, np.ndarray]:
        """For each span, the change in the weighted residual sum of squares, and the edf."""
        own = state.products.own[j]
        weight = np.bincount(self.groups, own)
        score = np.bincount(self.groups, state.score.bins[j][:, 0])
        current = self._mean(state.at.levels[j], own)
        response, distance = weight * current + score, self.distance
        columns = np.empty((len(weight), 5, len(weight)))
        columns[:, 0], columns[:, 1] = weight, response
        columns[:, 2], columns[:, 3] = weight * distance, response * distance
        columns[:, 4] = columns[:, 2] * distance
        s0, t0, s1, t1, s2 = (columns @ self.kernels.transpose(0, 2, 1)).transpose(1, 2, 0)
        if self.degree:
            lean = s1 / (s2 * (1 + 1e-10) + 1e-300)
            s0, t0 = s0 - lean * s1, t0 - lean * t1
        informed = s0 > 1e-12 * weight.sum()
        move = np.where(informed, t0 / s0 - current, 0)
        leverage = np.where(informed, self.kernels[0, 0, 0] * weight / s0, 0)
        return move**2 @ weight - 2 * move @ score, leverage.sum(axis=1) - 1


class _Choice(NamedTuple):
    span: float
    edf: float


def _choose(
    ladder: _Ladder, problem: Problem, state: Linearization, j: int, other_edf: float
) -> _Choice:
    change, edf = ladder.trials(state, j)
    n, total = problem.nobs, other_edf + edf
    if problem.binary:
        score = change + PENALTY * total * n / np.maximum(n - total - 1, 1e-3)
    else:
        # The dispersion is estimated whatever the family, so overdispersion widens the windows.
        residual = np.maximum(state.pearson + change, 1e-3 * state.pearson)
        residual += 1e-20 * problem.information * problem.unit**2
        score = n * np.log(residual) + PENALTY * total * n / np.maximum(n - total - 1, 1e-3)
    best = int(np.argmin(score))
    if ladder.spans[best] == LINE_SPAN:
        return _Choice(LINE_SPAN, edf[best])
    weights = np.exp((score[best] - score) / TEMPERATURE)
    weights /= weights.sum()
    span = np.exp(weights @ np.log(np.minimum(ladder.spans, 1.5)))
    return _Choice(max(float(f"{span:.3g}"), ladder.spans[-1]), weights @ edf)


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
        j: _Ladder(term, problem.degree, _COARSE, floors[j])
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
            pressed = choices[j].span < _RUNG**1.5 * ladder.spans[-1]
            refinable = ladder.limited and ladder.resolution == _COARSE
            if refinable and (pressed or (round_ and _hides_detail(terms[j], problem, state, j))):
                ladders[j] = _Ladder(terms[j], problem.degree, _FINE, floors[j])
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
