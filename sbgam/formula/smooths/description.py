"""What each smooth term is, from its options and the extent of its covariates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from sbgam.columns.axis import Axis
from sbgam.columns.dtypes import is_scalar
from sbgam.expressions.syntax import Factor, Smooth, parse, plain_name
from sbgam.formula.smooths import options
from sbgam.formula.variables import Extent

# mgcv's default k, which fx=True turns into degrees of freedom.
_DEFAULT_K = {1: 10, 2: 30}  # of s(), by its number of covariates
_DEFAULT_K_PER_AXIS = 5  # of te() and ti()
_WHOLE_TERM = ("df", "shape")  # the options that have no value per axis


@dataclass(frozen=True)
class SmoothTerm:
    """One term. `bw`, `support`, `period` and `origin` are in the units of `axis`: days for dates.

    A surface or an interaction has those in its `margins`, a plain curve for each axis. For
    a random slope or factor curves, `variable` is the covariate; for a random intercept, the group.
    """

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
    kind: Literal["curve", "surface", "interaction", "random", "factor_curves"] = "curve"
    margins: tuple["SmoothTerm", ...] = ()
    max_df: float | None = None  # a limit on smoothing that is chosen from the data
    df: float | None = None  # the degrees of freedom that the smoothing must give
    shrink: bool = False  # whether the term may shrink to nothing
    shape: tuple[str, ...] = ()
    group: str | None = None  # the grouping factor of a random term; "g:h" for two
    origin: float = 0.0  # where a period is shown to start
    covariates: tuple[str, ...] = ()  # as written, where there are two
    shared: bool = False  # of a margin: whether its main effect is left to another term

    @property
    def periods(self) -> tuple[float | None, ...]:
        """The period of each axis."""
        return tuple(margin.period for margin in self.margins or (self,))


def describe(smooth: Smooth, extents: Mapping[str, Extent]) -> SmoothTerm:
    """The term before `by` is applied."""
    given = {name: value for name, value in smooth.options.items() if value is not None}
    if smooth.random:
        term = _random_term(smooth, given, extents)
    elif len(smooth.covariates) == 1:
        term = _with_df(_curve(smooth, smooth.axes[0], given, extents), smooth, given)
    else:
        term = _surface(smooth, given, extents)
    names = tuple(factor.name for factor in smooth.covariates)
    return replace(
        term,
        label=f"{smooth.function}({', '.join(names)})",
        shape=_shape(term, smooth.text, given.get("shape")),
        covariates=names if len(names) > 1 else (),
    )


def _display_name(factor: Factor) -> str:
    return plain_name(parse(factor.code)) or factor.name


def _curve(
    smooth: Smooth, x: Factor, given: Mapping[str, Any], extents: Mapping[str, Extent]
) -> SmoothTerm:
    text, extent = smooth.text, extents[x.key]
    axis = extent.axis
    if axis is None or extent.width != 1:
        raise ValueError(
            f"{text}: {x.name} has {extent.width} columns, but a smooth needs one. "
            "Use it as a linear term, or smooth the plain covariate."
        )
    adaptive = options.flag(text, "adaptive", given.get("adaptive"))
    options.flag(text, "fx", given.get("fx"))
    basis, k = options.basis(text, given.get("bs")), options.basis_size(text, given.get("k"))
    options.check_conflicts(text, given)

    bw = options.positive(text, "bw", given.get("bw"), axis)
    period = options.positive(text, "period", given.get("period"), axis)
    if period == math.inf:
        raise ValueError(f"{text}: period must be finite. Leave it out if nothing repeats.")
    support, origin = None, 0.0
    if "support" in given:
        support = options.support(text, x.name, given["support"], axis, extent)
    if basis in options.PERIODIC_BASES and period is None:
        origin, end = support or (extent.low, extent.high)
        support, period = None, end - origin
        if not 0 < period < math.inf:
            raise ValueError(f"{text}: the range of {x.name} is no period. Give period=.")
    return SmoothTerm(
        label=f"s({x.name})",
        variable=x.name,
        name=_display_name(x),
        bw=bw,
        span=options.positive(text, "span", given.get("span"), Axis()),
        adaptive=bw is None and adaptive is not False,
        support=support,
        gridsize=options.gridsize(text, given.get("gridsize")),
        period=period,
        axis=axis,
        max_df=None if k is None else k - 1.0,
        shrink=basis in options.SHRINKING_BASES,
        origin=origin,
    )


def _surface(smooth: Smooth, given: Mapping[str, Any], extents: Mapping[str, Extent]) -> SmoothTerm:
    text = smooth.text
    by_axis: list[dict[str, Any]] = [{}, {}]
    for option, value in given.items():
        values = [value] * 2 if option in _WHOLE_TERM else options.spread(option, value, 2)
        if len(values) != 2:
            raise ValueError(f"{text}: {option} takes one value or a pair, not {value!r}.")
        for own, each in zip(by_axis, values, strict=True):
            if each is not None:
                own[option] = each
    first, second = (
        _curve(smooth, x, own, extents) for x, own in zip(smooth.axes, by_axis, strict=True)
    )
    fixed = {bool(own.get("fx")) for own in by_axis}
    if len(fixed) > 1:
        raise ValueError(
            f"{text}: fx applies to the whole surface. Fix one axis with span= or bw=."
        )

    max_df = None
    if smooth.function == "s" and is_scalar(given.get("k")):  # one k for the whole surface
        max_df, first, second = (
            first.max_df,
            replace(first, max_df=None),
            replace(second, max_df=None),
        )
    elif first.max_df is not None and second.max_df is not None:
        max_df = _product_df(smooth, [first.max_df, second.max_df])
    surface = SmoothTerm(
        label=text,
        variable=f"{first.variable}, {second.variable}",
        name=f"{first.name}, {second.name}",
        adaptive=first.adaptive and second.adaptive,
        kind="interaction" if smooth.function == "ti" else "surface",
        margins=tuple(
            replace(each, shrink=False, shared=smooth.function == "ti") for each in (first, second)
        ),
        max_df=max_df,
        shrink=first.shrink or second.shrink,
    )
    return _with_df(surface, smooth, {**given, "fx": fixed.pop()})


def _product_df(smooth: Smooth, margins: list[float]) -> float:
    """The degrees of freedom of a tensor product, from those of its centred margins."""
    if smooth.function == "ti":
        return math.prod(margins)
    return math.prod(df + 1 for df in margins) - 1


def _with_df(term: SmoothTerm, smooth: Smooth, given: Mapping[str, Any]) -> SmoothTerm:
    text, margins = smooth.text, term.margins or (term,)
    df = options.positive(text, "df", given.get("df"), Axis())
    if given.get("fx") and smooth.function == "s" and is_scalar(given.get("k")):
        df = term.max_df or _DEFAULT_K[len(margins)] - 1.0
    elif given.get("fx"):
        df = _product_df(smooth, [each.max_df or _DEFAULT_K_PER_AXIS - 1.0 for each in margins])
    lines = [margin.period is None for margin in margins]
    least = all(lines) if term.kind == "interaction" else sum(lines)
    if df is not None and not least <= df < math.inf:
        raise ValueError(
            f"{text}: the degrees of freedom must be finite and at least {least:d}, those of the "
            f"term's linear part, not {df:g}."
        )
    if term.max_df is not None and term.max_df < (df or least):
        raise ValueError(
            f"{text}: k allows {term.max_df:g} degrees of freedom, but the term needs "
            f"{df or least:g}. Raise k or leave it out."
        )
    return replace(term, df=df)


def _random_term(
    smooth: Smooth, given: Mapping[str, Any], extents: Mapping[str, Extent]
) -> SmoothTerm:
    text, group = smooth.text, ":".join(factor.name for factor in smooth.groups)
    given = {option: value for option, value in given.items() if option != "bs"}
    if smooth.random == "fs":
        curve = _with_df(_curve(smooth, smooth.axes[0], given, extents), smooth, given)
        return replace(curve, kind="factor_curves", group=group)
    for option, value in given.items():
        # mgcv takes a k here and ignores it.
        if option not in ("k", "shape") and not (option == "fx" and value is False):
            raise ValueError(
                f"{text}: {option}= does not apply to a random effect, whose variance is "
                "estimated. Leave it out."
            )
    if not smooth.axes:
        name = ":".join(_display_name(factor) for factor in smooth.groups)
        return SmoothTerm(text, group, name, kind="random", group=group)
    slope = _curve(smooth, smooth.axes[0], {}, extents)
    if slope.axis.kind == "datetime":
        raise ValueError(
            f"{text}: a random slope turns about zero, which dates lack. Use the time since a "
            f"start, or center({slope.variable})."
        )
    return replace(slope, kind="random", group=group)


def _shape(term: SmoothTerm, text: str, value: Any) -> tuple[str, ...]:
    shape = options.shapes(text, value)
    if shape and term.kind != "curve":
        raise ValueError(
            f"{text}: shape applies to a curve of one covariate, not to a surface or a random "
            f'term. Put it on a term such as s(x, shape="{shape[0]}").'
        )
    if shape and term.period is not None:
        raise ValueError(
            f"{text}: a periodic curve returns to its start, so it is {shape[0]} only if it is "
            "constant. Leave out the shape or the period."
        )
    return shape
