"""Fixing the parts of an expression that depend on the whole sample.

`center(x)` and `x - x.mean()` must mean the same on new data as they did in the fit. Their
statistics are learned here, innermost first, after which the code works on one row at a time.
"""

import ast
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import pandas as pd

from sbgam.columns.dtypes import is_scalar
from sbgam.expressions import transforms
from sbgam.expressions.evaluation import Column, Columns, Expression
from sbgam.expressions.functions import Reference
from sbgam.expressions.syntax import parse

_STATISTICS = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_STATISTICS |= {f"nan{name}" for name in _STATISTICS} | {"amin", "amax", "ptp", "average", "len"}


class Scan(Protocol):
    """Applies a function to the complete rows of each part of the data that has any."""

    def __call__(self, function: Callable[[Columns], Any], /) -> list[Any]: ...


def learn(expression: Expression, scan: Scan) -> Expression:
    if expression.bare:
        return expression
    tree = parse(expression.code)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for call in reversed(calls):  # the walk is breadth first, so this is from the inside out
        text = ast.unparse(call)
        names = _columns_in(expression, call)
        if not names or text in expression.transforms:
            continue
        function = expression.functions.get(ast.unparse(call.func))
        if transforms.is_stateful(function):
            if transforms.needs_only_moments(function):
                parts = scan(partial(expression.run, call, call=transforms.moments))
                state = transforms.pool_moments(parts)
            else:
                memorize = partial(transforms.memorize, function)
                state = expression.run(call, _gather(names, scan), memorize)
            learned = {**expression.transforms, text: transforms.Transform(function, state)}
            expression = replace(expression, transforms=learned)
        elif _is_statistic(call, function):
            value = expression.run(call, _gather(names, scan))
            if is_scalar(value):
                expression = replace(expression, constants={**expression.constants, text: value})
    return _without_unused(expression, tree)


def _is_statistic(call: ast.Call, function: Any) -> bool:
    if function is None:
        return isinstance(call.func, ast.Attribute) and call.func.attr in _STATISTICS
    return isinstance(function, Reference) and function.path in _STATISTICS


def _columns_in(expression: Expression, node: ast.expr) -> set[str]:
    bound = expression.substitute(node)[1].values()
    return {value.name for value in bound if isinstance(value, Column)}


def _gather(names: set[str], scan: Scan) -> Columns:
    parts = scan(partial(_pick, sorted(names)))
    return {name: pd.concat([part[name] for part in parts], ignore_index=True) for name in names}


def _pick(names: list[str], columns: Columns) -> Columns:
    return {name: columns[name] for name in names}


def _without_unused(expression: Expression, tree: ast.expr) -> Expression:
    """Forget the columns and functions that served only to compute a constant."""
    used = {id(value) for value in expression.substitute(tree)[1].values()}
    columns, constants, functions = (
        {text: value for text, value in bindings.items() if id(value) in used}
        for bindings in (expression.columns, expression.constants, expression.functions)
    )
    if not columns:
        raise ValueError(f"{expression.code} is the same for every row. Remove the term.")
    return replace(expression, columns=columns, constants=constants, functions=functions)
