"""The difference between two levels of a `by` factor, as curves and linear coefficients."""

from typing import Any

import numpy as np

from sbgam.formula import Specification


def contrast(
    spec: Specification, term: str, first: Any, second: Any
) -> tuple[dict[int, float], np.ndarray]:
    """The sign of each curve in level `first` less level `second`, and that of each coefficient."""
    curves = {spec.sources[j].level: j for j in spec.select(term)}
    key = spec.sources[next(iter(curves.values()))].by
    if key is None or None in curves:
        raise ValueError(f"{term!r} does not name curves by level. Write it as 's(x, by=g)'.")
    names = [str(level) for level in spec.variables[key].levels]
    signs, linear = {}, np.zeros(len(spec.linear_names))
    for level, sign in ((first, 1.0), (second, -1.0)):
        position = names.index(str(level))
        if position in curves:
            signs[curves[position]] = sign
        column = 0
        for block, name in zip(spec.layout.blocks, dict.fromkeys(spec.linear_terms), strict=False):
            column = spec.linear_terms.index(name)
            coding = block.contrasts[0] if block.keys == (key,) else None
            if coding is not None:
                linear[column : column + coding.shape[1]] += sign * coding[position]
    return signs, linear
