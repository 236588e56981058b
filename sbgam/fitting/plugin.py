"""The plug-in bandwidth: the one that minimises the asymptotic mean squared error.

At span h the squared bias of Theorems 2 and 6 grows as h⁴ and the variance (19) falls as 1/h. So
from their means over the data at one span, the best span is h·(variance / (4·bias²))^(1/5).
"""

import numpy as np

from sbgam.inference.analysis import Analysis
from sbgam.selection.bandwidth import span_floor

MAX_SPAN = 0.5  # the formulas say nothing about windows that cover the whole range


def plugin_spans(analysis: Analysis) -> list[float]:
    space = analysis.source.space
    problem, spans = space.problem, space.spans
    for j, term in enumerate(problem.terms):
        if term.given_span is None:
            variance = analysis.mean_square(j, analysis.asymptotic_variance)
            bias = analysis.mean_square(j, analysis.theorem_bias**2)
            best = spans[j] * (variance / (4 * bias)) ** 0.2 if bias > 0 else MAX_SPAN
            floor = max(span_floor(term, problem, space.stabilize), spans[j] / 2, 2 / problem.nobs)
            spans[j] = max(min(float(f"{np.nan_to_num(best):.3g}"), MAX_SPAN), floor)
    return spans
