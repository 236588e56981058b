"""The robust covariance of a test's scores, from the residuals of its null model.

A fit's own residuals are far too small in the directions that few rows or few events decide, since
it follows those rows. The null model's are not. They make the statistic self-normalised: with G
independent units it is at most G, and for normal scores it is G times a beta variable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sbgam.columns.indicators import dense
from sbgam.inference.noise import Noise
from sbgam.inference.reduction import Reduced
from sbgam.inference.robust.leverage import restored
from sbgam.inference.robust.whitened import WhitenedRows, over_rows
from sbgam.passes.chunk import Predictor
from sbgam.passes.design import DesignMatrix
from sbgam.solver.matrices.cholesky import Cholesky

# Where a rare event did not happen, every residual is small and of one sign, and the sandwich sees
# a sure effect. That shortfall is known from the family's skewness, and this share of it is put
# back. Also, no direction gets less than `_FLOOR` of the variance that the model gives it, at the
# sandwich's typical scale. Both were set on the size benchmark's designs with a long-tailed x.
_SHORTFALL_SHARE, _FLOOR = 0.5, 0.25
# With this many units for each coefficient, leverage changes a variance by under 1%.
_AMPLE = 100


class NullModel(NamedTuple):
    """A hypothesis, in the solver's fixed coefficients."""

    directions: np.ndarray  # a row for each tested column, less its fit by all that is not tested
    vector: np.ndarray  # the fit under the hypothesis, with its random coefficients
    held: tuple[np.ndarray, np.ndarray]  # R and C, where the inverse of its matrix is H⁻¹ − R′CR
    prior_variances: np.ndarray  # of the scores, from the priors of the coefficients that are left


class Sandwich(NamedTuple):
    """Of the tested scores."""

    covariance: np.ndarray
    shortfall: np.ndarray  # its error, as far as that follows from the residuals' signs


def score_covariances(reduced: Reduced, noise: Noise, nulls: Sequence[NullModel]) -> list[Sandwich]:
    problem, dependence = reduced.space.problem, noise.options.dependence
    loading = noise.loading(reduced)
    small = dependence is not None and dependence.count < _AMPLE * reduced.count
    leverage = (dense(reduced.inverse), reduced.loading) if small else None
    fits = [(null, reduced.space.predictor(null.vector)) for null in nulls]
    arguments = reduced.space.design, loading, leverage, fits
    sums = over_rows(problem, noise.row_model, dependence, _covariances, *arguments)
    factor = noise.lost_to_levels if small else noise.lost_to_fit
    levels = noise.level_covariance(reduced)
    found = []
    for own, null in zip(sums, nulls, strict=True):
        priors = null.directions @ (levels + np.diag(null.prior_variances)) @ null.directions.T
        found.append(Sandwich(factor * own.covariance + priors, noise.scale * own.shortfall))
    return found


def _covariances(
    rows: WhitenedRows,
    design: DesignMatrix,
    loading: np.ndarray,
    leverage: tuple[np.ndarray, np.ndarray] | None,
    nulls: Sequence[tuple[NullModel, Predictor]],
) -> list[Sandwich]:
    columns = fits = rows.columns(design, loading)
    if leverage is not None and leverage[1] is not loading:
        fits = rows.columns(design, leverage[1])

    def covariance(null: NullModel, predictor: Predictor) -> Sandwich:
        residuals = rows.residuals_about(predictor)
        if leverage is not None:
            inverse = leverage[0] - null.held[0].T @ null.held[1] @ null.held[0]
            residuals = restored(rows, residuals, columns, fits, inverse)

        def tested(some: np.ndarray) -> np.ndarray:
            return columns(some) @ null.directions.T

        width, shortfall = design.fixed_count, np.zeros((len(null.directions),) * 2)
        for some in rows.blocks(width) if rows.variance_shifts.any() else ():
            own = tested(some)
            shortfall -= (own.T * rows.variance_shifts[some]) @ own
        return Sandwich(rows.score_covariance(tested, residuals, width), shortfall)

    return [covariance(*each) for each in nulls]


def robust_sums(
    score: np.ndarray, sandwich: Sandwich, model_based: np.ndarray, rungs: np.ndarray
) -> np.ndarray:
    """The χ² statistic of the first k scores, for each k in `rungs`."""
    root = solve_triangular(Cholesky(model_based).factor, np.eye(len(score)), lower=True)
    ratios, shortfall = (root @ each @ root.T for each in sandwich)
    z, floor, sums = root @ score, _FLOOR * np.median(ratios.diagonal()), []
    for k in rungs:
        values, vectors = np.linalg.eigh(shortfall[:k, :k])
        missing = (vectors * np.maximum(values, 0)) @ vectors.T
        values, vectors = np.linalg.eigh(ratios[:k, :k] + _SHORTFALL_SHARE * missing)
        sums.append(np.sum((z[:k] @ vectors) ** 2 / np.maximum(values, floor)))
    return np.array(sums)
