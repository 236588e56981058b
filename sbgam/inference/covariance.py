"""The finite-sample form of the asymptotic variance (19), and effective degrees of freedom.

Near the fit, the estimate is H⁻¹ times a sum of independent scores, so its covariance is H⁻¹BH⁻¹,
with H the matrix of (17) and B the scores' covariance. Unlike (19) this holds at the edges, and it
includes the covariance between terms. It is conditional on the covariates.
"""

import numpy as np

from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.inference.layout import read_out
from sbgam.inference.noise import Noise
from sbgam.passes.products import Marginals, marginals, slices
from sbgam.solver.linearize import Linearization
from sbgam.solver.problem import Problem
from sbgam.solver.space import Space
from sbgam.terms.curve import Chunk, Predictor, Term


def _drift(
    chunk: Chunk, model: Quasilikelihood, terms: tuple[Term, ...], at: Predictor, unit: float
) -> Marginals:
    values = np.empty((len(chunk), len(terms)))
    u = chunk.base(at.beta)
    for j, term in enumerate(terms):
        curve = at.curve(chunk, j, term)
        values[:, j] = chunk.times(j, curve)
        u += curve
    step = 1e-6 * (unit + np.abs(u))
    slope = (model.information(u + step) - model.information(u - step)) / (2 * step)
    values *= np.nan_to_num(chunk.weight * slope)[:, None]
    return marginals(chunk, terms, values)


def centring_drift(problem: Problem, at: Predictor) -> Marginals | None:
    """How each curve's weighted mean responds to the predictor, through the estimated weights."""
    if problem.model.quadratic or not problem.terms:
        return None
    return problem.rows.total(_drift, problem.model, problem.terms, at, problem.unit)


def sandwich(
    space: Space, inverse: np.ndarray, state: Linearization, noise: Noise, drift: Marginals | None
) -> np.ndarray:
    """The covariance, in the layout, of the estimate whose matrix H has the given inverse."""
    if drift is not None:
        totals = np.array([own.sum() for own in state.products.own])
        inverse = inverse - space.shifts @ ((drift.against(space.tables) / totals).T @ inverse)
    own = inverse @ noise.covariance(space.tables) @ inverse.T
    covariance = read_out(space, read_out(space, own).T)
    return (covariance + covariance.T) / 2


def grid_tables(space: Space) -> list[np.ndarray]:
    """For each term, the matrix from its grid values to the curve at its bins."""
    pairs = zip(space.smoothers, space.problem.terms, strict=True)
    return [smoother.curve_grid.matrix(term.bins.values).toarray() for smoother, term in pairs]


def curve_scores(space: Space, state: Linearization) -> np.ndarray:
    """The right side of (17) when the working response is a linear column or a grid value's
    share of a curve. H⁻¹ times this is the fit to such a response."""
    return state.products.gram(space.tables, grid_tables(space))


def effective_df(space: Space, inverse: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Each curve's share of the trace of the map from the working response to the fitted values."""
    columns = slices([len(smoother.curve_grid) for smoother in space.smoothers], space.linear.stop)
    edf = np.empty(len(columns))
    for j, (smoother, part) in enumerate(zip(space.smoothers, space.curves, strict=True)):
        levels = smoother.readout[: len(smoother.curve_grid)]
        edf[j] = np.einsum("gp,pg->", levels, inverse[part] @ scores[:, columns[j]])
    edf[list(space.problem.design.carriers)] += 1
    return edf
