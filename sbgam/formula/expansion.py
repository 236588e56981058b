"""From smooth terms to curves that the data can tell apart, and the main effects they need."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sbgam.expressions.syntax import Factor, Formula, Smooth
from sbgam.formula.smooths import SmoothTerm, describe, period_option
from sbgam.formula.variables import Extent, Variable

# The solver holds a table for every pair of curves.
MAX_CURVES = 200


@dataclass(frozen=True)
class Source:
    """The variables that a curve reads, by key, and the position of its level in `by`."""

    x: str
    by: str | None = None
    level: int | None = None


def check_by(formula: Formula) -> None:
    for smooth in formula.smooths:
        x, by = smooth.x, smooth.by
        if by is not None and by.identity == x.identity:
            raise ValueError(f"{smooth.text}: by must be another variable. Write s({x.name}).")


def _describe_all(smooths: Sequence[Smooth], extents: Mapping[str, Extent]) -> list[SmoothTerm]:
    """Each term's curve. Where a covariate has several periods, the labels tell them apart."""
    curves = [describe(smooth, extents[smooth.x.key]) for smooth in smooths]
    seen: dict[tuple[str, str | None, str], Smooth] = {}
    for smooth, curve in zip(smooths, curves, strict=True):
        by = smooth.by.identity if smooth.by else None
        other = seen.setdefault((smooth.x.identity, by, period_option(curve)), smooth)
        if other is not smooth:
            raise ValueError(
                f"{other.text} and {smooth.text} smooth the same variable. Keep one of them."
            )
    periods = Counter(x for x, _ in {(x, period) for x, _, period in seen})
    return [
        replace(curve, label=f"s({curve.variable}{period_option(curve)})")
        if periods[smooth.x.identity] > 1
        else curve
        for smooth, curve in zip(smooths, curves, strict=True)
    ]


def expand(
    formula: Formula, variables: Mapping[str, Variable], extents: Mapping[str, Extent]
) -> tuple[Formula, tuple[SmoothTerm, ...], tuple[Source, ...]]:
    """The formula with the main effects and notes that `by=` calls for, and its curves."""
    linear, notes = list(formula.linear), list(formula.notes)
    curves: list[tuple[SmoothTerm, Source]] = []
    described = list(zip(formula.smooths, _describe_all(formula.smooths, extents), strict=True))
    # For each covariate and period, the term that holds the shape common to all rows.
    common = {(s.x.identity, curve.period): s.text for s, curve in described if s.by is None}
    sharing = Counter(smooth.by.key for smooth in formula.smooths if smooth.by)

    def main_effect(factor: Factor, labels: bool) -> Factor | None:
        for term in linear:
            same = len(term) == 1 and term[0].identity == factor.identity
            if same and bool(variables[term[0].key].levels) == labels:
                return term[0]
        return None

    for smooth, curve in described:
        x, by = smooth.x, smooth.by
        levels = variables[by.key].levels if by else ()
        if (by is None or levels) and curve.period is None and main_effect(x, False):
            raise ValueError(
                f"{x.name} is a linear term and is also in {smooth.text}, which includes the "
                f"straight line. Remove the linear term {x.name}."
            )
        if by is None:
            curves.append((curve, Source(x.key)))
            continue
        curve = replace(curve, label=f"{curve.label}:{by.name}", by=by.name)
        if not levels:
            _check_multiplier(smooth, variables[by.key])
            if sharing[by.key] > 1 and not main_effect(by, False):
                linear.append((by,))
                notes.append(f"{by.name} was added as a linear term, as several curves share it.")
            if main_effect(by, True):
                notes.append(
                    f"{by.name} is numeric, so it multiplies one curve in {smooth.text}. "
                    f"For a curve per level write by=C({by.name})."
                )
            curves.append((curve, Source(x.key, by.key)))
            continue

        effect = main_effect(by, True)
        if effect is None:
            linear.append((by,))
            notes.append(f"{by.name} was added as a linear term: {smooth.text} needs its levels.")
        reference, shape = None, (x.identity, curve.period)
        if shape in common:
            reference = _reference(effect or by, levels, variables)
            notes.append(
                f"Beside {common[shape]}, the curves of {smooth.text} are differences from "
                f"that of the reference level, {levels[reference]}."
            )
        common.setdefault(shape, smooth.text)
        curves += [
            (
                replace(curve, label=f"{curve.label}[{level}]", level=str(level)),
                Source(x.key, by.key, position),
            )
            for position, level in enumerate(levels)
            if position != reference
        ]

    if len(curves) > MAX_CURVES:
        by_name, count = Counter(curve.by for curve, _ in curves).most_common(1)[0]
        cause = f", {count:,} of them from by={by_name}" if by_name else ""
        raise ValueError(
            f"The formula has {len(curves):,} curves{cause}; the limit is {MAX_CURVES}. "
            "Merge rare levels or drop terms."
        )
    completed = replace(formula, linear=tuple(linear), notes=tuple(notes))
    return completed, tuple(curve for curve, _ in curves), tuple(source for _, source in curves)


def _check_multiplier(smooth: Smooth, by: Variable) -> None:
    if by.width != 1 or (by.axis and by.axis.kind == "datetime"):
        raise ValueError(
            f"{smooth.text}: by must be a factor or one column of numbers. For a curve per "
            f"value write by=C({by.name})."
        )


def _reference(effect: Factor, levels: tuple, variables: Mapping[str, Variable]) -> int:
    """The position in `levels` of the main effect's reference level, found as Treatment does."""
    own = variables[effect.key].levels
    chosen = getattr(effect.contrast, "reference", None)
    if chosen not in own:
        is_position = isinstance(chosen, int) and -len(own) <= chosen < len(own)
        chosen = own[chosen if chosen is not None and is_position else 0]
    return levels.index(chosen)
