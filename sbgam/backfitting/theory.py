"""The variance (19), and the bias of Theorems 2 and 6, at this n and these bandwidths.

The theorems are limits as the windows shrink. A chosen window is often a third of the range or
more, and there the limits are far off. So each is evaluated one step before its limit, where it
holds at any bandwidth, at the edges and for skewed covariates.

Variance. Near the truth the estimate's error is H⁻¹ times the score, where H is the matrix of (17).
So its variance is H⁻¹BH⁻¹, where B is the variance of the score (Remark 1). As the windows shrink,
the blocks between terms become negligible, and what is left at x is (19):

    ∫K² · E[q₁² | x] / (n h p(x) E[q₂ | x]²).

Two terms of order 1/n, which (19) drops, come from the norming. Centring the curve takes away the
variance of its level. And the target (5) is centred in the population, but the estimate (6) in the
sample, which adds the variance of a weighted mean of the curve.

Bias. The estimator is applied to responses without noise, whose means are those of a stand-in for
the truth, and the stand-in is subtracted. As the windows shrink, this tends to ½h²η″∫t²K for local
lines (Theorem 6), and to the projection of β(x) in (20) for local constants (Theorem 2).

Both hold for a penalised term too. With basis X, weights W and penalty P, H is X′WX + P, and the
bias at the true coefficients θ is −H⁻¹Pθ.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import lsqr

from sbgam.backfitting.outer import solve
from sbgam.backfitting.term import LocalTerm
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.inference.analysis import Analysis
from sbgam.inference.covariance import Resmoothing
from sbgam.inference.goodness import Fitted
from sbgam.inference.intervals.asymptotic import Sampling
from sbgam.inference.layout import Piece, pieces_of
from sbgam.inference.reduction import Reduced
from sbgam.inference.reporting import Reporter, weighted_terms
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix
from sbgam.passes.errors.serial import INDEPENDENT
from sbgam.selection.residuals import binned_residuals
from sbgam.solver.linearize import in_other_space, working_rows
from sbgam.solver.space import Space
from sbgam.terms.basis import Basis

_TWICINGS, _REFINEMENTS = 3, 6
_LAST_STEP = 0.01  # of the fit without noise; a step this small is right to a few percent of itself
_STRAIGHT = 0.05  # a term with fewer degrees of freedom beyond its lines is as good as straight


def variance(analysis: Analysis) -> Sampling | None:
    """The two parts of the variance, or None if the theorems apply to none of the terms."""
    problem = analysis.problem
    curves = tuple(term.is_plain_curve for term in problem.terms)
    if problem.errors.correlated or any(problem.statement.levels) or not any(curves):
        return None
    _, norming = _norming(analysis.models.space, analysis.fitted)
    return Sampling(analysis.sampling_covariance, norming, curves)


def _norming(space: Space, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """By term, the mean of its curve in `fitted` as `space` would centre it, and its variance."""
    problem, weighted = space.problem, weighted_terms(space)
    sums = problem.rows.total(_norming_sums, fitted, [t.predictor for t in problem.terms], weighted)
    centred = [not (t.levels or problem.block.own_constant(j)) for j, t in enumerate(problem.terms)]
    return centred * sums[1] / sums[0], centred * sums[2] / sums[0] ** 2


def _norming_sums(
    chunk: Chunk, fitted: Fitted, predictors: Sequence[int], weighted: Collection[int]
) -> np.ndarray:
    """By term, Σw, Σwη and Σ(wη)², for the weights w of the norming (6)."""
    covariates, counts, sums = chunk.sample.covariates, chunk.sample.freq_weights, []
    pieces, layout = pieces_of(covariates), fitted.layout
    curves = [layout.evaluate(fitted.vector, piece._replace(factor=1.0)) for piece in pieces]
    terms = (curve * piece.factor for curve, piece in zip(curves, pieces, strict=True))
    information = fitted.model.information(layout.total(fitted.vector, covariates, terms), chunk.y)
    for j, piece in enumerate(pieces):
        weights = chunk.weight
        if j in weighted:
            own = information[(predictors[j],) * (information.ndim - 1)]
            weights = weights * own * piece.factor**2
        shares = weights * curves[j]
        squares = shares**2 if counts is None else shares**2 / counts
        sums.append([weights.sum(), shares.sum(), squares.sum()])
    return np.array(sums).T


def _fine_pilot(penalized: Analysis) -> Reduced:
    """The pilot of a penalised fit, made finer for as long as that lowers Mallows' Cp.

    That is for terms whose formula sets their smoothing, which may be far more than the data want.
    """
    terms, pilot = penalized.problem.terms, penalized.models.pilot
    held = [
        not (term.levels or isinstance(term, LocalTerm))
        and any([term.options.df, term.options.max_df, *(m.given_span for m in term.margins)])
        for term in terms
    ]

    def cp(fit: Reduced) -> float:
        move = fit.state.solve() - fit.state.vector
        squares = move @ (fit.state.weights.gram @ move - 2 * fit.state.score)
        return squares + 2 * penalized.scale * Resmoothing(fit).edf.sum()

    least = cp(pilot) if any(held) else np.nan
    for _ in range(_REFINEMENTS * any(held)):
        pairs = zip(pilot.space.components, held, strict=True)
        space = pilot.space.at([each.pilot() if own else each for each, own in pairs])
        finer = Reduced(in_other_space(pilot.state, space))
        if not (value := cp(finer)) < least:
            break
        pilot, least = finer, value
    return pilot


def _true_coefficients(penalized: Analysis) -> np.ndarray:
    """The stand-in for the truth, in the space of the pilot of a penalised fit.

    A fit is smoother than the truth, so the bias that smoothing gives the fit itself is too small.
    The pilot is less smoothed, and twicing (Tukey, 1977) puts back most of what it still loses.
    Where the fit is straight, the pilot's bend is likely to be noise. It then fades as the p-value
    of the test of linearity grows, and is gone at one half, the median for a truly straight curve.
    """
    models, fine = penalized.models, _fine_pilot(penalized)
    count, smooth = fine.count, Resmoothing(fine)
    pilot = (models.pilot_vector if fine is models.pilot else fine.state.solve())[:count]
    vector = np.append(pilot, np.zeros(fine.space.size - count))  # random effects are noise
    for _ in range(_TWICINGS):
        vector[:count] += pilot - smooth @ vector[:count]
    for j, term in enumerate(penalized.problem.terms):
        unpenalized = term.line_count + len(penalized.problem.block.own_constant(j))
        if not term.levels and penalized.edf[j] < unpenalized + _STRAIGHT:
            pvalue = np.nan_to_num(penalized.tests.linearity[j][2])
            vector[models.pilot.space.design.own[j]] *= max(1 - 4 * pvalue**2, 0)
    return vector


def true_model(penalized: Analysis) -> Fitted:
    """The stand-in for the truth, from a penalised fit."""
    models = penalized.models
    reporter = Reporter.of(models.pilot.space, models.state)
    vector = reporter.vector(_true_coefficients(penalized))
    return Fitted(penalized.problem.model, reporter.layout, vector)


def penalized_bias(analysis: Analysis) -> np.ndarray:
    """−H⁻¹Pθ, for a penalised fit that gives its own stand-in. It takes no pass over the rows."""
    truth = _true_coefficients(analysis)[: analysis.models.reduced.count]
    fixed = analysis.drifting.fixed(analysis.resmoothing @ truth - truth)
    return np.append(fixed, np.zeros(analysis.layout.size - len(fixed)))


def bias(analysis: Analysis, truth: Fitted) -> np.ndarray:
    """The estimator applied to the means of `truth`, less `truth`, as reported coefficients."""
    layout, block = analysis.layout, analysis.problem.block
    truth = replace(truth, model=analysis.problem.model)
    expected = _expected(analysis, truth)
    levels, _ = _norming(analysis.models.space, truth)  # the target (5) is centred as the fit is

    result = np.zeros(layout.size)
    result[layout.linear] = expected[layout.linear] - truth.vector[layout.linear]
    result[layout.linear] -= block.to_params @ (levels @ block.constants)[: block.param_count]
    for j, basis in enumerate(layout.bases):
        if not layout.levels[j]:
            curve = Piece(j, 0, basis.grid.points)
            target = truth.layout.evaluate(truth.vector, curve) - levels[j]
            result[layout.part(j)] = _interpolate(basis, layout.evaluate(expected, curve) - target)
    return result


def _expected(analysis: Analysis, truth: Fitted) -> np.ndarray:
    """The reported coefficients at which the score has mean zero under `truth`."""
    models, problem = analysis.models, analysis.problem
    if not isinstance(truth.model, Quasilikelihood):
        # No response stands for its mean here, so take one step of (17) with the expected score.
        at = models.space.predictor(models.state.vector)
        score = problem.rows.total(_expected_score, truth, models.space.design, at)
        step = replace(models.state, score=score).solve() - models.top.vector
        return analysis.estimate + analysis.drifting.vector(step)
    rows = problem.rows.map(_without_noise, truth)
    space = Space(replace(problem, rows=rows), models.space.components)
    top = solve(space, models.top.vector, tol=_LAST_STEP, maxiter=20, near=models.state)
    weights = models.state.weights
    if not top.norming.keys() >= set(weighted_terms(space)):  # some term is centred without it
        weights = weights._replace(
            by_bin=binned_residuals(space.problem, space.predictor(top.vector)).weights
        )
    state = replace(models.state, weights=weights)
    return Reporter.of(space, state, top.norming).vector(top.vector)


def _expected_score(chunk: Chunk, truth: Fitted, design: DesignMatrix, at: Predictor) -> np.ndarray:
    u = at.at(chunk)
    weights = working_rows(chunk, truth.model, u, INDEPENDENT).weights
    return design.project(chunk, weights.times(truth.predictor(chunk) - u))


def _without_noise(chunk: Chunk, truth: Fitted) -> Chunk:
    """The rows with the response at which the score of `truth` is zero."""
    model = truth.model
    assert isinstance(model, Quasilikelihood)
    y = np.clip(model.mean(truth.predictor(chunk)), *model.mean_range)
    if model.beta:  # its score is linear in the logit of the response, not in the response
        precision = model.family.precision
        logit = special.digamma(y * precision) - special.digamma((1 - y) * precision)
        y = np.clip(special.expit(logit), 1e-300, 1 - 1e-16)
    return replace(chunk, sample=replace(chunk.sample, y=y))


def _interpolate(basis: Basis, values: np.ndarray) -> np.ndarray:
    """The coefficients that come nearest to these values at the points of the basis's grid."""
    matrix = basis.matrix(basis.grid.points, 0, False)
    if sparse.issparse(matrix):
        return lsqr(matrix, values, atol=1e-12, btol=1e-12)[0]
    return np.linalg.lstsq(matrix, values, rcond=1e-8)[0]
