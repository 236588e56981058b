"""How large the linear terms may be."""

from collections.abc import Mapping

# The solver factorises a dense matrix with a row and a column for each linear column.
MAX_LINEAR_COLUMNS = 2_000
# This many float64 cells are 8 GiB. A large factor is sparse, and takes only a few to a row.
MAX_LINEAR_CELLS = 2**30


def too_many_columns(term: str, columns: int) -> ValueError:
    return ValueError(
        f"{term} would bring the linear terms to {columns:,} columns or more; the limit is "
        f"{MAX_LINEAR_COLUMNS:,}. Simplify or drop the term. If it holds numbers as text, "
        'convert it with pd.to_numeric; for a factor with many levels, try s(g, bs="re").'
    )


def check_size(widths: Mapping[str, int], count: int, per_row: int | None = None) -> None:
    """Refuse terms with these numbers of columns, if they are too many for `count` rows.

    `per_row` are the cells that hold a row, if it is not held in full.
    """
    total, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    if total > MAX_LINEAR_COLUMNS:
        raise too_many_columns(widest, total)
    if (per_row or total) * count > MAX_LINEAR_CELLS:
        raise ValueError(
            f"The linear terms need {count:,} rows by {total:,} columns, {widths[widest]:,} of "
            f"them for {widest}; the limit is {MAX_LINEAR_CELLS:,} cells. Merge rare levels, or "
            "pass a Dask frame with smaller partitions."
        )
