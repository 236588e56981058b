"""The results' methods for whole distributions: of each row, of levels, and of survival times."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sbgam.columns.axis import Axis
from sbgam.columns.dtypes import is_scalar
from sbgam.families.glm.frozen_glm import frozen
from sbgam.formula import NewData
from sbgam.inference.intervals.bands import check_alpha
from sbgam.passes.numerics import numerics
from sbgam.results.joint.survival import survival_curves
from sbgam.results.predictions.methods import PredictionMethods
from sbgam.results.predictions.point import predictor_target


def _filled(values: np.ndarray, new: NewData, fill: float = np.nan) -> np.ndarray:
    """With the incomplete rows put back on the last axis."""
    found = np.full((*values.shape[:-1], len(new.complete)), fill)
    found[..., new.complete] = values
    return found


class DistributionMethods(PredictionMethods):
    def get_distribution(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        extrapolate: str = "constant",
        exclude: Any = None,
        unseen: str = "raise",
        var_weights: Any = None,
    ) -> Any:
        """Each row's fitted distribution, at the estimates and without their uncertainty.

        Parameters
        ----------
        exog, offset, exposure, extrapolate, exclude, unseen
            As in `predict`.
        var_weights : float, array_like or str, optional
            For a statsmodels family, the rows' variance weights or binomial trials. A discrete
            distribution is then that of the count, which is the weight times the response.

        Returns
        -------
        frozen distribution
            It has SciPy's `cdf`, `sf`, `ppf`, `rvs`, `mean`, `var`, and `logpdf` or `logpmf`, whose
            arguments broadcast against the rows. The levels of an ordinal or multinomial response
            are coded from 0, in the order of the columns of `predict`.

        Examples
        --------
        >>> results.get_distribution(new).ppf([[0.03], [0.5], [0.97]])  # three centiles of each row
        """
        options: dict[str, Any] = {"offset": offset, "exposure": exposure, "exclude": exclude}
        options |= {"extrapolate": extrapolate, "unseen": unseen, "var_weights": var_weights}
        if self._fit.joint is not None:
            family = self._family_with_distribution()
            prediction = self._whole.get_prediction(exog, **options)
            return family.distribution(_filled(prediction._eta, prediction._new))
        prediction = self.get_prediction(exog, **options)
        law, new = prediction._distribution()[0], prediction._new
        dispersion, weights = _filled(law.dispersion, new), _filled(law.weights, new, 1.0)
        law = replace(law, dispersion=dispersion, weights=weights)
        return frozen(law, prediction.predicted.to_numpy())

    @property
    def thresholds(self) -> pd.Series:
        """The cuts in an ordinal model's latent variable, labelled by the levels on either side."""
        if self._fit.joint is None or self.family._response != "ordered":
            raise AttributeError(
                f"Only the Ordinal family has thresholds, and this is {type(self.family).__name__}."
            )
        names = [f"{low}/{high}" for low, high in pairwise(self._spec.response_levels)]
        values = self.family.thresholds
        return pd.Series(values, names, name="threshold", copy=True)

    @property
    def _baseline(self) -> Any:
        joint = self._fit.joint
        if joint is None or joint.baseline is None:
            raise ValueError(
                f"Survival curves are for the Cox family, not {type(self.family).__name__}. For a "
                "distribution's upper tail, use get_distribution(new).sf(y)."
            )
        return joint.baseline

    def survival(
        self,
        exog: Any,
        times: Any,
        *,
        conf_int: bool = False,
        alpha: float = 0.05,
        offset: Any = None,
        exposure: Any = None,
        extrapolate: str = "constant",
        exclude: Any = None,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """A Cox model's probability that each row survives past each time.

        It is exp(−H), for Breslow's cumulative hazard H with Efron's correction for ties. Past the
        last event of a row's stratum it stays level.

        Parameters
        ----------
        exog : DataFrame or dict
            The rows, with any strata; None for those that were fitted.
        times : array_like
            The times, in the units of the response.
        conf_int : bool
            Add pointwise limits, which allow for the baseline and the coefficients being estimated.
        alpha : float
            The limits have level 1 − alpha.
        offset, exposure, extrapolate, exclude, unseen
            As in `predict`.

        Returns
        -------
        DataFrame
            A row for each row, and a column for each time. With `conf_int` the columns have two
            levels, of which the first is "survival", "ci_lower" or "ci_upper".
        """
        baseline = self._baseline
        check_alpha(alpha)
        given = pd.Series([times] if is_scalar(times) else times)
        if np.isnan(at := Axis.of(given.dtype).encode(given, "times")).any():
            raise ValueError("times must have no missing value.")
        predictor = self._whole._predictor_with(extrapolate, exclude, unseen)
        new = self._whole._new_rows(predictor, exog, offset, exposure)
        strata = self._training_rows()[0].y[:, 3] if exog is None else self._spec.strata_of(exog)
        strata = strata[new.complete].astype(int)
        new = NewData(new.covariates[strata >= 0], _filled(strata >= 0, new, 0) > 0, new.index)
        target = predictor_target(predictor.layout, new.covariates, extrapolate == "linear")
        rows = target, predictor.linear(new.covariates)[0], strata[strata >= 0]
        with numerics():
            found = survival_curves(
                self._whole._analysis, baseline, *rows, at, alpha if conf_int else None
            )
        values = _filled(found.swapaxes(1, 2), new).reshape(-1, len(new.index)).T
        columns = pd.Index(given, name="time")
        if conf_int:
            columns = pd.MultiIndex.from_product([["survival", "ci_lower", "ci_upper"], columns])
        return pd.DataFrame(values, new.index, columns)
