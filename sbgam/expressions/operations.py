"""Operators and calls as pandas does them, except where it would overflow or give up.

Code sees integers as integers and categories as categories. Each operation is first done on those.
If it fails, as `i ** -1` and `np.log(category)` do, or if it overflows, it is done again on plain
floats. Only that operation is affected, so `i ** -1 * (i.astype(str) == "2")` is right.
"""

import ast
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbgam.columns.dtypes import plain, without_categories

_FLOAT = np.dtype(float)
# These look for NaN, and would pass over pandas' NA.
_SEEK_NAN = (np.isnan, np.isfinite, np.nan_to_num, np.fmax, np.fmin)
SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _as_floats(value: Any) -> Any:
    if isinstance(value, pd.Series):
        if not getattr(value.dtype, "ordered", False):
            value = without_categories(plain(value))
    elif not isinstance(value, np.ndarray | np.generic):
        return value
    return value.astype(_FLOAT) if _kind(value) in ("i", "u", "f") else value


def _is_narrow(value: Any) -> bool:
    """Whether the value's type holds less than a float64 can."""
    return _kind(value) in ("i", "u") or (_kind(value) == "f" and value.dtype.itemsize < 8)


def _is_convertible(value: Any) -> bool:
    extension = isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype)
    return extension or _is_narrow(value)


def _overflowed(value: Any, wide: Any) -> bool:
    dtype = getattr(value.dtype, "numpy_dtype", value.dtype)
    limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return _kind(wide) == "f" and bool(np.any((wide < limits.min) | (wide >= limits.max + 1.0)))


def apply(function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    if not any(map(_is_convertible, args)):
        return function(*args, **options)
    if any(function is each for each in _SEEK_NAN):
        return function(*map(_as_floats, args), **options)
    try:
        value = function(*args, **options)
    except Exception:
        with suppress(Exception):
            return function(*map(_as_floats, args), **options)
        raise
    if _is_narrow(value):
        with suppress(Exception):  # `i & 1` has no meaning for floats
            wide = function(*map(_as_floats, args), **options)
            if _overflowed(value, wide):
                return wide
    return value


def _method(name: str, owner: Any, /, *args: Any, **options: Any) -> Any:
    return getattr(owner, name)(*args, **options)


def _power(base: Any, exponent: Any) -> Any:
    """Powers of one covariate are nearly collinear, so they need double precision."""
    return (_as_floats(base) if _kind(base) == "f" else base) ** exponent


def _logical(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if not all(isinstance(side, bool) or _kind(side) == "b" for side in (left, right)):
        raise TypeError("here the operator takes only True and False")
    return function(left, right)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: _power,
    ast.BitXor: partial(_logical, operator.xor),  # on numbers, R's power was meant
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


class ThroughApply(ast.NodeTransformer):
    """Rewrites code to do each operation through `apply`. The names it needs go into `names`."""

    def __init__(self, names: dict[str, Any], whole_term: ast.expr | None) -> None:
        self.names, self.whole_term = names, whole_term

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, SCOPES):  # these work on one value at a time
            return node
        op: ast.AST
        match self.generic_visit(node):
            case ast.BinOp(left, ast.BitOr(), right) if node is self.whole_term:  # lme4's (x | g)
                return self._call(partial(_logical, operator.or_), [left, right])
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return self._call(_OPERATORS[type(op)], [left, right])
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], [operand])
            case ast.Call(ast.Attribute(owner, name), args, keywords):
                return self._call(partial(_method, name), [owner, *args], keywords)
            case ast.Call(function, args, keywords):
                return ast.Call(self._name(apply), [function, *args], keywords)
        return node

    def _call(self, function: Any, args: list[ast.expr], keywords: Any = ()) -> ast.Call:
        return ast.Call(self._name(apply), [self._name(function), *args], list(keywords))

    def _name(self, value: Any) -> ast.Name:
        name = f"<{len(self.names)}>"
        self.names[name] = value
        return ast.Name(name, ast.Load())
