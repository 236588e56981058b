"""Tables of curves, their derivatives and their differences, with bands."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from sbgam.constraints.inequalities import sign_of
from sbgam.formula import Covariates, SmoothTerm
from sbgam.inference.analysis import Analysis
from sbgam.inference.intervals.bands import BandOptions, band
from sbgam.inference.layout import Layout, Piece, Target
from sbgam.smoothing.grid import Grid
from sbgam.terms.summation import Entries, is_summed

RULES = {
    "constant": "held constant from the nearer end",
    "linear": "continued along the tangent at the nearer end",
    "nan": "given as NaN",
    "raise": "",
}
_TABLE_POINTS = 41


def find_outside(
    cases: Sequence[tuple[SmoothTerm, Grid, np.ndarray, np.ndarray | None]], rule: str, rows: int
) -> np.ndarray:
    """The rows that `rule` blanks, after one warning or error about any outside a curve's range.

    Each case is a term, its grid, its x, and its `by` values.
    """
    if rule not in RULES:
        raise ValueError(f"extrapolate must be one of {', '.join(map(repr, RULES))}, not {rule!r}.")
    outside, past, far = np.zeros(rows, dtype=bool), list[str](), list[str]()
    bent = []  # the curves that would lose their shape if they were held constant
    for term, grid, x, by in cases:
        beyond = _beyond(grid, x, by)
        if beyond.any():
            outside |= beyond
            (far if term.margins else past).append(_describe(term, grid, _example(grid, x[beyond])))
            bent += [term.label] * (rule == "constant" and bool(sign_of(term.shape, 2)))
    if past or far:
        places = [f"outside the range of {', '.join(past)}"] * bool(past)
        places += [f"outside the region that has data for {', '.join(far)}"] * bool(far)
        message = f"{outside.sum()} of {rows} rows lie {', or '.join(places)}."
        if rule == "raise":
            raise ValueError(f"{message} Leave them out, or pass another rule as extrapolate=.")
        done = [f"There the curve is {RULES[rule]}"] * (len(past) > len(bent))
        done += [f"To keep its shape, {label} is {RULES['linear']}" for label in bent]
        if far and rule == "nan":
            done.append(f"There the surface is {RULES[rule]}")
        elif far:
            done.append(
                "Far from its data a surface rests on smoothness alone, and past a covariate's "
                f"range it is {RULES[rule]}"
            )
        warnings.warn(
            f"{message} {'. '.join(done)} (extrapolate={rule!r}).",
            ValueWarning,
            stacklevel=callers_level(),
        )
    return outside & (rule == "nan")


def _example(grid: Grid, x: np.ndarray) -> np.ndarray:
    """A point at which the first of these rows is outside."""
    if not is_summed(x):
        return x[0]
    points = Entries.of(x[:1]).points
    return points[grid.outside(points)][0]


def _describe(term: SmoothTerm, grid: Any, example: np.ndarray) -> str:
    if term.margins:
        pairs = zip(term.margins, example, strict=True)
        point = ", ".join(f"{m.name} = {show(m.axis.decode(x)[0])}" for m, x in pairs)
        return f"{term.label} (for example {point})"
    low, high, shown = map(show, term.axis.decode([*grid.points[[0, -1]], example]))
    return f"{term.label} ({low} to {high}; for example {shown})"


def rows_outside(layout: Layout, covariates: Covariates) -> np.ndarray:
    """Which rows lie outside the range of a curve that applies to them."""
    outside = np.zeros(len(covariates), dtype=bool)
    for case in zip(layout.grids, covariates.x, covariates.by, strict=True):
        outside |= _beyond(*case)
    return outside


def _beyond(grid: Grid | None, x: np.ndarray, by: np.ndarray | None) -> np.ndarray:
    if grid is None:
        return np.zeros(len(x), dtype=bool)
    if is_summed(x):
        entries = Entries.of(x, by)
        return np.bincount(entries.rows, grid.outside(entries.points), len(x)) > 0
    return grid.outside(x) if by is None else grid.outside(x) & (by != 0)


def callers_level() -> int:
    """The `stacklevel` of the user's own line, which each public method reaches differently."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("sbgam."):
        frame, level = frame.f_back, level + 1
    return level


def show(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def default_points(term: SmoothTerm, grid: Grid) -> np.ndarray:
    """The term's grid. One that the fit chose for itself is subdivided, so that it plots well."""
    knots = grid.knots + term.origin
    pieces = 1 if term.gridsize else -(-(_TABLE_POINTS - 1) // (len(knots) - 1))
    return np.interp(
        np.arange((len(knots) - 1) * pieces + 1) / pieces, np.arange(len(knots)), knots
    )


def read_points(term: SmoothTerm, x: Any) -> np.ndarray:
    points = term.axis.encode(x, f"x for {term.label}")
    if np.isinf(points).any():
        raise ValueError(f"x for {term.label} has the value {points[np.isinf(points)][0]}.")
    return points


def origin_of(term: SmoothTerm, deriv: int) -> float | None:
    """The `origin` of a term's own values. Slopes and varying coefficients have other units."""
    return None if deriv or (term.by is not None and term.level is None) else 0.0


def curve_table(
    analysis: Analysis,
    terms: Sequence[SmoothTerm],
    signs: dict[int, float],
    x: Any,
    deriv: int,
    options: BandOptions,
    extrapolate: str,
    linear: np.ndarray | None = None,
) -> pd.DataFrame:
    """The table of Σ sign·curve, for curves of one covariate, plus `linear` times the params."""
    layout, term = analysis.layout, terms[next(iter(signs))]
    shared = np.unique(np.concatenate([default_points(terms[j], layout.grids[j]) for j in signs]))
    for j in signs:
        shared = shared[~layout.grids[j].outside(shared)]
    if not len(shared):
        labels = " and ".join(terms[j].label for j in signs)
        raise ValueError(f"{labels} have no range of {term.name} in common.")
    if len(signs) > 1:
        shared = np.interp(
            np.linspace(0, len(shared) - 1, 2 * _TABLE_POINTS - 1), np.arange(len(shared)), shared
        )
    points = shared if x is None else read_points(term, x)
    known = ~np.isnan(points)
    cases = [(terms[j], layout.grids[j], points, None) for j in signs]
    known &= ~find_outside(cases, extrapolate, len(points))

    origin = origin_of(term, deriv) if len(signs) == 1 and linear is None else None

    def target(at: np.ndarray) -> Target:
        pieces = []
        for j, sign in signs.items():
            constant = not layout.extends(j, extrapolate != "constant")
            flat = layout.grids[j].outside(at) & (deriv > 0 and constant)
            pieces.append(Piece(j, deriv, at, sign * ~flat))
        rows = None if linear is None else np.broadcast_to(linear, (len(at), len(linear)))
        return Target(layout, pieces, rows, extrapolate == "linear" and not deriv, origin)

    values = np.full((4, len(points)), np.nan)
    values[:, known] = band(analysis, target(points[known]), options, target(shared))
    columns = dict(zip(("estimate", "se", "ci_lower", "ci_upper"), values, strict=True))
    table = pd.DataFrame({"x": term.axis.decode(points), **columns})
    return table.set_axis(x.index) if isinstance(x, pd.Series) else table
