"""The formula of the dispersion, which is read beside the mean's and from the same rows."""

from dataclasses import replace
from typing import Any

from patsy import EvalEnvironment

from sbgam.expressions.syntax import Formula, parse_formula

RESPONSE = "dispersion"


def with_dispersion(formula: Formula, text: Any, env: EvalEnvironment) -> Formula:
    if text is None:
        return formula
    if not isinstance(text, str) or not text.strip().startswith("~"):
        raise ValueError(
            "dispersion must be a formula with nothing left of '~', such as '~ s(age) + sex', "
            f"not {text!r}."
        )
    own = parse_formula(f"{RESPONSE} {text.strip()}", env)
    return replace(formula, dispersion=replace(own, response=()))
