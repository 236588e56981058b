"""The covariance of the coefficients, and effective degrees of freedom.

Let H = X′WX + P, where P is the penalty, read as a prior precision. Near the fit, the estimate is
H⁻¹ times a sum of scores, so its sampling variance is H⁻¹BH⁻¹, with B the scores' covariance. The
mean square of the smoothing bias, averaged over the prior, adds φ·H⁻¹PH⁻¹. If the model is right,
B = φ·X′WX and the sum is φ·H⁻¹: the Bayesian posterior covariance (Wahba, 1983; Silverman, 1985).
Its intervals have their stated coverage on average across a curve (Nychka, 1988), also for one
term of a GAM (Marra and Wood, 2012). A robust covariance estimates B from the residuals instead.

For smooth backfitting H is the matrix of (17), and H⁻¹BH⁻¹ is the finite-sample form of (19). It
holds at the edges too, and has the covariance between terms. All is conditional on the covariates.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbgam.columns.indicators import dense
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.families.loss import Loss
from sbgam.inference.noise import Noise
from sbgam.inference.reduction import Reduced
from sbgam.inference.reporting import cross_products
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix
from sbgam.passes.errors.serial import Errors
from sbgam.passes.rows import MemoryRows
from sbgam.solver.linearize import Linearization, working_rows
from sbgam.solver.matrices.low_rank import Symmetric, less_square

_STEPS = np.array([-1e-3, 0, 1e-3])  # of the differences in the parameter's coordinate


def sandwich(
    reduced: Reduced, noise: Noise, *, for_bands: bool = False, bias: float = 1.0
) -> Symmetric:
    """H⁻¹(B + `bias`·φP)H⁻¹, the covariance of the solver's fixed coefficients.

    `for_bands` makes two cautious changes. The paper's stabiliser counts as a prior, which widens a
    band where there are no data. And the residuals of clusters are corrected for their leverage.
    """
    space = reduced.space
    if noise.model_based and not space.penalties:
        if bias == 1:
            return noise.scale * reduced.inverse
        return noise.scale * less_square(reduced.inverse, (1 - bias) * reduced.precision)
    middle = noise.covariance(reduced, unbiased=for_bands)
    middle += bias * np.diag(noise.prior_variances(reduced, middle))
    for part, penalty in space.penalties if for_bands else ():
        middle[part, part] += noise.scale * penalty
    return reduced.inverse @ middle @ reduced.inverse


class Resmoothing:
    """The matrix F that gives the coefficients' expected estimate from their true values.

    For a penalised fit it is H⁻¹X′WX, and a term's effective degrees of freedom are its share of
    the trace (Wood, 2017, section 6.1.2). `tangent` is the derivative of the constrained
    coefficients in the free ones, if a shape binds.
    """

    def __init__(self, reduced: Reduced, tangent: np.ndarray | None = None) -> None:
        self.reduced, whole = reduced, _resmoothing(reduced)
        if tangent is not None:
            whole = tangent @ (self._shrunk(np.eye(reduced.count)) if whole is None else whole)
        self._whole = whole  # None where it is I − H⁻¹P, which need not be formed

    def _shrunk(self, values: np.ndarray) -> np.ndarray:
        return values - self.reduced.inverse @ (values.T * self.reduced.precision).T

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self._shrunk(vector) if self._whole is None else self._whole @ vector

    @property
    def edf(self) -> np.ndarray:
        """Each term's share of the trace of the map from working response to fitted values."""
        reduced, space = self.reduced, self.reduced.space
        if self._whole is None:
            shares = 1 - reduced.precision * reduced.inverse.diagonal()
        else:
            shares = self._whole.diagonal()
        if space.size > reduced.count:
            shares = np.append(shares, reduced.level_shares)
        constant, terms = space.problem.block.own_constant, enumerate(space.positions)
        return np.maximum([shares[own].sum() + shares[constant(j)].sum() for j, own in terms], 0)


def _resmoothing(reduced: Reduced) -> np.ndarray | None:
    """F for the paper's curves, whose reported value is not their mean over a window; else None."""
    space, design = reduced.space, reduced.space.design
    reports = [each.reported_matrix() for each in space.components]
    if not any(reports):
        return None
    tables = [t if r is None else r[0] for t, r in zip(design.basis_matrices, reports, strict=True)]
    other = replace(design, basis_matrices=tables)
    gram = cross_products(reduced.state, other)
    sums = np.vstack([dense(each) for each in gram[:2] if each is not None])
    fits = reduced.inverse @ reduced.reduce(sums)
    own = [
        fits[:, p] if r is None else fits[:, p] @ r[1]
        for p, r in zip(other.parts, reports, strict=True)
    ]
    return np.hstack([fits[:, space.linear], *own])


