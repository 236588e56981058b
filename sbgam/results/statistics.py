"""The numbers that a fit shares with statsmodels' `GLMResults`, under the same names."""

from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sbgam.fitting.record import Fit
from sbgam.formula import NewData, Sample
from sbgam.inference.bands import check_alpha
from sbgam.results.prediction import PointPredictor


class GLMStatistics:
    def __init__(self, fit: Fit, model: Any = None) -> None:
        self._fit, self._model = fit, model
        self._spec, self._quasilikelihood, self._record = fit.spec, fit.model, fit.record
        self._analysis, self._training = fit.analysis, fit.training

    @property
    def model(self) -> Any:
        """The `SBGAM` that was fitted; None for results loaded from a file."""
        return self._model

    @property
    def family(self) -> Any:
        """The fitted family, with the negative binomial's alpha if that was estimated."""
        return self._quasilikelihood.family

    @property
    def cov_type(self) -> str:
        return self._record.cov_type

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def fit_history(self) -> dict[str, Any]:
        """Lists with an entry per outer step, and their length as "iteration".

        "objective" is the smoothed quasilikelihood after the step, up to a constant and less the
        stabiliser. "change" is the size of the Newton step, "step_size" the share of it taken,
        "inner_sweeps" the number of backfitting sweeps and "inner_residuals" what each left.
        """
        history = deepcopy(self._record.history)
        return {"iteration": len(history["objective"]), **history}

    def _by_name(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=list(self._spec.linear_names), dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The intercept and the coefficients of the linear terms."""
        return self._by_name(self._analysis.estimate[self._analysis.layout.linear])

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, allowing for the curves being estimated too."""
        linear, names = self._analysis.layout.linear, list(self._spec.linear_names)
        return pd.DataFrame(self._analysis.covariance[linear, linear].copy(), names, names)

    @property
    def bse(self) -> pd.Series:
        variances = np.diag(self._analysis.covariance)[self._analysis.layout.linear]
        return self._by_name(np.sqrt(np.maximum(variances, 0)))

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution, as in a GLM."""
        return self._by_name(2 * special.ndtr(-np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        check_alpha(alpha)
        radius, params = -special.ndtri(alpha / 2) * self.bse, self.params
        return pd.DataFrame({0: params - radius, 1: params + radius})

    @property
    def nobs(self) -> int:
        """The number of rows with positive weight. `df_resid` counts frequency weights."""
        return self._record.rows

    @property
    def df_model(self) -> float:
        """Linear coefficients plus the curves' edf, not counting the intercept."""
        return self._analysis.nobs - self.df_resid - self._record.has_constant

    @property
    def df_resid(self) -> float:
        return self._analysis.df_resid

    @property
    def scale(self) -> float:
        return self._analysis.scale

    @property
    def deviance(self) -> float:
        return float(self._analysis.goodness.deviance)

    @property
    def null_deviance(self) -> float:
        return float(self._analysis.goodness.null_deviance)

    @property
    def pearson_chi2(self) -> float:
        return float(self._analysis.goodness.pearson)

    @property
    def llf(self) -> float:
        """The log-likelihood. For counts and proportions it does not depend on `scale`."""
        return self._analysis.llf

    @property
    def _parameter_count(self) -> float:
        return self._analysis.nobs - self.df_resid + self._record.estimated_alpha

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._parameter_count

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self._analysis.nobs)) * self._parameter_count

    def _predictor(self, extrapolate: str = "constant") -> PointPredictor:
        analysis = self._analysis
        return PointPredictor(
            self._spec, self._quasilikelihood, analysis.layout, analysis.estimate, extrapolate
        )

    def _training_rows(self) -> tuple[Sample, NewData]:
        training = self._training
        if training is None:
            raise ValueError(
                "This needs the training data, which a saved model does not hold. To predict, "
                "pass the data."
            )
        if training.sample is None:
            raise ValueError(
                "This needs the rows in memory, and the model was fitted to a Dask frame. Use "
                "predict(), which is lazy, or pass a pandas frame."
            )
        complete = np.ones(len(training.index), dtype=bool)
        return training.sample, NewData(training.sample.covariates, complete, training.index)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return self._predictor().predict(self._training_rows()[1], "mean")

    def _residuals(self, kind: str) -> pd.Series:
        (sample, rows), model = self._training_rows(), self._quasilikelihood
        u = self._predictor().linear(sample.covariates)
        y, weights = sample.y, 1.0 if sample.var_weights is None else sample.var_weights
        with np.errstate(all="ignore"):
            mu = model.mean(u)
            if kind == "response":
                values = y - mu
            elif kind == "working":
                values = (y - mu) / model.mean_slope(u)
            elif kind == "pearson":
                values = (y - mu) * np.sqrt(weights / model.variance(mu))
            elif kind == "deviance":
                squares = np.maximum(weights * model.unit_deviance(mu, y), 0)
                values = np.sign(y - mu) * np.sqrt(squares)
            else:
                values = model.family.resid_anscombe(y, mu, var_weights=weights, scale=self.scale)
        return pd.Series(values, index=rows.index)

    @property
    def resid_response(self) -> pd.Series:
        return self._residuals("response")

    @property
    def resid_working(self) -> pd.Series:
        return self._residuals("working")

    @property
    def resid_pearson(self) -> pd.Series:
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        return self._residuals("deviance")

    @property
    def resid_anscombe(self) -> pd.Series:
        return self._residuals("anscombe")
