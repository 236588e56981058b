"""The setting in which a fit does its arithmetic."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """The setting for the solver's own arithmetic.

    Threaded BLAS is slower on matrices this small, and fights the threads of a pass. Floating
    point warnings are off because results are tested for being finite where it matters.
    """
    with _blas().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield
