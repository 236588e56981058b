"""Which panels a figure of a fit's terms has, and in what order."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sbgam.families.glm.quasilikelihood import link_name
from sbgam.results.plots.coefficients import linear_panels
from sbgam.results.plots.contours import draw_maps
from sbgam.results.plots.dependent import draw_effects, draw_factor_curves, has_bands
from sbgam.results.plots.figures import caption, new_figure, one_axes
from sbgam.results.plots.lines import TOGETHER, draw_dots, draw_panel, vertical_range
from sbgam.results.plots.maps import Maps
from sbgam.results.plots.panels import Dots, Panel, View, predictor_name
from sbgam.results.smooths.methods import ComponentMethods
from sbgam.results.summary.text import wrap
from sbgam.terms.kinds import panel_of


class _Drawing(NamedTuple):
    """What is ready to be drawn. All is computed first, so that an error leaves no figure."""

    size: int  # the number of its panels
    draw: Callable[[list[Axes]], None]
    banded: bool = True


def _draw_panels(panels: list[Panel], axes: list[Axes]) -> None:
    limits = vertical_range([curve for panel in panels for curve in panel.curves])
    for ax, panel in zip(axes, panels, strict=True):
        if ax is not axes[0]:
            ax.sharex(axes[0])
        draw_panel(ax, panel, limits)


def _of_panels(panels: list[Panel]) -> _Drawing:
    return _Drawing(len(panels), partial(_draw_panels, panels))


def _of_linear(panel: Panel | Dots) -> _Drawing:
    if isinstance(panel, Panel):
        return _of_panels([panel])
    return _Drawing(1, lambda axes: draw_dots(axes[0], panel))


def _curves(builder: Maps, group: list[int]) -> list[_Drawing]:
    parts = [group] if len(group) <= TOGETHER else [[j] for j in group]
    return [_of_panels([builder.panel(part, group) for part in parts])]


def _maps(builder: Maps, group: list[int]) -> list[_Drawing]:
    axes = len(builder.terms[group[0]].margins)
    slopes = range(1, 1 + axes) if builder.view.deriv else (0,)
    found = [builder.maps(group, slope) for slope in slopes]
    drawings = [_Drawing(len(maps), partial(draw_maps, maps=maps), False) for maps in found]
    return drawings + ([_of_panels(totals)] if (totals := builder.totals(group)) else [])


def _effects(builder: Maps, group: list[int]) -> list[_Drawing]:
    def draw(axes: Sequence[Axes]) -> None:
        for column, ax in enumerate(axes):
            draw_effects(ax, builder, group[0], column)

    return [_Drawing(len(builder.terms[group[0]].columns) or 1, draw)]


def _factor_curves(builder: Maps, group: list[int]) -> list[_Drawing]:
    banded = has_bands(builder, group[0])
    return [_Drawing(1, lambda axes: draw_factor_curves(axes[0], builder, group[0]), banded)]


# By the kind of panel that a term names: its rank in a figure, and how it is drawn.
_KINDS = {
    "map": (0, _maps),
    "curve": (1, _curves),
    "effects": (2, _effects),
    "curves": (2, _factor_curves),
}


def _drawings(results: ComponentMethods, terms: Any, view: View) -> list[_Drawing]:
    spec, builder = results._spec, Maps(results, view)
    everything = isinstance(terms, str) and terms == "all"
    linear = linear_panels(results, view) if everything else []
    chosen = [] if linear and not spec.smooths else _select(results, None if everything else terms)
    groups = [(_KINDS[panel_of(spec.smooths[g[0]])], g) for g in builder.by_term(chosen)]
    groups.sort(key=lambda pair: pair[0][0])
    found = [each for (_, make), group in groups for each in make(builder, group)]
    return found + list(map(_of_linear, linear))


def plot_terms(results: ComponentMethods, terms: Any, view: View) -> Figure:
    """Unless terms are named, those of any further predictors follow the first one's."""
    everything = isinstance(terms, str) and terms == "all"
    others = results.parameters.values() if terms is None or everything else ()
    parts = {"": results}
    if any(_has_panels(each, everything) for each in others):
        drawn = [each for each in (results, *others) if _has_panels(each, everything)]
        parts = {_title(each, results, view): each for each in drawn}
    drawings = [(name, d) for name, part in parts.items() for d in _drawings(part, terms, view)]
    figure, axes = new_figure(sum(each.size for _, each in drawings))
    for name, each in drawings:
        own, axes = axes[: each.size], axes[each.size :]
        each.draw(own)
        for ax in own if name else ():
            _name_part(ax, name)
    if view.caption and any(each.banded for _, each in drawings):
        linear = everything and any(_has_linear_terms(part) for part in parts.values())
        text = view.caption + "; Wald for linear terms" * linear
        figure.supxlabel(text, x=0.99, ha="right", fontsize="x-small")
    return figure


