"""Marginal effects on the response's scale, by the user's own columns.

Every effect is a weighted sum of differences between two predictions: a small step apart for a
slope, and at two levels for a contrast. Transforms, interactions and smooth terms of any kind
therefore need no rules of their own. Standard errors are by the delta method.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from sbgam.columns.matrices import as_rows, matrix_of
from sbgam.columns.spelling import callers_level
from sbgam.formula import Covariates
from sbgam.results.marginal.scenario import Regressor, Scenario, read_scenario, regressors
from sbgam.results.marginal.tabulation import METHODS, MarginalEffects
from sbgam.results.marginal.uncertainty import DeltaMethod
from sbgam.results.predictions.point import PointPredictor
from sbgam.results.smooths.curves import rows_outside
from sbgam.results.statistics import GLMStatistics

_PLACES = ("overall", "mean", "median", "zero", "all")
_STEP = 1e-5  # as a share of a column's spread; near the cube root of the rounding error
_LEAST_TIME = 1e-9  # in days; dates are held to the microsecond
_UNSTEADY = 0.01  # the change, when the step is tripled, that shows a jump or an infinite slope
_EXTRAPOLATED = 0.05  # a smaller share of rows lies past a curve's ends in most samples


class _Effect(NamedTuple):
    by_row: np.ndarray
    value: float
    gradient: np.ndarray  # of the value, in all the coefficients


class _Differences:
    """Takes the effects of one fit, at one scenario."""

    def __init__(
        self,
        results: GLMStatistics,
        predictor: PointPredictor,
        scenario: Scenario,
        method: str,
        pool: bool,
    ) -> None:
        """With `pool`, the rows' predictors are averaged before the inverse link is applied."""
        self._results, self._predictor, self._scenario = results, predictor, scenario
        self._method, self._pool = method, pool
        self.extrapolated: list[str] = []

    def _response(self, rows: Covariates, factor: np.ndarray, extend: bool) -> _Effect:
        """`factor` times the mean, or times its logarithm for an elasticity."""
        predictor = replace(self._predictor, extrapolate="linear" if extend else "constant")
        u, shares = predictor.linear(rows), self._scenario.shares
        if self._pool:
            u = np.broadcast_to((u @ shares)[..., None], u.shape).copy()
        with np.errstate(all="ignore"):
            mean, weights = predictor.mean(u), shares * factor
            if self._method.startswith("ey"):
                mean, weights = np.log(np.abs(mean)), weights / mean
            gradient = predictor.mean_gradient(rows, u, weights)
        return _Effect(factor * mean, shares @ (factor * mean), gradient)

    def between(
        self, name: str, low: Any, high: Any, factor: Any = 1.0, extend: bool = False
    ) -> _Effect:
        ends = []
        for values in (low, high):
            rows = self._scenario.with_values(name, values).covariates()
            outside = rows_outside(self._results._analysis.layout, rows)
            if not extend and self._scenario.shares @ outside > _EXTRAPOLATED:
                self.extrapolated.append(name)
            ends.append(self._response(rows, factor, extend))
        by_row = ends[1].by_row - ends[0].by_row
        return _Effect(by_row, self._scenario.shares @ by_row, ends[1].gradient - ends[0].gradient)

    def _slope(self, regressor: Regressor, share: float) -> _Effect:
        name, axis, scenario = regressor.name, regressor.axis, self._scenario
        x, seen = (axis.encode(frame[name], name) for frame in (scenario.frame, scenario.observed))
        least, most = np.nanmin(seen), np.nanmax(seen)
        numeric = axis.kind == "number"
        spread = np.nanstd(seen) if least < most else abs(most) if numeric and most else 1.0
        step = np.full(len(x), share * spread)
        if regressor.transformed and (least > 0 or most < 0):  # as log(x) may be steep near zero
            step = np.where(x == 0, step, np.minimum(step, share * np.abs(x)))
        step = step if numeric else np.maximum(step, _LEAST_TIME)
        low, high = x - step, x + step
        if least < most:  # a transform may be undefined past the ends of the data
            low, high = np.where(x == least, x, low), np.where(x == most, x, high)
        ends = [axis.decode(end) for end in (low, high)]
        factor = (x if self._method.endswith("ex") else 1) / (
            axis.encode(ends[1]) - axis.encode(ends[0])
        )
        return self.between(name, ends[0], ends[1], np.nan_to_num(factor), extend=True)

    def slope(self, regressor: Regressor) -> _Effect:
        effect = self._slope(regressor, _STEP)
        if not regressor.transformed:
            return effect
        if not any(variable.levels for variable in regressor.variables):
            change = np.abs(self._slope(regressor, 3 * _STEP).by_row - effect.by_row)
            if change.sum() <= _UNSTEADY * np.abs(effect.by_row).sum():
                return effect
        _warn(
            f"The mean has no slope in {regressor.name}, as a term jumps or is infinitely steep "
            "in it, so its marginal effect is NaN. Compare predictions at values of your choice."
        )
        return _Effect(effect.by_row * np.nan, np.nan, effect.gradient * np.nan)

    def _sustained(self, name: str, matrix: np.ndarray) -> _Effect:
        """The slope when all the columns of a matrix rise alike, or in proportion."""
        relative = self._method.endswith("ex")
        step = _STEP * (1.0 if relative else matrix.std() or 1.0)
        low, high = (as_rows(matrix + h * (matrix if relative else 1)) for h in (-step, step))
        return self.between(name, low, high, 0.5 / step, extend=True)

    def of(self, regressor: Regressor, dummy: bool, count: bool) -> dict[str, _Effect]:
        """One column's effects by label: a contrast for each level but one, or a single effect."""
        name, observed = regressor.name, self._scenario.observed[regressor.name]
        if (matrix := matrix_of(self._scenario.frame[name], name)) is not None:
            return {name: self._sustained(name, matrix)}
        if levels := regressor.levels(observed):
            base = levels.pop(self._reference(regressor))
            label = name if regressor.factor is None else regressor.factor.name
            return {f"{label}[T.{level}]": self.between(name, base, level) for level in levels}
        if (dummy or count) and regressor.axis.kind == "number":
            seen, x = (regressor.axis.encode(v) for v in (observed, self._scenario.frame[name]))
            binary = set(np.unique(seen)) == {0, 1}
            if dummy and binary:
                return {name: self.between(name, 0, 1)}
            if count and not binary and (seen >= 0).all() and (seen % 1 == 0).all():
                return {name: self.between(name, x - 1, x + 1, 0.5, extend=True)}
        return {name: self.slope(regressor)}

    def _reference(self, regressor: Regressor) -> int:
        """The position of the level that treatment coding leaves out; failing that, the first."""
        spec = self._results._spec
        for block in spec.layout.blocks:
            if len(block.keys) == 1 and spec.variables[block.keys[0]] is regressor.factor:
                contrast = block.contrasts[0]
                if contrast is not None and np.isin(contrast, (0, 1)).all():
                    return int(np.argmin(contrast.any(axis=1)))
        return 0


