"""The columns of X as floats, and the choice among them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sbgam.columns.axis import Axis
from sbgam.columns.dtypes import as_series, plain

_COLLINEAR = 1e-8  # the share of a feature's variance that the others must leave


@dataclass(frozen=True, eq=False)
class Feature:
    """How a column becomes floats: numbers, days, or positions among a factor's `levels`."""

    axis: Axis
    levels: pd.Index | None = None

    @classmethod
    def of(cls, column: pd.Series) -> "Feature":
        if column.dtype.kind != "O":
            return cls(Axis.of(column.dtype))
        # Sorted, so that the reference level depends on neither the rows' order nor the container.
        ordered = getattr(column.dtype, "ordered", False)
        values = column if ordered else column.to_numpy(object)
        return cls(Axis(), pd.Index(list(pd.factorize(values, sort=True)[1]), dtype=object))

    def encode(self, column: pd.Series, name: str) -> np.ndarray:
        if column.isna().any():
            raise ValueError(f"{name} has missing values (NaN). Impute them first.")
        if self.levels is None:
            return self.axis.encode(column, name)
        return self.levels.get_indexer(pd.Index(column, dtype=object)).astype(float)

    def decode(self, values: np.ndarray) -> Any:
        if self.levels is None:
            return self.axis.decode(values)
        return pd.Categorical.from_codes(values.astype(int), self.levels)


def typed_columns(X: Any, always: bool = False) -> list[pd.Series]:
    """The columns of X if some are dates, durations or labels; none if it can be read as floats."""
    if isinstance(X, pd.DataFrame):
        found = [column for _, column in X.items()]
    elif hasattr(X, "to_pandas") and len(getattr(X, "shape", ())) == 2:  # polars or Arrow
        found = [X[name] for name in getattr(X, "column_names", None) or X.columns]
    elif (always or (isinstance(X, np.ndarray) and X.dtype.kind in "Mm")) and np.ndim(X) == 2:
        found = [column for _, column in pd.DataFrame(X).items()]
    else:
        return []
    columns = [plain(as_series(column, "X")) for column in found]
    return columns if always or any(column.dtype.kind in "OMm" for column in columns) else []


def as_floats(X: Any, columns: list[pd.Series], features: list[Feature]) -> Any:
    """X as a frame of floats under its own labels, or as it is if it has no `columns`."""
    if not columns:
        return X
    labels = getattr(X, "column_names", None) or list(getattr(X, "columns", range(len(columns))))
    parts = zip(features, columns, labels, strict=True)
    values = [feature.encode(column, f"The feature {label!r}") for feature, column, label in parts]
    return pd.DataFrame(np.column_stack(values), columns=labels)


def positions_of(features: Any, names: list[str]) -> set[int]:
    if features is None:
        return set()
    positions = set()
    listed: Iterable[Any] = [features] if np.isscalar(features) else features
    for feature in listed:
        if isinstance(feature, str) and feature in names:
            positions.add(names.index(feature))
        elif np.issubdtype(type(feature), np.integer) and -len(names) <= feature < len(names):
            positions.add(int(feature) % len(names))
        else:
            raise ValueError(
                f"linear holds {feature!r}, which is neither the name nor the position of one of "
                f"the {len(names)} features."
            )
    return positions


def independent_features(X: np.ndarray, y: np.ndarray, weights: np.ndarray, most: int) -> list[int]:
    """Up to `most` features that are not collinear, in the order of linear forward selection."""
    columns = np.column_stack([X, y])
    spread = np.ptp(columns, axis=0)
    varies = spread > 1e-13 * np.abs(columns).max(axis=0)
    columns = (columns - np.average(columns, axis=0, weights=weights)) * varies
    columns *= np.sqrt(weights)[:, None] / np.where(varies, spread, 1)
    columns /= np.where(varies, np.linalg.norm(columns, axis=0), 1)

    # A pivoted Cholesky factorisation of the correlations, with y in the last place.
    left, cross = 1.0 * varies[:-1], columns[:, -1] @ columns[:, :-1]
    factor = np.zeros((min(most, len(left)), columns.shape[1]))
    chosen: list[int] = []
    while len(chosen) < len(factor) and (left > _COLLINEAR).any():
        gain = np.where(left > _COLLINEAR, cross**2 / np.maximum(left, _COLLINEAR), -1)
        j = int(np.argmax(gain > gain.max() - 1e-9))  # the first of those that tie
        row = (columns[:, j] @ columns - factor[:, j] @ factor) / np.sqrt(left[j])
        factor[len(chosen)] = row
        left, cross = left - row[:-1] ** 2, cross - row[:-1] * row[-1]
        chosen.append(j)
    return chosen
