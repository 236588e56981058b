"""The numbers that a fit shares with statsmodels' `GLMResults`, under the same names."""

import inspect
from copy import deepcopy
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sbgam.fitting.record import Fit
from sbgam.formula import NewData, Sample
from sbgam.inference.intervals.bands import check_alpha, standard_error
from sbgam.inference.layout import Target
from sbgam.results.joint.predictor import JointPredictor
from sbgam.results.joint.whole import JointSpecification, whole_fit
from sbgam.results.predictions.point import PointPredictor

_SUMMARY_COL = "statsmodels.iolib.summary2"


def standard_errors(variances: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """The square roots, with NaN for any variance that is not positive, unless the fit is exact."""
    return np.sqrt(np.where(variances > 0, variances, np.nan if scale else 0.0))


class GLMStatistics:
    """The attributes that results share with statsmodels' `GLMResults`."""

    def __init__(self, fit: Fit, model: Any = None) -> None:
        self._fit, self._model = fit, model
        self._spec, self._quasilikelihood, self._record = fit.spec, fit.model, fit.record
        self._analysis, self._training = fit.analysis, fit.training
        self._main: Any = None  # for a further predictor of a likelihood, the results of the first

    @property
    def model(self) -> Any:
        """The `SBGAM` that was fitted; None for results loaded from a file."""
        caller = inspect.currentframe()
        caller = caller and caller.f_back
        # statsmodels' `summary_col` reads the names here, and has no other way to be given them.
        if self._model is None and caller and caller.f_globals.get("__name__") == _SUMMARY_COL:
            names = list(self._spec.linear_names)
            return SimpleNamespace(endog_names=self._spec.response, exog_names=names)
        return self._model

    @cached_property
    def family(self) -> Any:
        """The fitted family, with the estimates of its own parameters, such as `alpha` or `df`."""
        if (joint := self._fit.joint) is None:
            return self._quasilikelihood.family
        predictors, constants = joint.predictors, []
        for spec, (columns, _) in zip(predictors.specs, predictors.places, strict=True):
            own = dict(zip(spec.linear_names, joint.analysis.estimate[columns], strict=True))
            constants.append(own.get("Intercept", 0.0))
        if predictors.family._absorbs_constant:
            constants[0] = joint.analysis.estimate[0]
        return predictors.family._fitted(np.array(constants))

    @cached_property
    def dispersion(self) -> Any:
        """The results of the model of the dispersion, which have the log link; or None."""
        return self._fit.dispersion and type(self)(self._fit.dispersion)

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """By name, the results of each predictor but the formula's own.

        Each has its own `params`, curves, tests, plots and predictions. Those of a `Likelihood`
        share one fit and one covariance. A model of a GLM's dispersion is named "dispersion".
        """
        found = {name: type(self)(fit) for name, fit in self._fit.parameters.items()}
        for each in found.values():
            each._main = self
        return found if self.dispersion is None else {"dispersion": self.dispersion}

    @property
    def _position(self) -> int:
        """Which of the family's predictors this is."""
        own = [] if self._main is None else list(self._main.parameters.values())
        return own.index(self) + 1 if own else 0

    @cached_property
    def _whole(self) -> Any:
        """For a `Likelihood`, results with the terms of all its predictors."""
        if isinstance(self._spec, JointSpecification):
            return self
        return type(self)(whole_fit(self._fit)) if self._main is None else self._main._whole

    @property
    def _of_mean(self) -> Any:
        """The results whose predictors give what `predict` returns: these, or `_whole`."""
        if self._fit.joint is None or self._main is not None:
            return self
        return (
            self._whole if self.family._has_distribution or self.family._defines("mean") else self
        )

    def _family_with_distribution(self) -> Any:
        if not self.family._has_distribution:
            raise ValueError(
                f"The {type(self.family).__name__} family fixes no distribution of the response, "
                "so it has no centiles and gives no new responses."
                + " Use survival()."
                * (self.family._response == "survival")
            )
        return self.family

    @property
    def cov_type(self) -> str:
        """The kind of covariance, such as "nonrobust" or "cluster"."""
        return self._record.cov_type

    @property
    def converged(self) -> bool:
        """Whether the iteration met its tolerance."""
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
        return pd.Series(np.array(values, dtype=float), index=self._names.copy(), copy=False)

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(list(self._spec.linear_names))

    @property
    def params(self) -> pd.Series:
        """The intercept and the coefficients of the linear terms."""
        return self._by_name(self._analysis.estimate[self._analysis.layout.linear])

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, allowing for the curves being estimated too.

        With smooth terms it is the Bayesian posterior covariance, or its sandwich form.

        Returns
        -------
        DataFrame
            A row and a column for each coefficient.
        """
        linear, names = self._analysis.layout.linear, list(self._spec.linear_names)
        return pd.DataFrame(self._analysis.covariance[linear, linear].copy(), names, names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`: the roots of the diagonal of `cov_params()`."""
        variances = self._analysis.covariance.diagonal()[self._analysis.layout.linear]
        return self._by_name(standard_errors(variances, self.scale))

    @property
    def _inference_df(self) -> float:
        """The degrees of freedom of t and F statistics; infinite if they are z and χ²."""
        return self._denominator_df if self._record.use_t else np.inf

    @property
    def _denominator_df(self) -> float:
        """For t and F statistics, also where only an argument asks for them."""
        return self._analysis.reference_df if self.cov_type == "cluster" else self.df_resid

    def _contrast_df(self, matrix: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each row of `matrix` times `params`, for every table and plot.

        They are few for a contrast between the levels of a random term (Satterthwaite, 1946).
        """
        df, levels = np.full(len(matrix), self._denominator_df), self._analysis.level_df
        return df if levels is None else np.minimum(df, levels.of_rows(matrix))

    @cached_property
    def _params_df(self) -> np.ndarray:
        count = len(self._spec.linear_names)
        return self._contrast_df(np.eye(count)) if self.use_t else np.full(count, np.inf)

    @property
    def _params_law(self) -> Any:
        return stats.t(self._params_df) if self.use_t else stats.norm

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals for `params` use Student's t rather than the normal."""
        return bool(np.isfinite(self._inference_df))

    @property
    def tvalues(self) -> pd.Series:
        """Each of `params` divided by its standard error."""
        with np.errstate(all="ignore"):
            return self._by_name(self.params.to_numpy() / self.bse.to_numpy())

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`: from the normal distribution, unless `use_t`."""
        return self._by_name(2 * self._params_law.sf(np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the lower limit in column 0 and the upper in column 1.
        """
        check_alpha(alpha)
        radius = self._params_law.isf(alpha / 2) * self.bse.to_numpy()
        params = self.params.to_numpy()
        return pd.DataFrame(np.column_stack([params - radius, params + radius]), self._names.copy())

    @property
    def nobs(self) -> int:
        """The number of rows with positive weight. `df_resid` counts frequency weights."""
        return self._record.rows

    @property
    def df_model(self) -> float:
        """Linear coefficients plus the curves' edf, in all predictors, without the intercepts."""
        constants, joint = int(self._record.has_constant), self._fit.joint
        if joint is not None:
            constants = sum("Intercept" in spec.linear_names for spec in joint.predictors.specs)
            constants += self.family._absorbs_constant - self._pinned
        return self._analysis.nobs - self.df_resid - constants

    @property
    def _pinned(self) -> int:
        """One if the fit has a constant that is no parameter, as in Cox's model."""
        return int(self._fit.joint is not None and self.family._response == "survival")

    @property
    def df_resid(self) -> float:
        """The observations, counting frequency weights, less the effective parameters."""
        return self._analysis.df_resid + self._pinned

    @property
    def scale(self) -> float:
        """The dispersion φ, which for a Gaussian response is the variance of the errors."""
        return self._analysis.scale

    @property
    def _estimates_scale(self) -> bool:
        return self._record.estimated_scale

    def _dispersion(self, rows: NewData) -> np.ndarray:
        """The dispersion in each fitted row, before the weight in `_sample` divides it."""
        return np.full(len(rows.covariates), self.scale)

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood ratio of the saturated model to the fit, at a scale of one."""
        return float(self._analysis.goodness.deviance)

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only a constant and the offset."""
        return float(self._analysis.goodness.null_deviance)

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return float(self._analysis.goodness.pearson)

    @property
    def llf(self) -> float:
        """The log-likelihood. For counts and proportions it does not depend on `scale`."""
        return self._analysis.llf

    @property
    def llnull(self) -> float:
        """The log-likelihood of the constant model, at this fit's `scale` as in statsmodels.

        At one scale, two log-likelihoods differ by half the difference of the scaled deviances.
        """
        model, llf = self._quasilikelihood, self.llf
        if model.quadratic and self._record.rho is not None:
            raise ValueError(
                "With correlated errors the constant model needs a rho of its own. Fit 'y ~ 1' "
                "with the same errors=, and take its llf."
            )
        scale = np.float64(1.0 if model.known_scale else self.scale)
        with np.errstate(all="ignore"):
            if model.quadratic and not self.dispersion:  # `llf` is at the ML scale instead
                nobs = self._analysis.nobs
                ratio = self.deviance / nobs / scale
                llf += nobs / 2 * (1 - ratio + np.log(ratio))
            return float(llf - (self.null_deviance - self.deviance) / (2 * scale))

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """A measure of fit from `llf` and `llnull`.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            Cox and Snell's, which counts frequency weights, or McFadden's.

        Returns
        -------
        float
        """
        name = str(kind).lower()
        if name.startswith("mcf"):
            return 1 - self.llf / self.llnull
        if name.startswith("cox") or name in ("cs", "lr"):
            return float(-np.expm1(2 * (self.llnull - self.llf) / self._analysis.nobs))
        raise ValueError(f"kind must be 'cs' (Cox and Snell) or 'mcf' (McFadden), not {kind!r}.")

    @property
    def _parameter_count(self) -> float:
        record = self._record
        of_errors = sum(map(len, record.arma)) if record.arma else record.estimated_rho
        in_likelihood = of_errors * self._quasilikelihood.quadratic
        count = self._analysis.nobs - self.df_resid + record.estimated_parameter + in_likelihood
        # A scale is never counted, and so neither is the constant of a dispersion's model.
        return count if self.dispersion is None else count + self.dispersion.df_model

    @property
    def aic(self) -> float:
        """Akaike's criterion: −2 `llf` plus twice the effective number of parameters.

        That counts the linear coefficients, the smooth terms' `edf`, and any estimated parameter of
        the family, but not the scale. With random terms it is the conditional AIC.
        """
        return -2 * self.llf + 2 * self._parameter_count

    @property
    def bic(self) -> float:
        """Schwarz's criterion: as `aic`, with log n in place of 2 for each parameter."""
        return -2 * self.llf + float(np.log(self._analysis.nobs)) * self._parameter_count

    @property
    def bic_llf(self) -> float:
        """The same as `bic`."""
        return self.bic

    def _standard_error(self, target: Target) -> np.ndarray:
        return standard_errors(standard_error(self._analysis, target) ** 2, self.scale)

    @property
    def _sample(self) -> Sample | None:
        """The fitted rows, if they are in memory."""
        return None if self._training is None else self._training.sample

    @property
    def _given_sample(self) -> Sample | None:
        """The same with the user's weights, which a model of the dispersion has not divided."""
        return self._sample if self._model is None else self._model._training.sample

    def _predictor(self, extrapolate: str = "constant") -> PointPredictor:
        fit = self._spec, self._quasilikelihood, self._analysis.layout, self._analysis.estimate
        if isinstance(self._spec, JointSpecification):
            return JointPredictor(*fit, extrapolate, family=self.family)
        return PointPredictor(*fit, extrapolate)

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
