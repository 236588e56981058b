"""Marginal effects as users hold them, under the names of statsmodels' `DiscreteMargins`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sbgam.inference.bands import check_alpha
from sbgam.results.statistics import reference_distribution, standard_errors
from sbgam.results.summary.document import Summary
from sbgam.results.summary.report import Report, coefficient_table, stated

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects:
    """From `SBGAMResults.get_margeff`. Each array has an entry for each of `names`."""

    names: list[str]
    margeff: np.ndarray  # with at="all", a row of them for each row of the data
    _covariance: np.ndarray | None
    margeff_options: dict[str, str]
    _response: str
    _df: float

    @property
    def margeff_cov(self) -> np.ndarray:
        if self._covariance is None:
            raise ValueError("at='all' gives only margeff. For standard errors use at='overall'.")
        return self._covariance

    @property
    def margeff_se(self) -> np.ndarray:
        return standard_errors(np.diag(self.margeff_cov))

    @property
    def tvalues(self) -> np.ndarray:
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> np.ndarray:
        return 2 * reference_distribution(self._df).sf(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        check_alpha(alpha)
        radius = reference_distribution(self._df).isf(alpha / 2) * self.margeff_se
        return np.column_stack([self.margeff - radius, self.margeff + radius])

    def _numbers(self, alpha: float) -> np.ndarray:
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return np.column_stack(columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each effect. The columns are statsmodels', down to the spelling of the last."""
        letter = "t" if np.isfinite(self._df) else "z"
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
            np.isfinite(self._df),
        )
        facts = [
            stated("Dep. Variable", self._response),
            stated("Method", method),
            stated("At", at),
        ]
        return Summary(Report("Marginal Effects", facts, [table], []))

    def __repr__(self) -> str:
        return "<MarginalEffects by row>" if self._covariance is None else repr(self.summary())
