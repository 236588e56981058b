"""A covariate reduced to its distinct values or, when those are many, to narrow bins.

Kernel tables have an entry per bin, so their size does not grow with n. Bins are found from
tallies that add up over pieces of the data, and so depend on neither the order of the rows nor
the way they are cut into pieces.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbgam.smoothing.lookup import Lookup

# Cuts are moved off round fractions of the range. Rounded data sit on those, and would change
# bins with the last bit of a change of units.
_CUT_OFFSET = 0.1180339887


@dataclass(frozen=True)
class Tally:
    """Weight, weighted sum, least and greatest value of x in each cell."""

    mass: np.ndarray
    total: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.mass + other.mass,
            self.total + other.total,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )


@dataclass(frozen=True)
class Distinct:
    """The distinct values of x with their weights; past `limit`, only the least and greatest."""

    values: np.ndarray
    mass: np.ndarray
    limit: int
    complete: bool

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray | None, limit: int) -> "Distinct":
        # Most continuous covariates show themselves in their first rows, which saves a sort.
        if len(x) > 3 * limit and not cls.of(x[: 3 * limit // 2], None, limit).complete:
            return cls(np.array([x.min(), x.max()]), np.ones(2), limit, False)
        x, weights = _sort(x, weights)
        if not len(x):
            return cls(x, weights, limit, True)
        # Values that differ by rounding alone, as 0.1 + 0.2 and 0.3 do, are one value.
        new = np.diff(x) > 4e-15 * np.abs(x[1:])
        if np.count_nonzero(new) >= limit:
            return cls(x[[0, -1]], np.ones(2), limit, False)
        starts = np.flatnonzero(np.concatenate([[True], new]))
        return cls(x[starts], np.add.reduceat(weights, starts), limit, True)

    def __add__(self, other: "Distinct") -> "Distinct":
        values = np.concatenate([self.values, other.values])
        if self.complete and other.complete:
            return Distinct.of(values, np.concatenate([self.mass, other.mass]), self.limit)
        return Distinct(np.array([values.min(), values.max()]), np.ones(2), self.limit, False)


def _sort(x: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    if weights is None:
        return np.sort(x), np.ones(len(x))
    order = np.argsort(x)
    return x[order], weights[order]


@dataclass(frozen=True)
class EvenCells:
    """Those between the cuts of `split`. Like a `Lookup` for x in their range, and quicker."""

    low: float
    high: float
    pieces: int

    @cached_property
    def cuts(self) -> np.ndarray:
        return split(self.low, self.high, self.pieces)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        width = (self.high - self.low) / self.pieces
        if not 1e-290 < width < np.inf:
            return np.searchsorted(self.cuts, x, side="right")
        place = x - self.low
        place *= 1 / width
        place -= _CUT_OFFSET
        return place.astype(np.intp)


def tally(x: np.ndarray, weights: np.ndarray | None, cells: EvenCells | Lookup) -> Tally:
    """Tally x in the cells between consecutive cuts, and the two beyond them."""
    codes, count = cells(x), len(cells.cuts) + 1
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    x = x.view(float)  # `at` is thirty times slower for an array whose dtype was unpickled
    np.minimum.at(low, codes, x)
    np.maximum.at(high, codes, x)
    total = np.bincount(codes, x if weights is None else weights * x, count)
    return Tally(np.bincount(codes, weights, count).astype(float), total, low, high)


def split(low: float, high: float, pieces: int) -> np.ndarray:
    """Cuts that divide an interval into nearly equal pieces."""
    return low + (high - low) * (np.arange(1, pieces) + _CUT_OFFSET) / pieces


def further_cuts(cells: Tally, target: int) -> np.ndarray:
    """Cuts that break up each cell holding well over 1/`target` of the weight."""
    share = cells.mass * target / cells.mass.sum()
    heavy = np.flatnonzero((share > 4.001) & (cells.high - cells.low > 1e-12 * np.abs(cells.high)))
    cuts = [split(cells.low[c], cells.high[c], int(share[c] + _CUT_OFFSET)) for c in heavy]
    return np.concatenate([np.empty(0), *cuts])


@dataclass(frozen=True)
class Bins:
    """Non-empty bins in increasing order. `exact` says that each holds a single value."""

    values: np.ndarray  # the weighted mean of x in each bin
    mass: np.ndarray
    cells: EvenCells | Lookup
    numbers: np.ndarray | None  # each cell's bin, if some cells are empty
    low: float
    high: float
    exact: bool

    @classmethod
    def from_distinct(cls, found: Distinct) -> "Bins":
        x = found.values
        return cls(x, found.mass, Lookup(x[:-1] + np.diff(x) / 2), None, x[0], x[-1], True)

    @classmethod
    def from_tally(cls, found: Tally, cells: EvenCells | Lookup) -> "Bins":
        filled = found.mass > 0
        low, high, mass = found.low[filled], found.high[filled], found.mass[filled]
        values = np.clip(found.total[filled] / mass, low, high)
        numbers = None if filled.all() else np.maximum(np.cumsum(filled) - 1, 0)
        return cls(values, mass, cells, numbers, low[0], high[-1], False)

    def __len__(self) -> int:
        return len(self.values)

    def codes(self, x: np.ndarray) -> np.ndarray:
        """The bin of each of the values that the bins were found from."""
        return self.cells(x) if self.numbers is None else self.numbers.take(self.cells(x))
