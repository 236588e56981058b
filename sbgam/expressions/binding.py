"""Deciding what each name in a piece of code means: a column, a constant or a function."""

import ast
import builtins
import copy
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from sbgam.columns.axis import Axis
from sbgam.columns.dtypes import plain
from sbgam.columns.table import Table
from sbgam.expressions.environment import PATSY_NAMES, R_FUNCTIONS
from sbgam.expressions.evaluation import Column, Expression
from sbgam.expressions.functions import Reference, refer_to
from sbgam.expressions.syntax import Factor, parse, plain_name

_ABSENT = object()
_TYPES = {"float": float, "int": int, "str": str, "bool": bool}
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_FROM_R = {
    "offset": "offset() must be a term of its own, as in 'y ~ s(x) + offset(log(t))'.",
    "cbind": "Write 'successes + failures ~ ...'.",
    "poly": "Write x + I(x**2), or s(x).",
    "c": "Write a tuple, as in (0, 1).",
    "S": "A smooth is written s(x).",
}


def bind(factor: Factor, table: Table, env: EvalEnvironment) -> tuple[Expression, Table]:
    """The factor's Expression, and the table with any per-row variables of the caller added."""
    tree = parse(factor.code)
    binder = _Binder(factor.name, table, env)
    name = plain_name(tree)
    if name is not None:
        if not binder.is_column(name):
            table.require(name)
        return Expression(factor.code, {factor.code: Column(name)}), binder.table
    binder.visit(tree)
    if not binder.columns:
        raise ValueError(
            f"{factor.name} uses no column of the data. Name a column directly, as in s(x), "
            'or as Q("a b") if its name is unusual.'
        )
    expression = Expression(
        factor.code, binder.columns, binder.constants, binder.functions, {}, factor.categorical
    )
    return expression, binder.table


class _Binder:
    def __init__(self, term: str, table: Table, env: EvalEnvironment) -> None:
        self.term, self.table, self.namespace = term, table, env.namespace
        self.columns: dict[str, Column] = {}
        self.constants: dict[str, Any] = {}
        self.functions: dict[str, Any] = {}

    def is_column(self, name: str) -> bool:
        """Look in the data, then for a variable of the caller's with one value per row."""
        if name not in self.table:
            value = self.namespace.get(name)
            lengths = (len(self.table), len(self.table.full_index))
            if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.Categorical | list):
                length = len(value) if getattr(value, "ndim", 1) else 0
                if length and length in lengths:
                    self.table = self.table.with_column(name, value)
        return name in self.table

    def visit(self, node: ast.AST, *, required: bool = True, option: bool = False) -> None:
        name, path = plain_name(node), _dotted(node)
        # A list of knots is not a column, even if it happens to be as long as one.
        if name is not None and (name in self.table if option else self.is_column(name)):
            self._column(ast.unparse(node), name, required)
        elif name is not None and not path:
            self.table.require(name)
        elif path and not self._starts_at_column(path):
            self.constants[".".join(path)] = self._constant(path)
        elif isinstance(node, ast.Call):
            self._call(node)
        else:
            for child in ast.iter_child_nodes(node):
                self.visit(child, option=option)

    def _call(self, node: ast.Call) -> None:
        path = _dotted(node.func)
        required = getattr(node.func, "attr", path[-1] if path else "") not in _HANDLES_MISSING
        method = not path or self._starts_at_column(path)
        if not method:
            self.functions[".".join(path)] = self._function(path)
        elif isinstance(node.func, ast.Attribute):
            self.visit(node.func.value, required=required)
        else:
            self.visit(node.func)
        for arg in node.args:
            self.visit(arg, required=required or method, option=method)
        for keyword in node.keywords:
            self.visit(keyword.value, option=True)

    def _starts_at_column(self, path: list[str]) -> bool:
        """Whether `a.b` is an attribute of a column. `np.log` is not, even beside a column np."""
        if len(path) == 1:
            return False
        root = self.namespace.get(path[0])
        if isinstance(root, ModuleType) and hasattr(root, path[1]):
            return False
        return self.is_column(path[0])

    def _column(self, text: str, name: str, required: bool) -> None:
        required = required or (text in self.columns and self.columns[text].required)
        series = self.table.column(name)
        dtype = series.dtype
        order = tuple(dtype.categories.tolist()) if getattr(dtype, "ordered", False) else None
        axis = Axis.of(plain(series.iloc[:0]).dtype)
        self.columns[text] = Column(name, required, axis, order)

    def _constant(self, path: list[str]) -> Any:
        root = self.namespace.get(path[0], _TYPES.get(path[0], _ABSENT))
        if root is _ABSENT or (isinstance(root, ModuleType) and len(path) == 1):
            self.table.require(path[0])
        value = self._follow(root, path)
        if callable(value):
            return value
        if isinstance(root, pd.DataFrame):
            raise ValueError(
                f"{self.term} reads from the DataFrame {path[0]}, which new data cannot replace. "
                "Put the column in the data and name it directly."
            )
        try:
            return copy.deepcopy(value)
        except Exception:
            raise ValueError(
                f"{self.term}: {'.'.join(path)} cannot be copied, so the model cannot keep it. "
                "Compute the term as a column of the data."
            ) from None

    def _function(self, path: list[str]) -> Any:
        name = path[0]
        root = self.namespace.get(name, _ABSENT)
        if len(path) == 1 and not callable(root):  # a variable named I does not hide I()
            root = (PATSY_NAMES | R_FUNCTIONS).get(name, getattr(builtins, name, _ABSENT))
        if root is _ABSENT:
            if len(path) > 1 and name not in ("pd", "math", "scipy"):
                self.table.require(name)
            fix = f"Write np.{name}." if hasattr(np, name) else "Define or import it first."
            raise ValueError(f"{self.term}: {name!r} is not defined. {_FROM_R.get(name, fix)}")
        return self._follow(root, path)

    def _follow(self, root: Any, path: list[str]) -> Any:
        value = root
        for attribute in path[1:]:
            value = getattr(value, attribute, _ABSENT)
            if value is _ABSENT:
                raise ValueError(f"{self.term}: {'.'.join(path)} does not exist. Check its name.")
        if not callable(value):
            return value
        if isinstance(root, ModuleType):
            return refer_to(value, Reference(root.__name__, ".".join(path[1:])))
        return refer_to(value)


def _dotted(node: ast.AST) -> list[str]:
    """The names in `a.b.c`; empty for any other kind of code."""
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Attribute) and (start := _dotted(node.value)):
        return [*start, node.attr]
    return []
