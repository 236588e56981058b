"""From the text of a formula to its parts, without looking at any data.

patsy does the term algebra. `s(...)` and `C(...)` are then recognised in each factor's syntax
tree and never called, so a column or a variable named `s` or `C` cannot interfere with them.
"""

import ast
from dataclasses import dataclass, field
from typing import Any

from patsy import EvalEnvironment, ModelDesc, PatsyError

from sbgam.columns.spelling import suggestion
from sbgam.expressions.environment import evaluate_option

SMOOTH_OPTIONS = ("bw", "span", "adaptive", "support", "gridsize", "period", "by")

_NO_BASIS = (
    "A kernel smoother has no basis or penalty. Leave the option out to have the smoothing "
    "chosen from the data, or fix it with bw= or span=."
)
_SPLINE_OPTIONS = {
    **dict.fromkeys(["k", "df", "sp", "fx", "m", "knots", "lam", "n_splines"], _NO_BASIS),
    "bs": _NO_BASIS + " For bs='cc' use period=. Random effects (bs='re') are not available.",
    "bandwidth": "Did you mean 'bw'?",
    "h": "Did you mean 'bw'?",
    "degree": "Pass degree= to the model; it applies to every smooth.",
    "kernel": "Pass kernel= to the model; it applies to every smooth.",
}
_ONE_COVARIATE = (
    "A smooth has one covariate. Write s(x) + s(z) for two curves, or s(x, by=z) for a curve "
    "that depends on a second variable. Options are passed by name, as in s(x, bw=0.3)."
)


@dataclass(frozen=True)
class Factor:
    """One variable of the formula. For `C(g, Sum)`, that is the `name` and `g` is the `code`."""

    name: str
    code: str
    categorical: bool = False
    contrast: Any = None
    levels: tuple[Any, ...] | None = None

    @property
    def identity(self) -> str:
        """What is being measured, however it is spelt or coded."""
        return canonical(self.code)

    @property
    def key(self) -> str:
        """Equal for factors that have the same values and levels."""
        return canonical(self.name) if self.categorical else self.identity


@dataclass(frozen=True)
class Smooth:
    """An `s(...)` term as it was written, with its options evaluated but not yet checked."""

    text: str
    x: Factor
    by: Factor | None = None
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. A linear term is a product of factors; the intercept is the empty one."""

    text: str
    response: tuple[Factor, ...]
    linear: tuple[tuple[Factor, ...], ...]
    smooths: tuple[Smooth, ...]
    notes: tuple[str, ...] = ()


def parse_formula(text: str, env: EvalEnvironment) -> Formula:
    if not isinstance(text, str):
        raise ValueError(
            f"The formula must be a string such as 'y ~ s(x)', not a {type(text).__name__}."
        )
    try:
        description = ModelDesc.from_formula(text.strip())
    except Exception as error:  # patsy lets the tokenizer's own errors through
        reason = str(error) if isinstance(error, PatsyError) else f"{text!r}: {error}"
        raise ValueError(
            f"Cannot parse the formula: {reason}\nA formula looks like 'y ~ s(x) + g'. Write an "
            'unusual column name as Q("a b").'
        ) from None

    left = [term.factors for term in description.lhs_termlist]
    if len(left) not in (1, 2) or any(len(factors) != 1 for factors in left):
        raise ValueError(
            f"The formula {text!r} needs one response left of '~', as in 'y ~ s(x)', or "
            "'successes + failures' for a binomial family."
        )
    response = tuple(_factor(factors[0].code, env) for factors in left)

    linear, smooths = [], []
    for term in description.rhs_termlist:
        codes = [factor.code for factor in term.factors]
        calls = [code for code in codes if is_call(parse(code), "s")]
        if not calls:
            linear.append(tuple(_factor(code, env) for code in codes))
        elif len(codes) == 1:
            smooths.append(_smooth(codes[0], env))
        else:
            others = [code for code in codes if code not in calls]
            fix = f"Write {calls[0][:-1]}, by={others[0]})." if others else _ONE_COVARIATE
            raise ValueError(f"{term.name()}: a smooth cannot be part of an interaction. {fix}")

    if not linear and not smooths:
        raise ValueError(f"The formula {text!r} has no terms. Add one, as in 'y ~ s(x)'.")
    return Formula(text, response, tuple(linear), tuple(smooths))


def parse(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        fix = (
            "List the terms, as in 'y ~ s(x1) + s(x2)'."
            if code == "."
            else 'Write a column name that is not a Python name as Q("name").'
        )
        raise ValueError(f"The term {code!r} is not a valid expression. {fix}") from None


def is_call(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def plain_name(node: ast.AST) -> str | None:
    """The name in `x` or `Q("x")`; None for anything else."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=value)]):
            return str(value)
    return None


