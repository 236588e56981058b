"""`predict` and `get_prediction`, with intervals for the mean and for a new response."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from sbgam.columns.axis import Axis
from sbgam.columns.dtypes import is_scalar
from sbgam.columns.table import Table
from sbgam.families.distributions import response_distribution
from sbgam.families.predictive import predictive_quantile
from sbgam.formula import NewData, is_partitioned
from sbgam.inference.bands import Band, BandOptions, band
from sbgam.results.curves import callers_level
from sbgam.results.new_spread import new_dispersions
from sbgam.results.predictor import (
    KINDS,
    PointPredictor,
    mean_interval,
    predictor_target,
    spread_out,
)
from sbgam.results.statistics import GLMStatistics


class Prediction:
    """Predicted means with their uncertainty, from `SBGAMResults.get_prediction`."""

    def __init__(
        self,
        results: GLMStatistics,
        predictor: PointPredictor,
        new: NewData,
        options: BandOptions,
        var_weights: np.ndarray | None,
        exog: Any,
    ) -> None:
        self._results = results
        self._predictor = predictor
        self._new = new
        self._options = options
        self._var_weights = var_weights  # of the complete rows
        self._exog = None if results.dispersion is None else exog

    def _band(self, options: BandOptions) -> Band:
        """For the predictor, with its offset."""
        predictor, covariates = self._predictor, self._new.covariates
        target = predictor_target(predictor.layout, covariates, predictor.extrapolate == "linear")
        analysis = self._results._analysis
        u, se, lower, upper = band(analysis, replace(target, origin=analysis.null_level), options)
        offset = 0.0 if covariates.offset is None else covariates.offset
        return Band(u + offset, se, lower + offset, upper + offset)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """The columns `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`.

        The interval is made for the predictor and mapped through the link, so it stays inside the
        range of the mean. `mean_se` is by the delta method.

        `obs` adds `obs_ci_lower` and `obs_ci_upper`, which hold a new response in each row with
        probability 1 − alpha; a count with at least that. They are quantiles of the family's
        distribution, averaged over the uncertainty of the mean.
        """
        predictor, options = self._predictor, replace(self._options, alpha=alpha)
        u, se, lower, upper = around = self._band(options)
        mean = predictor.mean(u)
        low, high = mean_interval(predictor.model, u, lower, upper)
        with np.errstate(all="ignore"):
            mean_se = np.abs(predictor.model.mean_slope(u)) * se
        columns = {"mean": mean, "mean_se": mean_se, "mean_ci_lower": low, "mean_ci_upper": high}
        if obs:
            if options.simultaneous:
                around = self._band(replace(options, simultaneous=False))
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self._new_response(around, alpha)
        return spread_out(
            {k: np.where(np.isnan(mean), np.nan, v) for k, v in columns.items()}, self._new
        )

    def _new_response(self, around: Band, alpha: float) -> list[np.ndarray]:
        results, (u, _, lower, upper) = self._results, around
        sample = results._given_sample
        weights = np.ones(len(u)) if self._var_weights is None else self._var_weights
        dispersion, df = new_dispersions(results, self._predictor, self._exog, self._new)
        law = response_distribution(results._quasilikelihood, dispersion, weights)
        if law is None or (sample is not None and not law.allows(sample.y, sample.var_weights)):
            raise ValueError(
                f"This {type(results.family).__name__} model fixes the mean and the variance but "
                "has no distribution, so it gives no interval for a new response. Counts need "
                "whole numbers and a scale of one; if they are overdispersed, use the negative "
                "binomial family with estimate_alpha=True. The beta needs weights and a scale of "
                "one, and no family may have a variance function of your own."
            )
        weighted = results._spec.trials or (sample is not None and sample.var_weights is not None)
        if weighted and self._var_weights is None:
            warnings.warn(
                "The fitted rows had trials or variance weights, but these intervals are for a "
                "response of weight one. Pass var_weights= to get_prediction.",
                ValueWarning,
                stacklevel=callers_level(),
            )
        # Each side of the band gives a spread of its own, which keeps its allowance for bias.
        spreads = np.array([u - lower, upper - u]) / -special.ndtri(alpha / 2)
        # An estimated scale moves the quantiles out as Student's t does the normal's.
        exact = law.discrete | ~(df < np.inf)
        score = -np.where(exact, special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))
        return [predictive_quantile(law, u, spreads, side * score) for side in (-1, 1)]

    @property
    def predicted_mean(self) -> pd.Series:
        return self._predictor.predict(self._new, "mean")

    @property
    def se_mean(self) -> pd.Series:
        return self.summary_frame()["mean_se"]

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """The interval for the mean; with `obs`, that for a new response."""
        return self.summary_frame(alpha, obs=obs).iloc[:, -2:]


class PredictionMethods(GLMStatistics):
    def _predictor_with(self, extrapolate: str, exclude: Any, unseen: str) -> PointPredictor:
        if unseen not in ("raise", "nan"):
            raise ValueError(f"unseen must be 'raise' or 'nan', not {unseen!r}.")
        terms = () if exclude is None else [exclude] if is_scalar(exclude) else exclude
        positions = tuple(j for term in terms for j in self._spec.select(term))
        return replace(self._predictor(extrapolate), exclude=positions, unseen=unseen)

    def _new_rows(
        self, predictor: PointPredictor, exog: Any, offset: Any, exposure: Any
    ) -> NewData:
        if exog is not None:
            return predictor.read(exog, offset, exposure)
        if offset is not None or exposure is not None:
            raise ValueError("offset and exposure apply to new data. Pass the data as well.")
        return predictor.within_range(predictor.without_excluded(self._training_rows()[1]))

    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        extrapolate: str = "constant",
        exclude: Any = None,
        unseen: str = "raise",
    ) -> Any:
        """Predict, with one row out per row in and the same index. Incomplete rows give NaN.

        Parameters
        ----------
        exog
            New data; by default, the rows that were fitted. A Dask frame gives a lazy result.
        which
            "mean" or "linear" give a Series. "terms" gives a DataFrame with a column per term,
            which add up to the linear predictor less the offset.
        offset, exposure
            Needed if the model's own did not come from a column that the new data have.
        extrapolate
            Outside a curve's fitted range: "constant", "linear", "nan" or "raise". The first
            three give one warning.
        exclude
            A smooth term, or a list of them, to leave out. Their columns are not needed.
        unseen
            For a level of a factor that was not fitted: "raise", or "nan" for that row alone.
        """
        if which not in KINDS:
            raise ValueError(f"which must be one of {', '.join(map(repr, KINDS))}, not {which!r}.")
        if exog is None and self._training is not None:
            exog = self._training.frame
        predictor = self._predictor_with(extrapolate, exclude, unseen)
        if is_partitioned(exog):
            return predictor.predict_lazily(exog, which, offset, exposure)
        return predictor.predict(self._new_rows(predictor, exog, offset, exposure), which)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        extrapolate: str = "constant",
        exclude: Any = None,
        unseen: str = "raise",
        band: str = "bias-aware",
        simultaneous: bool = False,
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
        var_weights: Any = None,
    ) -> Prediction:
        """Predicted means with confidence intervals: call ``summary_frame()`` on the result.

        Arguments are as in `predict` and `component`. A simultaneous band covers all the rows.
        `var_weights` are the new responses' variance weights or binomial trials, for ``obs=True``:
        a number, an array or a column name.
        """
        options = BandOptions(band, 0.05, simultaneous, n_boot, seed, n_jobs, self._inference_df)
        if is_partitioned(exog):
            raise ValueError("get_prediction needs rows in memory. Call .compute() on the frame.")
        predictor = self._predictor_with(extrapolate, exclude, unseen)
        new = self._new_rows(predictor, exog, offset, exposure)
        weights = self._new_weights(exog, var_weights, new)
        return Prediction(self, predictor, new, options, weights, exog)

    def _new_weights(self, exog: Any, var_weights: Any, new: NewData) -> np.ndarray | None:
        """The variance weight of each complete row, if it is known."""
        training = self._training
        if exog is None and var_weights is None:
            own = (self._given_sample or self._training_rows()[0]).var_weights
            return None if own is None else own[new.complete]
        if var_weights is None:
            return None
        table = training.table if exog is None and training is not None else None
        if isinstance(var_weights, str):
            values = (table or Table.of(exog)).column(var_weights)
        else:
            values = (table or Table(None, {}, new.index)).align(var_weights, "var_weights")
        weights = Axis().encode(values, "var_weights")[new.complete]
        if not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError("var_weights must be positive and finite in every row.")
        return weights
