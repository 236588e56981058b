"""Marginal effects as users hold them, under the names of statsmodels' `DiscreteMargins`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sbgam.inference.intervals.bands import check_alpha
from sbgam.results.marginal.uncertainty import DeltaMethod
from sbgam.results.statistics import GLMStatistics
from sbgam.results.summary.document import Summary
from sbgam.results.summary.report import Report, coefficient_table, stated

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects:
    """The effects of a model's columns on its mean, from `SBGAMResults.get_margeff`.

    Attributes
    ----------
    names : list of str
        The effects' labels. Each array has an entry for each.
    margeff : ndarray
        The effects. With ``at="all"`` it has a row of them for each row of the data.
    margeff_options : dict
        The arguments `at` and `method`.
    """

    names: list[str]
    margeff: np.ndarray  # with at="all", a row of them for each row of the data
    margeff_options: dict[str, str]
    _results: GLMStatistics
    _delta: DeltaMethod | None

    @property
    def _errors(self) -> DeltaMethod:
        if self._delta is None:
            raise ValueError("at='all' gives only margeff. For standard errors use at='overall'.")
        return self._delta

    @property
    def margeff_se(self) -> np.ndarray:
        """The standard errors of the effects, by the delta method."""
        return self._errors.se

    @property
    def margeff_cov(self) -> np.ndarray:
        """The covariance matrix of the effects."""
        return self._errors.covariance.copy()

    @property
    def tvalues(self) -> np.ndarray:
        """Each effect divided by its standard error."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> np.ndarray:
        """Two-sided p-values of `tvalues`: from Student's t if the results' `use_t` is true."""
        return 2 * special.stdtr(self._errors.df, -np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Confidence intervals. That of an effect through a curve allows for smoothing bias.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 − alpha.

        Returns
        -------
        ndarray
            A row for each effect, with the lower and the upper limit.
        """
        check_alpha(alpha)
        return self._errors.margins(alpha) + self.margeff[:, None]

    def _numbers(self, alpha: float) -> np.ndarray:
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return np.column_stack(columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their standard errors, tests and intervals.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each effect. The columns are statsmodels', down to the spelling of the last.
        """
        letter = "t" if self._results.use_t else "z"
        columns = [METHODS[self.margeff_options["method"]], "Std. Err.", letter, f"Pr(>|{letter}|)"]
        columns += ["Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(self._numbers(alpha), self.names, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of `summary_frame`, for reading.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 − alpha.

        Returns
        -------
        Summary
        """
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
        notes = ["Where a curve has a part, the interval allows for smoothing bias."]
        return Summary(
            Report("Marginal Effects", facts, [table], notes if self._results._spec.smooths else [])
        )

    def __repr__(self) -> str:
        return "<MarginalEffects by row>" if self._delta is None else repr(self.summary())
