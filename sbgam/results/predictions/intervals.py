"""Predictions with their uncertainty: intervals and joint draws, of means and of new responses."""

import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from sbgam.columns.spelling import callers_level
from sbgam.families.glm.distributions import ResponseDistribution, response_distribution
from sbgam.families.glm.predictive import predictive_quantile
from sbgam.families.glm.random_responses import draw_responses
from sbgam.formula import NewData
from sbgam.inference.intervals.bands import Band, BandOptions, band
from sbgam.inference.intervals.posterior import draw_target, variance_factors
from sbgam.inference.layout import Target
from sbgam.passes.numerics import numerics
from sbgam.results.predictions.new_dispersion import new_dispersions
from sbgam.results.predictions.point import (
    PointPredictor,
    mean_interval,
    new_levels,
    predictor_target,
    spread_out,
)
from sbgam.results.statistics import GLMStatistics

COLUMNS = {  # as in statsmodels
    "mean": ("mean", "mean_se", "mean_ci_lower", "mean_ci_upper"),
    "linear": ("predicted", "se", "ci_lower", "ci_upper"),
}


class Prediction:
    """Predictions with their uncertainty, from `SBGAMResults.get_prediction`.

    They are of the mean or, with ``which="linear"``, of the linear predictor.
    """

    def __init__(
        self,
        results: GLMStatistics,
        predictor: PointPredictor,
        new: NewData,
        options: BandOptions,
        var_weights: np.ndarray | None,
        exog: Any,
        which: str,
    ) -> None:
        self._results = results
        self._predictor = predictor
        self._new = new
        self._options = options
        self._var_weights = var_weights  # of the complete rows
        self._exog = None if results.dispersion is None else exog
        self._which = which
        self._new_levels = new_levels(results._spec, exog, new)

    @property
    def _target(self) -> Target:
        """The predictor, less its offset."""
        predictor, covariates = self._predictor, self._new.covariates
        target = predictor_target(predictor.layout, covariates, predictor.extrapolate == "linear")
        return replace(target, origin=self._results._analysis.null_level)

    @property
    def _offset(self) -> np.ndarray | float:
        offset = self._new.covariates.offset
        return 0.0 if offset is None else offset

    def _band(self, options: BandOptions) -> Band:
        """For the predictor, with its offset."""
        u, se, lower, upper = band(self._results._analysis, self._target, options)
        return Band(u + self._offset, se, lower + self._offset, upper + self._offset)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """The predictions, their standard errors and their confidence intervals.

        The interval of a mean is made for the predictor and mapped through the link, so it stays
        inside the mean's range. Its standard error is by the delta method.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 − alpha.
        obs : bool
            Add `obs_ci_lower` and `obs_ci_upper`, which hold a new response with probability
            1 − alpha; a count with at least that. They are quantiles of the family's distribution,
            averaged over the uncertainty of the mean.

        Returns
        -------
        DataFrame
            The columns `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`. With
            ``which="linear"`` they are `predicted`, `se`, `ci_lower` and `ci_upper`. For an ordinal
            or multinomial fit each holds a column for every level's probability.
        """
        self._check_obs(obs)
        predictor, options = self._predictor, replace(self._options, alpha=alpha)
        u, se, lower, upper = around = self._band(options)
        values = list(around)
        if self._which == "mean":
            mean = predictor.mean(u)
            with np.errstate(all="ignore"):
                se = np.abs(predictor.model.mean_slope(u)) * se
            values = [mean, se, *mean_interval(predictor.model, u, lower, upper)]
        columns = dict(zip(COLUMNS[self._which], values, strict=True))
        if obs:
            if options.simultaneous:
                around = self._band(replace(options, simultaneous=False))
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self._new_response(around, alpha)
        return spread_out(
            {k: np.where(np.isnan(values[0]), np.nan, v) for k, v in columns.items()}, self._new
        )

    def _check_obs(self, obs: bool) -> None:
        if obs and self._which == "linear":
            raise ValueError(
                "A new response is on the scale of the mean, so obs=True cannot go with "
                "which='linear'. Leave out one of them."
            )

    def _distribution(self) -> tuple[ResponseDistribution, np.ndarray]:
        """That of new responses, and the degrees of freedom of each one's estimated dispersion."""
        results, sample = self._results, self._results._given_sample
        if results._fit.joint is not None:
            results._family_with_distribution()
            raise ValueError("A new response needs all the predictors. Ask the main results.")
        count = len(self._new.covariates)
        weights = np.ones(count) if self._var_weights is None else self._var_weights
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
                "The fitted rows had trials or variance weights, but new responses are taken to "
                "have weight one. Pass var_weights= to get_prediction.",
                ValueWarning,
                stacklevel=callers_level(),
            )
        return law, df

    def _new_response(self, around: Band, alpha: float) -> list[np.ndarray]:
        (law, df), (u, _, lower, upper) = self._distribution(), around
        # Each side of the band gives a spread of its own, which keeps its allowance for bias.
        spreads = np.array([u - lower, upper - u]) / -special.ndtri(alpha / 2)
        # An estimated scale moves the quantiles out as Student's t does the normal's.
        exact = law.discrete | ~(df < np.inf)
        score = -np.where(exact, special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))
        return [predictive_quantile(law, u, spreads, side * score) for side in (-1, 1)]

    def sample(self, size: int, *, obs: bool = False, seed: int = 0) -> np.ndarray:
        """Joint draws of the predictions, for an interval on any quantity made from them.

        The draws are from the posterior on which the bands rest, so they allow for smoothing bias
        and are not centred exactly on the estimate. Rows at the same new level of a random term
        share its effect, and curves keep their stated shapes.

        Parameters
        ----------
        size : int
            The number of draws.
        obs : bool
            Draw new responses from the family's distribution about each drawn mean.
        seed : int
            The seed of the random numbers.

        Returns
        -------
        ndarray
            Of shape (size, rows). An incomplete row is NaN. Where a draw leaves the link's domain,
            its mean is put at the nearer end of its range. The probabilities of an ordinal or
            multinomial fit have a third axis for the levels, and its new responses are labels.

        Examples
        --------
        A 95% interval for the total of some rows' means:

        >>> totals = results.get_prediction(rows).sample(2000).sum(axis=1)
        >>> np.quantile(totals, [0.025, 0.975])
        """
        for name, value, least in (("size", size, 1), ("seed", seed, 0)):
            if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
                raise ValueError(f"{name} must be an integer of {least} or more, not {value!r}.")
        self._check_obs(obs)
        if obs:
            self._check_joint()
        # The key keeps these draws apart from those of a user who simulates with the same seed.
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[1983]))
        draws = self._draws(rng.random(size), obs, rng)
        if self._new.complete.all():
            return draws
        kind = float if draws.dtype.kind in "fiu" else object
        found = np.full((size, len(self._new.index), *draws.shape[2:]), np.nan, dtype=kind)
        found[:, self._new.complete] = draws
        return found

    def _check_joint(self) -> None:
        if self._results._record.rho is not None:
            raise ValueError(
                "With correlated errors, new responses are not independent given their means, so "
                "they cannot be drawn row by row. summary_frame(obs=True) has each one's interval, "
                "and get_forecast draws the paths of later rows."
            )

    def _linear_draws(self, uniforms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        analysis, target = self._results._analysis, self._target
        with numerics():
            draws = draw_target(analysis, target, self._options, self._new_levels, uniforms, rng)
        return draws + self._offset

    def _draws(self, uniforms: np.ndarray, obs: bool, rng: np.random.Generator) -> np.ndarray:
        """Of the complete rows. Each of the `uniforms` decides the variance of one draw."""
        draws = self._linear_draws(uniforms, rng)
        if self._which == "mean":
            u = self._target.value(self._results._analysis.estimate) + self._offset
            draws = _means_about(self._predictor, u, draws)
        return self._responses(draws, uniforms, rng) if obs else draws

    def _responses(
        self, means: np.ndarray, uniforms: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        law, df = self._distribution()
        known = ~np.isnan(law.dispersion + df)
        law, usable = law[known], np.isfinite(means[:, known])
        if not law.discrete:  # the same uniforms gave the variance of each draw's coefficients
            law = replace(law, dispersion=law.dispersion * variance_factors(df[known], uniforms))
        floor, ceiling = law.model.mean_range
        inside = np.clip(np.where(usable, means[:, known], 0.5), floor + 1e-300, ceiling)
        responses = np.full(means.shape, np.nan)
        responses[:, known] = np.where(usable, draw_responses(law, inside, rng), means[:, known])
        return responses

    @property
    def predicted(self) -> pd.Series:
        """The predictions: the first column of `summary_frame`."""
        return self._predictor.predict(self._new, self._which)

    @property
    def se(self) -> pd.Series:
        """Their standard errors: the second column of `summary_frame`."""
        return self.summary_frame()[COLUMNS[self._which][1]]

    @property
    def predicted_mean(self) -> pd.Series:
        """The same as `predicted`."""
        return self.predicted

    @property
    def se_mean(self) -> pd.Series:
        """The same as `se`."""
        return self.se

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """The confidence intervals: the last two columns of `summary_frame`.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 − alpha.
        obs : bool
            Give the intervals for a new response.

        Returns
        -------
        DataFrame
            The lower and the upper limit of each row.
        """
        names = ["obs_ci_lower", "obs_ci_upper"] if obs else list(COLUMNS[self._which][2:])
        return self.summary_frame(alpha, obs=obs)[names]


def _means_about(predictor: PointPredictor, u: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The means of draws about the predictor u, which are limited as the ends of a band are."""
    centres, flat = np.broadcast_to(u, draws.shape).ravel(), draws.ravel()
    ends = np.minimum(flat, centres), np.maximum(flat, centres)
    low, high = mean_interval(predictor.model, centres, *ends)
    means = np.where((flat - centres) * predictor.model.direction < 0, low, high)
    return np.where(np.isnan(predictor.mean(u)), np.nan, means.reshape(draws.shape))
