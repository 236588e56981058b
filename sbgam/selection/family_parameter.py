"""A family's own parameter, by maximum likelihood at given means.

Penalised coefficients have followed the responses, so the rows vary less about the fit than about
the truth. As in a restricted likelihood, each row is therefore charged half its leverage times the
log of its working weight. All rows get the mean leverage, of the penalised coefficients alone: a
model that has none gets the plain maximum likelihood estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.solver.problem import Problem, with_model

_STEP = 1e-3  # of the differences, in a coordinate; it errs by about a sixth of its square
_LONGEST_STEP = 2.0
_MAX_PASSES = 60
# A Newton step below this is the last: it leaves about its square, and another round will follow.
_LAST_STEP = 0.1
# The parameter has settled when it moves by this many standard errors. A parametric fit is taken to
# the digits in which it can be compared with others.
_SETTLED, _SETTLED_IF_PARAMETRIC = 0.02, 1e-6
_ROUNDING = 1e-6  # a change of its coordinate that the differences can no longer be sure of


@dataclass(frozen=True)
class Update:
    """A move of the parameter, from where it is in `start`."""

    start: Problem
    point: np.ndarray
    change: float  # in the parameter's coordinate
    errors: float  # the same, in standard errors
    penalized: bool  # whether the fit has any bends or random effects
    extrapolated: bool = False

    @cached_property
    def problem(self) -> Problem:
        model = self.start.model
        return with_model(self.start, model.parameter.model(model.family, self.point))

    @property
    def settled(self) -> bool:
        tolerance = _SETTLED if self.penalized else _SETTLED_IF_PARAMETRIC
        return self.errors < tolerance or abs(self.change) < _ROUNDING


def _penalized_edf(problem: Problem, edf: Sequence[float] | np.ndarray) -> float:
    """The degrees of freedom that the terms spend beyond their constants and straight lines."""
    block = problem.block
    lines = [own.stop - own.start + len(block.own_constant(j)) for j, own in enumerate(block.lines)]
    total = float(np.maximum(np.subtract(edf, lines), 0).sum())
    return total if total > 1e-3 else 0.0  # less is a straight line's rounding error


@cache
def _stencil(count: int) -> np.ndarray:
    """No step, a step up and a step down in each coordinate, and a step up in each pair."""
    eye = np.eye(count)
    return _STEP * np.vstack([np.zeros(count), eye, -eye, *map(sum, combinations(eye, 2))])


def _derivatives(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the information, from the values on the stencil."""
    centre, up, down, pairs = np.split(values, [1, 1 + count, 1 + 2 * count])
    hessian = np.diag(up + down - 2 * centre)
    for value, (a, b) in zip(pairs, combinations(range(count), 2), strict=True):
        hessian[a, b] = hessian[b, a] = value - up[a] - up[b] + centre[0]
    return (up - down) / (2 * _STEP), -hessian / _STEP**2


def _criterion(
    chunk: Chunk, model: Quasilikelihood, at: Predictor, points: np.ndarray, leverage: float
) -> np.ndarray:
    """At each point. A coordinate beyond the parameter's own is a shift of the predictor."""
    parameter, sample, u = model.parameter, chunk.sample, at.at(chunk)
    count, mu, values = len(parameter.point), model.mean(u), []
    weights = 1.0 if sample.var_weights is None else sample.var_weights
    charges: dict[float, np.ndarray] = {}
    for point in points:
        own = model.mean(u + point[count]) if point[count:].any() else mu
        rows = parameter.log_likelihood(point, np.maximum(own, 1e-300), chunk.y, weights)
        if leverage:
            if point[0] not in charges:
                information = parameter.model(model.family, point[:count]).information(u)
                charges[point[0]] = np.log(np.maximum(information, 1e-300))
            rows -= leverage / 2 * (charges[point[0]] - np.log(parameter.dispersion(point)))
        values.append(rows.sum() if sample.freq_weights is None else rows @ sample.freq_weights)
    return np.array(values)


def _pearson(chunk: Chunk, model: Quasilikelihood, at: Predictor) -> float:
    u = at.at(chunk)
    return model.pearson(chunk.weight, model.score(u, chunk.y), model.information(u))


def update_parameter(
    problem: Problem,
    at: Predictor,
    edf: Sequence[float] | np.ndarray,
    earlier: Update | None = None,
) -> Update:
    """The best parameter for a fit with this predictor, whose terms have these `edf`.

    Alternating this with the fit converges at a steady rate. So after an `earlier` update, the
    changes that are still to come are added up ahead of time (Aitken's extrapolation).
    """
    spent, parameter = _penalized_edf(problem, edf), problem.model.parameter
    point, information = _maximize(problem, at, min(spent / problem.nobs, 1.0))
    change = point[0] - parameter.point[0]
    rate = change / earlier.change if earlier and earlier.change and not earlier.extrapolated else 0
    if steady := 0.1 < rate < 0.95:
        limits = map(parameter.coordinate, parameter.limits)
        point[0] = np.clip(parameter.point[0] + change / (1 - rate), *limits)
    return Update(problem, point, change, abs(change) * information**0.5, spent > 0, steady)


def _maximize(problem: Problem, at: Predictor, leverage: float) -> tuple[np.ndarray, float]:
    """Newton's method from the present value. It also gives the parameter's information."""
    model, parameter = problem.model, problem.model.parameter
    point, count = np.array(parameter.point), len(parameter.point)
    if np.isnan(point).any():  # a dispersion that has no value yet
        point[1] = np.log(max(problem.rows.total(_pearson, model, at) / problem.nobs, 1e-300))
    # A parameter that is tied to the mean moves with the intercept. Alone, it would creep.
    if not parameter.orthogonal and problem.block.has_constant:
        point = np.append(point, 0.0)
    low, high = map(parameter.coordinate, parameter.limits)
    stencil = _stencil(len(point))
    best, value, step, information = point, -np.inf, np.zeros(len(point)), 0.0
    for _ in range(_MAX_PASSES):
        values = problem.rows.total(_criterion, model, at, best + step + stencil, leverage)
        if not (np.isfinite(values).all() and values[0] >= value):
            step = step / 2
            if np.abs(step).max() < _STEP:
                break
            continue
        best, value = best + step, values[0]
        gradient, matrix = _derivatives(values, len(point))
        step, information = _newton_step(gradient, matrix), abs(matrix[0, 0])
        if not low <= best[0] + step[0] <= high:
            step[0] = np.clip(best[0] + step[0], low, high) - best[0]
            step[1:] = _newton_step(gradient[1:] - matrix[1:, 0] * step[0], matrix[1:, 1:])
        if np.abs(step).max() < _LAST_STEP:
            best = best + step
            break
    return best[:count].copy(), information


def _newton_step(gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
    """It climbs also where the criterion is not concave."""
    values, vectors = np.linalg.eigh(information)
    step = vectors @ (gradient @ vectors / np.maximum(np.abs(values), 1e-12))
    return step * _LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP)
