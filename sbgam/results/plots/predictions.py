"""Plots along one covariate, of means, probabilities and centiles; and of survival along time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sbgam.formula import SmoothTerm
from sbgam.results.plots.abscissa import Abscissa
from sbgam.results.plots.figures import caption, ink, label, new_figure, one_axes, opacity
from sbgam.results.plots.lines import draw_dots, draw_panel, vertical_range
from sbgam.results.plots.panels import Dots, Panel, Trace, mean_label, response_name, thinned
from sbgam.results.predictions.distributions import DistributionMethods
from sbgam.results.predictions.typical import Profile, briefly, read_profile
from sbgam.results.smooths.curves import rows_outside

_POINTS = 300  # along the covariate
_STEPS = 500  # the most event times at which a survival curve is drawn
_NO_RUG = np.empty(0), np.empty(0)
At = Mapping[str, Any] | None


def _where_known(
    results: DistributionMethods,
    profile: Profile,
    x: Any,
    level: Any,
    compute: Callable[[pd.DataFrame], np.ndarray],
) -> np.ndarray:
    """`compute` of the profile's rows, on its last axis; NaN where the data do not reach."""
    rows = profile.rows(x, level)
    new = results._spec.read_new(rows, **profile.options)
    shown = new.complete.copy()
    shown[shown] = ~rows_outside(results._analysis.layout, new.covariates)
    if profile.along.given or not shown.any():  # then the prediction warns of what is outside
        shown[:] = True
    values = compute(rows[shown])
    found = np.full((*values.shape[:-1], len(rows)), np.nan)
    found[..., shown] = values
    return found


def _abscissa(profile: Profile) -> Abscissa:
    along = profile.along
    term = SmoothTerm(along.name, along.name, along.name, axis=along.axis)
    return Abscissa(term, along.values, along.shares, bend=not along.given)


def _panels_for(profile: Profile, ax: Axes | None) -> list[Axes]:
    """Axes for each value of `by`, where the curves within a panel are something else."""
    count = len(profile.by_values)
    if ax is not None and count > 1:
        raise ValueError(
            f"Each value of {profile.by_name} needs a panel, so one axes cannot hold them. Leave "
            f"out ax, or choose one, as in at={{{profile.by_name!r}: {profile.by_values[0]!r}}}."
        )
    return new_figure(count)[1] if ax is None else [one_axes(ax)]


def _finish(axes: Sequence[Axes], profile: Profile, text: str, titled: bool) -> Figure:
    for ax, level in zip(axes, profile.by_values, strict=False):
        if titled and profile.by_name:
            title = f"{profile.by_name} = {briefly(level)}"
            ax.set_title(title, fontsize="medium", parse_math=False, usetex=False)
    caption(axes[-1], text + profile.description)
    return axes[0].figure.figure


def _limits_text(alpha: float) -> str:
    return f"{100 * (1 - alpha):.6g}% pointwise confidence limits"


def plot_predictions(
    results: DistributionMethods, x: str, by: str | None, at: At, ax: Axes | None, alpha: float
) -> Figure:
    results = results._of_mean
    profile, outcomes = read_profile(results, x, by, at), results._predictor().outcomes
    along, levelled = profile.along, len(outcomes) > 1
    abscissa = None if along.levels else _abscissa(profile)
    points = np.empty(0) if abscissa is None else abscissa.points(_POINTS)

    def predicted(rows: pd.DataFrame) -> np.ndarray:
        table = results.get_prediction(rows, **profile.options).summary_frame(alpha)
        return table.to_numpy().T.reshape(4, len(outcomes), -1)[[0, 2, 3]].swapaxes(0, 1)

    values = along.levels or along.axis.decode(points)
    found = [_where_known(results, profile, values, each, predicted) for each in profile.by_values]
    # The lines of a panel are the levels of the response if it has any, and otherwise of `by`.
    if levelled:
        legend = _Legend(response_name(results), [name for name, _ in outcomes], "probability")
        axes = _panels_for(profile, ax)
    else:
        names = list(map(briefly, profile.by_values))
        legend = _Legend(profile.by_name, names, mean_label(results))
        found, axes = [np.concatenate(found)], [one_axes(ax)]
    if abscissa is None:
        for own, lines in zip(axes, found, strict=True):
            draw_dots(own, *_dots(profile, legend, lines))
        return _finish(axes, profile, _limits_text(alpha), levelled)
    panels = []
    for level, lines in zip(profile.by_values, found, strict=False):
        levels = [level] * len(lines) if levelled else profile.by_values
        rugs = [
            profile.rug(v, not k) if k == 0 or not levelled else _NO_RUG
            for k, v in enumerate(levels)
        ]
        panels.append(_panel(profile, legend, abscissa, lines, rugs))
    limits = vertical_range([trace for panel in panels for trace in panel.curves])
    for own, panel in zip(axes, panels, strict=True):
        draw_panel(own, panel, limits)
        _hide_impossible(own, levelled)
    return _finish(axes, profile, _limits_text(alpha), levelled)


class _Legend(NamedTuple):
    title: str  # empty if there is one line
    names: list[str]
    ylabel: str


def _dots(profile: Profile, legend: _Legend, lines: np.ndarray) -> list[Dots]:
    ticks, x = list(map(briefly, profile.along.levels)), profile.along.name
    return [
        Dots(ticks, mean, (lower, upper), x, legend.ylabel, True, (legend.title, name))
        for name, (mean, lower, upper) in zip(legend.names, lines, strict=True)
    ]


