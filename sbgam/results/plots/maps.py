"""What the panels of a surface show: a map of it or of its standard error, or slices through it.

A surface of three or four covariates gets a map for each of some values of the further ones, and
random surfaces get one for each of some levels.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from sbgam.columns.dtypes import is_scalar
from sbgam.inference.intervals.bands import standard_error
from sbgam.inference.layout import Piece, Target
from sbgam.passes.numerics import numerics
from sbgam.results.plots.abscissa import Abscissa
from sbgam.results.plots.panels import Panel, Panels, Trace, mean_label, thinned
from sbgam.results.plots.sections import MOST_PANELS, Section, nearest_rows, read_slices, typical
from sbgam.results.smooths.curves import origin_of, show
from sbgam.results.smooths.surfaces import as_shown
from sbgam.results.smooths.total_effect import Total
from sbgam.terms.surfaces.region import mesh

_POINTS = 101  # along each axis
_FRINGE = 2.0  # values are computed a little past the region, so that its outline can be smooth
_CRACK = 0.15  # the share of an axis below which a gap in the data is not left blank
# How many values a held covariate gets by default: if it alone makes the maps, and otherwise.
_MAPS, _VALUES = 6, 3
_LEVELS = 12  # the maps that random surfaces get by default


@dataclass(frozen=True)
class Map:
    """Every x is a value as the fit holds it. Tables are by first axis and then second."""

    abscissas: list[Abscissa]
    axes: list[np.ndarray]
    values: np.ndarray  # NaN well away from the data
    remoteness: np.ndarray  # above one, the map is blank
    title: str
    signed: bool  # whether zero is the middle of its scale
    rows: np.ndarray | None
    residuals: np.ndarray | None  # partial residuals of those rows


class Maps(Panels):
    """Builds the panels of one fit's surfaces under one view. `slope` is 0, or 1 + an axis."""

    def _margin(self, j: int, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The points of one axis, with both ends, and the share of the data nearest to each."""
        analysis, margin = self.results._analysis, self.terms[j].margins[axis]
        grids = analysis.layout.grids[j].axes
        shares = np.moveaxis(analysis.data_share[j].reshape([len(g) for g in grids]), axis, 0)
        shares = shares.reshape(len(shares), -1).sum(axis=1)
        if margin.period is None:
            return grids[axis].points, shares
        points = (grids[axis].points - margin.origin) % margin.period
        order = np.argsort(points)
        knots = np.concatenate([[0], points[order], [margin.period]])
        return margin.origin + knots, np.pad(shares[order], 1)

    def _axis(self, group: list[int], axis: int) -> tuple[Abscissa, np.ndarray]:
        """An axis that suits all the surfaces in `group`, and points at even steps along it."""
        margins = (self._margin(j, axis) for j in group)
        knots, shares = map(np.concatenate, zip(*margins, strict=True))
        order, margin = np.argsort(knots, kind="stable"), self.terms[group[0]].margins[axis]
        abscissa = Abscissa(margin, knots[order], shares[order], self.view.xscale == "auto")
        return abscissa, abscissa.points(max(_POINTS, 2 * len(knots) // len(group)))

    def _target(self, j: int, points: np.ndarray, slope: int, level: int | None = None) -> Target:
        layout, origin = self.results._analysis.layout, origin_of(self.terms[j], slope)
        if level is None:
            return Target(layout, [Piece(j, slope, points)], origin=origin)
        return Target(layout, [Piece(j, slope, points, 1.0, np.full(len(points), level))])

    def _own_rows(self, j: int) -> np.ndarray:
        assert self._sample is not None
        by = self._sample.covariates.by[j]
        return np.flatnonzero(self._weights if by is None else self._weights * by)

    def _rest(self, j: int) -> float | None:
        """The average of the rest of the predictor, if the surface is to be shown as a mean."""
        term = self.terms[j]
        partial = (term.by is not None and term.level is None) or term.summed or term.group
        if self.view.which != "mean" or partial or self._reference(j) is not None:
            return None
        assert self._sample is not None
        own = self._own_rows(j)
        target = self._target(j, self._sample.covariates.x[j][own], 0)
        rest = self._predictor[own] - target.value(self.results._analysis.estimate)
        return float(np.average(rest, weights=self._weights[own]))

    def _title(self, j: int, slope: int, mean: bool) -> str:
        term, title = self.terms[j], self.terms[j].label
        if mean:
            return mean_label(self.results) + (
                "" if term.level is None else f", {term.by} = {term.level}"
            )
        if (reference := self._reference(j)) is not None:
            title += f", difference from {self._levels(j)[reference]}"
        if slope:
            margin = term.margins[slope - 1]
            title = f"slope of {title} in {margin.name}"
            title += "" if margin.axis.kind == "number" else ", per day"
        return title + " (dropped)" * (j in self.results._analysis.layout.dropped)

    def _heading(self, section: Section, title: str) -> str:
        """`title`, and then what sets this section apart."""
        term, names = self.terms[section.term], section.names(self.terms[section.term])
        if section.level is not None:
            names.insert(
                0, f"{term.group} = {self.results._spec.levels_of(section.term)[section.level]}"
            )
        return ", ".join([title, *names])

    def _values(self, j: int, axis: int, count: int) -> np.ndarray:
        """Where to hold a covariate. One with so few values, in a larger surface, takes each."""
        term = self.terms[j]
        if self._sample is not None and len(term.margins) > 2:
            points = self._points(j, self._own_rows(j))
            distinct, counts = np.unique(points[:, axis], return_counts=True)
            if len(distinct) <= count:
                return distinct
            return typical(term.margins[axis], distinct, counts / counts.sum(), count)
        return typical(term.margins[axis], *self._margin(j, axis), count)

    def _points(self, j: int, rows: np.ndarray) -> np.ndarray:
        """Those at which these rows meet the surface."""
        assert self._sample is not None
        x = self._sample.covariates.x[j][rows]
        return as_shown(
            self.terms[j], x[..., :-1].reshape(-1, x.shape[-1] - 1) if x.ndim > 2 else x
        )

    def _codes(self, j: int, asked: Any, most: int) -> list[int | None]:
        """The levels of a random surface that are drawn."""
        if self.terms[j].group is None:
            return [None]
        if asked is None:
            return self.results._level_codes(j)[:most].tolist()
        levels = [asked] if is_scalar(asked) else asked
        return [self.results._level_code(j, level) for level in levels]

    def sections(self, group: list[int], request: Any = None) -> tuple[list[int], list[Section]]:
        """The one or two free axes, and the sections that `request` asks for."""
        term = self.terms[group[0]]
        held, levels = read_slices(term, request)
        free = [axis for axis in range(len(term.margins)) if axis not in held]
        count = (
            _MAPS if len(free) == 2 and len(held) == len(group) == 1 and not term.group else _VALUES
        )
        values = [self._values(group[0], k, count) if v is None else v for k, v in held.items()]
        places = [dict(zip(held, each, strict=True)) for each in product(*values)]
        found = [
            Section(j, code, place)
            for j in group
            for code in self._codes(j, levels, max(_LEVELS // len(places), 1))
            for place in places
        ]
        if request is not None and not 0 < len(found) <= MOST_PANELS * len(group):
            raise ValueError(
                f"slices asks for {len(found):,} slices of {term.label}, but there must be from 1 "
                f"to {MOST_PANELS}. For more, draw the table that component() gives."
            )
        return free, found

    def maps(
        self, group: list[int], slope: int, se: bool = False, request: Any = None
    ) -> list[Map]:
        """A map of each section of the surfaces in `group`, all on the same axes."""
        free, sections = self.sections(group, request)
        abscissas, axes = map(list, zip(*(self._axis(group, k) for k in free), strict=True))
        found = [self._map(each, abscissas, axes, slope, se) for each in sections]
        filled = [each for each in found if (each.remoteness <= 1).any()]
        if not filled:
            raise self._no_data(sections[0])
        return filled if request is None else found

    def _no_data(self, section: Section) -> ValueError:
        term = self.terms[section.term]
        place = ", ".join(section.names(term))
        return ValueError(f"{term.label} has no data near {place}. Choose other slices.")

    def _map(
        self,
        section: Section,
        abscissas: list[Abscissa],
        axes: list[np.ndarray],
        slope: int,
        se: bool,
    ) -> Map:
        j, analysis, points = section.term, self.results._analysis, section.points(mesh(*axes))
        region, rest = analysis.layout.grids[j], self._rest(j)
        remoteness = _without_cracks(region.distance(points).reshape(len(axes[0]), -1)).ravel()
        remoteness[region.beyond(points).any(axis=1)] = _FRINGE
        near, values = remoteness <= _FRINGE, np.full(len(points), np.nan)
        target = self._target(j, points[near], slope, section.level)
        with numerics():
            values[near] = (
                standard_error(analysis, target) if se else target.value(analysis.estimate)
            )
        if rest is not None:
            values = self.results._predictor().mean(rest + values)
        title = "standard error of " * se + self._title(j, slope, rest is not None)
        table, distance = (each.reshape(len(axes[0]), -1) for each in (values, remoteness))
        signed, heading = rest is None and not se, self._heading(section, title)
        return Map(abscissas, axes, table, distance, heading, signed, *self._rows(section))

    def _rows(self, section: Section) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The points of some rows that lie near a map, and their partial residuals if wanted."""
        if self._sample is None or not (self.view.rug or self.view.residuals):
            return None, None
        j, covariates, own = section.term, self._sample.covariates, self._own_rows(section.term)
        if section.level is not None:
            own = own[self._sample.covariates.groups[j][own] == section.level]  # type: ignore[index]
        points, residuals = self._points(j, own), None
        shown = np.flatnonzero(
            nearest_rows(points, section.held, 1 / _MAPS ** (1 / max(len(section.held), 1)))
        )
        shown = shown[thinned(points[shown, 0])]
        if self.view.residuals and not self.terms[j].summed:  # a sum has no residual for each part
            own, by = own[shown], covariates.by[j]
            residuals = self._working_residuals[own] / (1 if by is None else by[own])
            target = self._target(j, points[shown], 0, section.level)
            residuals += target.value(self.results._analysis.estimate)
        return np.delete(points[shown], list(section.held), axis=1), residuals

    def slices(self, group: list[int], request: Any, slope: int) -> list[Panel]:
        """Curves along the free axis. Those of a panel differ in the first covariate named."""
        (free,), sections = self.sections(group, request)
        axis, panels = next(iter(sections[0].held)), dict[Any, list[Section]]()
        for each in sections:
            others = tuple(item for item in each.held.items() if item[0] != axis)
            panels.setdefault((each.term, each.level, others), []).append(each)
        abscissa, x = self._axis(group, free)
        return [self._panel(own, free, abscissa, x, slope) for own in panels.values()]

    def totals(self, group: list[int]) -> list[Panel]:
        """For surfaces of one exposure and its lags, the effect of each summed over the lags."""
        term, layout, panels = self.terms[group[0]], self.results._analysis.layout, []
        exposures = [k for k, margin in enumerate(term.margins) if not margin.lags]
        for j in group if len(exposures) == 1 and not self.view.deriv else ():
            total, (abscissa, x) = (
                Total.of(layout, j, self.terms[j]),
                self._axis(group, exposures[0]),
            )
            whole = total.default_points()
            if not len(x := x[total.near_data(x[:, None])]):
                continue
            found = self._banded(*(total.target(at, None, False) for at in (x[:, None], whole)))
            ends = None if self.view.band is None else (found[1], found[2])
            label = self._title(j, 0, False)
            trace = Trace(
                label, None, x, found[0], ends, *self._margin(j, exposures[0]), None, None
            )
            panels.append(Panel([trace], abscissa, f"total of {label}", "", False, self.view.rug))
        return panels

    def _panel(
        self, sections: list[Section], free: int, abscissa: Abscissa, x: np.ndarray, slope: int
    ) -> Panel:
        """The curves break off far from the data."""
        (j, level, held), curves = sections[0], []
        axis, *others = held
        margin, rest = self.terms[j].margins[axis], self._rest(j)
        lines = [each.points(x[:, None]) for each in sections]
        nears = [~self.results._analysis.layout.grids[j].outside(points) for points in lines]
        whole = self._target(j, np.vstack(lines)[np.concatenate(nears)], slope, level)
        for section, points, near in zip(sections, lines, nears, strict=True):
            if not near.any():
                raise self._no_data(section)
            found = np.full((3, len(x)), np.nan)
            parts = self._banded(self._target(j, points[near], slope, level), whole)
            found[:, near] = parts if rest is None else self._as_means(parts, rest)
            ends = None if self.view.band is None else (found[1], found[2])
            name, density = show(margin.axis.decode(section.held[axis])[0]), self._margin(j, free)
            curves.append(
                Trace(f"{margin.name} = {name}", name, x, found[0], ends, *density, None, None)
            )
        common = Section(j, level, {k: held[k] for k in others})
        title = self._heading(common, self._title(j, slope, rest is not None))
        return Panel(curves, abscissa, title, margin.name, rest is not None, rug=False, sliced=True)


def _without_cracks(remoteness: np.ndarray) -> np.ndarray:
    """Fill the narrow gaps between the data, so that a survey's stations are not islands."""
    first, second = (np.linspace(-1, 1, 2 * round(_CRACK * n / 2) + 1) for n in remoteness.shape)
    disc = np.hypot(first[:, None], second) <= 1
    # Padding stops the strip between the data and the frame from counting as a gap.
    padded = np.pad(remoteness, [(n, n) for n in disc.shape], constant_values=np.inf)
    opened = ndimage.grey_opening(padded, footprint=disc)
    return opened[tuple(slice(n, -n) for n in disc.shape)]
