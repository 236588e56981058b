"""The linear terms: patsy chooses their columns and contrasts, and NumPy fills them in.

patsy is shown one made-up row that has the right levels. Its Python loops never see the data.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from sbgam.expressions.syntax import Factor
from sbgam.formula.variables import Variable

# The solver factorises a dense matrix with a row and a column for each linear column.
MAX_LINEAR_COLUMNS = 2_000
# The design itself is dense: this many float64 cells are 8 GiB.
MAX_LINEAR_CELLS = 2**30
_CELLS_PER_CHUNK = 2**18


@dataclass(frozen=True, eq=False)
class Block:
    """Adjacent columns: all products of its variables' columns, the first varying fastest."""

    keys: tuple[str, ...]
    contrasts: tuple[np.ndarray | None, ...]  # (levels, columns) for a factor


@dataclass(frozen=True, eq=False)
class LinearColumns:
    names: tuple[str, ...]
    terms: tuple[str, ...]
    blocks: tuple[Block, ...]

    def build(self, values: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        width = len(self.names)
        if width == 1 and not any(block.keys for block in self.blocks):
            return np.broadcast_to(1.0, (count, 1))
        design = np.empty((count, width))
        step = max(1, _CELLS_PER_CHUNK // max(width, 1))
        for start in range(0, count, step):
            rows, column = slice(start, start + step), 0
            size = min(step, count - start)
            for block in self.blocks:
                product = np.ones((size, 1))
                for key, contrast in zip(block.keys, block.contrasts, strict=True):
                    part = values[key][rows]
                    part = part.reshape(size, -1) if contrast is None else contrast[part]
                    with np.errstate(all="ignore"):
                        product = (part[:, :, None] * product[:, None, :]).reshape(size, -1)
                if len(block.keys) > 1 and not np.isfinite(product).all():
                    raise ValueError(f"{':'.join(block.keys)} overflows. Rescale its variables.")
                design[rows, column : column + product.shape[1]] = product
                column += product.shape[1]
        return design


def lay_out(
    terms: Sequence[tuple[Factor, ...]], variables: Mapping[str, Variable], count: int
) -> LinearColumns:
    """The columns of `terms`, unless they would be too many to hold for `count` rows."""
    if not terms:
        return LinearColumns((), (), ())
    if list(terms) == [()]:
        return LinearColumns(("Intercept",), ("Intercept",), (Block((), ()),))
    # Checked before patsy runs as well, since a contrast matrix is itself levels by levels.
    least = {
        ":".join(factor.name for factor in term): math.prod(
            len(variables[factor.key].levels) - 1
            if variables[factor.key].levels
            else variables[factor.key].width
            for factor in term
        )
        for term in terms
    }
    _check_size(least, count)

    factors = {factor.name: factor for term in terms for factor in term}
    row = {name: _example(factor, variables[factor.key]) for name, factor in factors.items()}
    described = [patsy.Term([patsy.LookupFactor(f.name) for f in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [described], lambda: iter([row]), patsy.EvalEnvironment([]), patsy.NAAction(NA_types=[])
        )
    except Exception as error:
        coded = ", ".join(name for name, factor in factors.items() if factor.categorical)
        raise ValueError(
            f"Cannot code {coded}: {error}. A contrast must match the levels that occur in the "
            "data, and a matrix needs one row per level."
        ) from None
    widths = {name: span.stop - span.start for name, span in info.term_name_slices.items()}
    _check_size(widths, count)

    blocks = []
    for subterm in (subterm for coding in info.term_codings.values() for subterm in coding):
        keys = tuple(factors[factor.name()].key for factor in subterm.factors)
        coded_by = [subterm.contrast_matrices.get(factor) for factor in subterm.factors]
        contrasts = tuple(None if c is None else np.array(c.matrix, dtype=float) for c in coded_by)
        blocks.append(Block(keys, contrasts))
    owners = tuple(name for name, width in widths.items() for _ in range(width))
    return LinearColumns(tuple(info.column_names), owners, tuple(blocks))


def too_many_columns(term: str, columns: int) -> ValueError:
    return ValueError(
        f"{term} would bring the linear terms to {columns:,} columns or more; the limit is "
        f"{MAX_LINEAR_COLUMNS:,}. Merge rare levels or drop the term. If it holds numbers as "
        "text, convert it with pd.to_numeric."
    )


def _check_size(widths: Mapping[str, int], count: int) -> None:
    total, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    if total > MAX_LINEAR_COLUMNS:
        raise too_many_columns(widest, total)
    if total * count > MAX_LINEAR_CELLS:
        raise ValueError(
            f"The linear terms need {count:,} rows by {total:,} columns, {widths[widest]:,} of "
            f"them for {widest}; the limit is {MAX_LINEAR_CELLS:,} cells. Merge rare levels, or "
            "pass a Dask frame with smaller partitions."
        )


def _example(factor: Factor, variable: Variable) -> Any:
    if not variable.levels:
        return np.zeros((1, variable.width))
    first = np.fromiter(variable.levels[:1], dtype=object)
    return patsy.builtins.C(first, factor.contrast, variable.levels)
