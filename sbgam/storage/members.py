"""The members of a zip file, read so that the file cannot choose how much memory they take.

A member's stated size is checked before it is unpacked, and no more than that is ever read.
Whatever is wrong with a member raises: a ValueError here, or one of zipfile's or zlib's errors.
"""

import json
import math
import zipfile
from typing import IO, Any

import numpy as np

FLOAT = np.dtype("<f8")
# The longest JSON that a fit writes holds the contrasts of a factor with 2,000 levels: four million
# numbers, at up to 36 bytes a line.
MAX_JSON_BYTES = 160 * 2**20
_MAX_JSON_VALUES = 2**23
_MAX_JSON_CONTAINERS = 2**20  # an empty list is 2 bytes in the file, and 56 once it is parsed
_MAX_JSON_DEPTH = 64  # a saved formula is about 15 deep
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))
_CHUNK_BYTES = 2**20


class Members:
    def __init__(self, file: IO[bytes]) -> None:
        self._archive = zipfile.ZipFile(file)

    def __contains__(self, name: str) -> bool:
        return name in self._archive.namelist()

    def json(self, name: str, *, bounded: bool = True) -> Any:
        """A JSON member. Only a trusted file should be read with `bounded=False`."""
        size = self._archive.getinfo(name).file_size
        if bounded and size > MAX_JSON_BYTES:
            raise ValueError(f"{name} unpacks to {size:,} bytes; the limit is {MAX_JSON_BYTES:,}")
        with self._open(name) as member:
            content = member.read(size + 1)  # reaching the end makes zipfile check the CRC
        if bounded:
            _check_structure(name, content)
        return json.loads(content.decode())

    def array(self, stem: str, *shape: int) -> np.ndarray:
        """A .npy member, which must be floats of a shape that the caller has found acceptable."""
        name = f"{stem}.npy"
        with self._open(name) as member:
            # The header is checked first, so that it can ask for neither a pickle nor a huge array.
            np.lib.format.read_magic(member)
            if np.lib.format.read_array_header_1_0(member) != (shape, False, FLOAT):
                raise ValueError(f"{name} is not floats of shape {shape}")
            size = FLOAT.itemsize * math.prod(shape)
            content = bytearray()
            if self._archive.getinfo(name).file_size - member.tell() == size:
                while chunk := member.read(_CHUNK_BYTES):
                    content += chunk
            if len(content) != size or member.read(1):
                raise ValueError(f"{name} has the wrong length")
        return np.frombuffer(content, FLOAT).reshape(shape).astype(float, copy=False)

    def _open(self, name: str) -> IO[bytes]:
        # With the other methods, zipfile unpacks a whole block however little is asked for.
        method = self._archive.getinfo(name).compress_type
        if method not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by a method other than deflate")
        return self._archive.open(name)


def _check_structure(name: str, content: bytes) -> None:
    """Count the values in JSON, and measure their nesting, without building any."""
    marks = content.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    if len(marks) > _MAX_JSON_VALUES:
        raise ValueError(f"{name} holds too many values")
    codes = np.frombuffer(marks, np.uint8)
    codes = codes[~np.logical_xor.accumulate(codes == ord('"'))]  # those outside strings
    opens, closes = np.isin(codes, list(b"[{")), np.isin(codes, list(b"]}"))
    if opens.sum() > _MAX_JSON_CONTAINERS:
        raise ValueError(f"{name} holds too many values")
    if np.cumsum(opens.astype(np.int8) - closes, dtype=np.int32).max(initial=0) > _MAX_JSON_DEPTH:
        raise ValueError(f"{name} is nested more than {_MAX_JSON_DEPTH} deep")
