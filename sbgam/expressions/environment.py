"""The caller's namespace, in which a formula's constants and functions are looked up."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import patsy.builtins
from patsy import EvalEnvironment

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# R's spellings, each used only where the caller's namespace has no other meaning for it.
R_FUNCTIONS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_R_CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NA": None, "pi": np.pi}


def capture_environment(eval_env: Any, depth: int) -> EvalEnvironment:
    """Turn an `eval_env` argument into a namespace.

    `depth=1` is the caller of the function that calls this one. An integer `eval_env` goes that
    many frames further up, and -1 sees none of the caller's names.
    """
    if isinstance(eval_env, EvalEnvironment):
        env = eval_env
    elif isinstance(eval_env, Mapping):
        env = EvalEnvironment([dict(eval_env)])
    elif eval_env is not None and (not isinstance(eval_env, int | np.integer) or eval_env < -1):
        raise ValueError(
            f"eval_env={eval_env!r} is not understood. Pass a dict of names, a "
            "patsy.EvalEnvironment, a stack depth, or -1 for none of the caller's names."
        )
    elif eval_env == -1:
        env = EvalEnvironment([{}])
    else:
        env = EvalEnvironment.capture(int(eval_env or 0), reference=depth + 1)
    return env.with_outer_namespace({"np": np, "inf": np.inf})


def is_callers(name: str, env: EvalEnvironment) -> bool:
    """Whether the caller has a function of this name, other than patsy's."""
    value = env.namespace.get(name)
    return callable(value) and value is not PATSY_NAMES.get(name)


def evaluate_option(code: str, option: str, term: str, env: EvalEnvironment) -> Any:
    """The value of an option such as `bw=2 * h`, which cannot see the data."""
    try:
        with np.errstate(all="ignore"):
            known = env.with_outer_namespace(PATSY_NAMES | R_FUNCTIONS | _R_CONSTANTS)
            match ast.parse(code, mode="eval").body:
                case ast.Call(func=ast.Name(id="c"), args=args) if not is_callers("c", env):
                    values = tuple(known.eval(ast.unparse(arg)) for arg in args)
                    return values[0] if len(values) == 1 else values
            return known.eval(code)
    except Exception as error:
        raise ValueError(
            f"{term}: cannot evaluate {option}={code} ({error}). Options can use your variables "
            "but not the data's columns; compute the value first."
        ) from error
