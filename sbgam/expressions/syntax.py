"""From the text of a formula to its parts, without looking at any data.

patsy does the term algebra. `s(...)` and `C(...)` are then recognised in each factor's syntax
tree and never called, so a column or a variable named `s` or `C` cannot interfere with them.
"""

import ast
import re
from dataclasses import dataclass, field
from typing import Any

from patsy import EvalEnvironment, PatsyError

from sbgam.columns.size import MAX_LINEAR_COLUMNS
from sbgam.columns.spelling import suggestion
from sbgam.expressions.algebra import TooLarge, TooManyTerms, expand_terms
from sbgam.expressions.environment import evaluate_option, is_callers

SMOOTH_OPTIONS = (
    *("bw", "span", "adaptive", "support", "gridsize", "period", "by"),
    *("k", "df", "fx", "bs", "shape"),
)

_NO_BASIS = (
    "A kernel smoother has no basis or penalty. Leave the option out to have the smoothing "
    "chosen from the data, or fix it with df=, bw= or span=."
)
_NEAREST_OPTION = {
    **dict.fromkeys(["sp", "lam", "m", "xt", "np", "mc", "d"], _NO_BASIS),
    "knots": "A kernel smoother has no knots. For the ends of a cycle, give support=(low, high).",
    "n_splines": "To limit the degrees of freedom, give k=.",
    "id": "To give several terms one amount of smoothing, give each the same span= or df=.",
    "pc": "Curves are centred on their mean. Subtract the value at your point from component().",
    "constraints": "Did you mean 'shape'?",
    "bandwidth": "Did you mean 'bw'?",
    "h": "Did you mean 'bw'?",
    "degree": "Pass degree= to the model; it applies to every smooth.",
    "kernel": "Pass kernel= to the model; it applies to every smooth.",
}
GROUP_MARK = "|"  # starts the key of a grouping factor; no valid code starts with it
_MAX_DEPTH = 250  # of a syntax tree: Python needs three frames a level, and allows a thousand
_SPLINE_BASES = ("bs", "cc", "cr")


@dataclass(frozen=True)
class Factor:
    """One variable of the formula. For `C(g, Sum)`, that is the `name` and `g` is the `code`."""

    name: str
    code: str
    categorical: bool = False
    contrast: Any = None
    levels: tuple[Any, ...] | None = None
    grouping: bool = False  # whether it names the groups of a random term

    @property
    def identity(self) -> str:
        """What is being measured, however it is spelt or coded."""
        return canonical(self.code)

    @property
    def key(self) -> str:
        """Equal for factors that have the same values and levels."""
        if self.grouping:
            return f"{GROUP_MARK}{canonical(self.name)}"
        return canonical(self.name) if self.categorical else self.identity


