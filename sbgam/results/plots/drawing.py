"""Drawing curves with their bands, rugs and partial residuals."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from sbgam.results.components import ComponentMethods
from sbgam.results.plots import rugs
from sbgam.results.plots.coefficients import Dots, linear_panels
from sbgam.results.plots.contours import draw_maps
from sbgam.results.plots.dependent import draw_random_term
from sbgam.results.plots.figures import GUIDE, ink, label, legend, name_ticks, new_figure, opacity
from sbgam.results.plots.maps import Map, Maps
from sbgam.results.plots.panels import Panel, Panels, Trace, View

_TOGETHER = 4  # the most levels whose bands can be told apart in one panel
_DASHES = ("-", "--", "-.", ":")  # so that levels differ in black and white too


class _Plan(NamedTuple):
    """The panels of one fit."""

    results: ComponentMethods
    view: View
    families: list[list[Panel]]
    random: list[int]
    linear: list[Panel | Dots]
    maps: list[list[Map]]

    @property
    def size(self) -> int:
        grouped = sum(map(len, self.families)) + sum(map(len, self.maps))
        return grouped + len(self.random) + len(self.linear)


def plot_terms(results: ComponentMethods, terms: Any, view: View) -> Figure:
    """Unless terms are named, those of a model of the dispersion follow the mean's."""
    spread, everything = results.dispersion, isinstance(terms, str) and terms == "all"
    both = spread is not None and (terms is None or everything) and _has_panels(spread, everything)
    plans = [] if both and not _has_panels(results, everything) else [_plan(results, terms, view)]
    if both:
        plans.append(_plan(spread, terms, view))
    figure, axes = new_figure(sum(plan.size for plan in plans))
    for plan in plans:
        own, axes = axes[: plan.size], axes[plan.size :]
        _draw_plan(plan, own.copy())
        for ax in own if both else ():
            log = "Log dispersion" if view.which == "linear" else "Dispersion"
            _name_part(ax, log if plan.results is spread else "Mean")
    if view.caption and any(plan.size > sum(map(len, plan.maps)) for plan in plans):
        wald = any(plan.linear for plan in plans)
        caption = view.caption + ("; Wald for linear terms" if wald else "")
        figure.supxlabel(caption, x=0.99, ha="right", fontsize="x-small")
    return figure


def _has_panels(results: ComponentMethods, everything: bool) -> bool:
    linear = set(results._spec.linear_terms) - {"Intercept"}
    return bool(results._spec.smooths or (everything and linear))


def _name_part(ax: Axes, name: str) -> None:
    title = ax.title.get_text()
    ax.title.set(text=f"{name}\n{title}" if title else name, fontsize="medium")


def _plan(results: ComponentMethods, terms: Any, view: View) -> _Plan:
    spec, builder = results._spec, Panels(results, view)
    everything = isinstance(terms, str) and terms == "all"
    linear = linear_panels(results, view) if everything else []
    chosen = [] if linear and not spec.smooths else _select(results, None if everything else terms)
    random = [j for j in dict.fromkeys(chosen) if spec.sources[j].groups]
    surfaces = builder.by_term([j for j in chosen if spec.smooths[j].margins])
    chosen = [j for j in chosen if j not in random and not spec.smooths[j].margins]
    charts, slopes = Maps(results, view), (1, 2) if view.deriv else (0,)
    maps = [charts.maps(group, slope) for group in surfaces for slope in slopes]
    families = [
        [builder.panel(group, group)]
        if len(group) <= _TOGETHER
        else [builder.panel([j], group) for j in group]
        for group in builder.by_term(chosen)
    ]
    return _Plan(results, view, families, random, linear, maps)


def _draw_plan(plan: _Plan, axes: list[Axes]) -> None:
    results, view, families, random, linear, maps = plan
    for group in maps:
        draw_maps(axes[: len(group)], group)
        del axes[: len(group)]
    for family in families:
        own, axes = axes[: len(family)], axes[len(family) :]
        limits = _limits([curve for panel in family for curve in panel.curves])
        for ax, panel in zip(own, family, strict=True):
            if ax is not own[0]:
                ax.sharex(own[0])
            _draw(ax, panel, limits)
    for j in random:
        draw_random_term(axes.pop(0), results, j, view)
    for ax, part in zip(axes, linear, strict=True):
        if isinstance(part, Dots):
            _draw_dots(ax, part)
        else:
            _draw(ax, part, _limits(part.curves))


