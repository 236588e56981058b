"""Point predictions, with one row out for each row in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sbgam.columns.threads import one_at_a_time
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.formula import Covariates, Excluded, NewData, Specification, without_rows
from sbgam.formula.reader import Reader
from sbgam.formula.variables import Labels
from sbgam.inference.layout import Layout, Target, pieces_of
from sbgam.passes.rows import CHUNK_ROWS
from sbgam.results.smooths.curves import find_outside

KINDS = ("mean", "linear", "terms")


@dataclass(frozen=True)
class PointPredictor:
    """All that point predictions need, small enough to send to a Dask worker."""

    spec: Specification
    model: Quasilikelihood
    layout: Layout
    vector: np.ndarray
    extrapolate: str
    exclude: tuple[Excluded, ...] = ()  # smooth terms by position, and linear ones by name
    unseen: str = "raise"

    def read(self, data: Any, offset: Any, exposure: Any) -> NewData:
        new = self.spec.read_new(
            data, offset=offset, exposure=exposure, exclude=self.exclude, unseen=self.unseen
        )
        return self.within_range(new)

    def without_excluded(self, rows: NewData) -> NewData:
        """Rows that were read in full, with the excluded terms applying to none of them."""
        return replace(rows, covariates=self.spec.without(rows.covariates, self.exclude))

    def within_range(self, new: NewData) -> NewData:
        """`new`, with the rows that the extrapolation rule blanks marked as incomplete."""
        covariates = new.covariates
        cases = list(
            zip(self.spec.smooths, self.layout.grids, covariates.x, covariates.by, strict=True)
        )
        blank = find_outside(cases, self.extrapolate, len(covariates))
        if not blank.any():
            return new
        complete = new.complete.copy()
        complete[complete] = ~blank
        return NewData(covariates[~blank], complete, new.index)

    def linear(self, covariates: Covariates) -> np.ndarray:
        extend, starts = self.extrapolate == "linear", range(0, len(covariates) or 1, CHUNK_ROWS)
        chunks = (covariates[first : first + CHUNK_ROWS] for first in starts)
        return np.hstack([self.layout.predictor(self.vector, rows, extend) for rows in chunks])

    @property
    def outcomes(self) -> list[tuple[str, "PointPredictor"]]:
        """A predictor for the probability of each level of the response, or else this one."""
        return [("", self)]

    def mean_gradient(self, rows: Covariates, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """That of a weighted sum of the means at the predictors u, in all the coefficients."""
        target = predictor_target(self.layout, rows, self.extrapolate == "linear")
        gradient = np.zeros(self.layout.size)
        gradient[target.columns] = target.weighted_sum(weights * self.model.mean_slope(u))
        return gradient

    def mean(self, u: np.ndarray) -> np.ndarray:
        """The inverse link, and NaN where the predictor has left its domain."""
        with np.errstate(all="ignore"):
            mu = self.model.mean(u)
            return np.where(self.model.in_domain(u), mu, np.nan)

    def terms(self, covariates: Covariates) -> dict[str, np.ndarray]:
        owners, beta = np.array(self.spec.linear_terms), self.vector[self.layout.linear]
        shares = {
            name: covariates.linear[:, owners == name] @ beta[owners == name]
            for name in dict.fromkeys(self.spec.linear_terms)
            if name not in self.exclude
        }
        curves = self.layout.curves(self.vector, covariates, self.extrapolate == "linear")
        for j, (term, values) in enumerate(zip(self.spec.smooths, curves, strict=True)):
            if j not in self.exclude:
                shares[term.label] = values
        return shares

    def predict(self, new: NewData, which: str) -> pd.Series | pd.DataFrame:
        if which == "terms":
            return spread_out(self.terms(new.covariates), new)
        u = self.linear(new.covariates)
        return spread_out({0: u if which == "linear" else self.mean(u)}, new)[0].rename(None)

    def predict_frame(
        self, frame: pd.DataFrame, which: str, offset: Any, exposure: Any
    ) -> pd.Series | pd.DataFrame:
        return self.predict(self.read(frame, offset, exposure), which)

    def predict_lazily(self, frame: Any, which: str, offset: Any, exposure: Any) -> Any:
        for role, value in (("offset", offset), ("exposure", exposure)):
            if value is not None and not np.isscalar(value):
                raise ValueError(f"With a Dask frame, {role} must be a column name or a number.")
        meta = self.predict_frame(without_rows(frame), which, offset, exposure)
        return frame.map_partitions(self.predict_frame, which, offset, exposure, meta=meta)


@one_at_a_time
def spread_out(columns: dict[Any, np.ndarray], new: NewData) -> pd.DataFrame:
    """A table with the index of the input, and NaN in its incomplete rows."""
    if not new.complete.all():
        full = np.full((len(columns), len(new.index)), np.nan)
        full[:, new.complete] = list(columns.values())
        columns = dict(zip(columns, full, strict=True))
    return pd.DataFrame(columns, index=new.index, copy=False)


def new_levels(spec: Specification, data: Any, new: NewData) -> dict[int, np.ndarray]:
    """By random term that meets a level that was not fitted, a number for each row's label."""
    found, covariates = {}, new.covariates
    for j, (codes, by) in enumerate(zip(covariates.groups, covariates.by, strict=True)):
        if codes is not None and np.any((codes < 0) * (1 if by is None else by)):
            reader = Reader({key: spec.variables[key] for key in spec.sources[j].groups}, {})
            values = reader.read(spec._table(data).take(np.flatnonzero(new.complete))).values
            labels = [each.codes for each in values.values() if isinstance(each, Labels)]
            found[j] = np.unique(labels, axis=1, return_inverse=True)[1].ravel()
    return found


def predictor_target(layout: Layout, covariates: Covariates, extend: bool = False) -> Target:
    """Each row's predictor less its offset, as a linear function of the fit."""
    return Target(layout, pieces_of(covariates), covariates.linear, extend)


def mean_interval(
    model: Quasilikelihood, u: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An interval around u as one for the mean. An end past the link's domain becomes the limit."""
    floor, ceiling = model.mean_range
    down, up = (lower, upper) if model.direction > 0 else (upper, lower)
    with np.errstate(all="ignore"):
        mean, low, high = model.mean(u), model.mean(down), model.mean(up)
        low = np.where(model.in_domain(down) & (low <= mean), low, floor)
        high = np.where(model.in_domain(up) & (high >= mean), high, ceiling)
    return np.where(np.isnan(down), np.nan, low), np.where(np.isnan(up), np.nan, high)
