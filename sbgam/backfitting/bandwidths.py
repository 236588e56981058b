"""Three rules for the bandwidths, which the paper leaves open. They work with spans, h / range.

"reml"     The curve that is nearest to the penalised fit of the same model, whose smoothing the
           restricted likelihood chose. That fit is a posterior mean, so the nearest curve has the
           least posterior expected squared error. A window that runs wild in a sparse tail is far
           from it, and is not chosen.
"plugin"   The least asymptotic mean squared error, by Theorems 2 and 6.
"pls"      Penalised least squares (Mammen and Park, 2005), which needs no pilot fit.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sbgam.backfitting import theory
from sbgam.backfitting.curve import LocalCurve
from sbgam.backfitting.stabilizer import roughness
from sbgam.backfitting.term import LocalTerm
from sbgam.inference.analysis import Analysis
from sbgam.inference.goodness import Fitted
from sbgam.inference.layout import Piece, Target
from sbgam.passes.chunk import Chunk
from sbgam.solver.problem import Problem
from sbgam.terms.margin import LINE_SPAN, points_for
from sbgam.terms.protocol import DROPPED, Calibration

RULES = ("plugin", "pls")  # beside the default

Spans = dict[int, float]  # by the position of the term
Refit = Callable[[Spans], Analysis]

_WIDEST = 2.0  # past this span a local line is as good as straight
_PLUG_IN_WIDEST = 0.5  # the theorems' rates say nothing about windows that cover the whole range
_PLUG_IN_ROUNDS = 2
_FIRST_GUESS = 0.25  # a search looks at least this far, whatever it starts from
# It goes no further than this many times past its guess. Least squares would go on to interpolate
# rows that are copies of each other, and the nearest curve to follow a response without noise.
_NEAREST_REACH, _PLS_REACH = 16, 4


def open_curves(problem: Problem, smoothing: Sequence[np.ndarray]) -> Spans:
    """The spans of the curves whose smoothing the formula leaves to the data."""
    return {
        j: float(own[0])
        for j, (term, own) in enumerate(zip(problem.terms, smoothing, strict=True))
        if term.is_plain_curve and own[-1] < DROPPED
        if term.margins[0].given_span is None and term.options.df is None
    }


def _least(problem: Problem, j: int) -> float:
    return problem.terms[j].smoothing_parameters(problem.calibration)[0].low


def _rounded(span: float, least: float) -> float:
    """To three digits, so that it can be typed in."""
    return LINE_SPAN if span > max(_WIDEST, least) else max(float(f"{span:.3g}"), least)


def _refine(criterion: Callable[[float], float], span: float, least: float, step: float) -> float:
    """The minimum within `step` times `span`, to about 5%."""
    while step > 1.1 and span < LINE_SPAN:
        step **= 0.5
        span = min((span, *(_rounded(span * by, least) for by in (step, 1 / step))), key=criterion)
    return span


def _search(criterion: Callable[[float], float], guess: float, least: float, reach: int) -> float:
    """Halve the span from the widest until it is under `guess` and past the best, then refine.

    A criterion is flat while the windows are too wide for the curve's detail, which is why the
    search needs a guess. Of equal values, the widest span wins.
    """
    criterion, guess = cache(criterion), min(guess, _FIRST_GUESS)
    least = _rounded(guess / reach, least)
    best, span = LINE_SPAN, 2 * _WIDEST
    while span > least and (span > guess or span == best):
        span = _rounded(span / 2, least)
        best = min(best, span, key=criterion)
    return _refine(criterion, best, least, 2.0)


def nearest(problem: Problem, spans: Spans, posterior: Fitted) -> Spans:
    """For each of the paper's curves, the span at which it is nearest to that of `posterior`.

    A trial curve is one step of (17) from `posterior`, with the other terms held there. That needs
    only sums by bin, so the whole search takes one pass over the rows.
    """
    scores, weights = problem.rows.total(_sums_by_bin, posterior)
    found = {}
    for j, guess in spans.items():
        term = problem.terms[j]
        assert isinstance(term, LocalCurve)
        curve = posterior.layout.evaluate(posterior.vector, Piece(j, 0, term.points))
        distance = _distance(term, problem.calibration, curve, scores[j], weights[j])
        found[j] = _search(distance, guess, _least(problem, j), _NEAREST_REACH)
    return found


def _sums_by_bin(chunk: Chunk, fitted: Fitted) -> tuple[list[np.ndarray], list[np.ndarray]]:
    _, score, information = fitted.model.working(fitted.predictor(chunk), chunk.y)
    return chunk.by_bin(chunk.weight * score), chunk.by_bin(chunk.weight * information, 2)


def _distance(
    term: LocalCurve,
    calibration: Calibration,
    curve: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
) -> Callable[[float], float]:
    """The mean square over the rows of a trial curve less `curve`, as a function of the span."""
    strength = calibration.stabilize * calibration.stabilizer * calibration.observation
    rounding = 1e-12 * term.mass @ curve**2

    def at(span: float) -> float:
        smoother = term.smoother(span, min(points_for(span), term.margin.gridsize(span)))
        matrix = smoother.blocks(smoother.weights * weights)
        matrix += strength * term.square * roughness(smoother)
        right = smoother.project(smoother.weights * (weights * curve + scores))
        try:
            theta = splu(sparse.csc_array(matrix)).solve(right.ravel()).reshape(smoother.shape)
        except RuntimeError:  # some window has too few rows
            return np.inf
        error = smoother.grid.interpolate(theta[:, 0], term.points) - curve
        error -= np.average(error, weights=weights)
        return float(np.nan_to_num(np.maximum(term.mass @ error**2, rounding), nan=np.inf))

    return at


def plug_in(problem: Problem, spans: Spans, refit: Refit, truth: Fitted) -> Spans:
    """The spans that balance the squared bias and the variance, averaged over the rows.

    The bias grows as hᵏ and the variance (19) falls as 1/h. So from their values at one span, the
    best span is h·(variance / (2k·bias²))^(1/(2k + 1)). The order k is 2, or 4 for a default curve.
    """
    spans = {j: min(span, _PLUG_IN_WIDEST) for j, span in spans.items()}
    for _ in range(_PLUG_IN_ROUNDS):
        analysis = refit(spans)
        biases, layout = theory.bias(analysis, truth), analysis.layout
        for j, span in spans.items():
            curve = Target(layout, [Piece(j, 0, layout.grids[j].points)])
            bias = analysis.mean_square(j, curve.value(biases) ** 2)
            variance = analysis.mean_square(j, curve.variance(analysis.sampling_covariance))
            # (19) includes the variance of the level, which centring has taken away.
            variance += analysis.scale / analysis.models.state.weights.by_bin[j].sum()
            k = 2 if isinstance(problem.terms[j], LocalTerm) else 4
            ratio = np.nan_to_num(variance / max(2 * k * bias, 1e-300))
            best = np.clip(span * ratio ** (1 / (2 * k + 1)), span / 2, _PLUG_IN_WIDEST)
            spans[j] = _rounded(best, _least(problem, j))
    return spans


def penalized_least_squares(problem: Problem, spans: Spans, refit: Refit) -> Spans:
    """The spans that minimise the deviance plus twice the dispersion times the curves' edf.

    For a Gaussian response the dispersion is RSS/n, and a curve's edf tends to K(0)/span, which
    gives Mammen and Park's RSS·(1 + 2 Σ K(0)/(nhⱼ)). Like them, it takes one curve at a time.
    """

    @cache
    def value(trial: Sequence[float]) -> float:
        try:
            analysis = refit(dict(zip(spans, trial, strict=True)))
        except ValueError:  # there is no maximiser at these spans
            return np.inf
        deviance, pearson, *_ = analysis.goodness
        dispersion = pearson / problem.nobs if analysis.source.scale == "X2" else 1.0
        return float(np.nan_to_num(deviance + 2 * dispersion * analysis.edf.sum(), nan=np.inf))

    def along(j: int) -> Callable[[float], float]:
        return lambda span: value(tuple((best | {j: span}).values()))

    best = dict(spans)
    for j in best:
        best[j] = _search(along(j), best[j], _least(problem, j), _PLS_REACH)
    for j in list(best)[:-1]:  # the later curves have moved since
        best[j] = _refine(along(j), best[j], _least(problem, j), 2**0.5)
    return best
