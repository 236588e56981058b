"""Cox's partial likelihood, as a fit sees it (Therneau and Grambsch, 2000, chapters 3, 4 and 7).

Row i has the weight wᵢ and the risk rᵢ = exp(uᵢ). Each of Efron's terms has a total S of wr over
those at risk, and the shares p = wr/S. The information in u is the sum over the terms of
diag(p) − pp′, times the term's weight. The first part is a value for each row, and the second is
the `Coupling`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import dense
from sbgam.families.builtin.parts.risk_sets import RiskSets
from sbgam.families.density import Density


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard H of a row whose predictor is `level`, at each time of an event.

    A row with the predictor u and the columns x has the cumulative hazard rH, for
    r = exp(u − level). If V is the covariance of the coefficients, its variance is
    r²(variance + q′Vq), where q = Hx − slopes (Tsiatis, 1981). All are step functions of time.
    """

    strata: np.ndarray  # codes, in order
    times: np.ndarray  # in order within each stratum
    hazard: np.ndarray
    variance: np.ndarray  # of the hazard, if the coefficients were known
    slopes: np.ndarray  # minus its derivative in each coefficient: times by columns
    level: float

    def at(self, stratum: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`hazard`, `variance` and `slopes` at any times. Before the first event they are zero."""
        first, end = np.searchsorted(self.strata, [stratum, stratum + 1])
        passed = np.searchsorted(self.times[first:end], times, side="right")
        hazard, variance, slopes = (
            (each[np.maximum(first + passed - 1, 0)].T * (passed > 0)).T
            for each in (self.hazard, self.variance, self.slopes)
        )
        return hazard, variance, slopes


class Hazards:
    """The partial likelihood at one value of u. Values for each row are per unit of its weight."""

    @np.errstate(all="ignore")
    def __init__(self, sets: RiskSets, u: np.ndarray) -> None:
        self.sets, self.level = sets, float(u.max() + u.min()) / 2
        self._u, self.risk = u - self.level, np.exp(u - self.level)
        self._weighted, at = sets.weights * self.risk, sets.time_of_term
        dying = sets.dying @ self._weighted
        self._totals = sets.at_risk(self._weighted)[at] - sets.gone * dying[at]

    def _sum(self, gone: int, total: int) -> np.ndarray:
        """At each time, the weighted sum over its terms of (share gone)^gone / S^total."""
        return self.sets.deaths * self.sets.over_ties(self.sets.gone**gone / self._totals**total)

    def _integral(self, whole: np.ndarray, gone: np.ndarray) -> np.ndarray:
        """For each row, the sum of `whole` while it is at risk, less `gone` at its own event."""
        return self.sets.while_at_risk(whole) - self.sets.dying.T @ gone

    def loss(self) -> np.ndarray:
        logs = self.sets.dying.T @ self.sets.over_ties(np.log(self._totals))
        return np.where(self.sets.event, logs - self._u, 0)

    @cached_property
    def expected(self) -> np.ndarray:
        """Each row's expected number of events. Its martingale residual is its own less this."""
        return np.maximum(self.risk * self._integral(self._sum(0, 1), self._sum(1, 1)), 0)

    @cached_property
    def _root(self) -> np.ndarray:
        """A Cholesky factor for each time, with which all its terms make two rows of A."""
        first = np.sqrt(self._sum(0, 2))
        across = self._sum(1, 2) / first
        return np.array([first, across, np.sqrt(np.maximum(self._sum(2, 2) - across**2, 0))])

    def _sums(
        self, product: Callable[[sparse.csr_array], Any], times: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sums of wrx over those at risk at each time, and over the events at these `times`."""
        changes, dying = (
            dense(product(sparse.csr_array(matrix.multiply(self._weighted))))
            for matrix in (self.sets.changes, self.sets.dying[times])
        )
        return self.sets.cumulate(changes, backwards=True), dying

    def rows(self, product: Callable[[sparse.csr_array], np.ndarray]) -> np.ndarray:
        """AX, for the X that `product(B)` multiplies a sparse B by."""
        first, across, last = self._root
        tied = np.flatnonzero(across)
        at_risk, dying = self._sums(product, tied)
        at_risk *= first[:, None]
        at_risk[tied] -= dying * across[tied, None]
        return np.concatenate([at_risk, dying * last[tied, None]]) if len(tied) else at_risk

    def times(self, values: np.ndarray) -> np.ndarray:
        """A′A times a value for each row."""
        weighted = (values.T * self._weighted).T
        at_risk = self.sets.cumulate(self.sets.changes @ weighted, backwards=True)
        whole, gone = self._mixed(at_risk, self.sets.dying @ weighted)
        return (self._integral(whole, gone).T * self._weighted).T

    def _mixed(self, at_risk: np.ndarray, dying: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each time, the weighted sums over its terms of x̄/S and of (share gone)·x̄/S."""
        sums = [self._sum(power, 2) for power in range(3)]
        whole, gone = ((at_risk.T * sums[k] - dying.T * sums[k + 1]).T for k in range(2))
        return whole, gone

    def score_residuals(self, x: np.ndarray) -> np.ndarray:
        """∫(x − x̄(t)) dM(t) for each row and column, which a sandwich needs (Lin and Wei, 1989)."""
        at_risk, dying = self._sums(lambda matrix: matrix @ x)
        means = (at_risk.T * self._sum(0, 1) - dying.T * self._sum(1, 1)) / self.sets.deaths
        expected = self._integral(*self._mixed(at_risk, dying)).T * self.risk
        return (x.T * (self.sets.event - self.expected) + expected).T - self.sets.dying.T @ means.T

    def baseline(self, product: Callable[[sparse.csr_array], np.ndarray]) -> Baseline:
        """For the coefficients of the X that `product(B)` multiplies a sparse B by."""
        steps = self._sum(0, 1), self._sum(0, 2), self._mixed(*self._sums(product))[0]
        hazard, variance, slopes = map(self.sets.cumulate, steps)
        return Baseline(self.sets.strata, self.sets.times, hazard, variance, slopes, self.level)


class PartialLikelihood(Density):
    """The rows must be all of them, since each one's share depends on the others."""

    by_rows = False
    canonical = True
    _known: tuple[np.ndarray, RiskSets] | None = None  # sorting takes longer than all the rest

    def coupling(self, u: np.ndarray, y: np.ndarray) -> Hazards:
        known = self._known
        if known is None or not np.array_equal(known[0], y):
            known = self._known = y.copy(), RiskSets(y)
        return Hazards(known[1], np.broadcast_to(u, len(y)))

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.coupling(u, y).loss()

    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        hazards = self.coupling(u, y)
        return hazards.sets.event - hazards.expected

    def information(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.coupling(u, y).expected

    def curvature(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.information(u, y)

    def working(self, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        hazards = self.coupling(u, y)
        return hazards.loss(), hazards.sets.event - hazards.expected, hazards.expected

    def information_slope(self, u: np.ndarray, y: np.ndarray, unit: Any) -> np.ndarray:
        """Zero: the baseline takes up a rise of the risks, so the total information is fixed."""
        return np.zeros(len(y))