def plot_term(
    results: ComponentMethods, term: str | int, ax: Axes | None, view: View, slices: Any, se: bool
) -> Figure:
    if ax is not None and not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    builder = Panels(results, view)
    group, *others = builder.by_term(_select(results, [term]))
    if others:
        labels = ", ".join(repr(results._spec.smooths[g[0]].label) for g in [group, *others])
        raise ValueError(f"{term!r} names several terms. Choose one, such as {labels}.")
    if results._spec.smooths[group[0]].margins:
        return _plot_surface(results, group, ax, view, slices, se)
    if slices is not None or se:
        raise ValueError(f"slices and se are for a surface, which {term!r} is not. Leave them out.")
    if results._spec.sources[group[0]].groups:
        ax = new_figure(1)[1][0] if ax is None else ax
        draw_random_term(ax, results, group[0], view)
        return ax.figure.figure
    panel = builder.panel(group, group)
    ax = new_figure(1)[1][0] if ax is None else ax
    _draw(ax, panel, _limits(panel.curves))
    _caption(ax, view)
    return ax.figure.figure  # the whole figure, also for an axes in a subfigure


def _plot_surface(
    results: ComponentMethods, group: list[int], ax: Axes | None, view: View, slices: Any, se: bool
) -> Figure:
    chosen = {"se=True": se, "slices": slices is not None, "residuals=True": view.residuals}
    chosen["which='mean'"] = se and view.which == "mean"
    if len(given := [name for name, value in chosen.items() if value]) > 1:
        raise ValueError(f"{' and '.join(given)} cannot be drawn together. Choose one of them.")
    if ax is not None and len(group) > 1:
        raise ValueError(
            f"One axes cannot hold the surfaces of {len(group)} levels. Leave out ax, or name one, "
            f"such as {results._spec.smooths[group[0]].label!r}."
        )
    builder = Maps(results, view)
    maps = builder.maps(group, view.deriv, se) if slices is None else []
    panels = [] if maps else [builder.slices(j, group, slices, view.deriv) for j in group]
    axes = new_figure(len(group))[1] if ax is None else [ax]
    if maps:
        draw_maps(axes, maps)
    else:
        limits = _limits([curve for panel in panels for curve in panel.curves])
        for own, panel in zip(axes, panels, strict=True):
            _draw(own, panel, limits)
        _caption(axes[-1], view)
    return axes[0].figure.figure


def _caption(ax: Axes, view: View) -> None:
    if view.caption:  # under the axis' label, so that the panel's title stays free
        place: dict[str, Any] = {"xycoords": ("axes fraction", ax.xaxis.label), "ha": "right"}
        ax.annotate(
            view.caption,
            (1, 0),
            (0, -3),
            textcoords="offset points",
            va="top",
            size="x-small",
            **place,
        )


def _select(results: ComponentMethods, terms: Any) -> list[int]:
    spec = results._spec
    if not spec.smooths:
        raise ValueError(
            f"The model {spec.formula!r} has no smooth terms to plot. Add one, such as s(x), or "
            "use plot(terms='all') for the linear terms."
        )
    if terms is None:
        return list(range(len(spec.smooths)))
    names = terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not (chosen := [j for name in names for j in spec.select(name)]):
        raise ValueError("terms is empty. Name a smooth term, or leave terms out to plot them all.")
    return chosen


def _limits(curves: list[Trace]) -> tuple[float, float]:
    """A vertical range that holds the curves, and as much else as leaves them readable.

    A band can explode where the data thin out, and a working residual where the mean is extreme.
    """
    core: list[np.ndarray] = []
    rest: list[np.ndarray] = []
    for curve in curves:
        core.append(curve.estimate)
        if curve.band is not None:
            rank = np.interp(curve.x, curve.knots, np.cumsum(curve.shares) - curve.shares / 2)
            central = np.array(curve.band)[:, (rank > 0.05) & (rank < 0.95)]
            if len(known := central[np.isfinite(central)]):
                core.append(np.quantile(known, [0.02, 0.98]))
            rest += curve.band
        if curve.residuals is not None:
            core.append(np.nanquantile(curve.residuals[1], [0.025, 0.975]))
            rest.append(curve.residuals[1])
    needed, wanted = np.concatenate(core), np.concatenate(core + rest)
    needed = needed[np.isfinite(needed)]
    low, high = (needed.min(), needed.max()) if len(needed) else (0.0, 1.0)
    wanted = np.clip(wanted[~np.isnan(wanted)], low - (high - low), high + (high - low))
    return wanted.min(initial=low), wanted.max(initial=high)


