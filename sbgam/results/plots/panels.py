"""What each panel of curves shows: estimates with their bands, the rows behind them, and labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sbgam.formula import Sample
from sbgam.inference.intervals.bands import BandOptions, band
from sbgam.inference.layout import Piece, Target
from sbgam.results.joint.whole import JointSpecification
from sbgam.results.plots.abscissa import Abscissa
from sbgam.results.plots.names import readable, readable_term
from sbgam.results.predictions.point import mean_interval
from sbgam.results.smooths.contrasts import level_rows
from sbgam.results.smooths.curves import default_points, origin_of
from sbgam.results.smooths.methods import ComponentMethods
from sbgam.results.statistics import GLMStatistics
from sbgam.terms.margin import LINE_SPAN

_RESIDUALS = 2000  # in a panel; more would only hide the curve
_BENT_POINTS = 80
_STRAIGHT_EDF = 1.1  # below this, the eye cannot tell a curve from a line


@dataclass(frozen=True)
class View:
    """The options of `plot` and `plot_partial`."""

    which: str
    deriv: int
    residuals: bool
    rug: bool
    xscale: str
    band: BandOptions | None

    def __post_init__(self) -> None:
        if self.which not in ("linear", "mean"):
            raise ValueError(f"which must be 'linear' or 'mean', not {self.which!r}.")
        if self.xscale not in ("auto", "linear"):
            raise ValueError(f"xscale must be 'auto' or 'linear', not {self.xscale!r}.")
        chosen = {
            "which='mean'": self.which == "mean",
            "deriv=1": self.deriv,
            "residuals=True": self.residuals,
        }
        if len(given := [name for name, value in chosen.items() if value]) > 1:
            raise ValueError(f"{' and '.join(given)} are on different scales. Choose one of them.")

    @property
    def caption(self) -> str:
        """What the bands are."""
        if self.band is None:
            return ""
        level = f"{100 * (1 - self.band.alpha):.6g}%"
        reach = "simultaneous" if self.band.simultaneous else "pointwise"
        return f"{level} {reach} confidence band ({self.band.band})"


@dataclass(frozen=True)
class Trace:
    """Every x is a value as the fit holds it."""

    label: str
    level: str | None
    x: np.ndarray
    estimate: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None
    knots: np.ndarray
    shares: np.ndarray  # of the data, nearest to each knot
    rows: tuple[np.ndarray, np.ndarray] | None  # x and weights
    residuals: tuple[np.ndarray, np.ndarray] | None  # x and partial residuals


@dataclass(frozen=True)
class Panel:
    curves: list[Trace]
    abscissa: Abscissa
    ylabel: str
    factor: str  # whose levels the curves are; empty if they are not
    on_mean_scale: bool
    rug: bool
    sliced: bool = False  # whether the curves are a surface's, at values of `factor`


@dataclass(frozen=True)
class Dots:
    """Estimates with intervals, one for each level of a factor or for each coefficient."""

    names: list[str]
    estimate: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None
    xlabel: str
    ylabel: str
    on_mean_scale: bool
    series: tuple[str, str] = ("", "")  # the factor and the level, if it is one of several


def row_weights(sample: Sample) -> np.ndarray:
    weights = np.ones(len(sample))
    for given in (sample.var_weights, sample.freq_weights):
        if given is not None:
            weights *= given
    return weights


def rows_for(results: ComponentMethods, purpose: str, remedy: str) -> Sample:
    training = results._training
    if training is None:
        raise ValueError(
            f"{purpose} needs the training data, which a saved model does not hold. {remedy}"
        )
    if training.sample is None:
        raise ValueError(
            f"{purpose} needs the rows in memory, but the fit was to a Dask frame. {remedy}"
        )
    return training.sample


def response_name(results: GLMStatistics) -> str:
    """What the fitted mean is the mean of."""
    spec = results._spec
    return "proportion of successes" if spec.trials else readable(spec, spec.response)


def predictor_name(results: GLMStatistics) -> str:
    """That of one predictor of a likelihood."""
    name, levels = (
        list(results.family.predictors)[results._position],
        results._whole._spec.response_levels,
    )
    return (
        f"log odds of {name} against {levels[0]}" if results.family._response == "labels" else name
    )


def mean_label(results: GLMStatistics) -> str:
    """What `predict` gives. For one predictor of a likelihood, that is its own parameter."""
    spec, family = results._spec, results.family
    if results._fit.joint is not None and not isinstance(spec, JointSpecification):
        name = predictor_name(results)
        if name == "quantile" and hasattr(family, "q"):
            return f"{family.q:g} quantile of {response_name(results)}"
        return "hazard ratio" if family._response == "survival" else name
    if spec.success is not None:
        return f"P({response_name(results)} = {spec.success})"
    return f"mean {response_name(results)}"


class Panels:
    """Builds the panels of one fit under one view."""

    def __init__(self, results: ComponentMethods, view: View) -> None:
        self.results, self.view = results, view
        self.terms = [readable_term(results._spec, term) for term in results._spec.smooths]
        self._sources = results._spec.sources
        self._sample = results._given_sample
        if view.residuals:
            rows_for(results, "residuals=True", "Leave it out.")
        if view.which == "mean":
            remedy = "Leave it out, or plot get_prediction() at rows of your choice."
            rows_for(results, "which='mean'", remedy)

    def by_term(self, chosen: list[int]) -> list[list[int]]:
        """The chosen curves, with the levels of each `by` factor gathered."""
        groups: dict[Any, list[int]] = {}
        for j in dict.fromkeys(chosen):
            source = self._sources[j]
            key = j if source.groups else (source.axes, source.by, self.terms[j].periods)
            groups.setdefault(key, []).append(j)
        return list(groups.values())

    def panel(self, group: list[int], siblings: list[int]) -> Panel:
        """The curves in `group`, on an axis that suits those in `siblings`."""
        term, view = self.terms[group[0]], self.view
        knots, shares = map(np.concatenate, zip(*map(self._density, siblings), strict=True))
        order = np.argsort(knots, kind="stable")
        bend = view.xscale == "auto" and not any(map(self._is_straight, siblings))
        abscissa = Abscissa(term, knots[order], shares[order], bend)
        is_coefficient = term.by is not None and term.level is None
        reference = self._reference(group[0])
        # A coefficient, or a difference from another curve, is not by itself a course of the mean.
        mean = view.which == "mean" and not (is_coefficient or term.summed) and reference is None

        ylabel = term.label if len(group) == 1 else term.label.removesuffix(f"[{term.level}]")
        # Each level's curve is centred, so levels can be compared only with their main effects.
        shifted = len(group) > 1 and not mean and not view.deriv
        if shifted and reference is None:
            ylabel = f"{term.by} + {ylabel}"
        if mean:
            ylabel = mean_label(self.results)
        elif is_coefficient:
            ylabel = f"coefficient of {term.by}"
            if self.results._spec.smooths[group[0]].by in self.results._spec.linear_terms:
                ylabel = f"varying part of the {ylabel}"
        elif reference is not None:
            ylabel += f", difference from {self._levels(group[0])[reference]}"
        if view.deriv:
            ylabel = f"slope of {ylabel}" + ("" if term.axis.kind == "number" else ", per day")
        if len(group) == 1 and group[0] in self.results._analysis.layout.dropped:
            ylabel += " (dropped)"
        curves = [self._curve(j, abscissa, mean, shifted, _RESIDUALS // len(group)) for j in group]
        factor = "" if term.level is None else str(term.by)
        return Panel(curves, abscissa, ylabel, factor, mean, bool(view.rug))

    def _is_straight(self, j: int) -> bool:
        """Whether the curve is a sloping line, which a bent axis would show as a curve."""
        results = self.results
        return results._record.spans[j][0] >= LINE_SPAN or results.edf.iloc[j] < _STRAIGHT_EDF

    def _reference(self, j: int) -> int | None:
        """The position of the level without a curve of its own, if curve j is a difference."""
        source = self._sources[j]
        if source.by is None or source.level is None:
            return None
        group = next(g for g in self.by_term(list(range(len(self.terms)))) if j in g)
        present = {self._sources[k].level for k in group}
        return next((i for i in range(len(self._levels(j))) if i not in present), None)

    def _levels(self, j: int) -> tuple[Any, ...]:
        return self.results._spec.variables[str(self._sources[j].by)].levels

    def _main_effect(self, j: int) -> np.ndarray:
        """The row of the linear columns that goes with the curve of a level."""
        source, reference = self._sources[j], self._reference(j)
        rows = level_rows(self.results._spec, str(source.by))
        effect = rows[source.level] - (0 if reference is None else rows[reference])
        return effect / (self.terms[j].summed or 1)  # of a sum, each column has a share

    def _density(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        analysis = self.results._analysis
        grid, shares = analysis.layout.grids[j], analysis.data_share[j]
        origin = self.terms[j].origin
        if grid.period is not None:  # the first point is also the last
            shares = np.roll(shares, -round(origin / grid.period * len(grid)))
            shares = np.concatenate([shares[:1] / 2, shares[1:], shares[:1] / 2])
        return grid.knots + origin, shares

    @cached_property
    def _weights(self) -> np.ndarray:
        assert self._sample is not None
        return row_weights(self._sample)

    @cached_property
    def _predictor(self) -> np.ndarray:
        assert self._sample is not None
        return self.results._predictor().linear(self._sample.covariates)

    @cached_property
    def _working_residuals(self) -> np.ndarray:
        return self.results.resid_working.to_numpy()

    def _banded(self, target: Target, whole: Target | None = None) -> list[np.ndarray]:
        """The estimate and the two ends of its band."""
        analysis, options = self.results._analysis, self.view.band
        if options is None:
            return [target.value(analysis.estimate)] * 3
        estimate, _, lower, upper = band(analysis, target, options, whole)
        return [estimate, lower, upper]

    def _as_means(self, values: list[np.ndarray], rest: float) -> list[np.ndarray]:
        """An estimate and its band on the response's scale, with `rest` added to the predictor."""
        predictor, (u, lower, upper) = self.results._predictor(), (rest + v for v in values)
        return [predictor.mean(u), *mean_interval(predictor.model, u, lower, upper)]

    def _curve(self, j: int, abscissa: Abscissa, mean: bool, shifted: bool, limit: int) -> Trace:
        results, term, view = self.results, self.terms[j], self.view
        layout, linear = results._analysis.layout, self._main_effect(j) if shifted else None

        def target(at: np.ndarray) -> Target:
            columns = None if linear is None else np.broadcast_to(linear, (len(at), len(linear)))
            return Target(
                layout, [Piece(j, view.deriv, at)], columns, origin=origin_of(term, view.deriv)
            )

        points, more = default_points(term, layout.grids[j]), abscissa.evenly_spaced(_BENT_POINTS)
        x = np.union1d(points, more[~layout.grids[j].outside(more)])
        values = self._banded(target(x), target(points))
        rows = residuals = None
        if self._sample is not None and not term.summed:  # a sum has no residual for each part
            covariates, vector = self._sample.covariates, results._analysis.estimate
            by = covariates.by[j]
            own = np.flatnonzero(self._weights if by is None else self._weights * by)
            at, weights = covariates.x[j][own], self._weights[own]
            at = at if term.period is None else term.origin + (at - term.origin) % term.period
            rows = (at, weights)
            if mean:
                rest = self._predictor[own] - target(at).value(vector)
                values = self._as_means(values, np.average(rest, weights=weights))
            if view.residuals:
                shown = thinned(at, limit)
                errors = self._working_residuals[own[shown]] / (1 if by is None else by[own[shown]])
                residuals = (at[shown], target(at[shown]).value(vector) + errors)
        ends = None if view.band is None else (values[1], values[2])
        marked = term.level is not None and j in layout.dropped and shifted
        level = f"{term.level} (curve dropped)" if marked else term.level
        return Trace(term.label, level, x, values[0], ends, *self._density(j), rows, residuals)


def thinned(x: np.ndarray, limit: int = _RESIDUALS) -> np.ndarray:
    """The positions of at most `limit` rows, at evenly spaced ranks of x."""
    if len(x) <= limit:
        return np.arange(len(x))
    return np.argsort(x, kind="stable")[np.linspace(0, len(x) - 1, limit).round().astype(int)]
