"""Pilot fits: the same estimator with a higher degree, whose smoothing bias is of smaller order.

A local quadratic fit gives the curvature that the bias formulas need, and the centre of the
default band. A derivative needs a local cubic. Each is one Newton step from the fit, which is as
good as convergence to this order, and is linear in the response, so its variance is known.
"""

import numpy as np

from sbgam.solver.space import Space

WIDENING = 1.2
# A term fitted as a straight line may still bend a little. Its band must allow for that, so the
# pilot is never one global polynomial.
MAX_SPAN = 0.55


def pilot_space(space: Space, degree: int) -> Space:
    smoothers = []
    for term, smoother in zip(space.problem.terms, space.smoothers, strict=True):
        size = term.gridsize(smoother.span)
        widest = max(0.5 if term.periodic else MAX_SPAN, 1.5 / (size - 1))
        smoothers.append(term.smoother(np.minimum(WIDENING * smoother.span, widest), degree, size))
    return Space(space.problem, tuple(smoothers))
