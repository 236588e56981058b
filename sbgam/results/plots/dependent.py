"""Panels for random terms, and for the autocorrelation of residuals."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import special

from sbgam.formula import SmoothTerm
from sbgam.formula.smooths.spelling import SPELLINGS
from sbgam.inference.layout import Piece, Target
from sbgam.passes.errors.serial import Lags
from sbgam.results.dependence import effect_labels
from sbgam.results.plots.abscissa import Abscissa
from sbgam.results.plots.figures import DASHES, GUIDE, label, opacity, side_legend
from sbgam.results.plots.lines import TOGETHER
from sbgam.results.plots.panels import Panels, thinned
from sbgam.results.smooths.curves import default_points

_DOTS, _CURVES = 300, 100  # the most levels that a panel shows; more would hide each other
_NAMED = 15  # the most levels that a legend can name
_MOST_LAGS = 40


def _title(term: SmoothTerm, shown: int, count: int) -> str:
    some = f"{shown} of " * (shown < count)
    return f"{some}{count:,} levels of {term.group}"


def draw_effects(ax: Axes, builder: Panels, j: int, column: int) -> None:
    """A random term's effects against normal quantiles, each with its interval."""
    results, view, term = builder.results, builder.view, builder.terms[j]
    effects = results._effects(j, column).sort_values("estimate")
    count, slope = len(effects), effects["estimate"].std()
    ranks = np.arange(count)
    if count > _DOTS:  # evenly spaced normal scores keep every level in the tails
        scores = np.linspace(-1, 1, _DOTS) * special.ndtri(1 - 0.5 / count)
        ranks = np.unique(np.rint(special.ndtr(scores) * count - 0.5).astype(int))
    x, (estimate, se) = special.ndtri((ranks + 0.5) / count), effects.to_numpy()[ranks].T
    size = 4 if count <= 40 else 2.2
    (points,) = ax.plot(x, estimate, "o", markersize=size, gid="estimate", zorder=3)
    if view.band is not None:
        radius, alpha = -special.ndtri(view.band.alpha / 2) * se, opacity(0.45 if size > 3 else 0.2)
        style: dict[str, Any] = {
            "color": points.get_color(),
            "alpha": alpha,
            "linewidth": size / 4,
            "gid": "band",
        }
        ax.vlines(x, estimate - radius, estimate + radius, **style)
    ax.plot(x[[0, -1]], effects["estimate"].mean() + slope * x[[0, -1]], **GUIDE)
    label(ax, "normal quantile", effect_labels(term)[column], _title(term, len(ranks), count))


def has_bands(builder: Panels, j: int) -> bool:
    """Departures are read one by one, so a few of them get bands. Random curves do not."""
    few = len(builder.results._level_codes(j)) <= TOGETHER
    return few and builder.view.band is not None and SPELLINGS[builder.terms[j].kind].sums_to_zero


def draw_factor_curves(ax: Axes, builder: Panels, j: int) -> None:
    """Each level's curve, over the range of its own rows where those are at hand."""
    results, view, term = builder.results, builder.view, builder.terms[j]
    analysis, sample = results._analysis, results._sample
    grid, codes = analysis.layout.grids[j], results._level_codes(j)
    shown = codes[thinned(results._effects(j)["estimate"].to_numpy(), _CURVES)]
    shares = np.resize(analysis.data_share[j], len(grid.knots))
    abscissa = Abscissa(term, grid.knots, shares / shares.sum(), view.xscale == "auto")
    xlabel, lines = abscissa.apply(ax), []
    for code in shown:
        x = default_points(term, grid)
        if sample is not None and term.period is None:
            own = sample.covariates.x[j][sample.covariates.groups[j] == code]
            x = np.unique(np.clip(x, own.min(), own.max())) if len(own) else x
        piece = Piece(j, view.deriv, x, 1.0, np.full(len(x), code))
        values = analysis.layout.evaluate(analysis.estimate, piece)
        lines.append(np.column_stack([abscissa.coordinates(x), values]))
    ax.axhline(0, **GUIDE)
    palette = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", ["C0"])
    colors = [palette[i % len(palette)] for i in range(len(lines))]
    named = len(codes) <= _NAMED
    dashes = [DASHES[named * i // len(palette) % len(DASHES)] for i in range(len(lines))]
    alpha = 1.0 if named else float(np.clip(4 / np.sqrt(len(lines)), 0.4, 0.9))
    style: dict[str, Any] = {"linewidths": 1.3 if named else 1, "alpha": alpha, "gid": "estimate"}
    ax.add_collection(LineCollection(lines, colors=colors, linestyles=dashes, **style))
    if has_bands(builder, j):
        for code, color in zip(shown, colors, strict=True):
            x = default_points(term, grid)
            piece = Piece(j, view.deriv, x, 1.0, np.full(len(x), code))
            _, lower, upper = builder._banded(Target(analysis.layout, [piece]))
            shade: dict[str, Any] = {"color": color, "alpha": opacity(0.15), "linewidth": 0}
            ax.fill_between(abscissa.coordinates(x), lower, upper, gid="band", **shade)
    ax.autoscale_view()
    if named:
        handles = [
            Line2D([], [], color=c, linestyle=d) for c, d in zip(colors, dashes, strict=True)
        ]
        side_legend(ax, handles, list(map(str, results._level_index(j)[shown])), str(term.group))
    name = f"slope of {term.label}" if view.deriv else term.label
    label(ax, xlabel, name, "" if named else _title(term, len(shown), len(codes)))


def draw_autocorrelation(ax: Axes, residuals: np.ndarray, lags: Lags, title: str) -> None:
    """Between rows that are 1, 2, … places apart in one series."""
    count, centred = len(residuals), residuals - residuals.mean()
    later = earlier = np.arange(count)
    found: list[tuple[float, int]] = []
    for _ in range(min(int(10 * np.log10(count)), _MOST_LAGS)):
        joined = np.isfinite(lags.gaps[earlier])
        later, earlier = later[joined], lags.previous[earlier[joined]]
        if not len(later) or (found and len(later) < count / 2):
            break
        found.append((np.mean(centred[later] * centred[earlier]) / centred.var(), len(later)))
    values, pairs = np.array(found).T
    x, radius = np.arange(1, len(found) + 1), special.ndtri(0.975) / np.sqrt(pairs)
    edges, radii = np.repeat(x, 2) + np.tile([-0.5, 0.5], len(x)), np.repeat(radius, 2)
    shade: dict[str, Any] = {
        "color": "C0",
        "alpha": opacity(0.22),
        "linewidth": 0,
        "gid": "envelope",
    }
    ax.fill_between(edges, -radii, radii, **shade)
    ax.axhline(0, **GUIDE)
    ax.vlines(x, 0, values, color="C0", linewidth=1.2)
    ax.plot(x, values, "o", color="C0", markersize=2.5, gid="autocorrelation")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    label(ax, "lag, in rows", "autocorrelation", title)