def _panel(
    profile: Profile, legend: _Legend, abscissa: Abscissa, lines: np.ndarray, rugs: list[Any]
) -> Panel:
    along, x, traces = profile.along, abscissa.points(_POINTS), []
    for name, (mean, lower, upper), rug in zip(legend.names, lines, rugs, strict=True):
        text, density = name if legend.title else legend.ylabel, (along.values, along.shares)
        traces.append(Trace(text, name, x, mean, (lower, upper), *density, rug, None))
    return Panel(traces, abscissa, legend.ylabel, legend.title, True, not along.given)


def _hide_impossible(ax: Axes, probabilities: bool) -> None:
    """The room for a legend or a rug gets no ticks outside 0 to 1."""
    if probabilities:
        low, high = ax.get_ylim()
        ax.set_yticks(
            [tick for tick in ax.get_yticks() if max(low, 0) - 1e-9 <= tick <= min(high, 1) + 1e-9]
        )


def plot_centiles(
    results: DistributionMethods, x: str, centiles: Any, by: str | None, at: At, ax: Axes | None
) -> Figure:
    shares = np.unique(np.asarray(centiles, dtype=float)) / 100
    if not (len(shares) and shares[0] > 0 and shares[-1] < 1):
        raise ValueError(f"centiles must lie between 0 and 100, as (3, 50, 97), not {centiles!r}.")
    if results._spec.response_levels:
        raise ValueError("A response with levels has no centiles. Use plot_predictions.")
    whole = results if results._fit.joint is None else results._whole
    profile = read_profile(whole, x, by, at)
    if profile.along.levels:
        raise ValueError(f"Centiles are drawn along numbers or dates. Pass the factor {x} as by=.")
    abscissa = _abscissa(profile)
    points = abscissa.points(_POINTS)

    def quantiles(rows: pd.DataFrame) -> np.ndarray:
        return whole.get_distribution(rows, **profile.options).ppf(shares[:, None])

    values = profile.along.axis.decode(points)
    found = [_where_known(whole, profile, values, level, quantiles) for level in profile.by_values]
    axes = _panels_for(profile, ax)
    for own, curves, level in zip(axes, found, profile.by_values, strict=True):
        if own is not axes[0]:
            own.sharey(axes[0])
        label(own, abscissa.apply(own), response_name(results))
        _draw_centiles(own, abscissa.coordinates(points), curves, shares)
        if (seen := profile.responses(level)) is not None:
            some = thinned(seen[0])
            style: dict[str, Any] = {"linewidths": 0, "zorder": 0.9, "gid": "rows"}
            size, alpha = (8, 0.45) if len(some) < 400 else (3, 0.25)
            own.scatter(
                abscissa.coordinates(seen[0][some]),
                seen[1][some],
                size,
                [ink()],
                alpha=alpha,
                **style,
            )
    return _finish(axes, profile, "Fitted centiles", True)


def _draw_centiles(ax: Axes, x: np.ndarray, curves: np.ndarray, shares: np.ndarray) -> None:
    for low, high in zip(curves[: len(curves) // 2], curves[::-1], strict=False):
        ax.fill_between(x, low, high, color="C0", alpha=opacity(0.1), linewidth=0)
    ax.set_xmargin(0.07)  # room for the labels
    last = np.flatnonzero(np.isfinite(curves).all(axis=0))[-1:]
    room, written = 0.045 * (np.nanmax(curves) - np.nanmin(curves)), list[float]()
    for k in np.argsort(np.where(shares == 0.5, -1, np.minimum(shares, 1 - shares)), kind="stable"):
        name, width = f"{100 * shares[k]:.4g}", 1.8 if shares[k] == 0.5 else 0.8
        ax.plot(x, curves[k], color="C0", linewidth=width, label=f"{name}%", gid="estimate")
        # Where labels would touch, the median and the outer centiles keep theirs.
        if len(last) and all(abs(curves[k, last[0]] - y) > room for y in written):
            written.append(curves[k, last[0]])
            place: dict[str, Any] = {"textcoords": "offset points", "va": "center", "color": "C0"}
            ax.annotate(name, (x[last[0]], written[-1]), (3, 0), size="x-small", **place)


def plot_survival(
    results: DistributionMethods, by: str | None, at: At, ax: Axes | None, alpha: float
) -> Figure:
    events = np.unique(results._baseline.times)
    events = events[thinned(events, _STEPS)]
    profile, traces = read_profile(results._whole, None, by, at), []
    times = np.append(min(0.0, events[0] - 0.02 * np.ptp(events)), events)
    x, evenly = times.repeat(2)[1:], np.full(len(times), 1 / len(times))
    for level in profile.by_values:
        rows = profile.rows([0], level)
        table = results.survival(rows, times, conf_int=True, alpha=alpha, **profile.options)
        curve, lower, upper = table.to_numpy().reshape(3, -1).repeat(2, axis=1)[:, :-1]
        name = briefly(level) if by else "survival"
        traces.append(Trace(name, name, x, curve, (lower, upper), times, evenly, None, None))
    abscissa = Abscissa(SmoothTerm("time", "time", "time"), times, evenly, bend=False)
    panel = Panel(traces, abscissa, "probability of survival", profile.by_name, True, False)
    draw_panel(ax := one_axes(ax), panel, (0.0, 1.0))
    _hide_impossible(ax, True)
    return _finish([ax], profile, _limits_text(alpha), False)