def quote(name: str) -> str:
    """Code that reads the column `name`."""
    return f"Q({name!r})"


def canonical(code: str) -> str:
    """One spelling for code that differs only in spaces, quotes or a needless Q()."""
    if code.isidentifier():
        return code
    node = parse(code)
    name = plain_name(node)
    return name if name and name.isidentifier() else ast.unparse(node)


def _source(code: str, node: ast.expr) -> str:
    return ast.get_source_segment(code, node) or ast.unparse(node)


def _factor(code: str, env: EvalEnvironment) -> Factor:
    tree = parse(code)
    for node in ast.walk(tree):
        if is_call(node, "s"):
            raise ValueError(
                f"{code}: s() must be a term of its own, right of '~'. Transform the covariate "
                "inside it, as in s(np.log(x)), or change the family's link."
            )
        if node is not tree and is_call(node, "C"):
            raise ValueError(f"{code}: C() must be outermost, as in C(x > 0).")
    if not isinstance(tree, ast.Call):
        return Factor(code, code)
    # patsy's own te() multiplies spline bases, so only mgcv's form of it is refused.
    if is_call(tree, "te", "ti", "t2") and all(plain_name(arg) for arg in tree.args):
        raise ValueError(f"{code}: tensor product smooths are not available. {_ONE_COVARIATE}")
    if not is_call(tree, "C"):
        return Factor(code, code)

    arguments = dict(zip(("data", "contrast", "levels"), tree.args, strict=False))
    arguments |= {str(keyword.arg): keyword.value for keyword in tree.keywords}
    data = arguments.pop("data", None)
    if data is None or len(tree.args) > 3 or not set(arguments) <= {"contrast", "levels"}:
        raise ValueError(f"{code}: write C(g), C(g, contrast) or C(g, levels=[...]).")
    values = {
        name: evaluate_option(_source(code, node), name, code, env)
        for name, node in arguments.items()
    }
    levels = values.get("levels")
    if levels is not None:
        if isinstance(levels, str) or not hasattr(levels, "__iter__"):
            raise ValueError(f"{code}: levels must be a list, not {levels!r}.")
        levels = tuple(levels)
    return Factor(code, _source(code, data), True, values.get("contrast"), levels)


def _smooth(code: str, env: EvalEnvironment) -> Smooth:
    call = parse(code)
    assert isinstance(call, ast.Call)
    if len(call.args) != 1:
        raise ValueError(f"{code}: {_ONE_COVARIATE}")
    x = _factor(_source(code, call.args[0]), env)
    if x.categorical:
        raise ValueError(
            f"{code}: a factor cannot be smoothed. Use {x.name} as a term of its own, or "
            f"s(x, by={x.name}) for a curve per level."
        )
    by, options = None, {}
    for keyword in call.keywords:
        name, value = keyword.arg or "**", keyword.value
        if name not in SMOOTH_OPTIONS:
            fix = _SPLINE_OPTIONS.get(name) or suggestion(name, SMOOTH_OPTIONS).strip()
            raise ValueError(
                f"{code}: s() has no option {name!r}; its options are "
                f"{', '.join(SMOOTH_OPTIONS)}. {fix}".strip()
            )
        if name != "by":
            options[name] = evaluate_option(_source(code, value), name, code, env)
        elif not isinstance(value, ast.Constant):
            by = _factor(_source(code, value), env)
        elif value.value is not None:
            by = Factor(str(value.value), quote(str(value.value)))
    return Smooth(code, x, by, options)
