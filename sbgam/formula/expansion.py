"""From smooth terms to curves that the data can tell apart, and the main effects they need."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from sbgam.expressions.syntax import Factor, Formula, Smooth
from sbgam.formula.smooths.description import SmoothTerm, describe
from sbgam.formula.smooths.grouping import check_groups
from sbgam.formula.smooths.naming import domain, tell_apart
from sbgam.formula.smooths.sharing import share_main_effects
from sbgam.formula.variables import Extent, Variable

# The solver holds a table for every pair of curves.
MAX_CURVES = 200


@dataclass(frozen=True)
class Source:
    """The variables that a term reads, by key, and the position of its level in `by`."""

    x: str  # empty for a random intercept
    by: str | None = None
    level: int | None = None
    z: str | None = None  # the second axis of a surface
    groups: tuple[str, ...] = ()
    cells: tuple[int, ...] = ()  # for two groups, the pairs that occur: see `number_pairs`

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(key for key in (self.x, self.z) if key)

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self.axes, *self.groups, *([] if self.by is None else [self.by]))


def check_distinct(formula: Formula) -> None:
    for smooth in formula.smooths:
        identities = [factor.identity for factor in smooth.covariates]
        names = ", ".join(dict.fromkeys(factor.name for factor in smooth.covariates))
        if len(set(identities)) < len(identities):
            raise ValueError(f"{smooth.text}: the covariates must differ. Write s({names}).")
        if smooth.by is not None and smooth.by.identity in identities:
            raise ValueError(f"{smooth.text}: by must be another variable. Write s({names}).")


def expand(
    formula: Formula,
    variables: Mapping[str, Variable],
    extents: Mapping[str, Extent],
    cells: Mapping[tuple[str, ...], tuple[int, ...]],
) -> tuple[Formula, tuple[SmoothTerm, ...], tuple[Source, ...]]:
    """The formula with the main effects and notes that `by=` calls for, and its smooth terms."""
    linear, notes = list(formula.linear), list(formula.notes)
    curves: list[tuple[SmoothTerm, Source]] = []
    terms = tell_apart(formula.smooths, [describe(smooth, extents) for smooth in formula.smooths])
    described = list(zip(formula.smooths, terms, strict=True))
    # For each domain, the term that holds the shape common to all rows.
    common = {domain(s, term): s.text for s, term in described if not (s.by or s.random)}
    sharing = Counter(s.by.key for s, term in described if s.by and _has_constant(term))

    def main_effect(factor: Factor, labels: bool) -> Factor | None:
        for term in linear:
            same = len(term) == 1 and term[0].identity == factor.identity
            if same and bool(variables[term[0].key].levels) == labels:
                return term[0]
        return None

    for smooth, curve in described:
        by, source = smooth.by, _source(smooth, cells)
        levels = variables[by.key].levels if by else ()
        if (by is None or levels) and _has_constant(curve):
            for x, period in zip(smooth.axes, curve.periods, strict=True):
                if period is None and main_effect(x, False):
                    raise ValueError(
                        f"{x.name} is a linear term and is also in {smooth.text}, which includes "
                        f"the straight line. Remove the linear term {x.name}."
                    )
        if by is None:
            curves.append((curve, source))
            continue
        curve = replace(curve, label=f"{curve.label}:{by.name}", by=by.name)
        if not levels:
            _check_multiplier(smooth, variables[by.key])
            if _has_constant(curve) and sharing[by.key] > 1 and not main_effect(by, False):
                linear.append((by,))
                notes.append(f"{by.name} was added as a linear term, as several curves share it.")
            if main_effect(by, True):
                notes.append(
                    f"{by.name} is numeric, so it multiplies one curve in {smooth.text}. "
                    f"For a curve per level write by=C({by.name})."
                )
            curves.append((curve, source))
            continue

        effect = main_effect(by, True)
        if effect is None and not smooth.random:
            linear.append((by,))
            notes.append(f"{by.name} was added as a linear term: {smooth.text} needs its levels.")
        reference, shape = None, domain(smooth, curve)
        if shape in common and not smooth.random:
            reference = _reference(effect or by, levels, variables)
            notes.append(
                f"Beside {common[shape]}, the curves of {smooth.text} are differences from "
                f"that of the reference level, {levels[reference]}."
            )
        if not smooth.random:
            common.setdefault(shape, smooth.text)
        curves += [
            (
                replace(curve, label=f"{curve.label}[{level}]", level=str(level)),
                replace(source, level=position),
            )
            for position, level in enumerate(levels)
            if position != reference
        ]

    for smooth in formula.smooths:
        if smooth.random:
            check_groups(smooth, linear, variables)
    if len(curves) > MAX_CURVES:
        by_name, count = Counter(curve.by for curve, _ in curves).most_common(1)[0]
        cause = f", {count:,} of them from by={by_name}" if by_name else ""
        raise ValueError(
            f"The formula has {len(curves):,} curves{cause}; the limit is {MAX_CURVES}. "
            "Merge rare levels or drop terms."
        )
    identities = {x.key: x.identity for smooth in formula.smooths for x in smooth.axes}
    smooths, shared = share_main_effects(
        [curve for curve, _ in curves],
        [[identities[key] for key in source.axes] for _, source in curves],
        {s.by.name: len(variables[s.by.key].levels) for s in formula.smooths if s.by},
    )
    completed = replace(formula, linear=tuple(linear), notes=(*notes, *shared))
    return completed, tuple(smooths), tuple(source for _, source in curves)


def _has_constant(term: SmoothTerm) -> bool:
    """Whether the term, before it is centred, holds the constant and the straight lines."""
    return term.kind in ("curve", "surface")


def _source(smooth: Smooth, cells: Mapping[tuple[str, ...], tuple[int, ...]]) -> Source:
    axes = [factor.key for factor in smooth.axes]
    x, z = axes[0] if axes else "", axes[1] if len(axes) == 2 else None
    groups = tuple(factor.key for factor in smooth.groups)
    return Source(x, smooth.by.key if smooth.by else None, None, z, groups, cells.get(groups, ()))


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
