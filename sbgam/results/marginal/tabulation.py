"""Marginal effects as users hold them, under the names of statsmodels' `DiscreteMargins`."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from sbgam.inference.bands import BandOptions, band, check_alpha
from sbgam.inference.layout import Normal, RandomPart, Target
from sbgam.results.statistics import GLMStatistics, reference_distribution
from sbgam.results.summary.document import Summary
from sbgam.results.summary.report import Report, coefficient_table, stated

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True)
class RowSums(Target):
    """Weighted sums of a target's rows. `matrix` gives each in terms of the target's columns."""

    matrix: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    by_row = False

    @classmethod
    def of(cls, target: Target, matrix: np.ndarray) -> "RowSums":
        return cls(target.layout, target.pieces, target.linear, matrix=matrix)

    def __len__(self) -> int:
        return len(self.matrix)

    def blocks(self, width: int = 0) -> Iterator[sparse.csr_array]:
        yield sparse.csr_array(self.matrix)

    def _fixed_blocks(self) -> Iterator[np.ndarray]:
        yield self.matrix

    def unseen_variance(self, fit: Normal, random: RandomPart | None) -> np.ndarray:
        return np.zeros(len(self))

    def without_idle_random(self) -> Target:
        return self

    def value(self, vector: np.ndarray) -> np.ndarray:
        return self.matrix @ vector[self.columns]


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects:
    """From `SBGAMResults.get_margeff`. Each array has an entry for each of `names`."""

    names: list[str]
    margeff: np.ndarray  # with at="all", a row of them for each row of the data
    margeff_options: dict[str, str]
    _results: GLMStatistics
    _gradients: RowSums | None

    @property
    def _linearized(self) -> RowSums:
        """The effects to first order, up to a constant."""
        if self._gradients is None:
            raise ValueError("at='all' gives only margeff. For standard errors use at='overall'.")
        return self._gradients

    @property
    def margeff_se(self) -> np.ndarray:
        return self._results._standard_error(self._linearized)

    @property
    def margeff_cov(self) -> np.ndarray:
        sums, se = self._linearized, self.margeff_se
        units = sums.matrix / se[:, None]
        # The sum of two standardised quantities has the variance 2 + 2 times their correlation.
        pairs = [self._results._standard_error(RowSums.of(sums, unit + units)) for unit in units]
        return (np.nan_to_num(pairs) ** 2 / 2 - 1) * se * se[:, None]

    @property
    def tvalues(self) -> np.ndarray:
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> np.ndarray:
        return 2 * reference_distribution(self._results._inference_df).sf(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """With smooth terms these allow for smoothing bias, as the curves' bands do."""
        check_alpha(alpha)
        if self._results._spec.smooths:
            ends = band(self._results._analysis, self._linearized, BandOptions(alpha=alpha))
            return (self.margeff - ends.estimate + [ends.lower, ends.upper]).T
        radius = (
            reference_distribution(self._results._inference_df).isf(alpha / 2) * self.margeff_se
        )
        return np.column_stack([self.margeff - radius, self.margeff + radius])

    def _numbers(self, alpha: float) -> np.ndarray:
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return np.column_stack(columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each effect. The columns are statsmodels', down to the spelling of the last."""
        letter = "t" if self._results.use_t else "z"
        columns = [METHODS[self.margeff_options["method"]], "Std. Err.", letter, f"Pr(>|{letter}|)"]
        columns += ["Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(self._numbers(alpha), self.names, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same, for reading."""
        method, at = self.margeff_options["method"], self.margeff_options["at"]
        table = coefficient_table(
            "Effect of",
            method.replace("yd", "y/d").replace("ye", "y/e"),
            self.names,
            self._numbers(alpha),
            alpha,
            self._results.use_t,
        )
        facts = [
            stated("Dep. Variable", self._results._spec.response),
            stated("Method", method),
            stated("At", at),
        ]
        notes = ["The intervals allow for smoothing bias, so they are not symmetric."]
        return Summary(
            Report("Marginal Effects", facts, [table], notes if self._results._spec.smooths else [])
        )

    def __repr__(self) -> str:
        return "<MarginalEffects by row>" if self._gradients is None else repr(self.summary())
