"""The pilot fit: the same estimator with local quadratics, whose bias is of smaller order.

It gives the curvature that the bias formulas need, and the centre of the default band. It is one
Newton step from the fit, which is as good as convergence to this order, and is linear in the
response, so that its variance is known.
"""

from sbgam.smoothing.smoother import Smoother
from sbgam.solver.space import Space
from sbgam.terms.curve import points_for

# The paper's readout needs a narrower window than an averaged curve for the same smoothness.
_PAPER_WIDENING = 1.5
# A term fitted as a straight line may still bend a little. Its band must allow for that, so the
# pilot is never one global polynomial.
_MAX_SPAN = 0.36
_POINTS_PER_SPAN = 4


def pilot_space(space: Space) -> Space:
    smoothers = []
    for term, own in zip(space.problem.terms, space.smoothers, strict=True):
        widest = 0.5 if term.periodic else _MAX_SPAN
        span = min(own.span * (1 if own.averaged else _PAPER_WIDENING), widest)
        windows, bins = term.windows(span, points_for(span, _POINTS_PER_SPAN)), term.bins
        smoothers.append(Smoother.build(windows, bins.values, bins.mass, 2, own.curve_grid))
    return Space(space.problem, tuple(smoothers))
