"""The groups of random terms: which covariates name them, and which pairs of levels occur."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sbgam.expressions.syntax import Factor, Formula, Smooth
from sbgam.formula.variables import Labels, Variable


def undecided(formula: Formula) -> list[str]:
    """The keys of the covariates whose part in a random term depends on what they hold."""
    return [
        factor.key
        for part in formula.parts
        for smooth in part.smooths
        if smooth.random and len(smooth.covariates) == 2
        for factor in smooth.covariates
    ]


def mark_groups(formula: Formula, labelled: Collection[str]) -> Formula:
    """Mark each random term's groups: its `labelled` covariates, or failing those, its last."""
    smooths, notes = [], list(formula.notes)
    for smooth in formula.smooths:
        if smooth.random:
            last = smooth.covariates[-1]
            groups = [factor for factor in smooth.covariates if factor.key in labelled]
            if not groups and len(smooth.covariates) == 2:
                notes.append(
                    f"Both covariates of {smooth.text} hold numbers, so the last, {last.name}, "
                    "names the groups. To choose, put C() around a factor."
                )
            covariates = tuple(
                replace(factor, grouping=factor in (groups or [last]))
                for factor in smooth.covariates
            )
            smooth = replace(smooth, covariates=covariates)
            _check_roles(smooth)
        smooths.append(smooth)
    dispersion = formula.dispersion and mark_groups(formula.dispersion, labelled)
    return replace(formula, smooths=tuple(smooths), notes=tuple(notes), dispersion=dispersion)


def _check_roles(smooth: Smooth) -> None:
    if smooth.function != "s":
        raise ValueError(
            f"{smooth.text}: a random term is written with s(), as in "
            f's(x, g, bs="{smooth.random}").'
        )
    if smooth.random == "fs" and len(smooth.axes) != 1:
        raise ValueError(
            f'{smooth.text}: bs="fs" needs a numeric covariate and a factor, as in '
            's(x, g, bs="fs"). For a random intercept write bs="re".'
        )


def crossed(formula: Formula) -> list[tuple[str, str]]:
    """The keys of the two factors of each term that has an intercept per pair of levels."""
    groups = [smooth.groups for part in formula.parts for smooth in part.smooths]
    return [(pair[0].key, pair[1].key) for pair in groups if len(pair) == 2]


def pairs_in(first: Labels, second: Labels) -> list[tuple[Any, Any]]:
    """The pairs of levels that occur in some rows."""
    width = len(second.levels)
    left, right = np.divmod(np.unique(first.codes.astype(np.int64) * width + second.codes), width)
    return [(first.levels[i], second.levels[j]) for i, j in zip(left, right, strict=True)]


def number_pairs(
    pairs: Iterable[tuple[Any, Any]], first: Variable, second: Variable
) -> tuple[int, ...]:
    """Each pair's cell in the table of all levels of `first` by all of `second`, ascending."""
    rows, columns = first.positions(), second.positions()
    return tuple(sorted({rows[a] * len(columns) + columns[b] for a, b in pairs}))


def pair_codes(
    cells: Sequence[int], first: np.ndarray, second: np.ndarray, width: int
) -> np.ndarray:
    """Each row's position in `cells`, from its two codes; -1 for a pair that is not there."""
    known, cell = np.asarray(cells), first.astype(np.int64) * width + second
    position = np.minimum(np.searchsorted(known, cell), len(known) - 1)
    return np.where((first >= 0) & (second >= 0) & (known[position] == cell), position, -1)


def check_groups(
    smooth: Smooth, linear: Sequence[tuple[Factor, ...]], variables: Mapping[str, Variable]
) -> None:
    """Refuse a random term whose variance the data cannot show."""
    name = ":".join(factor.name for factor in smooth.groups)
    if all(len(variables[factor.key].levels) == 1 for factor in smooth.groups):
        raise ValueError(
            f"{smooth.text}: {name} has only one level, so there is no variation between levels "
            "to estimate. Remove the term."
        )
    if smooth.random == "fs" or (smooth.by and not variables[smooth.by.key].levels):
        return

    def measured(factors: Iterable[Factor]) -> set[tuple[str, bool]]:
        return {(factor.identity, bool(variables[factor.key].levels)) for factor in factors}

    for term in linear:
        if measured(term) == measured(smooth.covariates):
            fixed = ":".join(factor.name for factor in term)
            raise ValueError(
                f"{fixed} is a fixed term and is also random in {smooth.text}. The fixed term "
                "fits every level exactly, which leaves no variance to estimate. Keep one of them."
            )