def _draw(ax: Axes, panel: Panel, limits: tuple[float, float]) -> None:
    abscissa, several = panel.abscissa, len(panel.curves) > 1
    xlabel, lines = abscissa.apply(ax), []
    if not panel.on_mean_scale:
        ax.axhline(0, **GUIDE)
    stacked = len(panel.curves) <= _TOGETHER
    for i, curve in enumerate(panel.curves):
        x = abscissa.coordinates(curve.x)
        (line,) = ax.plot(
            x,
            curve.estimate,
            linestyle=_DASHES[i % len(_DASHES)],
            linewidth=1.6,
            label=curve.label.replace("$", r"\$"),
            gid="estimate",
            zorder=3,
        )
        lines.append(line)
        color = line.get_color()
        if curve.band is not None:
            _draw_band(ax, x, curve.band, limits, color, opacity(0.15 if several else 0.22))
        shade, row = color if several else ink(), i if stacked else 0
        if curve.residuals is not None:
            at, values = curve.residuals
            _draw_residuals(ax, abscissa.coordinates(at), values, limits, shade)
        if panel.rug and curve.rows is not None:
            rugs.draw_rug(ax, abscissa, *curve.rows, row, shade)
        elif panel.rug:
            rugs.draw_strip(ax, abscissa, curve.knots, curve.shares, row, shade)

    below, above = panel.rug * rugs.HEIGHT * (len(lines) if stacked else 1), 0.0
    named = panel.on_mean_scale or panel.sliced
    if several:
        names = [str(curve.level) for curve in panel.curves]
        above = legend(ax, lines, names, panel.factor if named else "")
    (low, high), first = limits, abscissa.coordinates(panel.curves[0].x)[0]
    whole = (high - low) / (1 - below - above)
    ax.update_datalim([(first, low - below * whole), (first, high + above * whole)])
    ax.autoscale_view()
    alone = named and panel.factor and not several
    label(ax, xlabel, panel.ylabel, f"{panel.factor} = {panel.curves[0].level}" if alone else "")


def _draw_dots(ax: Axes, dots: Dots) -> None:
    x = np.arange(len(dots.names))
    if not dots.on_mean_scale:
        ax.axhline(0, **GUIDE)
    size = 5 if len(x) <= 20 else 2
    (points,) = ax.plot(x, dots.estimate, "o", markersize=size, gid="estimate", zorder=3)
    if dots.band is not None:
        ax.vlines(x, *dots.band, color=points.get_color(), linewidth=size / 3.5, gid="band")
    ax.set_xlim(-0.5, len(x) - 0.5)
    name_ticks(ax, dots.names)
    label(ax, dots.xlabel, dots.ylabel)


def _draw_band(
    ax: Axes,
    x: np.ndarray,
    band: tuple[np.ndarray, np.ndarray],
    limits: tuple[float, float],
    color: Any,
    alpha: float,
) -> None:
    # An unbounded end has to be finite to be drawn, so it is put far outside the panel.
    far = 1e3 * (limits[1] - limits[0])
    ends = np.nan_to_num(band, nan=np.nan, neginf=limits[0] - far, posinf=limits[1] + far)
    runs = np.ma.clump_unmasked(np.ma.array(x, mask=np.isnan(ends).any(axis=0)))
    outlines = [
        np.column_stack(
            [np.append(x[run], x[run][::-1]), np.append(ends[0, run], ends[1, run][::-1])]
        )
        for run in runs
    ]
    shape = PolyCollection(outlines, facecolors=color, alpha=alpha, linewidths=0, gid="band")
    ax.add_collection(shape, autolim=False)


def _draw_residuals(
    ax: Axes, x: np.ndarray, y: np.ndarray, limits: tuple[float, float], color: Any
) -> None:
    """Points beyond the limits are drawn at them, as arrowheads."""
    low, high = limits
    alpha = float(np.clip(8 / np.sqrt(len(x)), 0.2, 0.55))
    style = {"color": color, "alpha": alpha, "linewidths": 0, "zorder": 0.9}
    inside = (y >= low) & (y <= high)
    ax.scatter(x[inside], y[inside], s=10 if len(x) < 400 else 5, gid="residuals", **style)
    for beyond, limit, marker in ((y < low, low, "v"), (y > high, high, "^")):
        if beyond.any():
            ax.scatter(x[beyond], np.full(beyond.sum(), limit), 16, marker=marker, **style)
