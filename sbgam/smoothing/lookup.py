"""Which interval each value falls in, several times faster than a binary search."""

from functools import cached_property

import numpy as np

_CELLS_PER_CUT = 8
_FEW_VALUES = 2000  # below this, the table costs more than it saves


class Lookup:
    """`Lookup(cuts)(x)` equals `np.searchsorted(cuts, x, side="right")` for x without NaN.

    A table on equal cells gives the number of cuts in earlier cells, and one comparison settles a
    cut in the value's own cell. Only values in cells with several cuts are searched for.
    """

    def __init__(self, cuts: np.ndarray) -> None:
        self.cuts = cuts

    def _cells(self, x: np.ndarray) -> np.ndarray:
        low, high = self.cuts[0], self.cuts[-1]
        place = np.clip(x, low, high)
        place -= low
        place *= _CELLS_PER_CUT * len(self.cuts) / (high - low)
        return place.astype(np.intp)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        counts = np.bincount(self._cells(self.cuts))
        earlier = np.cumsum(counts) - counts
        return earlier, self.cuts[earlier], counts > 1 if counts.max() > 1 else None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        cuts = self.cuts
        if len(x) < _FEW_VALUES or len(cuts) < 2 or not 1e-290 < cuts[-1] - cuts[0] < np.inf:
            return np.searchsorted(cuts, x, side="right")
        (earlier, next_cut, crowded), cells = self._table, self._cells(x)
        found = earlier.take(cells)
        found += x >= next_cut.take(cells)
        if crowded is not None:
            again = np.flatnonzero(crowded.take(cells))
            found[again] = np.searchsorted(cuts, x[again], side="right")
        return found
