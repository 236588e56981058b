"""From a formula and a pass over the rows to a Specification.

A survey of some rows is small and surveys can be pooled, so data in memory and data in
partitions reach their Specification by the same steps.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from sbgam.columns.arrays import Sample
from sbgam.columns.axis import Axis
from sbgam.columns.size import MAX_LINEAR_COLUMNS, too_many_columns
from sbgam.columns.table import Table
from sbgam.expressions.binding import bind
from sbgam.expressions.evaluation import Columns
from sbgam.expressions.learning import Scan, learn
from sbgam.expressions.syntax import GROUP_MARK, Factor, Formula
from sbgam.formula.dispersion_formula import RESPONSE
from sbgam.formula.expansion import check_distinct, expand
from sbgam.formula.linear import lay_out
from sbgam.formula.reader import Reader, ReadRows
from sbgam.formula.response import Response, describe_response, has_trials
from sbgam.formula.smooths import grouping
from sbgam.formula.specification import Specification
from sbgam.formula.variables import Extent, Labels, Variable

_RESPONSE_KEYS = ("~1", "~2")  # no valid code, and so no other key, is spelt like these


@dataclass(frozen=True)
class Census:
    kept: int
    dropped: int
    weighted: bool  # whether any row has positive weight
    extents: dict[str, Extent]
    undefined: dict[str, int]
    pairs: dict[tuple[str, str], list[tuple[Any, Any]]]  # of levels, for two grouping factors

    @classmethod
    def of(cls, rows: ReadRows, crossed: Sequence[tuple[str, str]]) -> "Census":
        kept = len(rows)
        if kept == 0:
            return cls(0, len(rows.complete), False, {}, rows.undefined, {})
        counted = has_trials([rows.values[key] for key in _RESPONSE_KEYS if key in rows.values])
        for role in ("freq_weights", "var_weights"):
            if role in rows.extras:
                counted = counted & (rows.extras[role] > 0)
        extents = {key: Extent.of(values) for key, values in rows.values.items()}
        for key, extent in extents.items():
            # Stopping here keeps a column of identifiers from being gathered and sorted.
            coded = key not in _RESPONSE_KEYS and not key.startswith(GROUP_MARK)
            if coded and len(extent.seen) > MAX_LINEAR_COLUMNS:
                raise too_many_columns(key, len(extent.seen))
        labels = {key: value for key, value in rows.values.items() if isinstance(value, Labels)}
        pairs = {(a, b): grouping.pairs_in(labels[a], labels[b]) for a, b in crossed}
        dropped = len(rows.complete) - kept
        return cls(kept, dropped, bool(np.any(counted)), extents, rows.undefined, pairs)


@dataclass(frozen=True, eq=False)
class Recipe:
    """Turns the rows that a Reader gives into a Sample."""

    spec: Specification
    response: Response
    left: dict[str, Variable]
    dispersion: Specification | None = None

    def sample(self, rows: ReadRows) -> Sample:
        arrays = [variable.encode(rows.values[key]) for key, variable in self.left.items()]
        y, trials = self.response.build(arrays)
        weights = rows.extras.get("var_weights")
        if trials is not None:
            weights = trials if weights is None else weights * trials
        # The mean's offset and exposure are not the dispersion's.
        own = self.dispersion.covariates(replace(rows, extras={})) if self.dispersion else None
        return Sample(self.spec.covariates(rows), y, weights, rows.extras.get("freq_weights"), own)


def prepare(
    formula: Formula,
    table: Table,
    extras: Mapping[str, str],
    missing: str,
    env: EvalEnvironment,
    also: Sequence[str],
) -> tuple[Reader, Table]:
    """Bind every name in the formula. The table gains the caller's per-row variables."""
    if missing not in ("drop", "raise", "none"):
        raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    smoothed = set()
    for part in formula.parts:
        check_distinct(part)
        smoothed |= {x.key for smooth in part.smooths if not smooth.random for x in smooth.axes}
        smoothed |= {factor.key for factor in part.offsets}
    variables = {}
    for key, factor in _factors(formula).items():
        expression, table = bind(factor, table, env)
        kind: Literal["numbers", "labels", "either"] = "either"
        if factor.categorical or key in smoothed:
            kind = "labels" if factor.categorical else "numbers"
        variables[key] = Variable(factor.name, expression, kind)
    for column in (*extras.values(), *also):
        table.require(column)
    return Reader(variables, extras, missing != "drop", training=True, also=tuple(also)), table


def study(formula: Formula, reader: Reader, scan: Scan) -> tuple[Formula, Reader]:
    """Learn the stateful transforms, and which covariates of the random terms are groups."""
    variables = {
        key: replace(variable, expression=learn(variable.expression, scan))
        for key, variable in reader.variables.items()
    }
    undecided = {key: variables[key] for key in grouping.undecided(formula)}
    labelled = set().union(*scan(partial(_labelled, undecided))) if undecided else set()
    formula = grouping.mark_groups(formula, labelled)
    for factor in (factor for factor in _factors(formula).values() if factor.grouping):
        unmarked = variables[replace(factor, grouping=False).key]
        variables[factor.key] = replace(unmarked, kind="labels")
    return formula, replace(reader, variables={key: variables[key] for key in _factors(formula)})


