"""The dispersion of a new response, and how well it is known."""

from typing import Any

import numpy as np

from sbgam.formula import NewData
from sbgam.results.predictions.point import PointPredictor, predictor_target
from sbgam.results.statistics import GLMStatistics

_LEAST_DF = 1.0  # past the data or at a new level, where the interval is then as wide as Cauchy's


def new_dispersions(
    results: GLMStatistics, mean: PointPredictor, exog: Any, new: NewData
) -> tuple[np.ndarray, np.ndarray]:
    """For the complete rows of `new`: the dispersion, and the degrees of freedom of its estimate.

    Both are NaN in a row that lacks a variable of the dispersion's formula.
    """
    own = results.dispersion
    if own is None:
        precision = results._quasilikelihood.beta and results._record.estimated_parameter
        df = results.df_resid if results._estimates_scale or precision else np.inf
        return np.full(len(new.covariates), results.scale), np.full(len(new.covariates), df)
    left_out = {results._spec.smooths[j].label for j in mean.exclude if isinstance(j, int)}
    exclude = [term.label for term in own._spec.smooths if term.label in left_out]
    exclude += [name for name in own._spec.linear_terms if name in {*mean.exclude} - {"Intercept"}]
    predictor = own._predictor_with(mean.extrapolate, exclude, mean.unseen)
    rows = own._new_rows(predictor, exog, None, None)
    target = predictor_target(predictor.layout, rows.covariates, mean.extrapolate == "linear")
    values = np.full((2, len(rows.index)), np.nan)
    values[0, rows.complete] = np.exp(predictor.linear(rows.covariates))
    # The log of a variance that has ν degrees of freedom has a variance of about 2/ν.
    variances = np.maximum(own._standard_error(target) ** 2, 1e-12)
    values[1, rows.complete] = np.maximum(2 / variances, _LEAST_DF)
    return values[0, new.complete], values[1, new.complete]