def _warn(message: str) -> None:
    warnings.warn(message, ValueWarning, stacklevel=callers_level())


class MarginalMethods(GLMStatistics):
    """The results' marginal effects."""

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """The effect of each of your columns on the mean: call ``summary()`` on the result.

        A column of numbers gets a slope, through every term that uses it; per day for dates. A
        factor gets the contrast of each level with the reference level. Each row keeps its offset
        and its levels of the random terms. With a `Likelihood` the effect goes through all the
        predictors, and an ordinal or multinomial fit has one on each level's probability.

        Parameters
        ----------
        at : str
            "overall" averages the rows' effects, and "all" gives them without standard errors.
            "mean", "median" and "zero" put the numbers there, and average the predictor over
            the factors.
        method : str
            "dydx", or the elasticities "eyex", "dyex" and "eydx". A contrast is a difference of
            means, or with "ey" of their logarithms.
        atexog : dict or DataFrame, optional
            A dict that sets columns to one value each; or a DataFrame of rows to use in place of
            the fitted ones, which loaded and Dask results need.
        dummy, count : bool
            Give a column of zeros and ones a contrast; give a column of counts half the
            difference between one more and one fewer.

        Returns
        -------
        MarginalEffects
        """
        if self._of_mean is not self:
            return self._of_mean.get_margeff(at, method, atexog, dummy, count)
        at, method = str(at).lower(), str(method).lower()
        for option, value, choices in (("at", at, _PLACES), ("method", method, METHODS)):
            if value not in choices:
                listed = ", ".join(map(repr, choices))
                raise ValueError(f"{option} must be one of {listed}, not {value!r}.")
        if (dummy or count) and method.endswith("ex"):
            raise ValueError(f"dummy and count need method 'dydx' or 'eydx', not {method!r}.")
        if not (columns := regressors(self._spec)):
            raise ValueError("The model has no covariate, so it has no marginal effect.")
        scenario, pool = read_scenario(self, atexog), at not in ("overall", "all")
        scenario = scenario.at_centre(at) if pool else scenario
        layout, rows = self._analysis.layout, scenario.covariates()
        effects, extrapolated = dict[str, _Effect](), list[str]()
        for level, predictor in self._predictor().outcomes:
            differences = _Differences(self, predictor, scenario, method, pool)
            for regressor in columns:
                for name, effect in differences.of(regressor, dummy, count).items():
                    effects[f"P({level}): {name}" if level else name] = effect
            extrapolated += differences.extrapolated
        if scenario.shares @ rows_outside(layout, rows) > _EXTRAPOLATED:
            extrapolated = [regressor.name for regressor in columns]
        if extrapolated:
            _warn(
                f"The marginal effects of {', '.join(dict.fromkeys(extrapolated))} "
                f"rest on extrapolation: over {_EXTRAPOLATED:.0%} of the rows are taken outside "
                "the range of a curve. Pass rows within it as atexog=."
            )
        by_row, values, gradients = map(np.array, zip(*effects.values(), strict=True))
        delta = None if at == "all" else DeltaMethod(self, gradients, scenario.sampled_terms)
        options = {"at": at, "method": method}
        return MarginalEffects(
            list(effects), by_row.T if delta is None else values, options, self, delta
        )