def _labelled(variables: Mapping[str, Variable], columns: Columns) -> set[str]:
    table = Table.of(columns)
    rows = {key: Reader({key: each}, {}).columns(table) for key, each in variables.items()}
    values = {
        key: variables[key].read(found, int(kept.sum())) for key, (found, kept) in rows.items()
    }
    return {key for key, each in values.items() if isinstance(each, Labels)}


def no_rows(dropped: int, culprits: Sequence[str] = ()) -> ValueError:
    if not dropped:
        return ValueError("There are no rows to fit. Check the data and the subset.")
    where = " or ".join(name.removesuffix("=") for name in culprits) or "a variable of the model"
    return ValueError(
        f"No rows are left: each of the {dropped:,} has a missing value in {where}. "
        "Fill those values or drop the term."
    )


def conclude(
    formula: Formula, reader: Reader, surveys: Sequence[Census], binomial: bool
) -> tuple[Recipe, Reader]:
    """The recipe for samples, and a reader that knows each variable's kind."""
    undefined = sum((Counter(survey.undefined) for survey in surveys), Counter[str]())
    filled = [survey for survey in surveys if survey.kept]
    if not filled:
        raise no_rows(sum(survey.dropped for survey in surveys), list(undefined))
    factors = _factors(formula)
    extents = {
        key: Extent.pool([survey.extents[key] for survey in filled], factor.name)
        for key, factor in factors.items()
    }
    settled = {key: reader.variables[key].settled(factors[key], extents[key]) for key in factors}
    left = {key: variable for key, variable in settled.items() if key in _RESPONSE_KEYS}
    right = {key: variable for key, variable in settled.items() if key not in left}
    response = describe_response([*left.values()], [extents[key].low for key in left], binomial)
    if not any(survey.weighted for survey in filled):
        causes = [role for role in reader.extras if role.endswith("weights")]
        causes += [f"the trials in {response.name}"] if response.trials else []
        raise ValueError(f"No row has positive weight. Check {' and '.join(causes)}.")

    offsets = {
        role: None if column == f"{role}=" else column
        for role, column in reader.extras.items()
        if role in ("offset", "exposure")
    }
    lost = [
        f"{name} is undefined in {count:,} of the rows, which were dropped as missing."
        for name, count in sorted(undefined.items())
    ]
    spec, dispersion = _specification(formula, right, response, extents, filled), None
    spec = replace(spec, notes=(*spec.notes, *lost), offsets=offsets)
    if formula.dispersion is not None:
        dispersion = _specification(formula.dispersion, right, Response(RESPONSE), extents, filled)
    recipe = Recipe(spec, response, left, dispersion)
    return recipe, replace(reader, variables=settled, training=False)


def _specification(
    formula: Formula,
    variables: Mapping[str, Variable],
    response: Response,
    extents: Mapping[str, Extent],
    filled: Sequence[Census],
) -> Specification:
    """Of one right-hand side."""
    formula = replace(formula, response=(), dispersion=None)
    right = {key: variables[key] for key in _factors(formula)}
    for factor in formula.offsets:
        if right[factor.key].width != 1 or right[factor.key].axis != Axis():
            raise ValueError(f"offset({factor.name}) must be one column of numbers. Convert it.")
    cells: dict[tuple[str, ...], tuple[int, ...]] = {}
    for first, second in grouping.crossed(formula):
        pairs = (pair for survey in filled for pair in survey.pairs[first, second])
        cells[first, second] = grouping.number_pairs(pairs, right[first], right[second])
    formula, smooths, sources = expand(formula, right, extents, cells)
    layout = lay_out(formula.linear, right, max(survey.kept for survey in filled))
    linear = {factor.key: right[factor.key] for term in formula.linear for factor in term}
    notes = [*formula.notes, *filter(None, map(_remark, linear.values()))]
    return Specification(
        formula=formula.text,
        response=response.name,
        success=response.success,
        trials=response.trials,
        smooths=smooths,
        notes=tuple(notes),
        variables=right,
        layout=layout,
        sources=sources,
        offsets={},
        offset_terms=tuple(factor.key for factor in formula.offsets),
    )


def _factors(formula: Formula) -> dict[str, Factor]:
    right = [factor for term in formula.linear for factor in term]
    right += [
        factor for smooth in formula.smooths for factor in (*smooth.covariates, smooth.by) if factor
    ]
    right += formula.offsets
    right += _factors(formula.dispersion).values() if formula.dispersion else []
    return dict(zip(_RESPONSE_KEYS, formula.response, strict=False)) | {f.key: f for f in right}


def _remark(variable: Variable) -> str | None:
    """A note on a linear variable whose coding may be a surprise."""
    name, levels = variable.name, variable.levels
    if variable.axis and variable.axis.kind != "number":
        origin = " since 1970-01-01" if variable.axis.kind == "datetime" else ""
        return f"{name} enters the linear terms in days{origin}."
    if len(levels) == 1:
        return f"{name} has the single level {levels[0]}, so it has no contrast to estimate."
    if (
        levels
        and not name.startswith(("C(", "factor("))
        and all(isinstance(level, str) for level in levels)
    ):
        readable = pd.to_numeric(pd.Series(levels).str.replace(",", "."), errors="coerce").notna()
        if readable.mean() > 0.5:
            return f"{name} holds numbers as text, and is a factor with {len(levels):,} levels."
    return None
