"""The results' method `get_forecast`, and the coefficients of the errors that it carries."""

import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from sbgam.columns.dtypes import plain
from sbgam.columns.table import Table
from sbgam.fitting.series.calendar import Calendar
from sbgam.fitting.series.errors import group_factors
from sbgam.fitting.series.origin import Origin
from sbgam.formula import NewData, is_partitioned
from sbgam.inference.intervals.bands import BandOptions
from sbgam.results.predictions.forecast import Forecast, Horizons
from sbgam.results.predictions.intervals import Prediction
from sbgam.results.predictions.methods import PredictionMethods
from sbgam.results.predictions.point import PointPredictor
from sbgam.results.smooths.curves import callers_level, find_outside


class ForecastMethods(PredictionMethods):
    """The results' methods for series."""

    @property
    def arparams(self) -> np.ndarray:
        """The autoregressive coefficients of the errors: `rho` for AR(1), and none without any."""
        rho, arma = self._record.rho, self._record.arma
        return np.array(arma[0] if arma else [] if rho is None else [rho], dtype=float)

    @property
    def maparams(self) -> np.ndarray:
        """The moving average coefficients of the errors, signed as in statsmodels and nlme."""
        return np.array(self._record.arma[1] if self._record.arma else [], dtype=float)

    def get_forecast(
        self,
        exog: Any,
        *,
        time: Any = None,
        groups: Any = None,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        extrapolate: str = "linear",
        unseen: str = "raise",
        simultaneous: bool = False,
        var_weights: Any = None,
    ) -> Prediction:
        """Predictions for later times, which carry correlated errors forward.

        Each row is forecast from all the fitted rows of its series. A series that was not fitted,
        like a model without `errors`, has nothing to carry and gets the usual prediction.

        Parameters
        ----------
        exog : DataFrame or dict
            The later rows, in any order, with their times and groups.
        time, groups : optional
            As in `AR1`. They are needed if the model's own did not come from columns of `exog`.
        extrapolate : {"linear", "constant", "nan", "raise"}
            As in `predict`, but a curve in the errors' own time goes on without a warning.
        which, offset, exposure, unseen, simultaneous
            As in `get_prediction`.
        var_weights : float, array_like or str, optional
            The variance weights or binomial trials of the later rows. They scale the errors.

        Returns
        -------
        Prediction
            Its mean is that of a response given the past. The interval for the response itself,
            which statsmodels' SARIMAX gives, is ``conf_int(obs=True)``.

        Examples
        --------
        >>> results = sbgam.gam("y ~ s(week)", past, errors=sbgam.AR1("week")).fit()
        >>> results.get_forecast(future).summary_frame(obs=True)
        """
        if exog is None or isinstance(exog, numbers.Number) or is_partitioned(exog):
            raise ValueError(
                "get_forecast needs the later rows, as a frame in memory with their times and "
                f"covariates, not a {type(exog).__name__}."
            )
        if self._record.rho is None:
            return self.get_prediction(
                exog,
                which=which,
                offset=offset,
                exposure=exposure,
                extrapolate=extrapolate,
                unseen=unseen,
                simultaneous=simultaneous,
                var_weights=var_weights,
            )
        if which not in ("mean", "linear"):
            raise ValueError(f"which must be 'mean' or 'linear', not {which!r}.")
        origin, predictor = self._origin(), self._predictor_with(extrapolate, None, unseen)
        new = self._spec.read_new(exog, offset=offset, exposure=exposure, unseen=unseen)
        new = _within_range(predictor, new, origin.calendar.time)
        new, horizons = _place(origin.calendar, self._spec._table(exog), new, time, groups)
        weights = self._new_weights(exog, var_weights, new)
        if origin.weighted and weights is None:
            warnings.warn(
                "The fitted rows had trials or variance weights, which scale their errors, but the "
                "later rows are taken to have weight one. Pass var_weights= to get_forecast.",
                ValueWarning,
                stacklevel=callers_level(),
            )
            weights = np.ones(len(new.covariates))
        options = BandOptions(simultaneous=simultaneous, linear_df=self._inference_df)
        return Forecast(origin, horizons, self, predictor, new, options, weights, exog, which)

    def _origin(self) -> Origin:
        if self._fit.origin is not None:
            return self._fit.origin
        if self._fit.joint is not None:
            reason = (
                f"The {type(self.family).__name__} family's errors belong to its working "
                "residuals, which are not on the scale of a response. Use get_prediction."
            )
        elif self._record.step is None and self._training is not None:
            reason = "These are the results of a dispersion. Use get_prediction."
        else:
            reason = "This file does not say where its series end. Fit the model again."
        raise ValueError(f"There are no errors to carry forward. {reason}")


def _within_range(predictor: PointPredictor, new: NewData, time: str | None) -> NewData:
    """As the predictor's own, but a forecast is meant to leave the range of its times."""
    if predictor.extrapolate not in ("linear", "constant"):
        return predictor.within_range(new)
    rows, terms = new.covariates, predictor.spec.smooths
    cases = zip(terms, predictor.layout.grids, rows.x, rows.by, strict=True)
    find_outside([case for case in cases if case[0].name != time], predictor.extrapolate, len(rows))
    return new


def _column(table: Table, given: Any, role: str) -> pd.Series:
    if given is None:
        raise ValueError(
            f"The errors' {role} came as values rather than as a column's name, so give those of "
            f"the later rows too: get_forecast(new, {role}=...)."
        )
    return plain(table.column(given) if isinstance(given, str) else table.align(given, role))


def _place(
    calendar: Calendar, table: Table, new: NewData, time: Any, groups: Any
) -> tuple[NewData, Horizons]:
    """The rows that also have a time and a series, and where those lie."""
    given = calendar.groups if groups is None else group_factors(groups, len(table), table.labels)
    if len(given) != len(calendar.groups):
        raise ValueError(
            f"The errors were fitted with {len(calendar.groups)} grouping factors, but groups= "
            f"has {len(given)}."
        )
    factors = [_column(table, each, "groups") for each in given]
    stamps = _column(table, calendar.time if time is None else time, "time")
    times = calendar.places(stamps)
    complete = np.all([new.complete, ~np.isnan(times), *(each.notna() for each in factors)], axis=0)
    times = times[complete]
    series = calendar.series([each[complete] for each in factors], len(times))
    ends = np.append(calendar.ends, -np.inf)[np.minimum(series, len(calendar.ends))]
    if (early := np.flatnonzero(complete)[times <= ends]).size:
        raise ValueError(
            f"A forecast is for times after the end of its series, but the row "
            f"{new.index[early].tolist()[0]!r}, at {stamps.iloc[early[0]]}, is not. Use "
            "get_prediction for the mean there, or fit only the rows before it."
        )
    rows = NewData(new.covariates[complete[new.complete]], complete, new.index)
    return rows, Horizons(series, times, calendar.in_steps(times - ends))
