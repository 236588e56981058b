"""Tables of surfaces, their slopes and their differences, with bands."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sbgam.formula import SmoothTerm
from sbgam.inference.analysis import Analysis
from sbgam.inference.bands import BandOptions, band
from sbgam.inference.layout import Layout, Piece, Target
from sbgam.results.curves import find_outside, origin_of, read_points

_SLOPES = {(0, 0): 0, (1, 0): 1, (0, 1): 2}  # as a readout numbers them


def read_slope(term: SmoothTerm, deriv: Any) -> int:
    pair = tuple(deriv) if isinstance(deriv, tuple | list) else (deriv, deriv)
    if pair not in list(_SLOPES):
        first, second = (margin.name for margin in term.margins)
        raise ValueError(
            f"For {term.label}, deriv must be 0, (1, 0) for the slope in {first}, or (0, 1) for "
            f"that in {second}, not {deriv!r}."
        )
    return _SLOPES[pair]


def plain_shape(term: SmoothTerm) -> str:
    """What is left of a surface at the widest spans."""
    if term.kind == "interaction":
        return "zero" if any(term.periods) else "a product of straight lines"
    lines = [m.name for m in term.margins if m.period is None and not m.shared]
    return "a plane" if len(lines) == 2 else f"a straight line in {lines[0]}" if lines else "zero"


def read_pairs(term: SmoothTerm, x: Any) -> np.ndarray:
    """Columns are taken by the covariates' names if they have them, and otherwise in order."""
    names = [margin.name for margin in term.margins]
    if isinstance(x, Mapping | pd.DataFrame) or hasattr(x, "get_column"):
        keys = list(x if isinstance(x, Mapping) else x.columns)
        known = next((pair for pair in (names, ["x1", "x2"]) if set(pair) <= set(keys)), keys)
        # Half a match is more likely a slip than a wish to go by position.
        misplaced = len(known) == 2 and (known[0] == names[1] or known[1] == names[0])
        columns = [] if misplaced else [x[key] for key in known]
    else:
        array = np.atleast_2d(x if isinstance(x, np.ndarray) else np.array(x, dtype=object))
        columns = [pd.Series(own).infer_objects() for own in array.T] if array.ndim == 2 else []
    if len(columns) != 2:
        raise ValueError(
            f"x for {term.label} needs two columns, {names[0]} and {names[1]}. Pass a frame that "
            "has them, or an array with a row for each point."
        )
    first, second = map(read_points, term.margins, columns)
    if len(first) != len(second) and 1 not in (len(first), len(second)):
        raise ValueError(
            f"x for {term.label} has {len(first)} values of {names[0]} but {len(second)} of "
            f"{names[1]}. Give a value of each for every point."
        )
    return np.column_stack(np.broadcast_arrays(first, second))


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
    """As `curve_table`, for surfaces of one pair of covariates."""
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
    columns = {f"x{k + 1}": m.axis.decode(points[:, k]) for k, m in enumerate(term.margins)}
    columns |= zip(("estimate", "se", "ci_lower", "ci_upper"), values, strict=True)
    table = pd.DataFrame(columns)
    return table.set_axis(x.index) if isinstance(x, pd.DataFrame) else table
