"""How large an operation's result can be, judged from its operands before it runs.

Sizes are in cells: a number or a character is one. Most operations give a result no larger than
their operands. Those that can are broadcasting, indexing, repeating, formatting, replacing text,
tensor products, and powers of Python's integers, which have no upper limit.
"""

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from sbgam.storage.limits import MAX_BASIS
from sbgam.storage.signatures import Unsafe

_MAX_BITS = sys.float_info.max_exp  # a larger integer cannot become a float
_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)
_COLLECTIONS = (list, tuple, set, frozenset)


def _is_machine(value: Any) -> bool:
    """Whether the value is numbers or times of a fixed width."""
    dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [getattr(value, "dtype", None)]
    return all(getattr(dtype, "kind", "O") in "biufcmM" for dtype in dtypes)


def _categories(value: Any) -> list[Any]:
    """pandas works on all of a column's categories, also those that no row has."""
    dtype = getattr(value, "dtype", None)
    return dtype.categories.tolist() if isinstance(dtype, pd.CategoricalDtype) else []


def _sizes(value: Any) -> Iterator[int]:
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, _ARRAYS):
        if _is_machine(value):
            yield math.prod(value.shape)
            return
        if categories := _categories(value):
            yield from _sizes(categories)
        value = np.asarray(value).ravel()
        if value.dtype.kind in "US":
            yield value.nbytes // np.dtype("U1").itemsize
            return
        if infer_dtype(value, skipna=False) == "string":
            yield len(value) + sum(map(len, value))
            return
    elif not isinstance(value, _COLLECTIONS):
        if isinstance(value, int) and value.bit_length() > _MAX_BITS:
            raise Unsafe("an integer too large for a float")
        yield 1 + len(value) if isinstance(value, str | bytes) else 1
        return
    yield 1
    for item in value:
        yield from _sizes(item)


def cells(value: Any, limit: float = math.inf) -> int:
    """The size of a value with all that it holds. Counting stops once past `limit`."""
    total = 0
    for size in _sizes(value):
        if (total := total + size) > limit:
            break
    return total


def _refuse_lists(items: Iterable[Any]) -> None:
    if any(issubclass(kind, (dict, *_COLLECTIONS, *_ARRAYS)) for kind in set(map(type, items))):
        raise Unsafe("a column of lists")


def longest_text(value: Any) -> int:
    """The length of the longest text in a value, which broadcasting may copy to every row."""
    if isinstance(value, dict):
        value = list(value.items())
    elif isinstance(value, _ARRAYS) and not _is_machine(value):
        value = np.asarray(value).ravel().tolist() + _categories(value)
        if set(map(type, value)) == {str}:
            return max(map(len, value))
        _refuse_lists(value)
    if isinstance(value, _COLLECTIONS):
        return max(map(longest_text, value), default=0)
    return len(value) if isinstance(value, str | bytes) else 0


def shape_of(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple):
        return (len(value), *_envelope([shape_of(item) for item in value]))
    return value.shape if isinstance(value, _ARRAYS) else ()


