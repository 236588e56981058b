"""Means that depend on several predictors, and their gradients for the delta method."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sbgam.families.likelihood import Likelihood
from sbgam.formula import Covariates, NewData
from sbgam.inference.layout import Target
from sbgam.results.predictions.point import PointPredictor, predictor_target, spread_out

_STEP = 1e-5  # of a central difference; near the cube root of the rounding error


def slopes_of(function: Callable[[np.ndarray], np.ndarray], eta: np.ndarray) -> np.ndarray:
    """The derivatives of a function of each row's predictors. The first axis says in which."""
    found = []
    for k in range(len(eta)):
        up, down, step = eta.copy(), eta.copy(), _STEP * (1 + np.abs(eta[k]))
        up[k], down[k] = eta[k] + step, eta[k] - step
        with np.errstate(all="ignore"):
            found.append((function(up) - function(down)) / (up[k] - down[k]))
    return np.array(found)


@dataclass(frozen=True)
class JointPredictor(PointPredictor):
    """Its linear predictor has a row for each of the family's predictors."""

    family: Likelihood = field(kw_only=True)
    level: int = field(kw_only=True, default=0)  # whose probability is "the mean", if it has levels

    @property
    def outcomes(self) -> list[tuple[str, PointPredictor]]:
        levels = enumerate(self.spec.response_levels)
        return [(str(label), replace(self, level=k)) for k, label in levels] or [("", self)]

    def linear(self, covariates: Covariates) -> np.ndarray:
        return np.atleast_2d(super().linear(covariates))

    def means(self, eta: np.ndarray) -> np.ndarray:
        """One row of means, or a row of probabilities for each level of the response."""
        if not eta.size:
            return np.empty((len(self.outcomes), 0))
        with np.errstate(all="ignore"):
            return np.atleast_2d(np.transpose(self.family.mean(eta)))

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self.means(u)[self.level]

    def mean_gradient(self, rows: Covariates, u: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.combination(rows, slopes_of(self.mean, u)).weighted_sum(weights)

    def combination(self, rows: Covariates, weights: np.ndarray) -> Target:
        """Σₖ weights[k]·ηₖ in each row, less the offsets, as a linear function of the fit."""
        target = predictor_target(self.layout, rows, self.extrapolate == "linear")
        counts = self.layout.counts or ((self.layout.linear_count, len(target.pieces)),)
        columns, terms = (np.repeat(range(len(counts)), each) for each in np.transpose(counts))
        pieces = [
            piece._replace(factor=piece.factor * weights[k])
            for piece, k in zip(target.pieces, terms, strict=True)
        ]
        if isinstance(rows.linear, np.ndarray):
            return replace(target, pieces=pieces, linear=rows.linear * weights[columns].T)
        cells = rows.linear.tocoo()
        entries = cells.data * weights[columns[cells.col], cells.row]
        linear = sparse.csr_array((entries, (cells.row, cells.col)), shape=cells.shape)
        return replace(target, pieces=pieces, linear=linear)

    def predict(self, new: NewData, which: str) -> Any:
        means, levels = self.means(self.linear(new.covariates)), self.spec.response_levels
        table = spread_out(dict(enumerate(means)), new)
        return table.set_axis(pd.Index(levels), axis=1) if levels else table[0].rename(None)
