"""Smooth terms: their options checked, and one description for each curve."""

import ast
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sbgam.columns.axis import Axis
from sbgam.columns.dtypes import is_scalar
from sbgam.expressions.syntax import Smooth, canonical, is_call, parse, plain_name
from sbgam.formula.variables import Extent


@dataclass(frozen=True)
class SmoothTerm:
    """One curve. `bw`, `support` and `period` are in the units of `axis`, so days for dates."""

    label: str
    variable: str
    name: str
    by: str | None = None
    level: str | None = None
    bw: float | None = None
    span: float | None = None
    adaptive: bool = True
    support: tuple[float, float] | None = None
    gridsize: int | None = None
    period: float | None = None
    axis: Axis = field(default_factory=Axis)


def describe(smooth: Smooth, extent: Extent) -> SmoothTerm:
    """The curve of a term, before `by` is applied. `extent` is that of its covariate."""
    axis, text = extent.axis, smooth.text
    if axis is None or extent.width != 1:
        raise ValueError(
            f"{text}: {smooth.x.name} has {extent.width} columns, but a smooth needs one. "
            "Use it as a linear term, or smooth the plain covariate."
        )
    given = {name: value for name, value in smooth.options.items() if value is not None}
    adaptive, gridsize = given.get("adaptive"), given.get("gridsize")
    if adaptive is not None and not isinstance(adaptive, bool | np.bool_):
        raise ValueError(f"{text}: adaptive must be True or False, not {adaptive!r}.")
    if gridsize is not None and (not isinstance(gridsize, int | np.integer) or gridsize < 3):
        raise ValueError(f"{text}: gridsize must be an integer of 3 or more, not {gridsize!r}.")
    _check_conflicts(text, {*given, f"adaptive={adaptive}"})

    bw = _positive(text, "bw", given.get("bw"), axis)
    span = _positive(text, "span", given.get("span"), Axis())
    period = _positive(text, "period", given.get("period"), axis)
    if period == math.inf:
        raise ValueError(f"{text}: period must be finite. Leave it out if nothing repeats.")
    return SmoothTerm(
        label=f"s({smooth.x.name})",
        variable=smooth.x.name,
        name=plain_name(parse(smooth.x.code)) or smooth.x.name,
        bw=bw,
        span=span,
        adaptive=bw is None and (adaptive is None or bool(adaptive)),
        support=_support(smooth, given["support"], axis, extent) if "support" in given else None,
        gridsize=None if gridsize is None else int(gridsize),
        period=period,
        axis=axis,
    )


def period_option(smooth: SmoothTerm) -> str:
    """The period as a label shows it; empty if there is none."""
    return "" if smooth.period is None else f", period={smooth.period:.10g}"


def _check_conflicts(text: str, given: set[str]) -> None:
    for first, second, reason in [
        ("bw", "span", "each sets the amount of smoothing"),
        ("bw", "adaptive=True", "bw gives windows of equal width, and span adaptive ones"),
        ("span", "adaptive=False", "span gives adaptive windows, and bw ones of equal width"),
        ("support", "period", "the support of a periodic curve is one period"),
    ]:
        if first in given and second in given:
            raise ValueError(f"{text}: give {first} or {second}, not both: {reason}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def _positive(text: str, option: str, value: Any, axis: Axis) -> float | None:
    if value is None:
        return None
    number = math.nan
    if _is_number(value):
        number = float(value)
    elif axis.kind != "number" and not isinstance(value, bool):
        try:
            number = pd.Timedelta(value) / pd.Timedelta(days=1)
        except (ValueError, TypeError):
            number = math.nan
    if not number > 0:
        wanted = "number" if axis.kind == "number" else "number of days, or a duration like '30D'"
        raise ValueError(f"{text}: {option} must be a positive {wanted}, not {value!r}.")
    return number


def _support(smooth: Smooth, value: Any, axis: Axis, extent: Extent) -> tuple[float, float]:
    ends = [] if is_scalar(value) else list(value)
    name = f"{smooth.text}: support"
    ends = [float(end if _is_number(end) else axis.encode([end], name)[0]) for end in ends]
    if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
        raise ValueError(f"{name} must be a finite pair (low, high), low first, not {value!r}.")
    if extent.low < ends[0] or extent.high > ends[1]:
        low, high = axis.decode([extent.low, extent.high])
        raise ValueError(
            f"{smooth.text}: {smooth.x.name} runs from {low} to {high}, outside "
            f"support={value!r}. Widen the support or leave those rows out."
        )
    return ends[0], ends[1]


def select(smooths: Sequence[SmoothTerm], term: Any) -> tuple[int, ...]:
    """The positions of the curves that `term` names."""
    found: list[int] = []
    if isinstance(term, str):
        found = [j for j, smooth in enumerate(smooths) if smooth.label == term.strip()]
        found = found or _matching(smooths, *_split(term.strip()))
    elif _is_number(term) and isinstance(term, int | np.integer):
        found = [int(term) % len(smooths)] if -len(smooths) <= term < len(smooths) else []
    if not found:
        labels = ", ".join(smooth.label for smooth in smooths)
        known = f"The smooth terms are {labels}." if smooths else "The model has none."
        raise ValueError(f"{term!r} does not name a smooth term. {known}")
    return tuple(found)


def _split(term: str) -> tuple[str, str | None, ast.expr | None]:
    """The covariate, by and period in "x", "s(x, period=7)", "s(x, by=g)" or "s(x):g"."""
    head, colon, tail = term.rpartition("):")
    text, by = (head + ")", tail.strip()) if colon else (term, None)
    try:
        call = parse(text)
    except ValueError:
        bare = text.removeprefix("s(").removesuffix(")") if text.startswith("s(") else text
        return bare, by, None
    if not (isinstance(call, ast.Call) and is_call(call, "s") and len(call.args) == 1):
        return text, by, None
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    if "by" in options:
        by = ast.unparse(options["by"])
    return ast.unparse(call.args[0]), by, options.get("period")


def _essence(code: str) -> str:
    """Code without the quoting or the C() that a user may or may not repeat."""
    try:
        node = parse(code)
    except ValueError:
        return code
    if isinstance(node, ast.Call) and is_call(node, "C") and node.args:
        node = node.args[0]
    if isinstance(node, ast.Constant):
        return str(node.value)
    return plain_name(node) or canonical(ast.unparse(node))


def _has_period(smooth: SmoothTerm, period: ast.expr) -> bool:
    """A period such as `2 * np.pi` is not evaluated, and stands for any period."""
    if not isinstance(period, ast.Constant):
        return smooth.period is not None
    wanted = _positive(smooth.label, "period", period.value, smooth.axis)
    return math.isclose(smooth.period or 0, wanted or 0)


def _matching(
    smooths: Sequence[SmoothTerm], variable: str, by: str | None, period: ast.expr | None
) -> list[int]:
    """An option that is left out prefers the curves that do not have it."""
    wanted = _essence(variable)
    same = {
        j: smooth
        for j, smooth in enumerate(smooths)
        if (variable == smooth.name or wanted == _essence(smooth.variable))
        and (period is None or _has_period(smooth, period))
    }
    if by is None:
        found = [j for j, smooth in same.items() if smooth.by is None] or list(same)
    else:
        found = [
            j
            for j, s in same.items()
            if s.by is not None
            and (_essence(by) == _essence(s.by) or by == f"{_essence(s.by)}[{s.level}]")
        ]
    return [j for j in found if smooths[j].period is None] or found
