"""The results of a fit. Each job's methods come from a file of their own."""

import os

import numpy as np

from sbgam.formula import capture_environment
from sbgam.passes.numerics import numerics
from sbgam.results.influence import InfluenceMethods
from sbgam.results.marginal.effects import MarginalMethods
from sbgam.results.plots.methods import PlotMethods
from sbgam.results.predictions.forecast_methods import ForecastMethods
from sbgam.results.smooths.total_effect import TotalEffectMethods
from sbgam.results.summary.document import Summary
from sbgam.results.summary.report import report
from sbgam.results.wald import WaldMethods
from sbgam.storage import archive


class SBGAMResults(
    PlotMethods, TotalEffectMethods, WaldMethods, ForecastMethods, MarginalMethods, InfluenceMethods
):
    """A fitted model, from `SBGAM.fit` or `sbgam.load`.

    A `term` is a label such as "s(x)" or "s(x):g[a]", or the bare variable.
    """

    def __repr__(self) -> str:
        return f"<SBGAMResults {self._spec.formula!r}, {type(self.family).__name__}>"

    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, yname: str | None = None
    ) -> Summary:
        """Tables of the model and its fit, of the linear terms, and of the smooth terms.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 − alpha.
        title, yname : str, optional
            Replace the title and the name of the response.

        Returns
        -------
        Summary
            It prints as text, and can be written as HTML, LaTeX or CSV.
        """
        with numerics():
            return Summary(report(self, alpha, title, yname))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `sbgam.load` reads. It holds no training rows and no pickle.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced if it exists.
        """
        archive.save(self._fit, path)


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> SBGAMResults:
    """Read results that `SBGAMResults.save` wrote.

    They predict, summarise and give curves and bands as before. They hold no training rows, so
    they have no residuals, fitted values or bootstrap.

    Parameters
    ----------
    path : str or path-like
        The file.
    trusted : bool
        Allow a formula to call any function, and a family or link to be your own class. Such a
        file can run any code, as a pickle can. Functions and classes that cannot be imported are
        looked up by name in the caller's scope.

    Returns
    -------
    SBGAMResults
    """
    if not isinstance(trusted, bool | np.bool_):  # the text "False" must not grant trust
        raise ValueError(f"trusted must be True or False, not {trusted!r}.")
    env = capture_environment(None, 1) if trusted else None
    return SBGAMResults(archive.load(path, env))