@dataclass(frozen=True)
class Smooth:
    """An `s`, `te` or `ti` term as it was written, with its options evaluated but not checked."""

    text: str
    covariates: tuple[Factor, ...]
    by: Factor | None = None
    options: dict[str, Any] = field(default_factory=dict)
    function: str = "s"

    @property
    def random(self) -> str | None:
        """The basis, "re" or "fs", of a term that varies at random between groups."""
        basis = self.options.get("bs")
        return basis if isinstance(basis, str) and basis in ("re", "fs") else None

    @property
    def groups(self) -> tuple[Factor, ...]:
        return tuple(factor for factor in self.covariates if factor.grouping)

    @property
    def axes(self) -> tuple[Factor, ...]:
        return tuple(factor for factor in self.covariates if not factor.grouping)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. A linear term is a product of factors; the intercept is the empty one."""

    text: str
    response: tuple[Factor, ...]
    linear: tuple[tuple[Factor, ...], ...]
    smooths: tuple[Smooth, ...]
    notes: tuple[str, ...] = ()
    offsets: tuple[Factor, ...] = ()
    dispersion: "Formula | None" = None  # which has no response

    @property
    def parts(self) -> tuple["Formula", ...]:
        return (self,) if self.dispersion is None else (self, self.dispersion)


def parse_formula(text: str, env: EvalEnvironment) -> Formula:
    if not isinstance(text, str):
        raise ValueError(
            f"The formula must be a string such as 'y ~ s(x)', not a {type(text).__name__}."
        )
    try:
        description = expand_terms(text.strip())
    except TooLarge as error:
        raise ValueError(str(error)) from None
    except Exception as error:  # patsy lets the tokenizer's own errors through
        reason = str(error) if isinstance(error, PatsyError) else f"{text!r}: {error}"
        fix = advice_on_operators(text) or 'Write an unusual column name as Q("a b").'
        raise ValueError(
            f"Cannot parse the formula: {reason}\nA formula looks like 'y ~ s(x) + g'. {fix}"
        ) from None

    left = [term.factors for term in description.lhs_termlist]
    if len(left) not in (1, 2) or any(len(factors) != 1 for factors in left):
        raise ValueError(
            f"The formula {text!r} needs one response left of '~', as in 'y ~ s(x)', or "
            "'successes + failures' for a binomial family."
        )
    columns = [factors[0].code for factors in left]
    match [parse(code) for code in columns]:
        case [ast.Call(ast.Name("cbind"), [_, _] as pair, [])] if not is_callers("cbind", env):
            columns = [_source(columns[0], argument) for argument in pair]
    response = tuple(_factor(code, env) for code in columns)

    linear, smooths, offsets = [], [], []
    for term in description.rhs_termlist:
        codes = [factor.code for factor in term.factors]
        calls = [code for code in codes if _is_smooth(parse(code), env)]
        if len(codes) == 1 and is_call(parse(codes[0]), "offset") and not is_callers("offset", env):
            offsets.append(_offset(codes[0], env))
        elif not calls:
            linear.append(tuple(_factor(code, env) for code in codes))
        elif len(codes) == 1:
            smooths.append(_smooth(codes[0], env))
        else:
            others = [code for code in codes if code not in calls]
            fix = f"{calls[0][:-1]}, by={others[0]})" if others else "s(x) + s(z) + ti(x, z)"
            raise ValueError(
                f"{term.name()}: a smooth cannot be part of an interaction. Write {fix}."
            )

    if len(linear) > MAX_LINEAR_COLUMNS:
        raise ValueError(str(TooManyTerms(len(linear))))
    if not linear and not smooths:
        raise ValueError(f"The formula {text!r} has no terms. Add one, as in 'y ~ s(x)'.")
    return Formula(text, response, tuple(linear), tuple(smooths), offsets=tuple(offsets))


def parse(code: str) -> ast.expr:
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(f"The term {code!r} is not a valid expression. {_remedy(code)}") from None
    except (RecursionError, MemoryError):
        tree = None
    if tree is None or (len(code) > _MAX_DEPTH and _depth(tree) > _MAX_DEPTH):
        raise ValueError(
            f"The term {code[:40]}... has operations more than {_MAX_DEPTH} deep, which is the "
            "limit. Compute it as a column of the data."
        )
    return tree


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


def _remedy(code: str) -> str:
    if code == ".":
        return "List the terms, as in 'y ~ s(x1) + s(x2)'."
    if re.search(r"%\s*in\s*%", code):
        return "Write a:b for nested terms, and g.isin([...]) to test membership."
    if re.search(r"\bas\s*\.\s*factor", code):
        return "Write factor(g) or C(g)."
    if dotted := re.search(r"[A-Za-z_]\w*(\s*\.\d+ ?\w*|\.(in|as|is|if|class|lambda)\b)+", code):
        return f'Write Q("{dotted[0].replace(" ", "")}").'
    return (
        advice_on_operators(code) or 'Write a column name that is not a Python name as Q("name").'
    )


def advice_on_operators(code: str) -> str:
    """What to write for R's power or lme4's random effects, if the code seems to have one."""
    if "^" in code:
        return "Write a power as I(x**2), and all interactions of two as (a + b + c)**2."
    if "|" not in code:
        return ""
    simple = re.fullmatch(r"(\w+)[\s|]+(\w+)", code)
    slope, group = simple.groups() if simple else ("1", "g")
    added = "" if slope.isdigit() else f', and s({slope}, {group}, bs="re") for a random slope'
    return f'Write s({group}, bs="re") for a random intercept{added}.'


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


def _is_smooth(node: ast.AST, env: EvalEnvironment) -> bool:
    """Whether this is `s(...)`, or mgcv's `te` or `ti`. patsy's `te` multiplies spline bases."""
    match node:
        case ast.Call(func=ast.Name(id="s")):
            return True
        case ast.Call(func=ast.Name(id="ti" | "t2" as name)):
            return not is_callers(name, env)
        case ast.Call(func=ast.Name(id="te"), args=args):
            return not is_callers("te", env) and not any(_is_basis(arg, env) for arg in args)
    return False


def _is_basis(node: ast.AST, env: EvalEnvironment) -> bool:
    """Whether code calls one of patsy's splines, or a stateful transform of the caller's."""
    for call in ast.walk(node):
        if isinstance(call, ast.Call):
            name = getattr(call.func, "id", None) or getattr(call.func, "attr", "")
            stateful = hasattr(env.namespace.get(name), "__patsy_stateful_transform__")
            if name in _SPLINE_BASES or (stateful and is_callers(name, env)):
                return True
    return False


def _offset(code: str, env: EvalEnvironment) -> Factor:
    match parse(code):
        case ast.Call(args=[argument], keywords=[]):
            factor = _factor(_source(code, argument), env)
            if not factor.categorical:
                return factor
    raise ValueError(f"{code}: an offset is one column of numbers, as in offset(log(t)).")


def _factor(code: str, env: EvalEnvironment) -> Factor:
    tree = parse(code)
    match tree:
        case ast.BinOp(ast.Constant(), ast.BitOr()):
            raise ValueError(f"({code}) is lme4's syntax. {advice_on_operators(code)}")
    coders = ("C",) if is_callers("factor", env) else ("C", "factor")
    for node in ast.walk(tree):
        if _is_smooth(node, env):
            raise ValueError(
                f"{code}: a smooth must be a term of its own, right of '~'. Transform the "
                "covariate inside it, as in s(np.log(x)), or change the family's link."
            )
        if node is not tree and is_call(node, *coders):
            raise ValueError(f"{code}: C() must be outermost, as in C(x > 0).")
    if not (isinstance(tree, ast.Call) and is_call(tree, *coders)):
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
    function = ast.unparse(call.func)
    _check_covariates(code, function, call.args)
    covariates = tuple(_factor(_source(code, arg), env) for arg in call.args)
    by, options = None, {}
    for keyword in call.keywords:
        name, value = keyword.arg or "**", keyword.value
        if name not in SMOOTH_OPTIONS:
            fix = _NEAREST_OPTION.get(name) or suggestion(name, SMOOTH_OPTIONS).strip()
            raise ValueError(
                f"{code}: {function}() has no option {name!r}; its options are "
                f"{', '.join(SMOOTH_OPTIONS)}. {fix}".strip()
            )
        if name != "by":
            options[name] = evaluate_option(_source(code, value), name, code, env)
        elif not isinstance(value, ast.Constant):
            by = _factor(_source(code, value), env)
        elif value.value is not None:
            by = Factor(str(value.value), quote(str(value.value)))
    smooth = Smooth(code, covariates, by, options, function)
    for factor in covariates:
        if factor.categorical and not smooth.random:
            raise ValueError(
                f"{code}: a factor cannot be smoothed. Use {factor.name} as a term of its own, "
                f's(x, by={factor.name}) for a curve per level, or s({factor.code}, bs="re") '
                "for a random intercept."
            )
    return smooth


def _check_covariates(code: str, function: str, args: list[ast.expr]) -> None:
    names = [_source(code, arg) for arg in args]
    if function == "t2":
        raise ValueError(f"{code}: t2() is not available. Write te({', '.join(names)}).")
    if not args or any(isinstance(arg, ast.Constant) for arg in args[1:]):
        raise ValueError(
            f"{code}: a smooth takes one covariate or two, and then options by name, as in "
            "s(x, df=4) or s(x, z, k=30)."
        )
    if len(args) > 2:
        x, z, w = names[:3]
        raise ValueError(
            f"{code}: a smooth has at most two covariates. The nearest models are "
            f"s({x}, {z}) + s({w}), to which ti({x}, {w}) + ti({z}, {w}) adds the other pairs' "
            f"interactions, and s({x}, {z}, by={w})."
        )