def _title(part: ComponentMethods, main: ComponentMethods, view: View) -> str:
    """The name of one predictor, on the scale on which it is drawn."""
    if main.dispersion is not None:
        name = (
            "mean" if part is main else "log dispersion" if view.which == "linear" else "dispersion"
        )
    else:
        link = link_name(part._quasilikelihood.link) if view.which == "linear" else None
        name = {"Log": "log ", "Logit": "logit of "}.get(str(link), "") + predictor_name(part)
    return name[0].upper() + name[1:]


def _has_linear_terms(results: ComponentMethods) -> bool:
    return bool(set(results._spec.linear_terms) - {"Intercept"})


def _has_panels(results: ComponentMethods, everything: bool) -> bool:
    return bool(results._spec.smooths) or (everything and _has_linear_terms(results))


def _name_part(ax: Axes, name: str) -> None:
    text = "\n".join([*wrap(name, 34), ax.title.get_text()]).strip()
    ax.title.set(text=text, fontsize="medium", parse_math=False, usetex=False)


def plot_term(
    results: ComponentMethods, term: str | int, ax: Axes | None, view: View, slices: Any, se: bool
) -> Figure:
    builder = Maps(results, view)
    group, *others = builder.by_term(_select(results, [term]))
    if others:
        labels = ", ".join(repr(results._spec.smooths[g[0]].label) for g in [group, *others])
        raise ValueError(f"{term!r} names several terms. Choose one, such as {labels}.")
    kind = panel_of(results._spec.smooths[group[0]])
    if kind == "map":
        return _plot_surface(results, group, ax, view, slices, se)
    if slices is not None or se:
        raise ValueError(f"slices and se are for a surface, which {term!r} is not. Leave them out.")
    if kind == "curve":  # all the levels share the one panel
        drawing = _of_panels([builder.panel(group, group)])
    else:
        (drawing,) = _KINDS[kind][1](builder, group)
    if drawing.size > 1:
        if ax is not None:
            raise ValueError(f"{term!r} needs {drawing.size} panels. Leave out ax.")
        return plot_terms(results, [term], view)
    drawing.draw([ax := one_axes(ax)])
    if kind == "curve":
        caption(ax, view.caption)
    return ax.figure.figure  # the whole figure, also for an axes in a subfigure


def _plot_surface(
    results: ComponentMethods, group: list[int], ax: Axes | None, view: View, slices: Any, se: bool
) -> Figure:
    builder = Maps(results, view)
    curves = len(builder.sections(group, slices)[0]) == 1
    chosen = {"se=True": se, "slices": curves, "residuals=True": view.residuals}
    chosen["which='mean'"] = se and view.which == "mean"
    if len(given := [name for name, value in chosen.items() if value]) > 1:
        raise ValueError(f"{' and '.join(given)} cannot be drawn together. Choose one of them.")
    if ax is not None and len(group) > 1:
        raise ValueError(
            f"One axes cannot hold the surfaces of {len(group)} levels. Leave out ax, or name one, "
            f"such as {results._spec.smooths[group[0]].label!r}."
        )
    maps = [] if curves else builder.maps(group, view.deriv, se, slices)
    panels = builder.slices(group, slices, view.deriv) if curves else []
    if ax is not None and len(maps or panels) > 1:
        raise ValueError(
            f"One axes cannot hold {len(maps or panels)} panels. Leave out ax, or choose one by "
            "giving single values in slices=."
        )
    axes = new_figure(len(maps or panels))[1] if ax is None else [one_axes(ax)]
    if maps:
        draw_maps(axes, maps)
    else:
        _draw_panels(panels, axes)
        caption(axes[-1], view.caption)
    return axes[0].figure.figure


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
