"""Passes over the rows, a chunk at a time.

The solver never holds "the data". It hands `Rows.total` a function of one chunk, and gets back
the sum of its results, whose size does not grow with n. Chunks in memory run on threads; chunks
in Dask partitions run wherever Dask puts them. Results are added in a fixed order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from sbgam.columns.arrays import Sample
from sbgam.passes.numerics import Helpers, numerics

T = TypeVar("T")

CHUNK_ROWS = 2**16  # more rows than this are shared between threads, or fewer with many terms
_SHARED_PAIRS = 2**21  # that is, with this many rows times the square of their number
# Long chunks keep threads from waiting for each other, and fill the histograms of pairs of bins.
# The limit on rows times columns bounds the memory that a thread works in.
MOST_ROWS, _MOST_CELLS = 2**18, 2**22


class Rows(Protocol):
    def map(self, function: Callable[..., Any], *args: Any) -> "Rows":
        """The rows with each chunk replaced by `function(chunk, *args)`."""

    def total(self, function: Callable[..., T], *args: Any) -> T:
        """The sum over chunks of `function(chunk, *args)`."""

    def kept(self) -> "Rows":
        """The same rows, held ready for many passes if there is somewhere to hold them."""


def add(a: Any, b: Any) -> Any:
    """Add two chunks' results, entry by entry in tuples and lists. None is nothing."""
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, tuple | list):
        sums = [add(*pair) for pair in zip(a, b, strict=True)]
        return type(a)(*sums) if hasattr(a, "_fields") else type(a)(sums)
    return a + b


class Unfinished(ABC):
    """A sum whose last step is too costly to take for every chunk. `Rows.total` takes it."""

    @abstractmethod
    def finish(self) -> Any:
        """The result, which can be added to others like it."""


def finished(total: Any) -> Any:
    if isinstance(total, tuple | list):
        parts = [finished(part) for part in total]
        return type(total)(*parts) if hasattr(total, "_fields") else type(total)(parts)
    return total.finish() if isinstance(total, Unfinished) else total


def quietly(function: Callable[..., T], args: tuple, chunk: Any) -> T:
    # Trial steps may overflow or leave the link's domain; callers test what comes back.
    with np.errstate(all="ignore"):
        return function(chunk, *args)


def ones(count: int) -> np.ndarray:
    """Not to be written to: chunks share them."""
    return _shared_ones()[:count] if count <= MOST_ROWS else np.ones(count)


@cache
def _shared_ones() -> np.ndarray:
    values = np.ones(MOST_ROWS)
    values.flags.writeable = False
    return values


def weighted_rows(sample: Sample) -> Sample:
    """The rows that have weight. The others must not even shape the grid."""
    for name in ("var_weights", "freq_weights"):
        weights = getattr(sample, name)
        if weights is not None and not weights.all():
            sample = sample[weights > 0]
    return sample


def cut(sample: Sample, shared: bool = True) -> list[Sample]:
    sample = weighted_rows(sample)
    width = sample.covariates.linear.size // max(len(sample), 1) + len(sample.covariates.x)
    longest = np.clip(_MOST_CELLS // max(width, 1), CHUNK_ROWS, MOST_ROWS)
    count = -(-len(sample) // longest)
    pairs = len(sample) * sum(by is None for by in sample.covariates.by) ** 2
    count += shared and count == 1 and (len(sample) > CHUNK_ROWS or pairs > _SHARED_PAIRS)
    count += count > 1 and count % 2  # so that two threads finish together
    bounds = np.linspace(0, len(sample), count + 1).astype(int)
    return [sample[bounds[k] : bounds[k + 1]] for k in range(count)]


class MemoryRows:
    def __init__(self, chunks: Sequence[Any]) -> None:
        self.chunks = chunks

    @classmethod
    def of(cls, sample: Sample) -> "MemoryRows":
        return cls(cut(sample))

    def kept(self) -> "MemoryRows":
        return self

    def beside(self, values: np.ndarray) -> "MemoryRows":
        """Pairs of a chunk and its share of `values`, which has an entry per row with weight."""
        shares = np.split(values, np.cumsum([len(chunk) for chunk in self.chunks])[:-1])
        return MemoryRows(list(zip(self.chunks, shares, strict=True)))

    def _each(self, function: Callable[..., T], args: tuple, helpers: Helpers) -> Iterator[T]:
        """The caller's thread takes a share, since its memory is the readiest."""
        call, count = partial(quietly, function, args), helpers.threads
        for first in range(0, len(self.chunks), count):
            others = helpers.pool.map(call, self.chunks[first + 1 : first + count])
            yield call(self.chunks[first])
            yield from others

    def map(self, function: Callable[..., Any], *args: Any) -> "MemoryRows":
        with numerics() as helpers:
            return MemoryRows(list(self._each(function, args, helpers)))

    def total(self, function: Callable[..., T], *args: Any) -> T:
        with numerics() as helpers:
            return finished(reduce(add, self._each(function, args, helpers)))
