"""The smoothed quasilikelihood (3) and its score (6), from one pass over the rows.

`quadrature` does the integrals. For least squares they need only each row's mean predictor and
each term's variance about its mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbgam.passes.products import Products, marginals, products
from sbgam.passes.quadrature import HOEFFDING, ORDERS, ByBin, Integrator, Points, Rule, Spread
from sbgam.solver.problem import Problem
from sbgam.solver.space import Space
from sbgam.terms.curve import Chunk, Predictor, Term


class _Sums(NamedTuple):
    loss: float
    magnitude: float
    error: float
    linear: np.ndarray
    bins: list[ByBin]
    remainders: list[np.ndarray | None]
    products: Products | None


def _remainders(chunk: Chunk, terms: Sequence[Term], score: np.ndarray) -> list[np.ndarray | None]:
    return [
        None if remainder is None else chunk.by_bin(j, terms[j], chunk.times(j, score * remainder))
        for j, remainder in enumerate(chunk.remainders)
    ]


def _sums(
    chunk: Chunk, rule: Rule, terms: tuple[Term, ...], mean: Predictor, nobs: float | None
) -> _Sums:
    integrator = Integrator(rule)
    rows = Points(mean.at(chunk, terms), chunk.y, chunk.weight, chunk.codes, chunk.factors)
    loss, score, slope = integrator.run(rows, rule.order)
    return _Sums(
        loss.sum(),
        np.abs(loss).sum(),
        integrator.error,
        score @ chunk.linear,
        integrator.sums,
        _remainders(chunk, terms, score),
        None if nobs is None else products(chunk, terms, -slope / rule.unit, nobs),
    )


def _residual_sums(chunk: Chunk, terms: tuple[Term, ...], mean: Predictor) -> tuple:
    residual = chunk.y - mean.at(chunk, terms)
    score = chunk.weight * residual
    return (
        score @ residual,
        marginals(chunk, terms, score[:, None]),
        _remainders(chunk, terms, score),
    )


def _least_squares(
    problem: Problem, weights: Products, spreads: Sequence[Spread], mean: Predictor
) -> _Sums:
    squares, score, remainders = problem.rows.total(_residual_sums, problem.terms, mean)
    bins = []
    for spread, own, total in zip(spreads, weights.own, score.bins, strict=True):
        squares += problem.unit**2 * spread.table(2)[:-1, 3] @ own
        bins.append(ByBin({2: np.array([total[:, 0], -problem.unit * own])}))
    return _Sums(squares / 2, squares / 2, 0.0, score.linear[:, 0], bins, remainders, weights)


@dataclass(frozen=True)
class Integrals:
    """n·SQ less the penalty, at one value of the parameters, with its derivatives."""

    objective: float
    uncertainty: float  # of the objective, from rounding and integration
    error: float  # left by rows that missed the tolerance, as a share of the predictor's unit
    rounding: float  # the size of step, in that unit, whose gain is lost in rounding
    gradient: np.ndarray
    weights: list[np.ndarray]  # for each term, the banded table of K·E[−q₂ | g]
    products: Products | None  # with each row's mean of −q₂ as its weight

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.objective) and np.isfinite(self.gradient).all())


def _first_rule(space: Space, spreads: Sequence[Spread], tolerance: float) -> Rule:
    """The rule that should do for most rows."""
    problem, model = space.problem, space.problem.model
    typical = problem.information / problem.totals.weight
    halves = [
        np.average(spread.ranges[:, 1], weights=term.bins.mass) * np.sqrt(term.square)
        for spread, term in zip(spreads, problem.terms, strict=True)
    ]
    half = 1.5 * min(sum(halves), HOEFFDING * np.linalg.norm(halves)) + 1e-6
    decay = half * problem.unit / (2 * (model.radius or problem.unit))
    relative = min(tolerance / min(half, 1), 1e-3)
    order = next((p for p in ORDERS if decay ** (p - 1) < relative / 2), ORDERS[-1])
    return Rule(model, spreads, problem.unit, typical, order, relative)


def integrate(space: Space, vector: np.ndarray, tolerance: float, *, pairs: bool) -> Integrals:
    """One pass over the rows. `pairs` asks for the sums that the matrix of (17) needs."""
    problem, unit = space.problem, space.problem.unit
    parts = list(zip(space.smoothers, space.thetas(vector), strict=True))
    spreads = [Spread(smoother, theta, unit) for smoother, theta in parts]
    slopes = [smoother.mean_slope(theta) for smoother, theta in parts]
    mean = Predictor(vector[space.linear], [spread.mean for spread in spreads], slopes)
    if problem.fixed_weights is not None:
        sums = _least_squares(problem, problem.fixed_weights, spreads, mean)
    else:
        rule = _first_rule(space, spreads, tolerance)
        for spread in spreads:
            spread.table(rule.order)  # once, before the pass is shared out
        sums = problem.rows.total(_sums, rule, problem.terms, mean, problem.nobs if pairs else None)

    scores, weights = [], []
    for j, (smoother, spread) in enumerate(zip(space.smoothers, spreads, strict=True)):
        by_order = sums.bins[j].derivatives
        derivatives = np.zeros((max(by_order), len(spread.mean)))
        for order, values in by_order.items():
            derivatives[:order] += values
        score, slope = np.add(spread.condition(derivatives), sums.bins[j].split)
        scores.append(smoother.project(score))
        weights.append(-slope / unit)
        if smoother.degree and sums.remainders[j] is not None:
            shares = smoother.collect(smoother.weights * sums.remainders[j])
            scores[j][:, 1] += shares * problem.terms[j].ruler.length / smoother.width

    penalty = space.penalty_gradient(vector)
    # The penalty is zero on a steep straight line only by cancellation.
    blocks = zip(space.penalties, [space.linear, *space.curves], strict=True)
    rounding = 1e-15 * sum(np.diag(matrix) @ vector[part] ** 2 for matrix, part in blocks)
    error = sums.error / (problem.information * unit)
    inexact = 0.0 if problem.model.quadratic else tolerance + 10 * error
    return Integrals(
        -sums.loss - vector @ penalty / 2,
        1e-14 * sums.magnitude + rounding + (inexact + 1e-12) * problem.information * unit**2,
        error,
        np.sqrt(rounding / problem.information) / unit,
        space.join(sums.linear, scores) - penalty,
        weights,
        sums.products if pairs else None,
    )
