"""Which rows' scores a sandwich lets be correlated: a matrix K, for the sum Σᵢⱼ Kᵢⱼ·sᵢsⱼ′.

K is never formed. `pooled` goes through the rows in blocks, and gives their scores S and K·S.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from sbgam.passes.errors.serial import Lags

Scores = Callable[[np.ndarray], np.ndarray]  # from the numbers of some rows to a row for each
Pooled = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]  # those numbers, S and K·S


def blocks(rows: np.ndarray, step: int) -> list[np.ndarray]:
    return [rows[first : first + step] for first in range(0, len(rows), step)]


@dataclass(frozen=True)
class Clusters:
    """K is one for two rows of a group, and otherwise zero."""

    groups: np.ndarray  # of each row with weight, numbered from zero

    @cached_property
    def count(self) -> float:
        """The number of independent units."""
        return int(self.groups.max()) + 1

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.groups, kind="stable")

    def pooled(self, scores: Scores, step: int) -> Pooled:
        ordered = self.groups[self._order]
        cuts = np.unique(np.searchsorted(ordered, ordered[::step]))[1:]
        for batch in np.split(self._order, cuts):  # of whole groups, however large
            first, parts = self.groups[batch[0]], blocks(batch, step)
            totals, count = np.zeros(()), self.groups[batch[-1]] - first + 1
            for rows in parts:
                own, starts = scores(rows), np.arange(len(rows) + 1)
                cells = np.ones(len(rows)), self.groups[rows] - first, starts
                totals = totals + sparse.csc_array(cells, shape=(count, len(rows))) @ own
            for rows in reversed(parts):
                own = own if rows is parts[-1] else scores(rows)
                yield rows, own, totals[self.groups[rows] - first]

    def among(self, rows: np.ndarray) -> "Clusters":
        return Clusters(np.unique(self.groups[rows], return_inverse=True)[1])

    def repeated(self, count: int) -> "Clusters":
        """For rows that have each become `count` rows."""
        return Clusters(self.groups.repeat(count))

    def cells_with(self, other: "Clusters") -> "Clusters":
        """The groups of rows that share a cluster of both factors."""
        pairs = self.groups.astype(np.int64) * int(other.count) + other.groups
        return Clusters(np.unique(pairs, return_inverse=True)[1])

    def squared(self) -> "Clusters":
        """The dependence whose K has the squares of this one's entries."""
        return self


@dataclass(frozen=True)
class LagWindow:
    """K is a weight that depends on the lag between two rows, as in Newey and West's estimator."""

    times: np.ndarray  # of each row with weight: whole numbers
    weights: np.ndarray  # by lag, from zero

    @classmethod
    def along(cls, lags: Lags, weights: np.ndarray) -> "LagWindow":
        """For rows in series, which are laid end to end and further apart than the window."""
        first = lags.previous
        rank = (first != np.arange(len(first))).astype(int)
        while rank[first].any():
            rank, first = rank + rank[first], first[first]
        weights, order = weights[: rank.max() + 1], np.lexsort((rank, first))
        times = np.empty_like(rank)
        times[order] = np.cumsum(np.where(rank[order], 1, len(weights))) - len(weights)
        return cls(times, weights)

    @property
    def reach(self) -> int:
        return len(self.weights) - 1

    @cached_property
    def count(self) -> float:
        """The number of windows that the series would fill without overlap."""
        width = max(2 * self.weights.sum() - self.weights[0], 1.0)
        gaps = np.minimum(np.diff(self.times[self._order]), len(self.weights))
        return float((gaps.sum() + len(self.weights)) / width)

    @property
    def groups(self) -> np.ndarray:
        """Blocks of time, which as clusters have the same weights on average as Bartlett's."""
        return np.unique(self.times // len(self.weights), return_inverse=True)[1]

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.times, kind="stable")

    def pooled(self, scores: Scores, step: int) -> Pooled:
        times, reach, step = self.times[self._order], self.reach, max(step, self.reach)
        for start in range(times[0], times[-1] + 1, step):
            edges = start + np.array([-reach, 0, step, step + reach])
            before, first, last, after = np.searchsorted(times, edges)
            if first == last:
                continue
            at, own = times[before:after] - times[before], scores(self._order[before:after])
            size = fft.next_fast_len(int(at[-1]) + 2 * reach + 1, real=True)
            series, window = np.zeros((size, own.shape[1])), np.zeros(size)
            distinct, starts = np.unique(at, return_index=True)
            series[distinct] = own if len(starts) == len(at) else np.add.reduceat(own, starts)
            window[np.arange(reach + 1)] = window[-np.arange(reach + 1)] = self.weights
            series = fft.irfft(fft.rfft(series, axis=0) * fft.rfft(window)[:, None], size, axis=0)
            inner = slice(first - before, last - before)
            yield self._order[first:last], own[inner], series[at[inner]]

    def among(self, rows: np.ndarray) -> "LagWindow":
        return LagWindow(self.times[rows], self.weights)

    def repeated(self, count: int) -> "LagWindow":
        return LagWindow(self.times.repeat(count), self.weights)

    def squared(self) -> "LagWindow":
        return LagWindow(self.times, self.weights**2)


Dependence = Clusters | LagWindow

_BLOCK_CELLS = 2**21  # of the dense rows that are held at once


def block_length(width: int) -> int:
    return max(_BLOCK_CELLS // max(width, 1), 1)


def pooled(
    dependence: Dependence | None, columns: Scores, values: np.ndarray, width: int
) -> Pooled:
    """Blocks of rows, their columns times `values`, and the sums of those that each depends on."""

    def scores(rows: np.ndarray) -> np.ndarray:
        return columns(rows) * values[rows, None]

    if dependence is not None:
        yield from dependence.pooled(scores, block_length(width))
        return
    for rows in blocks(np.arange(len(values)), block_length(width)):
        own = scores(rows)
        yield rows, own, own
