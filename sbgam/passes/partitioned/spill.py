"""A partition's rows in a temporary file, which a pass maps into memory without copying it.

The system's file cache then decides how much stays in memory: all of it if there is room. So the
same way serves data that fit and data that do not, and a thread holds one partition at a time.
"""

import io
import mmap
import os
import pickle
import sys
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

_ALIGNMENT = 64  # of each array in a file, in bytes
_MANY = 1000  # entries, from which an array is worth compacting


class _File:
    """It is removed when nothing refers to it any more."""

    def __init__(self) -> None:
        handle, self.path = tempfile.mkstemp(".rows", "sbgam-", scratch_folder())
        os.close(handle)
        weakref.finalize(self, _remove, self.path, os.getpid())

    def mapped(self) -> memoryview:
        """Writing to this does not change the file."""
        with open(self.path, "rb") as file:
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))


class _Compacting(pickle.Pickler):
    """It writes codes in as few bytes as they need, and a column of ones not at all."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is not np.ndarray or value.size < _MANY:
            return NotImplemented
        if value.dtype == np.intp and value.min() >= 0 and (most := value.max()) < 2**32:
            return np.asarray, (value.astype(np.min_scalar_type(most)), np.intp)
        if value.dtype == float and value.flat[0] == 1 and (value == 1).all():
            return np.ones, (value.shape,)
        return NotImplemented


class Spilled:
    """A value whose arrays are in files."""

    reserve: np.ndarray | None = None  # see `heap`

    def __init__(self, value: Any, known: dict[tuple[int, int], tuple[_File, slice]]) -> None:
        """`known` has the places of arrays that are in a file already, by their `_identity`."""
        buffers, own = list[pickle.PickleBuffer](), _File()
        _Compacting(skeleton := io.BytesIO(), 5, buffer_callback=buffers.append).dump(value)
        self._skeleton = skeleton.getvalue()
        with open(own.path, "wb") as file:
            for raw in (buffer.raw() for buffer in buffers):
                if _identity(raw) not in known:
                    start = file.tell()
                    known[_identity(raw)] = own, slice(start, start + file.write(raw))
                    file.write(bytes(_ALIGNMENT - file.tell() % _ALIGNMENT))
            self.size = file.tell()
        self._places = [known[_identity(buffer.raw())] for buffer in buffers]

    def _buffers(self) -> list[memoryview]:
        maps = {file: file.mapped() for file in {file for file, _ in self._places}}
        return [maps[file][place] for file, place in self._places]

    def get(self) -> Any:
        return pickle.loads(self._skeleton, buffers=self._buffers())

    def map(self, function: Callable[[Any], Any]) -> "Spilled":
        """A function of the value. The arrays that it keeps are not written again."""
        buffers = self._buffers()
        known = dict(zip(map(_identity, buffers), self._places, strict=True))
        return Spilled(function(pickle.loads(self._skeleton, buffers=buffers)), known)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker that is sent it may be on another machine, and makes a file of its own."""
        return Spilled, (self.get(), {})


def _identity(buffer: memoryview) -> tuple[int, int]:
    """Its address and its length."""
    return np.frombuffer(buffer, np.uint8).ctypes.data, buffer.nbytes


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked process shares the file
        with suppress(OSError):
            os.remove(path)


def scratch_folder() -> str:
    """That of this Dask worker, or else Dask's `temporary-directory`, or else the system's."""
    import dask.config

    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            return str(distributed.get_worker().local_directory)
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
