"""What the estimate of a family's parameter adds to the covariance, if it is tied to the mean.

The beta's precision is: with means near 0 or 1, it can double the intercept's variance.
"""

from typing import NamedTuple

import numpy as np

from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.inference.noise import Noise
from sbgam.inference.reduction import Reduced
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix
from sbgam.passes.rows import MemoryRows
from sbgam.solver.linearize import Linearization, working_rows

_STEPS = np.array([-1e-3, 0, 1e-3])  # of the differences in the parameter's coordinate


class _Sums(NamedTuple):
    pull: np.ndarray  # the derivative of the coefficients' score in the parameter
    tie: np.ndarray  # that of the parameter's score in the coefficients; the same, but for AR(1)
    information: float


def _neighbours(model: Quasilikelihood) -> list[Quasilikelihood]:
    return [model.parameter.model(model.family, model.parameter.point + step) for step in _STEPS]


def _sums(
    chunk: Chunk, models: list[Quasilikelihood], design: DesignMatrix, at: Predictor, rho: float
) -> _Sums:
    u, step = at.at(chunk), _STEPS[-1]
    below, centre, above = (chunk.weight @ each.loss(u, chunk.y) for each in models)
    pull = [working_rows(chunk, each, u, rho).score for each in models[::2]]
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


def with_parameter(
    covariance: np.ndarray, reduced: Reduced, noise: Noise, fit: Linearization
) -> np.ndarray:
    """`covariance`, which takes the parameter as known, with that estimated instead."""
    space, problem = reduced.space, reduced.space.problem
    if problem.model.parameter is None or problem.model.parameter.orthogonal:
        return covariance
    models, at = _neighbours(problem.model), fit.space.predictor(fit.vector)
    pull, tie, information = problem.rows.total(_sums, models, space.design, at, problem.rho)
    count, drift = reduced.count, reduced.inverse @ reduced.reduce(pull)
    left = information - reduced.reduce(tie) @ drift
    if len(tie) > count:
        left -= tie[count:] @ reduced.levels.solve(pull[count:])
    if not left > 0:  # as at a limit of the parameter's range
        return covariance
    serial = problem.statement.lags is not None
    if problem.terms or serial or noise.options.kind in ("nonrobust", "HC3"):
        inflation = (1 + problem.rho**2) / (1 - problem.rho**2)  # of a mean of squares
        return covariance + noise.scale * inflation / left * np.outer(drift, drift)

    # The sandwich of the joint estimate, as in statsmodels' BetaModel.
    rows = problem.rows
    if noise.options.dependence is None:
        mixed, square = rows.total(_products, models, space.design, at)
    else:
        assert isinstance(rows, MemoryRows)
        own = np.concatenate([_own_scores(chunk, models, at) for chunk in rows.chunks])
        pairs = rows.beside(noise.partners(own))
        mixed, square = pairs.total(_by_cluster, models, space.design, at)
    correction = noise.correction
    cross = correction * reduced.inverse @ mixed
    variance = (correction * square + tie @ (2 * cross + covariance @ tie)) / left**2
    shared = np.outer(cross + covariance @ tie, drift) / left
    return covariance + shared + shared.T + variance * np.outer(drift, drift)
