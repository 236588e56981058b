"""What the code in a file may do when the file is not trusted."""

import ast
from typing import Any

from sbgam.expressions.evaluation import Expression
from sbgam.expressions.functions import Reference
from sbgam.expressions.syntax import parse, plain_name
from sbgam.expressions.transforms import Transform

_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice),
    *(ast.Call, ast.Load),
)
# Members of a column that only compute. `apply`, `agg` and their kin are absent on purpose:
# given a string, they call the method of that name, which may write files.
_MEMBERS = """
    abs astype between clip eq fillna ge gt isin isna isnull le lt map mask ne notna notnull pow
    replace round to_numpy values where add sub mul div mod
    dt date day day_name day_of_week day_of_year dayofweek dayofyear days days_in_month floor hour
    is_leap_year minute month month_name normalize quarter second seconds total_seconds weekday year
    ceil isocalendar strftime week
    str contains endswith len lower startswith strip upper
"""


def untrusted(code: str, part: str) -> ValueError:
    return ValueError(
        f"The saved formula contains {code}, and {part} is not plain arithmetic or a known "
        "function. Formulas are code: pass trusted=True only if you trust the file's author."
    )


def check_code(expression: Expression) -> None:
    """Raise unless the expression is made of arithmetic and known functions alone."""
    code = expression.code
    if expression.bare:
        # Bare code is never run, but a file that says otherwise has been tampered with.
        if plain_name(parse(code)) is None:
            raise untrusted(code, "it")
        return
    tree, bound = expression.substitute(parse(code))
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            allowed, part = node.id in bound, node.id
        elif isinstance(node, ast.Attribute):
            allowed, part = node.attr in _MEMBERS.split(), f".{node.attr}"
        elif isinstance(node, ast.keyword):
            allowed, part = node.arg not in (None, "out", "inplace"), f"{node.arg or '**'}="
        else:
            allowed, part = isinstance(node, _SYNTAX), f"its {type(node).__name__} syntax"
        if not allowed:
            raise untrusted(code, part)
    for value in bound.values():
        if isinstance(value, Transform) and not _is_known_state(value):
            raise untrusted(code, "its transform")


def _is_known_state(transform: Transform) -> bool:
    function: Any = transform.function
    if not (isinstance(function, Reference) and function.known):
        return False
    kind = getattr(function.resolve(), "__patsy_stateful_transform__", None)
    return kind is not None and not any(hasattr(kind, name) for name in transform.state)
