"""Reading the data to fit, from a formula or from arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from sbgam.columns.arrays import Sample
from sbgam.columns.dtypes import is_scalar, plain
from sbgam.columns.table import Table
from sbgam.expressions.evaluation import Columns
from sbgam.expressions.syntax import Formula, ResponseKind, too_deep
from sbgam.formula.array_interface import describe_arrays
from sbgam.formula.census import Census, paired_keys
from sbgam.formula.model_options import Request
from sbgam.formula.partitions import is_partitioned, read_partitions
from sbgam.formula.recipe import conclude, linear_products, no_rows, prepare, study
from sbgam.formula.specification import Specification


@dataclass(frozen=True, eq=False)
class Training:
    """The rows to fit: a `sample` in memory, or Dask `partitions` that each give one."""

    spec: Specification
    sample: Sample | None
    index: pd.Index  # of the kept rows; empty for partitions
    kept: int
    dropped: int
    partitions: list[Any] | None = None
    frame: Any = None  # the lazy frame after `subset`
    table: Table | None = None  # the kept rows of the user's data, where groups are looked up
    also: tuple[str, ...] = ()  # the columns, outside the formula, that the model will ask for
    parameters: dict[str, Specification] = field(default_factory=dict)  # of further predictors
    doubts: tuple[str, ...] = ()  # warnings that the formula may not have been read as it was meant

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves behind those of the user's columns that cannot name groups."""
        table = None if self.table is None else self.table.labels_only(self.also)
        return {**vars(self), "table": table}

    def column(self, name_or_values: Any, role: str) -> pd.Series:
        """A value for each kept row, from a column name, an array or a Series.

        `role` is the argument that gave it, for errors.
        """
        if self.table is None:
            raise ValueError(
                f"{role} would need data in memory. Call .compute() on the Dask frame."
            )
        if isinstance(name_or_values, str):
            values = self.table.column(name_or_values)
        elif is_scalar(name_or_values):
            raise ValueError(
                f"{role} must be a column name or a value per row, not {name_or_values!r}."
            )
        else:
            values = self.table.align(name_or_values, role)
        if (missing := values.isna().to_numpy()).any():
            raise ValueError(
                f"{role} is missing in row {self.index[missing].tolist()[0]!r}. Give every row a "
                "value, or leave such rows out of the model."
            )
        return plain(values).set_axis(self.index)

    def group_codes(self, groups: Any) -> np.ndarray:
        """Each kept row's group, numbered from 0, from a column name, an array or a Series."""
        return pd.factorize(self.column(groups, "groups"))[0]


def read_formula(
    formula: str,
    data: Any,
    *,
    env: EvalEnvironment,
    response: ResponseKind = "numbers",
    absorbs_constant: bool = False,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    also: Sequence[str] = (),
    parameters: Mapping[str, str] | None = None,
    adaptive: bool | None = None,
    knots: Any = None,
    degree: int = 1,
) -> Training:
    """Read a formula's variables from a DataFrame, a dict of columns or a Dask frame.

    A row is also incomplete if it has a missing value in one of the columns named in `also`,
    or in a variable of one of the further formulas, `parameters`. With `absorbs_constant`, the
    linear terms are coded as if beside an intercept, but it has no column.
    """
    request = Request(
        formula, response, absorbs_constant, parameters or {}, adaptive, knots, degree
    )
    given = _given(offset, exposure, freq_weights, var_weights)
    try:
        if not is_partitioned(data):
            table = Table.of(data).select(subset)
            return _read(request.parse(table, env), table, given, missing, env, also)
        recipe, partitions, frame, surveys = read_partitions(
            request, data, given, subset, missing, env, also
        )
    except RecursionError:  # just within the limit, but called from deep in a program
        raise too_deep(formula) from None
    kept, dropped = sum(s.kept for s in surveys), sum(s.dropped for s in surveys)
    return Training(
        recipe.spec,
        None,
        pd.RangeIndex(0),
        kept,
        dropped,
        partitions,
        frame,
        parameters=recipe.parameters,
        doubts=recipe.doubts,
    )


def read_arrays(
    endog: Any,
    exog_smooth: Any,
    exog: Any = None,
    *,
    response: ResponseKind = "numbers",
    absorbs_constant: bool = False,
    bw: Any = None,
    span: Any = None,
    adaptive: Any = None,
    support: Any = None,
    gridsize: Any = None,
    period: Any = None,
    shape: Any = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "drop",
) -> Training:
    """Read arrays, with a curve for each column of `exog_smooth` and a slope for each of `exog`.

    Each smoothing option is one value for every curve, or a sequence with one per curve.
    """
    options = {
        "bw": bw,
        "span": span,
        "adaptive": adaptive,
        "support": support,
        "gridsize": gridsize,
        "period": period,
        "shape": shape,
    }
    formula, table, names = describe_arrays(endog, exog_smooth, exog, options, response)
    formula = replace(formula, absorbs_constant=absorbs_constant)
    given = _given(offset, exposure, freq_weights, var_weights)
    training = _read(formula, table, given, missing, EvalEnvironment([]))
    return replace(training, spec=replace(training.spec, array_names=names))


def _given(*values: Any) -> dict[str, Any]:
    roles = ("offset", "exposure", "freq_weights", "var_weights")
    return {role: value for role, value in zip(roles, values, strict=True) if value is not None}


def _read(
    formula: Formula,
    table: Table,
    given: dict[str, Any],
    missing: str,
    env: EvalEnvironment,
    also: Sequence[str] = (),
) -> Training:
    source, extras = table, {}
    for role, value in given.items():
        extras[role] = value if isinstance(value, str) else f"{role}="
        if not isinstance(value, str):
            table = table.with_column(extras[role], value)
    reader, table = prepare(formula, table, extras, missing, env, also)
    whole = reader.whole_columns(table)
    read = [
        c for variable in reader.variables.values() for c in variable.expression.columns.values()
    ]
    empty = [c.name for c in read if not c.filled and _all_missing(whole[c.name])]
    if empty:
        raise no_rows(len(table), list(dict.fromkeys(empty)))

    def scan(function: Callable[[Columns], Any]) -> list[Any]:
        return [function(whole)]

    formula, reader = study(formula, reader, scan)
    columns, complete = reader.columns(table, whole)
    if not complete.any():
        raise no_rows(len(table), [name for name in columns if whole[name].hasnans])
    rows = reader.read(table, (columns, complete))
    survey = Census.of(rows, paired_keys(formula))
    recipe, _ = conclude(formula, reader, [survey], partial(linear_products, rows=rows))
    if survey.dropped:
        source = source.take(np.flatnonzero(rows.complete))
    sample = recipe.sample(rows)
    return Training(
        recipe.spec,
        sample,
        source.index,
        survey.kept,
        survey.dropped,
        table=source,
        also=tuple(also),
        parameters=recipe.parameters,
        doubts=recipe.doubts,
    )


def _all_missing(column: pd.Series) -> bool:
    return bool(column.array[:1].isna().all() and column.array.isna().all())