class _Sums(NamedTuple):
    pull: np.ndarray  # the derivative of the coefficients' score in the parameter
    tie: np.ndarray  # that of the parameter's score in the coefficients; the same, but for AR(1)
    information: float


def _neighbours(model: Loss) -> list[Quasilikelihood]:
    return [model.parameter.model(model.family, model.parameter.point + step) for step in _STEPS]


def _sums(
    chunk: Chunk, models: list[Quasilikelihood], design: DesignMatrix, at: Predictor, errors: Errors
) -> _Sums:
    u, step = at.at(chunk), _STEPS[-1]
    below, centre, above = (chunk.weight @ each.loss(u, chunk.y) for each in models)
    pull = [working_rows(chunk, each, u, errors).score for each in models[::2]]
    tie = [chunk.weight * each.score(u, chunk.y) for each in models[::2]]
    slopes = (design.project(chunk, (high - low) / (2 * step)) for low, high in (pull, tie))
    return _Sums(next(slopes), next(slopes), (below - 2 * centre + above) / step**2)


def _own_scores(chunk: Chunk, models: list[Quasilikelihood], at: Predictor) -> np.ndarray:
    below, above = (each.loss(at.at(chunk), chunk.y) for each in models[::2])
    return chunk.weight * (below - above) / (2 * _STEPS[-1])


def _products(
    chunk: Chunk,
    models: list[Quasilikelihood],
    design: DesignMatrix,
    at: Predictor,
    partners: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """The sums of both kinds of score times the parameter's, in the same row or cluster."""
    own, counts = _own_scores(chunk, models, at), chunk.sample.freq_weights
    if partners is None:
        partners = own if counts is None else own / counts
    scores = chunk.weight * models[1].score(at.at(chunk), chunk.y)
    return design.project(chunk, scores * partners), float(own @ partners)


def _by_cluster(
    pair: tuple[Chunk, np.ndarray],
    models: list[Quasilikelihood],
    design: DesignMatrix,
    at: Predictor,
) -> tuple[np.ndarray, float]:
    return _products(pair[0], models, design, at, pair[1])


def _score_products(
    noise: Noise, models: list[Quasilikelihood], design: DesignMatrix, at: Predictor
) -> tuple[np.ndarray, float]:
    rows = noise.problem.rows
    if noise.options.dependence is None:
        return rows.total(_products, models, design, at)
    assert isinstance(rows, MemoryRows)
    own = np.concatenate([_own_scores(chunk, models, at) for chunk in rows.chunks])
    return rows.beside(noise.partners(own)).total(_by_cluster, models, design, at)


def with_parameter(
    covariance: Symmetric, reduced: Reduced, noise: Noise, fit: Linearization
) -> Symmetric:
    """`covariance`, with the uncertainty of the family's estimated parameter added.

    It matters only for the beta's precision, which is not orthogonal to the mean (Ferrari and
    Cribari-Neto, 2004). With means near 0 or 1, it can double the intercept's variance.
    """
    space, problem = reduced.space, reduced.space.problem
    if problem.model.parameter is None or problem.model.parameter.orthogonal:
        return covariance
    covariance = dense(covariance)
    models, at = _neighbours(problem.model), fit.space.predictor(fit.vector)
    pull, tie, information = problem.rows.total(_sums, models, space.design, at, problem.errors)
    count, drift = reduced.count, reduced.inverse @ reduced.reduce(pull)
    left = information - reduced.reduce(tie) @ drift
    if len(tie) > count:
        left -= tie[count:] @ reduced.levels.solve(pull[count:])
    if not left > 0:  # as at a limit of the parameter's range
        return covariance
    if problem.terms or problem.errors.correlated or noise.options.kind in ("nonrobust", "HC3"):
        inflation = problem.errors.square_inflation
        return covariance + noise.scale * inflation / left * np.outer(drift, drift)

    # The sandwich of the joint estimate, as in statsmodels' BetaModel.
    mixed, square = np.zeros(count), 0.0
    for sign, each in noise.one_way:
        products, squares = _score_products(each, models, space.design, at)
        mixed += sign * each.correction * products
        square += sign * each.correction * squares
    cross = reduced.inverse @ mixed
    variance = max(square + tie @ (2 * cross + covariance @ tie), 0) / left**2
    shared = np.outer(cross + covariance @ tie, drift) / left
    return covariance + shared + shared.T + variance * np.outer(drift, drift)
