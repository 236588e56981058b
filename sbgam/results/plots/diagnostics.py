"""Panels that check a fit's distribution, its link and its variance function."""

import numbers
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from scipy import special
from statsmodels.genmod import families

from sbgam.formula import Sample
from sbgam.passes.errors.serial import Serial
from sbgam.results.plots.dependent import draw_autocorrelation
from sbgam.results.plots.figures import GUIDE, ink, label, new_figure, opacity
from sbgam.results.plots.panels import response_name, row_weights, rows_for
from sbgam.results.plots.residuals import Residuals, diagnostic_residuals
from sbgam.results.smooths.methods import ComponentMethods

_POINTS = 3000  # beyond this, rows are counted in cells
_QQ_POINTS = 1000
_REPEATED_ROWS = 1_000_000
_MEAN_ROOT = 2**0.25 * special.gamma(0.75) / np.sqrt(np.pi)  # E √|Z| for a standard normal Z


def plot_diagnostics(results: ComponentMethods, seed: int) -> Figure:
    sample = rows_for(results, "plot_diagnostics()", "Fit a pandas frame of the rows, or of some.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise ValueError(f"seed must be an integer of zero or more, not {seed!r}.")
    if results._fit.joint is not None:
        return _of_likelihood(results._main or results, sample, seed)
    if not results.scale > 0:
        raise ValueError(
            f"The scale is {results.scale:g}, so the residuals cannot be standardised. The fit "
            "leaves no residual variation; use fewer terms or more rows."
        )
    rows, predictor = _observations(sample), results._predictor()
    u, y = predictor.linear(sample.covariates)[rows], sample.y[rows]
    mu = predictor.mean(u)
    weights = np.ones(len(y)) if sample.var_weights is None else sample.var_weights[rows]
    dispersion = results._dispersion(results._training_rows()[1])[rows]
    analysis = results._analysis
    if any(analysis.layout.levels) and not results._quasilikelihood.known_scale:
        dispersion = dispersion * results.df_resid / analysis.nobs  # the levels fit much noise
    residuals = diagnostic_residuals(results._quasilikelihood, y, mu, weights, dispersion, seed)
    r, name = residuals.values, residuals.name
    if not residuals.normal:  # deviance residuals are nearer normal, but their mean is not zero
        r = results.resid_pearson.to_numpy()[rows] / np.sqrt(dispersion)
        name = "scaled Pearson residual"
    errors = analysis.problem.errors
    if (lags := errors.lags if isinstance(errors, Serial) else None) is not None:
        whitened = results.resid_whitened.to_numpy()[rows] / np.sqrt(dispersion)
    known = np.isfinite(residuals.values) & np.isfinite(r)
    u, y, mu, weights, r = (values[known] for values in (u, y, mu, weights, r))

    figure, (qq, location, spread, observed, *serial) = new_figure(4 if lags is None else 6)
    ordered = residuals._replace(values=residuals.values[known])
    if lags is not None:
        raw = results.resid_pearson.to_numpy()[rows] / np.sqrt(dispersion)
        draw_autocorrelation(serial[0], raw, lags, "Pearson residuals")
        draw_autocorrelation(serial[1], whitened, lags, "Whitened residuals")
        serial[1].set_ylim(_joint_limits(*serial))
        serial[0].set_ylim(serial[1].get_ylim())
        # The envelope is for independent values, which only normal errors can be turned into.
        normal = isinstance(results.family, families.Gaussian)
        ordered = Residuals(whitened, "whitened residual", True) if normal else ordered
        ordered = ordered._replace(normal=normal)
    _draw_qq(qq, ordered)
    _draw_trends(location, spread, u, Residuals(r, name, residuals.normal))
    logarithmic = mu.min() > 0 and y.min() > 0 and mu.max() > 100 * mu.min()
    _draw_cloud(observed, mu, y, weights, logarithmic)
    observed.plot(*[[mu.min(), mu.max()]] * 2, **GUIDE)
    label(observed, "fitted mean", _observed_name(results), "Observed and fitted")
    return figure


def _draw_trends(location: Axes, spread: Axes, u: np.ndarray, residuals: Residuals) -> None:
    _draw_cloud(location, u, residuals.values)
    location.axhline(0, **GUIDE)
    label(location, "linear predictor", residuals.name, "Residuals")
    _draw_cloud(spread, u, np.sqrt(np.abs(residuals.values)))
    if residuals.normal:
        spread.axhline(_MEAN_ROOT, **GUIDE)
    label(spread, "linear predictor", "√|residual|", "Scale and location")


def _of_likelihood(results: ComponentMethods, sample: Sample, seed: int) -> Figure:
    """Quantile residuals; or for a family without a distribution, the share below the fit."""
    rows = _observations(sample)
    values = results._quantile_residuals(seed, rows)
    u = results._predictor().linear(results._training_rows()[0].covariates)[rows]
    if values is None:
        errors = results.resid_response.to_numpy()[rows]
        figure, (location, share) = new_figure(2)
        _draw_cloud(location, u, errors)
        location.axhline(0, **GUIDE)
        label(location, "linear predictor", "response residual", "Residuals")
        level = getattr(results.family, "q", None) or float(np.mean(errors < 0))
        sizes = len(u) / _draw_means(share, u, 1.0 * (errors < 0), None)
        radius = special.ndtri(0.975) * np.sqrt(level * (1 - level) / sizes)
        share.axhspan(level - radius, level + radius, color="C0", alpha=opacity(0.22), linewidth=0)
        share.axhline(level, **GUIDE)
        label(share, "linear predictor", "share of rows below the fit", "Calibration")
        return figure
    residuals = Residuals(values, "quantile residual", True)
    figure, (qq, location, spread, worm) = new_figure(4)
    _draw_qq(qq, residuals)
    _draw_trends(location, spread, u, residuals)
    _draw_qq(worm, residuals, detrend=True)
    return figure


def _joint_limits(*axes: Axes) -> tuple[float, float]:
    return min(ax.get_ylim()[0] for ax in axes), max(ax.get_ylim()[1] for ax in axes)


def _observed_name(results: ComponentMethods) -> str:
    success, name = results._spec.success, response_name(results)
    return name if success is None else f"{name} = {success}"


def _observations(sample: Sample) -> np.ndarray:
    """The positions of the rows with weight, each repeated as often as its frequency weight says.

    Frequencies that are fractional, or add up to too many, are matched in proportion.
    """
    rows = np.flatnonzero(row_weights(sample))
    if sample.freq_weights is None:
        return rows
    running = np.cumsum(sample.freq_weights[rows])
    count = max(len(rows), min(round(running[-1]), _REPEATED_ROWS))
    return rows[np.searchsorted(running, (np.arange(count) + 0.5) * (running[-1] / count))]


def _draw_qq(ax: Axes, residuals: Residuals, detrend: bool = False) -> None:
    """With `detrend` it is a worm plot (van Buuren and Fredriks, 2001), which shows more."""
    n = len(residuals.values)
    ranks = np.arange(1, n + 1)
    if n > _QQ_POINTS:  # evenly spaced normal scores keep every point of the tails
        scores = np.linspace(-1, 1, _QQ_POINTS) * special.ndtri(1 - 0.5 / n)
        ranks = np.unique(np.rint(special.ndtr(scores) * n + 0.5).astype(int))
    expected = special.ndtri((ranks - 0.5) / n)
    trend = expected * detrend
    if residuals.normal:  # the i-th of n uniform values has a beta distribution
        ends = special.ndtri(special.betaincinv(ranks, n + 1 - ranks, [[0.025], [0.975]])) - trend
        ax.fill_between(
            expected, *ends, color="C0", alpha=opacity(0.22), linewidth=0, gid="envelope"
        )
        note = "shaded: 95% pointwise envelope"
        ax.text(0.98, 0.02, note, transform=ax.transAxes, ha="right", va="bottom", size="x-small")
    ax.plot(expected[[0, -1]], (expected - trend)[[0, -1]], **GUIDE)
    values = np.sort(residuals.values)[ranks - 1] - trend
    ax.scatter(expected, values, s=7, color=ink(), linewidths=0, zorder=2, gid="residuals")
    title = "Normal QQ" if residuals.normal else "Normal QQ (a rough guide only)"
    names = ("departure from the quantile", "Worm plot") if detrend else (residuals.name, title)
    label(ax, "normal quantile", *names)


def _draw_cloud(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None = None,
    logarithmic: bool = False,
) -> None:
    """Every row, as a point or within a shaded cell, and the means of groups of equal size."""
    scale: Any = "log" if logarithmic else "linear"
    if len(x) <= _POINTS:
        size, alpha = (10, 0.55) if len(x) < 400 else (5, 0.3)
        ax.scatter(x, y, s=size, color=ink(), alpha=alpha, linewidths=0, gid="rows")
        ax.set(xscale=scale, yscale=scale)
    else:
        ax.hexbin(
            x,
            y,
            gridsize=(60, 28),
            mincnt=1,
            xscale=scale,
            yscale=scale,
            norm=LogNorm(),
            cmap=LinearSegmentedColormap.from_list("counts", [ink(0.22), ink()]),
            linewidths=0.3,
            gid="rows",
        )
    _draw_means(ax, x, y, weights)


def _draw_means(ax: Axes, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> int:
    """Those of groups of equal size along x. It returns the number of groups."""
    count = int(np.clip(np.sqrt(len(x)) / 2, 2, 30))
    groups = np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    weights = np.ones(len(x)) if weights is None else weights
    mass = np.bincount(groups, weights)
    means = [np.bincount(groups, weights * v)[mass > 0] / mass[mass > 0] for v in (x, y)]
    ax.plot(*means, color="C1", linewidth=1.2, marker="o", markersize=2.5, zorder=3, gid="means")
    return len(means[0])
