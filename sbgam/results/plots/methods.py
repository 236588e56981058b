"""The results' methods that draw. Matplotlib is loaded only when one of them is called."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from sbgam.inference.intervals.bands import BandOptions
from sbgam.results.predictions.distributions import DistributionMethods
from sbgam.results.smooths.methods import ComponentMethods

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PlotMethods(ComponentMethods, DistributionMethods):
    """The results' plots."""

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

        Up to four levels of a `by` factor share a panel, in which their curves include the factor's
        main effect. More get one each, on equal axes. A random effect gets a normal QQ plot of its
        levels, and factor curves are drawn together; both stay on the scale of the predictor.
        A surface gets filled contours, which are blank far from the data; a larger one gets them
        in slices, and a random one for each level.

        Parameters
        ----------
        terms : str, int or list, optional
            The term or terms to draw; by default, every smooth one. "all" adds the factors and the
            other linear terms.
        which : {"linear", "mean"}
            "linear" shows each curve on the scale of the predictor. "mean" adds the average of the
            rest of the predictor, as a fixed number, and applies the inverse link. Varying
            coefficients and differences from a reference level stay as they are.
        residuals : bool
            Add partial residuals, the curve plus the working residual, for at most 2,000 rows.
        rug : bool
            Mark where the data lie. Without rows in memory, shade their density.
        xscale : {"auto", "linear"}
            "auto" gives a heavily skewed covariate a log or asinh axis, unless its term is a
            straight line; "linear" never does.
        deriv, alpha, band, simultaneous, n_boot, seed, n_jobs
            As in `component`. ``band=None`` draws no band.

        Returns
        -------
        matplotlib.figure.Figure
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
        deriv: int | tuple[int, ...] = 0,
        residuals: bool = False,
        rug: bool = True,
        xscale: str = "auto",
        alpha: float = 0.05,
        band: str | None = "bias-aware",
        simultaneous: bool = False,
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
        slices: Any = None,
        se: bool = False,
    ) -> "Figure":
        """Draw one term, with all its levels, on `ax` or a new figure. Options are `plot`'s.

        Parameters
        ----------
        term : str or int
            The term.
        ax : matplotlib.axes.Axes, optional
            Where to draw it.
        slices : str, list or dict, optional
            For a surface, draw curves with bands at some values of one covariate:
            ``{"z": [1, 2]}``, or ``"z"`` for a low, a middle and a high value. A larger
            surface gets maps if that leaves two covariates free. A random one's factor may be
            named too, to choose levels.
        se : bool
            For a surface, map its standard error.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from sbgam.results.plots import drawing, panels

        bands = (
            None if band is None else BandOptions(band, alpha, simultaneous, n_boot, seed, n_jobs)
        )
        slope = self._check_deriv(deriv, self._spec.select(term)[0] if deriv else None)
        view = panels.View(which, slope, residuals, rug, xscale, bands)
        return drawing.plot_term(self, term, ax, view, slices, bool(se))

    def plot_predictions(
        self,
        x: str,
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
    ) -> "Figure":
        """Draw the predicted mean along one column, with the band of `get_prediction`.

        The other columns are held at typical values, which the caption gives: a number at its
        median, and a factor at its most common level. A random term is left out, unless `x`, `by`
        or `at` names its group. A curve is drawn only where its terms have data. An ordinal or
        multinomial fit gets a curve for each level's probability, and a panel for each `by`.

        Parameters
        ----------
        x : str
            A column of your data. A factor gets a dot and an interval for each level.
        by : str, optional
            Another column: a curve for each of its levels, or at a low, a middle and a high value.
        at : dict, optional
            Values to hold columns at. For `x` it gives the range to draw over, and for `by` a
            list of values. Loaded and Dask results need it for numbers that are in no curve.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        alpha : float
            The band has level 1 − alpha.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from sbgam.results.plots import predictions

        return predictions.plot_predictions(self, x, by, at, ax, alpha)

    def plot_centiles(
        self,
        x: str,
        centiles: Iterable[float] = (3, 10, 25, 50, 75, 90, 97),
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw centiles of the fitted distribution along one column, as in a growth chart.

        The responses are shown too if the model has no other column to hold.

        Parameters
        ----------
        x, by, at, ax
            As in `plot_predictions`. Each value of `by` gets a panel.
        centiles : sequence of float
            The percentages of the responses that lie below the curves.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from sbgam.results.plots import predictions

        return predictions.plot_centiles(self, x, centiles, by, at, ax)

    def plot_survival(
        self,
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
    ) -> "Figure":
        """Draw a Cox model's survival curves, with their limits, at typical values of the columns.

        Parameters
        ----------
        by, at, ax, alpha
            As in `plot_predictions`. `by` may also be the column of the strata.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from sbgam.results.plots import predictions

        return predictions.plot_survival(self, by, at, ax, alpha)

    def plot_diagnostics(self, *, seed: int = 0) -> "Figure":
        """Draw a QQ plot, residuals and their spread against the predictor, and y against its fit.

        The residuals are quantile residuals, which are standard normal if the model is right;
        `seed` randomises those of a discrete response. A model that fixes no distribution, such
        as quasi-Poisson, gets scaled deviance and Pearson residuals, and the axes say so.
        With correlated errors, two more panels show the autocorrelation before and after whitening.

        Parameters
        ----------
        seed : int
            The seed of the randomised residuals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from sbgam.results.plots import diagnostics

        return diagnostics.plot_diagnostics(self, seed)
