"""Turns for the calls into pandas and scikit-learn that would disturb the warning filters.

Casts and validation there use `warnings.catch_warnings`, which swaps the filters of the whole
process. If two threads do so at once, the later to leave can put back the other's temporary ones.
"""

import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
FILTERS_LOCK = threading.RLock()


def one_at_a_time(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @wraps(function)
    def locked(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with FILTERS_LOCK:
            return function(*args, **options)

    return locked
