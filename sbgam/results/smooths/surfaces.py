"""Tables of surfaces, their slopes and their differences, with bands."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sbgam.formula import SmoothTerm
from sbgam.inference.analysis import Analysis
from sbgam.inference.intervals.bands import BandOptions, band
from sbgam.inference.layout import Layout, Piece, Target
from sbgam.results.smooths.curves import find_outside, origin_of, read_points
from sbgam.terms.surfaces.effects import free_lines

_NUMBERS = {2: "two", 3: "three", 4: "four"}


def read_slope(term: SmoothTerm, deriv: Any) -> int:
    """As a basis numbers them: 0 for values, and k for the slope along the kth axis."""
    count = len(term.margins)
    slopes = list(map(tuple, np.eye(count + 1, count, -1, dtype=int).tolist()))
    asked = tuple(deriv) if isinstance(deriv, tuple | list) else (deriv,) * count
    if asked not in slopes:
        first, *middle, last = (
            f"{slope} for {'that' if k else 'the slope'} in {margin.name}"
            for k, (slope, margin) in enumerate(zip(slopes[1:], term.margins, strict=True))
        )
        choices = ", ".join([first, *middle, f"or {last}"])
        raise ValueError(f"For {term.label}, deriv must be 0, {choices}, not {deriv!r}.")
    return slopes.index(asked)


def plain_shape(term: SmoothTerm) -> str:
    """What is left of a surface at the widest spans."""
    if not (lines := free_lines(term)):
        return "zero"
    if term.kind == "interaction":
        return "a sum of products of straight lines" if lines[1:] else "a product of straight lines"
    names = [term.margins[k].name for (k,) in lines]
    if len(names) == 1:
        return f"a straight line in {names[0]}"
    return "a plane" if len(names) == len(term.margins) else f"a plane in {_listed(names)}"


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}"


def column_names(term: SmoothTerm) -> list[str]:
    return [f"x{k + 1}" for k in range(len(term.margins))]


def read_pairs(term: SmoothTerm, x: Any) -> np.ndarray:
    """Points of a surface. Columns go by the covariates' names if they have them, else in order."""
    names = [margin.name for margin in term.margins]
    if isinstance(x, Mapping | pd.DataFrame) or hasattr(x, "get_column"):
        keys = list(x if isinstance(x, Mapping) else x.columns)
        known = next((own for own in (names, column_names(term)) if set(own) <= set(keys)), keys)
        # Half a match is more likely a slip than a wish to go by position.
        misplaced = any(a in names and a != b for a, b in zip(known, names, strict=False))
        columns = [] if misplaced else [x[key] for key in known]
    else:
        array = np.atleast_2d(x if isinstance(x, np.ndarray) else np.array(x, dtype=object))
        columns = [pd.Series(own).infer_objects() for own in array.T] if array.ndim == 2 else []
    if len(columns) != len(names):
        raise ValueError(
            f"x for {term.label} needs {_NUMBERS[len(names)]} columns, {_listed(names)}. Pass a "
            "frame that has them, or an array with a row for each point."
        )
    values = list(map(read_points, term.margins, columns))
    counts = {len(own): name for own, name in zip(values, names, strict=True) if len(own) != 1}
    if len(counts) > 1:
        (first, a), (second, b), *_ = counts.items()
        raise ValueError(
            f"x for {term.label} has {first} values of {a} but {second} of {b}. Give a value of "
            "each for every point."
        )
    return np.column_stack(np.broadcast_arrays(*values))


def as_shown(term: SmoothTerm, points: np.ndarray) -> np.ndarray:
    """Points with each periodic covariate in the period that starts at its origin."""
    columns = [
        x if margin.period is None else margin.origin + (x - margin.origin) % margin.period
        for margin, x in zip(term.margins, points.T, strict=True)
    ]
    return np.column_stack(columns)


def points_near_data(layout: Layout, terms: Sequence[int]) -> np.ndarray:
    """The points of the first surface's grid at which all of them have data."""
    points = layout.grids[terms[0]].points
    for j in terms:
        points = points[~layout.grids[j].outside(points)]
    return points


def surface_table(
    analysis: Analysis,
    terms: Sequence[SmoothTerm],
    signs: dict[int, float],
    x: Any,
    deriv: int,
    options: BandOptions,
    extrapolate: str,
    linear: np.ndarray | None = None,
) -> pd.DataFrame:
    """As `curve_table`, for surfaces of the same covariates."""
    layout, term = analysis.layout, terms[next(iter(signs))]
    shared = as_shown(term, points_near_data(layout, list(signs)))
    if not len(shared) and (x is None or options.simultaneous):
        labels = " and ".join(terms[j].label for j in signs)
        raise ValueError(f"No point of the grid is near the data of {labels}. Pass points as x=.")
    points = shared if x is None else read_pairs(term, x)
    known = ~np.isnan(points).any(axis=1)
    cases = [(terms[j], layout.grids[j], points, None) for j in signs]
    known &= ~find_outside(cases, extrapolate, len(points))

    origin = origin_of(term, deriv) if len(signs) == 1 and linear is None else None

    def target(at: np.ndarray) -> Target:
        pieces = []
        for j, sign in signs.items():
            held = deriv > 0 and extrapolate == "constant"
            flat = (layout.grids[j].beyond(at)[:, deriv - 1] != 0) & held
            pieces.append(Piece(j, deriv, at, sign * ~flat))
        rows = None if linear is None else np.broadcast_to(linear, (len(at), len(linear)))
        return Target(layout, pieces, rows, extrapolate == "linear" and not deriv, origin)

    values = np.full((4, len(points)), np.nan)
    values[:, known] = band(analysis, target(points[known]), options, target(shared))
    table = _table(term, points, values)
    return table.set_axis(x.index) if isinstance(x, pd.DataFrame) else table


def _table(term: SmoothTerm, points: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    decoded = [margin.axis.decode(own) for margin, own in zip(term.margins, points.T, strict=True)]
    names = [*column_names(term), "estimate", "se", "ci_lower", "ci_upper"]
    return pd.DataFrame(dict(zip(names, [*decoded, *values], strict=True)))


def level_surfaces(
    analysis: Analysis,
    term: SmoothTerm,
    j: int,
    signs: Mapping[int, float] | None,
    levels: pd.Series,
    x: Any,
    deriv: int,
    options: BandOptions,
    extrapolate: str,
) -> pd.DataFrame:
    """The random surfaces of `levels`, whose index has their codes; or with `signs`, one sum."""
    layout, region = analysis.layout, analysis.layout.grids[j]
    codes = levels.index.to_numpy() if signs is None else np.zeros(1, dtype=int)
    whole = as_shown(term, points_near_data(layout, [j]))
    points = whole if x is None else read_pairs(term, x)
    known = ~np.isnan(points).any(axis=1)
    known &= ~find_outside([(term, region, points, None)], extrapolate, len(points))

    def target(at: np.ndarray) -> Target:
        own, at = np.repeat(codes, len(at)), np.tile(at, (len(codes), 1))
        flat = (region.beyond(at)[:, deriv - 1] != 0) & (deriv > 0 and extrapolate == "constant")
        pairs = ({0: 1.0} if signs is None else signs).items()
        pieces = [Piece(j, deriv, at, sign * ~flat, own + code) for code, sign in pairs]
        return Target(layout, pieces, None, extrapolate == "linear" and not deriv)

    values = np.full((4, len(codes) * len(points)), np.nan)
    values[:, np.tile(known, len(codes))] = band(
        analysis, target(points[known]), options, target(whole)
    )
    table = _table(term, np.tile(points, (len(codes), 1)), values)
    if signs is None:
        table.insert(0, "level", levels.repeat(len(points)).array)
    return table.set_axis(x.index) if signs and isinstance(x, pd.DataFrame) else table
