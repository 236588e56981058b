"""Everything that was learned from a formula and its data, without the rows themselves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sbgam.columns.arrays import Covariates
from sbgam.columns.table import Table
from sbgam.formula.array_interface import ArrayNames
from sbgam.formula.expansion import Source
from sbgam.formula.linear import LinearColumns
from sbgam.formula.reader import Reader, ReadRows
from sbgam.formula.smooths import SmoothTerm, select
from sbgam.formula.variables import Variable


@dataclass(frozen=True, eq=False)
class NewData:
    """Rows to predict. `covariates` holds only those marked `complete`."""

    covariates: Covariates
    complete: np.ndarray
    index: pd.Index


@dataclass(frozen=True, eq=False)
class Specification:
    """A model's terms, and how to compute them for any rows."""

    formula: str
    response: str
    success: str | None
    trials: bool
    smooths: tuple[SmoothTerm, ...]
    notes: tuple[str, ...]
    variables: dict[str, Variable]
    layout: LinearColumns
    sources: tuple[Source, ...]  # one for each of `smooths`
    offsets: dict[str, str | None]  # the columns of "offset" and "exposure"; None for an array
    array_names: ArrayNames | None = None

    @property
    def linear_names(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def linear_terms(self) -> tuple[str, ...]:
        return self.layout.terms

    @property
    def has_offset(self) -> bool:
        return "offset" in self.offsets

    @property
    def has_exposure(self) -> bool:
        return "exposure" in self.offsets

    def select(self, term: str | int) -> tuple[int, ...]:
        """The positions of the curves named by a label, a variable, a term or a position."""
        return select(self.smooths, term)

    def read_new(self, data: Any, *, offset: Any = None, exposure: Any = None) -> NewData:
        """Read rows to predict. Only `data` is consulted, never the caller's variables."""
        table = self._table(data)
        extras = {}
        for role, given in (("offset", offset), ("exposure", exposure)):
            if given is None and role in self.offsets:
                given = self.offsets[role]
                if given is None or given not in table:
                    origin = "an array" if given is None else f"the column {given!r}"
                    raise ValueError(
                        f"The model's {role} came from {origin}, which the new data lack. Pass "
                        f"{role}= with its values, or {role}={int(role == 'exposure')} for none."
                    )
            if isinstance(given, str):
                extras[role] = given
            elif given is not None:
                table, extras[role] = table.with_column(f"{role}=", given), f"{role}="
        rows = Reader(self.variables, extras).read(table)
        return NewData(self.covariates(rows), rows.complete, table.index)

    def covariates(self, rows: ReadRows) -> Covariates:
        arrays = {key: var.encode(rows.values[key]) for key, var in self.variables.items()}
        by: list[np.ndarray | None] = []
        for source in self.sources:
            values = None if source.by is None else arrays[source.by]
            by.append(values if source.level is None else np.asarray(values) == source.level)
        x = tuple(arrays[source.x] for source in self.sources)
        return Covariates(self.layout.build(arrays, len(rows)), x, tuple(by), rows.offset)

    def _table(self, data: Any) -> Table:
        if isinstance(data, pd.Series):
            needed = Reader(self.variables, {}).needs()
            if any(name in data.index for name in needed if data.index.dtype.kind == "O"):
                label = 0 if data.name is None else data.name
                data = pd.DataFrame([data.tolist()], columns=data.index, index=[label])
            elif self.array_names is None:
                data = data.to_frame()
        if self.array_names is not None:
            data = self.array_names.label(data)
        return Table.of(data)

    def is_consistent(self) -> bool:
        """Whether the terms agree with the variables, as they may not in a damaged file."""
        sizes = {key: len(variable.levels) for key, variable in self.variables.items()}
        for variable in self.variables.values():
            expected = "labels" if variable.levels else "numbers"
            if variable.kind != expected or (variable.axis is None) != bool(variable.levels):
                return False
        columns = 0
        for block in self.layout.blocks:
            if len(block.keys) != len(block.contrasts):
                return False
            width = 1
            for key, contrast in zip(block.keys, block.contrasts, strict=True):
                if contrast is not None and (contrast.ndim != 2 or contrast.dtype != float):
                    return False
                if sizes.get(key) != (0 if contrast is None else len(contrast)):
                    return False
                width *= self.variables[key].width if contrast is None else contrast.shape[1]
            columns += width
        for source in self.sources:
            levels = 0 if source.by is None else sizes.get(source.by, -1)
            valid = levels == 0 if source.level is None else 0 <= source.level < levels
            if sizes.get(source.x) != 0 or not valid:
                return False
        named = len(self.linear_names) == len(self.linear_terms) == columns
        return named and len(self.sources) == len(self.smooths)
