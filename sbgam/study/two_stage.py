"""The two-stage estimator of Horowitz and Mammen (2004), as section 5 runs it.

With F the inverse link, stage one minimises Σᵢ (Yᵢ − F(μ + Σⱼ mⱼ(Xᵢⱼ)))² over cubic splines mⱼ.
Stage two revisits each component at each grid point x. It takes one Newton step on

    Σᵢ K((Xᵢⱼ − x) / h) (Yᵢ − F(μ + a + b (Xᵢⱼ − x) + Σ_{k≠j} m_k(Xᵢₖ)))²

from a = mⱼ(x) and b = 0; the local constant version keeps b at zero. Section 5 drops the term
with F″ from the second derivative, which makes the step a weighted least squares fit.

Nothing here guards against the estimator's known instability, because the study measures it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from statsmodels.genmod import families

from sbgam.study.population import SUPPORT, Array

_SPLINE_DEGREE = 3
# The iteration limit of R's nlm(), which ran stage one in the paper.
_MAX_STEPS = 100
# Stage one stops when a step lowers the sum of squares by less than this share.
_TOLERANCE = 1e-8
# Bounds on the damping, as a share of the mean curvature; the lower keeps the system regular.
_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e10


@dataclass(frozen=True)
class TwoStageFit:
    """The result of :func:`fit_two_stage`.

    Attributes
    ----------
    intercept : float
        The intercept of stage one.
    components : DataFrame
        A column per covariate, indexed by the grid. Interpolated linearly, each has mean zero
        over the sample. A value is NaN where the step cannot be taken: the window holds too few
        rows, or stage one has driven their means to the end of the link's range.
    first_stage : DataFrame
        The spline estimates, laid out in the same way.
    converged : bool
        Whether stage one met its tolerance. Its minimum can lie at infinity in small samples.
    """

    intercept: float
    components: pd.DataFrame
    first_stage: pd.DataFrame
    converged: bool


def fit_two_stage(
    endog: ArrayLike,
    exog_smooth: ArrayLike,
    *,
    family: families.Family,
    bandwidths: ArrayLike,
    knots: int,
    degree: int = 1,
    support: tuple[float, float] = SUPPORT,
    gridsize: int = 41,
) -> TwoStageFit:
    """Fit a generalized additive model by the two-stage method of Horowitz and Mammen.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The response.
    exog_smooth : DataFrame or array_like, shape (n, d)
        The covariates.
    family : statsmodels family
        Supplies the link. Both stages are least squares, so its variance function is not used.
    bandwidths : array_like, shape (d,)
        Half-widths of the Epanechnikov kernel in stage two.
    knots : int
        Equally spaced knots per covariate, counting both ends of the support, so 2 gives a cubic.
        The paper has 2 at n = 100 and 4 at n = 500. It does not say whether they count the ends,
        but only then do its tables come out: as interior knots they give far more bad estimates.
    degree : {1, 0}
        Local linear or local constant.
    support : tuple of float
        The interval that holds every covariate.
    gridsize : int
        The number of equally spaced points at which the components are estimated.
    """
    frame = pd.DataFrame(exog_smooth)
    y, covariates = np.asarray(endog, dtype=float), frame.to_numpy(dtype=float).T
    widths = np.asarray(bandwidths, dtype=float)
    _check_data(y, covariates, widths, support)
    if degree not in (0, 1):
        raise ValueError(f"degree must be 0 or 1, not {degree!r}.")
    if knots < 2 or gridsize < 2:
        raise ValueError(f"knots and gridsize must be at least 2, not {knots} and {gridsize}.")

    grid = np.linspace(*support, gridsize)
    basis = _spline_basis(knots, support)
    at_rows = basis(covariates)  # (d, n, splines)
    means = at_rows.mean(axis=1, keepdims=True)
    at_rows, at_grid = at_rows - means, basis(grid) - means

    # A diverging stage one overflows the link. Such steps are refused, or end as NaN.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        design = np.column_stack([np.ones(len(y)), *at_rows])
        coefficients, converged = _least_squares(y, design, family)
        predictor = design @ coefficients
        first, second = [], []
        for j, spline in enumerate(coefficients[1:].reshape(len(covariates), -1)):
            start = at_grid[j] @ spline
            local_predictor = start[:, None] + predictor - at_rows[j] @ spline
            distance = (covariates[j] - grid[:, None]) / widths[j]
            estimate = start + _newton_step(y, local_predictor, distance, family.link, degree)
            first.append(start)
            second.append(_center(estimate, grid, covariates[j]))

    index = pd.Index(grid, name="x")
    return TwoStageFit(
        intercept=float(coefficients[0]),
        components=pd.DataFrame(np.transpose(second), index=index, columns=frame.columns),
        first_stage=pd.DataFrame(np.transpose(first), index=index, columns=frame.columns),
        converged=converged,
    )


def _check_data(y: Array, covariates: Array, widths: Array, support: tuple[float, float]) -> None:
    d, n = covariates.shape
    if n == 0 or y.shape != (n,) or not np.isfinite(y).all():
        raise ValueError(f"endog must hold a finite value for each of exog_smooth's {n} rows.")
    outside = covariates[~((covariates >= support[0]) & (covariates <= support[1]))]
    if outside.size:
        raise ValueError(f"exog_smooth holds {outside[0]}, which is outside support={support}.")
    if widths.shape != (d,) or not (widths > 0).all():
        raise ValueError(f"bandwidths must be {d} positive numbers, not {widths.tolist()}.")


def _spline_basis(knots: int, support: tuple[float, float]) -> Callable[[Array], Array]:
    """Return the cubic B-splines but the first, whose place the intercept takes."""
    sequence = np.pad(np.linspace(*support, knots), _SPLINE_DEGREE, mode="edge")
    return BSpline(sequence, np.eye(knots + _SPLINE_DEGREE - 1)[:, 1:], _SPLINE_DEGREE)


def _least_squares(y: Array, design: Array, family: families.Family) -> tuple[Array, bool]:
    """Run stage one by the Levenberg–Marquardt method, from the constant model."""
    link = family.link
    coefficients = np.zeros(design.shape[1])
    coefficients[0] = link(family.starting_mu(y).mean())
    residuals = y - link.inverse(design @ coefficients)
    damping = 1e-2
    for _ in range(_MAX_STEPS):
        jacobian = design * link.inverse_deriv(design @ coefficients)[:, None]
        hessian, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
        ridge = (hessian.diagonal().mean() + np.finfo(float).tiny) * np.eye(len(hessian))
        loss = residuals @ residuals
        while True:
            trial = coefficients + np.linalg.solve(hessian + damping * ridge, gradient)
            residuals = y - link.inverse(design @ trial)
            if residuals @ residuals <= loss:
                break
            damping *= 10
            if damping > _MOST_DAMPING:
                return coefficients, False
        coefficients, damping = trial, max(damping / 10, _LEAST_DAMPING)
        if loss - residuals @ residuals <= _TOLERANCE * loss:
            return coefficients, True
    return coefficients, False


def _newton_step(
    y: Array, predictor: Array, distance: Array, link: families.links.Link, degree: int
) -> Array:
    """Return the change in a at each grid point, from (grid, n) predictors and distances."""
    point, row = np.nonzero(np.abs(distance) < 1)
    offset, local = distance[point, row], predictor[point, row]
    kernel, slope = 1 - offset**2, link.inverse_deriv(local)
    weight, score = kernel * slope**2, kernel * slope * (y[row] - link.inverse(local))

    def total(values: Array) -> Array:
        return np.bincount(point, values, minlength=len(distance)).astype(float)

    if degree == 0:
        step = total(score) / total(weight)
    else:
        cross, square = total(weight * offset), total(weight * offset**2)
        determinant = total(weight) * square - cross**2
        step = (square * total(score) - cross * total(score * offset)) / determinant
    enough_rows = np.bincount(point, minlength=len(distance)) > degree
    return np.where(enough_rows & np.isfinite(step), step, np.nan)


def _center(estimate: Array, grid: Array, x: Array) -> Array:
    known = np.isfinite(estimate)
    if not known.any():
        return estimate
    return estimate - np.interp(x, grid[known], estimate[known]).mean()
