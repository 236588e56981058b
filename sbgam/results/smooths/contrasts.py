"""The difference between two levels of a `by` factor, as curves and linear coefficients."""

import math
from typing import Any

import numpy as np

from sbgam.columns.spelling import listing
from sbgam.expressions.syntax import canonical
from sbgam.formula import Specification
from sbgam.formula.variables import Variable


def contrast(
    spec: Specification, term: str, first: Any, second: Any
) -> tuple[dict[int, float], np.ndarray]:
    """The sign of each curve in level `first` less level `second`, and that of each coefficient.

    The difference is that of the term's curves plus the factor's main effect. The factor's curves
    in other terms are held at zero, which is their mean. A factor that is part of a linear
    interaction is refused, since the other variable has no such natural value.
    """
    curves = curves_by_level(spec, term)
    key = str(spec.sources[curves[0]].by)
    factor = spec.variables[key]
    one, other = _position(factor, first), _position(factor, second)
    if one == other:
        raise ValueError(f"Both levels are {first!r}. Choose two of {listing(factor.levels)}.")
    # Beside a plain s(x), the reference level has no curve of its own.
    sign_of: dict[int | None, float] = {one: 1.0, other: -1.0}
    signs = {j: sign_of[level] for j in curves if (level := spec.sources[j].level) in sign_of}
    _refuse_interactions(spec, key)
    rows = level_rows(spec, key)
    return signs, rows[one] - rows[other]


def curves_by_level(spec: Specification, term: str) -> list[int]:
    """The curves of the one `s(x, by=g)` that `term` names, or else whose covariate it names."""
    terms: dict[tuple[Any, ...], list[int]] = {}
    for j, (smooth, source) in enumerate(zip(spec.smooths, spec.sources, strict=True)):
        if source.level is not None and not source.groups:
            terms.setdefault((source.axes, source.by, smooth.periods), []).append(j)
    named = spec.select(term)
    found = [curves for curves in terms.values() if set(curves) & set(named)]
    if not found and (source := spec.sources[named[0]]).by is None:
        found = [curves for (axes, _, _), curves in terms.items() if axes == source.axes]
    if not found:
        raise ValueError(
            f"{term!r} has no curve per level. A difference needs a term s(x, by=g) in which g is "
            "a factor; write by=C(g) if g holds numbers."
        )
    if len(found) > 1:
        firsts = [spec.smooths[curves[0]] for curves in found]
        choices = ", ".join(repr(s.label.removesuffix(f"[{s.level}]")) for s in firsts)
        raise ValueError(f"{term!r} names several terms. Choose one of {choices}.")
    return found[0]


def _position(factor: Variable, level: Any) -> int:
    """A level may be given as itself, or as a label shows it."""
    if np.ndim(level) == 0 and level in factor.levels:
        return factor.levels.index(level)
    shown = [str(own) for own in factor.levels]
    if str(level) in shown:
        return shown.index(str(level))
    raise ValueError(
        f"{factor.name} has no level {level!r}. Its levels are {listing(factor.levels)}."
    )


def _spellings(spec: Specification, key: str) -> set[str]:
    """The keys of the variables that are this one, with or without C()."""
    code = canonical(spec.variables[key].expression.code)
    return {k for k, v in spec.variables.items() if canonical(v.expression.code) == code}


def _refuse_interactions(spec: Specification, key: str) -> None:
    for block in spec.layout.blocks:
        if len(block.keys) > 1 and _spellings(spec, key).intersection(block.keys):
            raise ValueError(
                f"The difference between levels of {spec.variables[key].name} also depends on the "
                f"interaction {':'.join(block.keys)}. Subtract predictions at chosen values of its "
                "variables."
            )


def level_rows(spec: Specification, key: str) -> np.ndarray:
    """A factor's main effect: for each level, a row of the linear columns, however it is coded."""
    levels, spellings = spec.variables[key].levels, _spellings(spec, key)
    rows, start = np.zeros((len(levels), len(spec.linear_names))), 0
    for block in spec.layout.blocks:
        pairs = list(zip(block.keys, block.contrasts, strict=True))
        width = math.prod(spec.variables[k].width if c is None else c.shape[1] for k, c in pairs)
        if len(pairs) == 1 and block.keys[0] in spellings and block.contrasts[0] is not None:
            own = spec.variables[block.keys[0]].levels
            rows[:, start : start + width] = block.contrasts[0][list(map(own.index, levels))]
        start += width
    return rows
