"""Rows in which one or two columns vary, and the rest are held at typical or given values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sbgam.columns.axis import Axis
from sbgam.columns.dtypes import is_scalar
from sbgam.columns.matrices import as_rows, matrix_of
from sbgam.columns.spelling import listing
from sbgam.formula import Specification
from sbgam.passes.chunk import row_weights
from sbgam.results.marginal.scenario import Regressor, columns_of, lag_rows
from sbgam.results.smooths.curves import show
from sbgam.results.statistics import GLMStatistics

_RANKS = (0.1, 0.5, 0.9)  # at which a `by` of numbers is shown
_MOST_CURVES = 12
_RESPONSE = "response="  # the name of its column among the fitted rows


@dataclass(frozen=True, eq=False)
class Spread:
    """How one column is distributed: over `levels`, or else over increasing numbers."""

    name: str
    axis: Axis
    levels: list[Any]
    values: np.ndarray  # on the axis
    shares: np.ndarray
    given: bool = False  # whether the user chose them

    def at_ranks(self, ranks: Any) -> list[Any]:
        """Values that occur, so that they are valid in any term."""
        places = np.searchsorted(np.cumsum(self.shares) / self.shares.sum(), ranks)
        return list(self.axis.decode(self.values[np.unique(places)]))

    @property
    def typical(self) -> Any:
        """The most common level, or the median."""
        return self.levels[np.argmax(self.shares)] if self.levels else self.at_ranks(0.5)[0]


@dataclass(frozen=True, eq=False)
class Profile:
    """The rows of a plot of predictions."""

    along: Spread
    by_name: str  # empty if there is one curve
    by_values: list[Any]
    held: dict[str, Any]
    options: dict[str, Any]  # for `get_prediction`
    observed: pd.DataFrame | None  # the fitted rows of the varying columns, if they are at hand
    by_is_factor: bool

    def rows(self, x: Any, level: Any) -> pd.DataFrame:
        by = {self.by_name: level} if self.by_name else {}
        held = {
            name: value if is_scalar(value) else as_rows(np.tile(value, (len(x), 1)))
            for name, value in self.held.items()
        }
        return pd.DataFrame({self.along.name: x, **by, **held})

    def _rows_at(self, level: Any) -> pd.DataFrame | None:
        rows = self.observed
        return rows[rows[self.by_name] == level] if rows is not None and self.by_is_factor else rows

    def rug(self, level: Any, first: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """The covariate in a level's fitted rows, and weights. Values of a number share one rug."""
        if (rows := self._rows_at(level)) is None:
            return None
        x = self.along.axis.encode(rows[self.along.name].dropna())
        x = x if first or self.by_is_factor else x[:0]
        return x, np.ones(len(x))

    def responses(self, level: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """The covariate and the response in a level's rows, if nothing else is held."""
        rows = self._rows_at(level)
        if rows is None or _RESPONSE not in rows or self.held or self.along.given:
            return None
        if self.by_name and not self.by_is_factor:
            return None
        return self.along.axis.encode(rows[self.along.name]), rows[_RESPONSE].to_numpy()

    @property
    def description(self) -> str:
        held = [f"{name}={briefly(value)}" for name, value in self.held.items() if is_scalar(value)]
        held += [
            f"{role} {self.options[role]}"
            for role in ("offset", "exposure")
            if role in self.options
        ]
        held += ["random effects 0"] * bool(self.options["exclude"])
        return f", at {', '.join(held)}" if held else ""


def briefly(value: Any) -> str:
    """A value for a label: four digits, or all those of its whole part."""
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
    return show(value)


def _column_names(spec: Specification, keys: Any) -> set[str]:
    return {c.name for key in keys for c in spec.variables[key].expression.columns.values()}


class _Columns:
    """What a fit knows of the columns that its formula reads."""

    def __init__(self, results: GLMStatistics, columns: dict[str, Regressor]) -> None:
        self._results, self._columns = results, columns
        training, sample = results._training, results._given_sample
        self._table, self._weights, self._y = None, np.empty(0), dict[str, np.ndarray]()
        if training is not None and training.table is not None and sample is not None:
            weights = row_weights(sample)
            rows = np.arange(len(sample)) if weights is None else np.flatnonzero(weights)
            self._table, counts = training.table.take(rows), sample.freq_weights
            self._weights = np.ones(len(rows)) if counts is None else counts[rows]
            self._y = {_RESPONSE: sample.y[rows]} if sample.y.ndim == 1 else {}

    def observed(self, names: list[str]) -> pd.DataFrame | None:
        table = self._table
        if table is None or not all(name in table for name in names):
            return None
        return pd.DataFrame({name: table.column(name) for name in names} | self._y)

    def width(self, name: str) -> int:
        """The number of its columns, if it is a matrix of a smooth term; otherwise one."""
        spec = self._results._spec
        keys = [key for source in spec.sources for key in source.keys]
        own = (spec.variables[key] for key in keys if name in _column_names(spec, [key]))
        return max((variable.width for variable in own), default=1)

    def held(self, name: str, at: Mapping[str, Any]) -> Any:
        """One value or, for a matrix, one row: that given, or else a typical one."""
        spec, width = self._results._spec, self.width(name)
        if name in at:
            if not (is_scalar(at[name]) or (width > 1 and np.shape(at[name]) == (width,))):
                raise ValueError(f"at must give {name} one value. For several, pass it as by= too.")
            return np.full(width, at[name]) if width > 1 else at[name]
        for key, row in lag_rows(spec).items():
            if spec.variables[key].expression.bare and name in _column_names(spec, [key]):
                return np.array(row)
        rows = self.observed([name])
        if rows is not None and (matrix := matrix_of(rows[name], name)) is not None:
            return np.average(matrix, axis=0, weights=self._weights)
        return np.full(width, self.spread(name).typical) if width > 1 else self.spread(name).typical

    def spread(self, name: str) -> Spread:
        column = self._columns.get(name)
        if (rows := self.observed([name])) is None:
            return self._from_model(name, column)
        axis = Axis() if column is None else column.axis
        if levels := [] if column is None else column.levels(rows[name]):
            counts = pd.Series(self._weights).groupby(rows[name], observed=True).sum()
            shares = np.array([counts.get(level, 0.0) for level in levels])
            return Spread(name, axis, levels, np.empty(0), shares)
        x = axis.encode(rows[name], name)
        values, codes = np.unique(x[~np.isnan(x)], return_inverse=True)
        shares = np.bincount(codes, self._weights[~np.isnan(x)])
        return Spread(name, axis, [], values, shares / shares.sum())

    def _from_model(self, name: str, column: Regressor | None) -> Spread:
        """Without the rows, a fit knows a factor's levels, and the density of a curve's x."""
        spec, analysis = self._results._spec, self._results._analysis
        if column is not None and column.factor is not None:
            levels = list(column.factor.levels)
            return Spread(name, Axis(), levels, np.empty(0), np.ones(len(levels)))
        parts = []
        for j, (term, source) in enumerate(zip(spec.smooths, spec.sources, strict=True)):
            grid = analysis.layout.grids[j]
            for k, key in enumerate(source.axes if grid is not None else ()):
                margin = (term.margins or (term,))[k]
                dated = margin.period is not None and margin.axis.kind != "number"
                if spec.variables[key].expression.bare and margin.name == name and not dated:
                    x = grid.points.reshape(len(grid), -1)[:, k]
                    if margin.period is not None:
                        x = margin.origin + (x - margin.origin) % margin.period
                    parts.append((x, analysis.data_share[j]))
        if column is None or not parts:
            raise ValueError(
                f"These results hold no rows in memory, so they know no typical values of {name}. "
                f"Give them, as in at={{{name!r}: ...}}."
            )
        x, shares = map(np.concatenate, zip(*parts, strict=True))
        values, codes = np.unique(x, return_inverse=True)
        return Spread(name, column.axis, [], values, np.bincount(codes, shares) / shares.sum())

    def given(self, name: str, values: Any) -> Spread:
        column, series = self._columns[name], pd.Series([values] if is_scalar(values) else values)
        if column.levels(series):
            return Spread(name, Axis(), list(series), np.empty(0), np.ones(len(series)), True)
        x = np.unique(column.axis.encode(series, name))
        if len(x) < 2 or not np.isfinite(x).all():
            raise ValueError(f"at must give {name} a range to draw over, such as [0, 10].")
        return Spread(name, column.axis, [], x, np.full(len(x), 1 / len(x)), True)


def read_profile(results: GLMStatistics, x: str | None, by: str | None, at: Any) -> Profile:
    """Random terms are left out, unless `x`, `by` or `at` names their groups."""
    spec, at = results._spec, {} if at is None else at
    if not isinstance(at, Mapping):
        raise ValueError(f"at must be a dict from columns to values, not a {type(at).__name__}.")
    chosen = {name for name in (x, by, *at) if isinstance(name, str)}
    groups = {key for source in spec.sources for key in source.groups}
    fixed = _column_names(spec, set(spec.variables) - groups)
    exclude = [
        j
        for j, source in enumerate(spec.sources)
        # A column that is also a covariate, as in year + s(year, bs="re"), names no level.
        if source.groups
        and not ((own := _column_names(spec, source.groups)) - fixed and own - fixed <= chosen)
    ]
    kept = {key for j, source in enumerate(spec.sources) if j not in exclude for key in source.keys}
    unused = {key for j in exclude for key in spec.sources[j].keys} - kept
    unused -= {*spec.offset_terms, *(key for block in spec.layout.blocks for key in block.keys)}
    columns = {c.name: c for c in columns_of(spec, [k for k in spec.variables if k not in unused])}
    offsets = [name for name in spec.offsets.values() if name is not None]
    for name in (*(name for name in (x, by) if name is not None), *at):
        if not isinstance(name, str) or not (name in columns or (name in at and name in offsets)):
            raise ValueError(
                f"The predictions do not depend on a column {name!r}. The model's columns are "
                f"{listing(sorted(_column_names(spec, spec.variables)))}."
            )
    if x is not None and x == by:
        raise ValueError(f"by must be another column than {x!r}.")

    known, options = _Columns(results, columns), dict[str, Any](exclude=exclude)
    others = [name for name in columns if name not in (x, by)]
    for role, column in spec.offsets.items():
        if column is None or not (column in at or known.observed([column]) is not None):
            options[role] = int(role == "exposure")
        elif column not in (x, by, *others):
            others.append(column)
    for name in (x, by):
        if name is not None and known.width(name) > 1:
            raise ValueError(f"{name} is a matrix, and has no one axis. See total_effect().")
    held = {name: known.held(name, at) for name in others}
    values, is_factor = ([None], False) if by is None else _by_values(known, columns[by], at)
    if x is None:
        nothing = Spread("", Axis(), [], np.empty(0), np.empty(0))
        return Profile(nothing, by or "", values, held, options, None, is_factor)
    along = known.given(x, at[x]) if x in at else known.spread(x)
    if not along.levels and len(along.values) < 2:
        raise ValueError(
            f"{x} has one value. Give a range to draw over, as in at={{{x!r}: [0, 1]}}."
        )
    observed = known.observed([x] if by is None else [x, by])
    return Profile(along, by or "", values, held, options, observed, is_factor)


def _by_values(known: _Columns, by: Regressor, at: Mapping[str, Any]) -> tuple[list[Any], bool]:
    """A value for each curve, and whether they are levels of a factor."""
    if by.name in at:
        values = [at[by.name]] if is_scalar(at[by.name]) else list(at[by.name])
        is_factor = by.factor is not None
    else:
        spread = known.spread(by.name)
        few = list(spread.axis.decode(spread.values)) if len(spread.values) <= len(_RANKS) else []
        values, is_factor = spread.levels or few or spread.at_ranks(_RANKS), bool(spread.levels)
    if not 0 < len(values) <= _MOST_CURVES:
        raise ValueError(
            f"by={by.name!r} would give {len(values)} curves, and 1 to {_MOST_CURVES} can be told "
            f"apart. Choose some, as in at={{{by.name!r}: [...]}}."
        )
    return values, is_factor
