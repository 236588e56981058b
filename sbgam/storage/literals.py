"""Plain values (levels, constants, arrays) as strict JSON, and back.

JSON's own scalars stand for themselves. Anything else is `{"type": ..., "value": ...}`.
"""

import datetime
import decimal
import math
import re
import sys
from typing import Any

import numpy as np
import pandas as pd

_COLLECTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_ARRAY_KINDS = "biufUOMm"
# A key of the time zone database, or an offset. pandas takes "dateutil/..." as a path to open.
_ZONE = re.compile(r"(?!dateutil/)[A-Za-z][\w+-]*(/[\w+-]+)*|(UTC)?[+-][\d:.]+", re.ASCII)
_MAX_CHARACTERS = 2**26  # in an array of text, which pads every item to the longest: 256 MB


def dump(value: Any) -> Any:
    """Raises TypeError for a value that is not plain."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    elif isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    kind, content = _describe(value)
    return {"type": kind, "value": content}


def _describe(value: Any) -> tuple[str, Any]:
    if isinstance(value, float):
        return "float", repr(value)
    if type(value) in _COLLECTIONS.values() or isinstance(value, range | pd.Index):
        name = type(value).__name__
        return name if name in _COLLECTIONS else "list", [dump(item) for item in value]
    if type(value) is dict:
        return "dict", [[dump(key), dump(item)] for key, item in value.items()]
    if isinstance(value, np.ndarray) and value.dtype.kind in _ARRAY_KINDS:
        kind = value.dtype.kind
        if kind in "fMm":
            value, dtype = (value.astype(float), "f8") if kind == "f" else (value, value.dtype.str)
        else:
            dtype = "U" if kind == "U" else value.dtype.str
        items = (value.astype(np.int64) if kind in "Mm" else value).ravel().tolist()
        return "array", [dtype, list(value.shape), [dump(item) for item in items]]
    if isinstance(value, pd.Series):
        return "series", [dump(value.index), dump(value.tolist())]
    if isinstance(value, pd.Interval):
        return "interval", [dump(value.left), dump(value.right), value.closed]
    if isinstance(value, datetime.datetime):
        return "timestamp", [value.isoformat(), dump(value.tzinfo)]
    if isinstance(value, datetime.date):
        return "date", value.isoformat()
    if isinstance(value, datetime.time):
        return "time", value.isoformat()
    if isinstance(value, datetime.timedelta):
        return "timedelta", str(pd.Timedelta(value))
    if isinstance(value, pd.Period):
        return "period", [str(value), value.freqstr]
    if isinstance(value, datetime.tzinfo):
        return "zone", _zone_name(value)
    if isinstance(value, decimal.Decimal):
        return "decimal", str(value)
    raise TypeError(f"a {type(value).__name__} is not a plain value")


def _zone_name(zone: datetime.tzinfo) -> str:
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, or pytz
    if name:
        return str(name)
    offset = zone.utcoffset(None)
    if offset is None:
        raise TypeError(f"the time zone {zone!r} has no name; use one such as 'Europe/Paris'")
    return str(datetime.timezone(offset))


def load(state: Any) -> Any:
    if state is None or isinstance(state, bool | int | float | str):
        return state
    match state["type"], state["value"]:
        case "float", str(text):
            return float(text)
        case kind, list(items) if kind in _COLLECTIONS:
            return _COLLECTIONS[kind](load(item) for item in items)
        case "dict", list(pairs):
            return {load(key): load(item) for key, item in pairs}
        case "array", [str(dtype), list(shape), list(items)] if _is_plain(np.dtype(dtype)):
            return _array([load(item) for item in items], np.dtype(dtype)).reshape(shape)
        case "series", [index, values]:
            return pd.Series(load(values), index=load(index))
        case "interval", [left, right, str(closed)]:
            return pd.Interval(load(left), load(right), closed)
        case "timestamp", [str(text), zone]:
            moment = pd.Timestamp(text)
            return moment if zone is None else moment.tz_convert(_zone(load(zone)))
        case "date", str(text):
            return datetime.date.fromisoformat(text)
        case "time", str(text):
            return datetime.time.fromisoformat(text)
        case "timedelta", str(text):
            return pd.Timedelta(text)
        case "period", [str(text), str(frequency)]:
            return pd.Period(text, frequency)
        case "zone", str(name) if is_zone(name):
            return pd.DatetimeTZDtype(tz=name).tz
        case "decimal", str(text) if decimal.Decimal(text).adjusted() <= sys.float_info.max_10_exp:
            return decimal.Decimal(text)
    raise TypeError(f"a value of type {state['type']!r} is not understood")


def _is_plain(dtype: np.dtype) -> bool:
    return dtype.kind in _ARRAY_KINDS and dtype.itemsize <= 8


def is_zone(name: Any) -> bool:
    """Whether `name` is the name of a time zone, and not a path."""
    return isinstance(name, str) and _ZONE.fullmatch(name) is not None


def _zone(value: Any) -> datetime.tzinfo:
    if not isinstance(value, datetime.tzinfo):
        raise TypeError("a date has something else in place of its time zone")
    return value


def _array(items: list[Any], dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "O":
        return np.fromiter(items, dtype, len(items))
    if not set(map(type, items)) <= ({str} if dtype.kind == "U" else {bool, int, float}):
        raise TypeError(f"an array of {dtype.name} holds other values")
    if dtype.kind == "U" and len(items) * max(map(len, items), default=0) > _MAX_CHARACTERS:
        raise TypeError("an array of text is too large")
    return np.array(items, dtype=dtype)
