"""The asymptotic variance of any linear function of a fit. `backfitting.theory` estimates it."""

from typing import NamedTuple

import numpy as np

from sbgam.inference.layout import Piece, Target
from sbgam.solver.matrices.low_rank import Symmetric


class Sampling(NamedTuple):
    """How the estimate varies from sample to sample, at the smoothing of this fit."""

    covariance: Symmetric  # of the reported coefficients, given the covariates
    norming: np.ndarray  # by term, the variance of the constant that centres it over the sample
    applies: tuple[bool, ...]  # by term, whether the theorems hold for it

    def variance(self, target: Target) -> np.ndarray:
        return np.maximum(target.variance(self.covariance), 0) + self.norming_variance(target)

    def norming_variance(self, target: Target) -> np.ndarray | float:
        """A slope has none. Nor has a prediction: what a curve loses, the intercept gains."""
        if target.linear is not None:
            return 0.0
        return sum(p.factor**2 * self.norming[p.term] for p in target.pieces if not p.deriv)


class Tabulated(NamedTuple):
    """The limit (19) on each term's grid, which is what files of formats 1 and 2 hold."""

    tables: list[np.ndarray]  # by term, a row for values and one for slopes; empty if it has none
    covariance: Symmetric  # of which only that of the linear coefficients is used

    @property
    def applies(self) -> tuple[bool, ...]:
        return tuple(bool(table.size) for table in self.tables)

    def variance(self, target: Target) -> np.ndarray:
        """In the limit, curves are independent of each other and of the linear coefficients."""
        layout, total = target.layout, np.zeros(len(target))
        if target.linear is not None:
            total += Target(layout, [], target.linear).variance(self.covariance)
        for term, deriv, x, factor, _ in acting(target):
            grid, values = layout.grids[term], np.maximum(self.tables[term][deriv], 1e-300)
            precision = np.interp(x, grid.points, 1 / values, period=grid.period)
            with np.errstate(divide="ignore", invalid="ignore"):
                total += np.where(factor == 0, 0, factor**2 / precision)
        return total


def acting(target: Target) -> list[Piece]:
    """The pieces that enter at least one of the quantities."""
    return [piece for piece in target.pieces if np.any(piece.factor)]
