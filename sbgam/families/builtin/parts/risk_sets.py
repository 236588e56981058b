"""Who is at risk at each time of an event, and sums over those rows in O(n log n).

The *times* are the distinct pairs of a stratum and the time of an event in it, in order. A row is
at risk at a run of them, so a sum over those at risk is a cumulative sum of the rows that leave,
less those that enter.
"""

import numpy as np
from scipy import sparse

# Efron's correction has a term for each of the events at a time. Beyond this many, which frequency
# weights can give, evenly spaced terms stand for the rest.
_MOST_TIES = 10_000
_BLOCK_CELLS = 2**15


class RiskSets:
    """Of responses with the columns start, stop, event, stratum, weight and frequency."""

    def __init__(self, y: np.ndarray) -> None:
        start, stop, event, stratum, self.weights, frequencies = y.T
        self.event = (event > 0) & (self.weights > 0)
        clock, offsets = np.unique(stop[self.event]), stratum.astype(np.int64) * (len(y) + 1)
        entry, leave = (offsets + np.searchsorted(clock, t, side="right") for t in (start, stop))
        keys = np.unique(leave[self.event])
        codes, positions = np.divmod(keys, len(y) + 1)
        self.strata, self.times = codes, clock[positions - 1]
        before, self.last, earlier = (
            np.searchsorted(keys, each, side="right") - 1 for each in (entry, leave, offsets)
        )
        at_risk = self.last > before
        self._leaving = self._matrix(self.last, at_risk)
        self._entering = self._matrix(before, at_risk & (before > earlier))
        self.dying = self._matrix(self.last, self.event)
        self._runs = _runs(self.strata)

        # Efron (1977): the lth of d tied events finds l/d of each of them gone from the risk set.
        ties = np.maximum(np.rint(self.dying @ frequencies), 1)
        counts = np.minimum(ties, _MOST_TIES).astype(np.intp)
        self.time_of_term = at = np.repeat(np.arange(len(keys)), counts)
        rank = np.arange(len(at)) - (np.cumsum(counts) - counts)[at]
        self.gone = (rank + 0.5) / counts[at] - 0.5 / ties[at]
        self.deaths, self._counts = self.dying @ self.weights, counts

    def _matrix(self, times: np.ndarray, chosen: np.ndarray) -> sparse.csr_array:
        rows = np.flatnonzero(chosen)
        shape = len(self.times), len(chosen)
        return sparse.csr_array((np.ones(len(rows)), (times[rows], rows)), shape=shape)

    @property
    def changes(self) -> sparse.csr_array:
        """Times by rows. Cumulated backwards, it says who is at risk."""
        return self._leaving - self._entering

    def cumulate(self, values: np.ndarray, backwards: bool = False) -> np.ndarray:
        """Cumulative sums over the times of each stratum, on the first axis."""
        if len(self._runs) == 1 == len(self._runs[0]):  # one stratum
            sums, order = np.empty(values.shape), slice(None, None, -1 if backwards else 1)
            _running_sums(values[order], sums[order])
            return sums
        padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
        sums = np.empty_like(padded)
        for positions in self._runs:
            positions = positions[:, ::-1] if backwards else positions
            sums[positions] = np.cumsum(padded[positions], axis=1)
        return sums[:-1]

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        """The sum of positive values at each time. It is NaN where it is lost in rounding."""
        left = self.cumulate(self._leaving @ values, backwards=True)
        if not self._entering.nnz:
            return left
        sums = self.cumulate(self._leaving @ values - self._entering @ values, backwards=True)
        return np.where(sums > 1e-11 * left, sums, np.nan)

    def while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of the values of the times at which it is at risk."""
        sums = self.cumulate(values)
        return self._leaving.T @ sums - self._entering.T @ sums

    def over_ties(self, values: np.ndarray) -> np.ndarray:
        """At each time, the mean of a value for each of Efron's terms."""
        return np.bincount(self.time_of_term, values, len(self.times)) / self._counts


def _running_sums(values: np.ndarray, sums: np.ndarray) -> None:
    """NumPy goes down one column at a time, so it is given blocks that stay in the cache."""
    step = max(_BLOCK_CELLS // max(values[:1].size, 1), 1)
    for first in range(0, len(values), step):
        block = np.cumsum(values[first : first + step], axis=0, out=sums[first : first + step])
        block += sums[first - 1] if first else 0


def _runs(strata: np.ndarray) -> list[np.ndarray]:
    """The positions of each stratum as a row of a matrix, padded with −1.

    Strata of like length share a matrix, so any number of them take few calls to sum, and none
    takes on the rounding of another.
    """
    _, first, lengths = np.unique(strata, return_index=True, return_counts=True)
    classes, runs = np.ceil(np.log2(lengths)), []
    for size in np.unique(classes):
        chosen = classes == size
        steps = np.arange(lengths[chosen].max())
        runs.append(np.where(steps < lengths[chosen, None], first[chosen, None] + steps, -1))
    return runs
