"""Forecasts: predictions for later times, which carry correlated errors forward.

A forecast is the fitted mean plus the best linear prediction of the next error from the residuals
(Goldberger, 1962). An error in the fit moves those residuals too, so the two partly cancel, and
the forecast's band is that of their sum. For a family other than the Gaussian, the error that is
predicted is the Pearson residual. The error of the errors' own parameters is added by the delta
method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from sbgam.families.glm.predictive import predictive_quantile
from sbgam.fitting.series.origin import NUDGE, Origin, all_columns
from sbgam.inference.intervals.bands import Band
from sbgam.inference.intervals.posterior import variance_factors
from sbgam.inference.layout import Normal, RandomPart, Target
from sbgam.results.predictions.intervals import Prediction
from sbgam.results.predictions.new_dispersion import new_dispersions
from sbgam.results.predictions.point import spread_out

_FARTHEST = 0.99  # the share of the way to the end of its range that an error may carry a mean


class Horizons(NamedTuple):
    """Where each complete row lies."""

    series: np.ndarray  # numbered past the fitted ones, if it is new
    times: np.ndarray  # on the calendar's axis
    steps: np.ndarray  # since the end of its series; infinite in a new one


@dataclass(frozen=True, kw_only=True)
class _Carried(Target):
    """The predictor, less what the same coefficients take from the errors that are carried."""

    carry: sparse.csr_array  # from the last states to the quantities
    loading: sparse.csr_array  # from the coefficients to the last states
    doubts: np.ndarray  # a row for the effect of each independent error in the errors' parameters

    @cached_property
    def columns(self) -> np.ndarray:
        return np.arange(self.layout.size)

    def blocks(self, width: int = 0) -> Iterator[sparse.csr_array]:
        plain, done = Target(self.layout, self.pieces, self.linear, self.extend), 0
        for block in plain.blocks(width):
            rows = slice(done, done := done + block.shape[0])
            yield all_columns(plain, block) - self.carry[rows] @ self.loading

    def value(self, vector: np.ndarray) -> np.ndarray:
        return super().value(vector) - self.carry @ (self.loading @ vector)

    def unseen_variance(self, fit: Normal, random: RandomPart | None) -> np.ndarray:
        return super().unseen_variance(fit, random) + (self.doubts**2).sum(axis=0)


class Forecast(Prediction):
    """A `Prediction` of later rows given the fitted ones, from `SBGAMResults.get_forecast`."""

    def __init__(self, origin: Origin, horizons: Horizons, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._origin, self._horizons, states = origin, horizons, origin.states
        # Each row's error is predicted from the state of its series. A new series has no share.
        self._series = np.minimum(horizons.series, len(states.covariances) - 1)
        self._shares = states.processes[0].ahead(horizons.steps)[:, 0]
        known = np.einsum(
            "ia,iab,ib->i", self._shares, states.covariances[self._series], self._shares
        )
        self._unknown = np.maximum(1 - known, 0)  # the share of the error's variance that is left

    @cached_property
    def _errors(self) -> np.ndarray:
        """The predicted Pearson residuals, with a row for each process."""
        states, steps = self._origin.states, self._horizons.steps
        shares = np.array([process.ahead(steps)[:, 0] for process in states.processes])
        return (shares * states.values[:, self._series]).sum(axis=2)

    @cached_property
    def _fitted(self) -> np.ndarray:
        return self._predictor.linear(self._new.covariates)

    @cached_property
    def _spread(self) -> np.ndarray:
        """The change in each response that a Pearson residual of one stands for."""
        results, mu = self._results, self._predictor.mean(self._fitted)
        variances = self._predictor.model.variance(mu)
        if results.dispersion is not None:
            variances = (
                variances * new_dispersions(results, self._predictor, self._exog, self._new)[0]
            )
        return np.sqrt(variances if self._var_weights is None else variances / self._var_weights)

    @cached_property
    def _linear(self) -> np.ndarray:
        """The forecast, on the scale of the predictor."""
        model, mu = self._predictor.model, self._predictor.mean(self._fitted)
        with np.errstate(all="ignore"):
            room = (_FARTHEST * (end - mu) for end in model.mean_range)
            change = np.clip(self._spread * self._errors[0], *room)
            return np.where(change == 0, self._fitted, model.link(mu + change))

    @cached_property
    def _carried(self) -> _Carried:
        plain, loading = super()._target, self._origin.states.loading
        with np.errstate(all="ignore"):
            slopes = self._predictor.model.mean_slope(self._fitted)
            units = np.nan_to_num(self._spread / slopes, posinf=0, neginf=0)
        entries = self._shares * units[:, None]
        count, size = entries.shape
        columns = self._series[:, None] * size + np.arange(size)
        arrays = entries.ravel(), columns.ravel(), np.arange(count + 1) * size
        carry = sparse.csr_array(arrays, shape=(count, loading.shape[0]))
        doubts = units * (self._errors[1:] - self._errors[0]) / NUDGE
        own = plain.layout, plain.pieces, plain.linear, plain.extend
        return _Carried(*own, carry=carry, loading=loading, doubts=doubts)

    @property
    def _target(self) -> Target:
        return self._carried

    @property
    def _offset(self) -> np.ndarray:
        return self._linear - self._carried.value(self._predictor.vector)

    @property
    def predicted(self) -> pd.Series:
        """The forecasts: the first column of `summary_frame`."""
        values = self._linear if self._which == "linear" else self._predictor.mean(self._linear)
        return spread_out({0: values}, self._new)[0].rename(None)

    def _new_response(self, around: Band, alpha: float) -> list[np.ndarray]:
        """Only the part of an error that the past does not foretell is left to vary."""
        (law, df), (u, _, lower, upper) = self._distribution(), around
        spreads = np.array([u - lower, upper - u]) / -special.ndtri(alpha / 2)
        exact = law.discrete | ~(df < np.inf)
        score = -np.where(exact, special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))
        if law.discrete or law.model.beta:  # with no dispersion to lower, take nearer quantiles
            spreads, score = spreads / np.sqrt(self._unknown), score * np.sqrt(self._unknown)
        else:
            law = replace(law, dispersion=law.dispersion * self._unknown)
        return [predictive_quantile(law, u, spreads, side * score) for side in (-1, 1)]

    def _linear_draws(self, uniforms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws, doubts = super()._linear_draws(uniforms, rng), self._carried.doubts
        return draws + rng.standard_normal((len(draws), len(doubts))) @ doubts

    def _check_joint(self) -> None:
        if self._predictor.model.power != 0:
            raise ValueError(
                "Outside the Gaussian family, correlated errors give the responses a correlation "
                "but no joint distribution to draw from. summary_frame(obs=True) has each one's "
                "interval."
            )

    def _responses(
        self, means: np.ndarray, uniforms: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Paths. What the past does not foretell is correlated within a series."""
        law, df = self._distribution()
        (series, times, _), states = self._horizons, self._origin.states
        paths = rng.standard_normal(means.shape)
        for rows in pd.Series(series).groupby(series).indices.values():
            apart = self._origin.calendar.in_steps(np.abs(times[rows, None] - times[rows]))
            shares, known = self._shares[rows], states.covariances[self._series[rows[0]]]
            whole = states.processes[0].correlation(apart.ravel()).reshape(apart.shape)
            values, vectors = np.linalg.eigh(whole - shares @ known @ shares.T)
            paths[:, rows] = paths[:, rows] @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        factors = variance_factors(np.nan_to_num(df, nan=np.inf, posinf=np.inf), uniforms)
        return means + paths * np.sqrt(factors * law.dispersion / law.weights)
