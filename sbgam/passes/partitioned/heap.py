"""Keeping a pass's temporary arrays in memory that a Dask worker already has.

Dask sets glibc's allocator to give freed blocks back to the system at once, and the next array must
then be faulted in a page at a time. That about doubles the time of a fit.
"""

import threading
import weakref

import numpy as np

_SMALL, _RESERVE = 120_000, 56 * 2**20  # bytes: always from the heap, and within a thread's heap
_LATEST = threading.local()


def reserve() -> np.ndarray:
    """A block above free space in this thread's heap. While it lives, large arrays reuse that."""
    if (block := getattr(_LATEST, "block", lambda: None)()) is None:
        block = [np.empty(_SMALL, dtype=np.uint8) for _ in range(_RESERVE // _SMALL)][-1]
        _LATEST.block = weakref.ref(block)
    return block
