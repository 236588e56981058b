"""The results of a fit."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sbgam.formula import NewData, capture_environment, is_partitioned
from sbgam.inference.bands import BandOptions, asymptotic_variance
from sbgam.inference.layout import Piece, Target
from sbgam.results.contrasts import contrast
from sbgam.results.curves import curve_table, default_points, read_points
from sbgam.results.prediction import KINDS, Prediction
from sbgam.results.statistics import GLMStatistics
from sbgam.results.summary.document import Summary
from sbgam.results.summary.report import report
from sbgam.smoothing.grid import Grid
from sbgam.storage import archive

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class TermTest:
    """A test of one curve.

    `statistic` is the most significant of several χ² statistics, and `df` its degrees of freedom.
    `pvalue` allows for that choice, so it is larger than the χ² distribution alone would give.
    """

    null: str
    statistic: float
    df: float
    pvalue: float


class SBGAMResults(GLMStatistics):
    """A fitted model, from `SBGAM.fit` or `sbgam.load`.

    A `term` is a label such as "s(x)" or "s(x):g[a]", or the bare variable.
    """

    def __repr__(self) -> str:
        return f"<SBGAMResults {self._spec.formula!r}, {type(self.family).__name__}>"

    def _by_term(self, values: Any, name: str) -> pd.Series:
        labels = [term.label for term in self._spec.smooths]
        return pd.Series(values, index=labels, name=name, dtype=float, copy=True)

    @property
    def bandwidth(self) -> pd.Series:
        """The value that repeats each curve: as ``span=`` if it is adaptive, else as ``bw=``."""
        return self._by_term(self._record.bandwidths, "bandwidth")

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom. A straight line has one."""
        return self._by_term(self._analysis.edf, "edf")

    @property
    def concurvity(self) -> pd.Series:
        """The share of each fitted curve's variance that the other terms could mimic, 0 to 1."""
        return self._by_term(self._analysis.tests.concurvity, "concurvity")

    def _one(self, term: str | int) -> int:
        found = self._spec.select(term)
        if len(found) > 1:
            labels = ", ".join(repr(self._spec.smooths[j].label) for j in found)
            raise ValueError(f"{term!r} names {len(found)} curves. Choose one of {labels}.")
        return found[0]

    def _grid_curves(self) -> dict[str, tuple[Grid, np.ndarray, np.ndarray]]:
        layout, vector = self._analysis.layout, self._analysis.estimate
        return {
            term.label: (layout.grids[j], vector[layout.part(j)], vector[layout.part(j, 1)])
            for j, term in enumerate(self._spec.smooths)
        }

    def _check_deriv(self, deriv: int) -> int:
        if deriv not in (0, 1):
            raise ValueError(f"deriv must be 0 or 1, not {deriv!r}.")
        if deriv > self._record.degree:
            raise ValueError("A fit with degree=0 estimates no derivative. Fit with degree=1.")
        return int(deriv)

    def component(
        self,
        term: str | int,
        x: Any = None,
        *,
        deriv: int = 0,
        alpha: float = 0.05,
        band: str = "bias-aware",
        simultaneous: bool = False,
        extrapolate: str = "constant",
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """One curve, as the columns `x`, `estimate`, `se`, `ci_lower` and `ci_upper`.

        Parameters
        ----------
        x
            Values of the covariate as it stands inside ``s()``. By default, the term's grid.
        deriv
            1 for the derivative, in x's units (per day for dates).
        alpha
            The band has level 1 − alpha.
        band
            "bias-aware" allows for smoothing bias, so it is not symmetric about the estimate.
            "asymptotic" is the paper's, which ignores the bias. "bootstrap" refits the model.
        simultaneous
            Cover the whole curve at once, not each point.
        extrapolate
            Outside the fitted range: "constant", "linear", "nan" or "raise".
        n_boot, seed, n_jobs
            The bootstrap's number of refits, its seed, and its number of joblib workers.
        """
        options = BandOptions(band, alpha, simultaneous, n_boot, seed, n_jobs)
        signs, deriv = {self._one(term): 1.0}, self._check_deriv(deriv)
        return curve_table(
            self._analysis, self._spec.smooths, signs, x, deriv, options, extrapolate
        )

    def difference(
        self,
        term: str,
        first: Any,
        second: Any,
        x: Any = None,
        *,
        deriv: int = 0,
        alpha: float = 0.05,
        band: str = "bias-aware",
        simultaneous: bool = False,
        extrapolate: str = "constant",
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Level `first` less level `second` of ``s(x, by=g)``, on the scale of the predictor.

        This is the whole difference between the two groups: their curves and the factor's main
        effect. By default x runs over the range that both cover. The rest is as in `component`.
        """
        options = BandOptions(band, alpha, simultaneous, n_boot, seed, n_jobs)
        signs, linear = contrast(self._spec, term, first, second)
        deriv = self._check_deriv(deriv)
        return curve_table(
            self._analysis,
            self._spec.smooths,
            signs,
            x,
            deriv,
            options,
            extrapolate,
            None if deriv else linear,
        )

    def _points(self, term: str | int, x: Any) -> tuple[Target, np.ndarray, pd.Index]:
        """A curve at x, which of the points are inside its range, and x as an index."""
        j, layout = self._one(term), self._analysis.layout
        smooth, grid = self._spec.smooths[j], layout.grids[j]
        points = default_points(smooth, grid) if x is None else read_points(smooth, x)
        inside = ~np.isnan(points) & ~grid.outside(points)
        target = Target(layout, [Piece(j, 0, np.where(inside, points, grid.points[0]))])
        return target, inside, pd.Index(smooth.axis.decode(points), name="x")

    def asymptotic_variance(self, term: str | int, x: Any = None) -> pd.Series:
        """The paper's variance (19) at this n and bandwidth; NaN outside the fitted range."""
        target, inside, index = self._points(term, x)
        values = np.where(inside, asymptotic_variance(self._analysis, target), np.nan)
        return pd.Series(values, index=index, name="variance")

    def asymptotic_bias(self, term: str | int, x: Any = None) -> pd.Series:
        """The bias of Theorems 2 and 6 at this bandwidth, estimated from a pilot fit.

        In an adaptive local linear curve that bias cancels, and this estimates what is left.
        """
        target, inside, index = self._points(term, x)
        values = np.where(inside, target.value(self._analysis.asymptotic_bias), np.nan)
        return pd.Series(values, index=index, name="bias")

    @property
    def intercept_bias(self) -> float:
        """The intercept's bias at order h². It is zero for a local linear fit."""
        names = self._spec.linear_names
        if "Intercept" not in names:
            return 0.0
        return float(self._analysis.asymptotic_bias[names.index("Intercept")])

    def test_significance(self, term: str | int) -> TermTest:
        """Test that the curve is zero everywhere."""
        j = self._one(term)
        outcome = self._analysis.tests.significance[j].tolist()
        return TermTest(f"{self._spec.smooths[j].label} is zero", *outcome)

    def test_linearity(self, term: str | int) -> TermTest:
        """Test that the curve is a straight line; for a periodic curve, a constant."""
        j = self._one(term)
        smooth = self._spec.smooths[j]
        shape = "constant" if smooth.period else "a straight line"
        return TermTest(f"{smooth.label} is {shape}", *self._analysis.tests.linearity[j].tolist())

    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, yname: str | None = None
    ) -> Summary:
        """The model and its fit, the linear terms with 1 − alpha intervals, and the curves.

        `title` and `yname` replace the title and the name of the response.
        """
        return Summary(report(self, alpha, title, yname))

    def plot(
        self,
        *,
        terms: str | int | Iterable[str | int] | None = None,
        which: str = "linear",
        deriv: int = 0,
        residuals: bool = False,
        rug: bool = True,
        xscale: str = "auto",
        alpha: float = 0.05,
        band: str | None = "bias-aware",
        simultaneous: bool = False,
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> "Figure":
        """Draw the curves of `component`, a panel for each term, and return the figure.

        Up to four levels of a `by` factor share a panel; more get one each, on equal axes.

        Parameters
        ----------
        terms
            The term or terms to draw; by default, all.
        which
            "linear" shows each curve on the scale of the predictor. "mean" adds the average of the
            rest of the predictor, as a fixed number, and applies the inverse link. Varying
            coefficients and differences from a reference level stay as they are.
        residuals
            Add partial residuals, the curve plus the working residual, for at most 2,000 rows.
        rug
            Mark where the data lie. Without rows in memory, shade their density.
        xscale
            "auto" gives a heavily skewed covariate a log or asinh axis; "linear" never does.
        deriv, alpha, band, simultaneous, n_boot, seed, n_jobs
            As in `component`. ``band=None`` draws no band.
        """
        from sbgam.results.plots import drawing, panels

        bands = (
            None if band is None else BandOptions(band, alpha, simultaneous, n_boot, seed, n_jobs)
        )
        view = panels.View(which, self._check_deriv(deriv), residuals, rug, xscale, bands)
        return drawing.plot_terms(self, terms, view)

    def plot_partial(
        self,
        term: str | int,
        ax: "Axes | None" = None,
        *,
        which: str = "linear",
        deriv: int = 0,
        residuals: bool = False,
        rug: bool = True,
        xscale: str = "auto",
        alpha: float = 0.05,
        band: str | None = "bias-aware",
        simultaneous: bool = False,
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> "Figure":
        """Draw one term, with all its levels, on `ax` or a new figure. Options are `plot`'s."""
        from sbgam.results.plots import drawing, panels

        bands = (
            None if band is None else BandOptions(band, alpha, simultaneous, n_boot, seed, n_jobs)
        )
        view = panels.View(which, self._check_deriv(deriv), residuals, rug, xscale, bands)
        return drawing.plot_term(self, term, ax, view)

    def plot_diagnostics(self, *, seed: int = 0) -> "Figure":
        """Draw a QQ plot, residuals and their spread against the predictor, and y against its fit.

        The residuals are quantile residuals, which are standard normal if the model is right;
        `seed` randomises those of a discrete response. A model that fixes no distribution, such
        as quasi-Poisson, gets scaled deviance and Pearson residuals, and the axes say so.
        """
        from sbgam.results.plots import diagnostics

        return diagnostics.plot_diagnostics(self, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `sbgam.load` reads. It holds no training rows and no pickle."""
        archive.save(self._fit, path)

    def _new_rows(self, exog: Any, offset: Any, exposure: Any, extrapolate: str) -> NewData:
        if exog is not None:
            new = self._spec.read_new(exog, offset=offset, exposure=exposure)
        elif offset is not None or exposure is not None:
            raise ValueError("offset and exposure apply to new data. Pass the data as well.")
        else:
            new = self._training_rows()[1]
        return self._predictor(extrapolate).within_range(new)

    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        extrapolate: str = "constant",
    ) -> Any:
        """Predict, with one row out per row in and the same index. Incomplete rows give NaN.

        Parameters
        ----------
        exog
            New data; by default, the rows that were fitted. A Dask frame gives a lazy result.
        which
            "mean" or "linear" give a Series. "terms" gives a DataFrame with a column per term,
            which add up to the linear predictor less the offset.
        offset, exposure
            Needed if the model's own did not come from a column that the new data have.
        extrapolate
            Outside a curve's fitted range: "constant", "linear", "nan" or "raise". The first
            three give one warning.
        """
        if which not in KINDS:
            raise ValueError(f"which must be one of {', '.join(map(repr, KINDS))}, not {which!r}.")
        if exog is None and self._training is not None:
            exog = self._training.frame
        predictor = self._predictor(extrapolate)
        if is_partitioned(exog):
            return predictor.predict_lazily(exog, which, offset, exposure)
        return predictor.predict(self._new_rows(exog, offset, exposure, extrapolate), which)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        extrapolate: str = "constant",
        band: str = "bias-aware",
        simultaneous: bool = False,
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> Prediction:
        """Predicted means with confidence intervals: call ``summary_frame()`` on the result.

        Arguments are as in `predict` and `component`. A simultaneous band covers all the rows.
        """
        options = BandOptions(band, 0.05, simultaneous, n_boot, seed, n_jobs)
        if is_partitioned(exog):
            raise ValueError("get_prediction needs rows in memory. Call .compute() on the frame.")
        new = self._new_rows(exog, offset, exposure, extrapolate)
        return Prediction(self._predictor(extrapolate), self._analysis, new, options)


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> SBGAMResults:
    """Read results that `SBGAMResults.save` wrote.

    They predict, summarise and give curves and bands as before. They hold no training rows, so
    they have no residuals, fitted values or bootstrap.

    Parameters
    ----------
    trusted
        Allow a formula to call any function, and a family or link to be your own class. Such a
        file can run any code, as a pickle can. Functions and classes that cannot be imported are
        looked up by name in the caller's scope.
    """
    if not isinstance(trusted, bool | np.bool_):  # the text "False" must not grant trust
        raise ValueError(f"trusted must be True or False, not {trusted!r}.")
    env = capture_environment(None, 1) if trusted else None
    return SBGAMResults(archive.load(path, env))
