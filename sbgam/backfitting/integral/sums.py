"""The smoothed quasilikelihood (3) and its score (6), from one pass over the rows.

`quadrature` integrates over the windows of the terms that have them. For least squares that
needs only each row's mean predictor, and each term's variance about its mean.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbgam.backfitting.integral.quadrature import (
    HOEFFDING,
    ORDERS,
    ByBin,
    Integrator,
    Points,
    Rule,
    Section,
    Spread,
)
from sbgam.backfitting.term import local_fits
from sbgam.families.loss import Loss
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix, Gram
from sbgam.passes.errors.serial import RowWeights
from sbgam.passes.marginals import Marginals
from sbgam.passes.operators import sums_by_code
from sbgam.solver.linearize import constant_weights
from sbgam.solver.matrices.arrowhead import Arrowhead
from sbgam.solver.penalized import Derivatives
from sbgam.solver.space import Space


class _Sums(NamedTuple):
    loss: float
    magnitude: float
    error: float
    score: np.ndarray
    bins: list[ByBin]  # these two have an entry for each term with windows
    remainders: list[np.ndarray | None]
    gram: Gram | Marginals | None


def _sums(
    chunk: Chunk,
    model: Loss,
    design: DesignMatrix,
    mean: Predictor,
    windowed: list[int],
    rule: Rule | None,
    pairs: DesignMatrix | None,
    marginal: bool,
) -> _Sums:
    u, located, error = mean.at(chunk), [chunk.within(j) for j in windowed], 0.0

    def by_bin(k: int, values: np.ndarray) -> np.ndarray:
        count = len(design.basis_matrices[windowed[k]])
        return sums_by_code(located[k].codes, located[k].times(values), count + 1)[:count]

    if rule is None:  # least squares
        loss, score, weights = (chunk.weight * each for each in model.working(u, chunk.y))
        bins = [ByBin({1: by_bin(k, score)[None]}) for k in range(len(windowed))]
    else:
        integrator = Integrator(rule)
        codes, factors = [each.codes for each in located], [each.factor for each in located]
        points = Points(*rule.model.pack(u, chunk.y), chunk.weight, codes, factors)
        loss, score, slope, *further = integrator.run_in_blocks(points)
        weights, bins, error = -slope / rule.unit, integrator.sums, integrator.error
    scores = score
    if model.count > 1:  # the other weights only steer the steps, so are taken at the mean
        scores, first, weights = np.array([score, *further]), weights, model.curvature(u, chunk.y)
        weights *= chunk.weight
        weights[0, 0] = first
    gram: Gram | Marginals | None = None
    if pairs is not None:
        gram = Marginals.of(chunk, weights) if marginal else pairs.gram(chunk, RowWeights(weights))
    return _Sums(
        loss.sum(),
        np.abs(loss).sum(),
        error,
        design.project(chunk, scores),
        bins,
        [None if r is None else by_bin(k, score * r) for k, (_, _, r) in enumerate(located)],
        gram,
    )


@dataclass(frozen=True, kw_only=True)
class Integrals(Derivatives):
    """n·SQ less the penalty. In `gram`, each row's weight is its mean of −q₂."""

    error: float  # left by rows that missed the tolerance, as a share of the predictor's unit
    windows: dict[int, np.ndarray]  # by term, the banded table of K·E[−q₂ | g]


def _first_rule(space: Space, spreads: Mapping[int, Spread], tolerance: float) -> Rule:
    """The rule that should do for most rows."""
    problem, model, terms = space.problem, space.problem.model, space.problem.terms
    halves = [
        np.average(spread.ranges[:, 1], weights=terms[j].mass) * np.sqrt(terms[j].square)
        for j, spread in spreads.items()
    ]
    half = 1.5 * min(sum(halves), HOEFFDING * np.linalg.norm(halves)) + 1e-6
    decay = half * problem.unit / (2 * (model.radius or problem.unit))
    relative = min(tolerance / min(half, 1), 1e-3)
    order = next((p for p in ORDERS if decay ** (p - 1) < relative / 2), ORDERS[-1])
    for spread in spreads.values():
        spread.table(order)  # once, before the pass is shared out
    typical = problem.calibration.information
    return Rule(Section(model), list(spreads.values()), problem.unit, typical, order, relative)


def integrate(
    space: Space, vector: np.ndarray, tolerance: float, pairs: DesignMatrix | None
) -> Integrals:
    """One pass over the rows. `pairs` asks for that design's cross-products, for (17)."""
    problem, unit, design, fits = space.problem, space.problem.unit, space.design, local_fits(space)
    spreads = {
        j: Spread(fit.smoother, vector[design.parts[j]].reshape(fit.smoother.shape), unit)
        for j, fit in fits.items()
    }
    fixed = constant_weights(space, vector) if problem.model.quadratic else None
    rule = None if fixed else _first_rule(space, spreads, tolerance)
    arguments = design, space.predictor(vector), list(spreads), rule, None if fixed else pairs
    sums = problem.rows.total(_sums, problem.model, *arguments, space.by_marginals)
    found = (
        sums.gram.gram(pairs, pairs) if pairs and isinstance(sums.gram, Marginals) else sums.gram
    )
    gram = Arrowhead.of(found, design.block_shape) if isinstance(found, Gram) else None

    loss, gradient, windows = sums.loss, sums.score, {}
    for (j, spread), bins, remainders in zip(
        spreads.items(), sums.bins, sums.remainders, strict=True
    ):
        if fixed:
            loss += unit**2 / 2 * spread.table(2)[:-1, 3] @ fixed.by_bin[j]
            bins = ByBin({2: np.array([bins.derivatives[1][0], -unit * fixed.by_bin[j]])})
        derivatives = np.zeros((max(bins.derivatives), len(spread.mean)))
        for order, values in bins.derivatives.items():
            derivatives[:order] += values
        score, slope = np.add(spread.condition(derivatives), bins.split)
        windows[j], gradient[design.parts[j]] = (
            -slope / unit,
            fits[j].smoother.project(score).ravel(),
        )
        if remainders is not None and (slopes := fits[j].bin_slopes) is not None:
            gradient[design.parts[j]] += remainders @ slopes

    penalty = space.penalty_gradient(vector)
    # The stabiliser is zero on a steep curve only by cancellation.
    rounding = 1e-15 * sum(
        matrix.diagonal() @ vector[part] ** 2 for part, matrix in space.penalties
    )
    error = sums.error / (problem.information * unit)
    inexact = 0.0 if rule is None else tolerance + 10 * error
    return Integrals(
        vector,
        -loss - vector @ penalty / 2,
        gradient - penalty,
        1e-14 * sums.magnitude + rounding + (inexact + 1e-12) * problem.null_pearson,
        fixed.gram if fixed and pairs else gram,
        max(error, np.sqrt(rounding / problem.information) / unit),
        error=error,
        windows=windows,
    )