def _envelope(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    """The largest shape that broadcasting or aligning could give."""
    axes = zip_longest(*(shape[::-1] for shape in set(shapes)), fillvalue=1)
    return tuple(max(*sizes, 1) for sizes in axes)[::-1]


def _is_numbers(value: Any) -> bool:
    """Whether there is no text or list among the items, which `*` repeats and `%` formats."""
    if _is_machine(value):
        return True
    items = np.asarray(value, dtype=object).ravel()
    return not any(isinstance(item, (str, bytes, *_COLLECTIONS, *_ARRAYS)) for item in items)


def _check_power(name: str, base: Any, exponent: Any) -> None:
    operands = base, exponent
    fixed = [_is_machine(value) or isinstance(value, float) for value in operands]
    small = [isinstance(value, int) and value.bit_length() < 64 for value in operands]
    if any(fixed) and all(a or b for a, b in zip(fixed, small, strict=True)):
        return
    if not all(map(_is_numbers, operands)):
        raise Unsafe("a power of something other than numbers")
    largest = [
        max((abs(item) for item in np.asarray(value, object).flat if pd.notna(item)), default=0)
        for value in operands
    ]
    if largest[1] * (1 if name == "shift" else math.log2(max(largest[0], 1))) > _MAX_BITS:
        raise Unsafe("a power too large for a float")


def _product(operands: Sequence[Any]) -> int:
    for sequence, count in (operands[:2], operands[1::-1]):
        if isinstance(sequence, str | bytes | list | tuple) and isinstance(count, int | np.integer):
            return cells(sequence) * int(count)
    if not all(map(_is_numbers, operands)):
        raise Unsafe("repeating text")
    return 0


def _selection(value: Any, index: Any) -> int:
    parts = [part for part in (index if isinstance(index, tuple) else [index]) if part is not None]
    shape, picks = shape_of(value), [shape_of(part) for part in parts]
    if isinstance(value, pd.DataFrame):  # a list picks columns
        return len(value) * math.prod(_envelope(picks))
    kept = [size for size, pick in zip_longest(shape, picks) if size and not pick]
    return math.prod(kept) * math.prod(_envelope(picks))


def result_cells(name: str, operands: Sequence[Any], options: dict[str, Any]) -> int:
    """An upper bound on the size of the result of a function, a method or an operator.

    `operands` are all the arguments in the signature's order, after the column whose method it
    is; `options` has them by name.
    """
    shapes = [shape_of(value) for value in operands]
    aligned = [value for value in operands if isinstance(value, pd.Series | pd.DataFrame)]
    if not all(axis.is_unique for value in aligned for axis in value.axes):
        raise Unsafe("a join on repeated labels")  # which pairs each with each
    if name in ("map", "replace", "fillna"):  # each row may get any item of their tables
        for table in operands[1:]:
            items = table.values() if isinstance(table, dict) else table
            if isinstance(table, (dict, *_COLLECTIONS)):
                _refuse_lists(items)
    if name == "index":
        return _selection(*operands)
    if name in ("bs", "cr", "cc", "center", "standardize", "te"):
        bases = [shape_of(value) for key, value in options.items() if key.startswith("x")]
        width = math.prod(size for shape in bases for size in shape[1:])
        if width > MAX_BASIS:
            raise Unsafe(f"a basis of {width:,} columns")
        return max((shape[0] for shape in bases if shape), default=1) * width
    if name == "matmul":
        return math.prod(shapes[0][:-1]) * math.prod(shapes[1][:-2] + shapes[1][1:][-1:])

    size = 0
    if name in ("pow", "power", "shift") and len(operands) > 1:
        _check_power(name, *operands[:2])
    elif name in ("mul", "multiply") and len(operands) > 1:
        size = _product([value for value in operands if value is not options.get("axis", ...)])
    elif name in ("mod", "fmod") and operands:
        if not (_is_numbers(operands[0]) and _is_numbers(options.get("fill_value"))):
            raise Unsafe("formatting text with %")
    elif name == "str.replace" or (name == "replace" and options.get("regex")):
        old, new = options.get("pat", ""), options.get("repl", options.get("value"))
        if not isinstance(old, str) or callable(new):
            raise Unsafe("its replacement")
        shortest = 1 if options.get("regex") else max(len(old), 1)
        size = cells(operands[0]) * cells(new) // shortest
    if isinstance(operands[0] if operands else None, pd.DataFrame):
        axis = options.get("axis")
        if isinstance(axis, int | str) and axis in (0, "index"):
            shapes = [(*shape, 1) if len(shape) == 1 else shape for shape in shapes]
    if name == "select":  # the items of its lists are broadcast together
        shapes += [shape[1:] for shape in shapes]
    return max(size, math.prod(_envelope(shapes)))
