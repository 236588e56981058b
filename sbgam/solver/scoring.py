"""Local scoring: the resort when the smoothed quasilikelihood has no maximum inside the domain.

A link such as the Poisson's identity allows only some predictors. The smoothed quasilikelihood
needs every corner of every row's product window to be allowed, and its maximum can lie on that
edge while all the fitted means are well inside. Local scoring evaluates the likelihood at each
row's mean predictor alone, and smooths the working response by the same backfitting equations.
"""

from collections.abc import Callable

import numpy as np

from sbgam.solver.backfit import Backfitter
from sbgam.solver.linearize import linearize
from sbgam.solver.newton import INNER_TOLERANCE, MAX_HALVINGS, History, Maximum
from sbgam.solver.space import Space

_LEAST_TOLERANCE = 1e-6  # the rate is only linear


def local_scoring(
    space: Space, stuck: Maximum, *, tol: float, maxiter: int, report: Callable[[str], None]
) -> Maximum:
    """Carry on from where the Newton iteration stuck."""
    problem, vector, history, size = space.problem, stuck.vector, History(), 1.0
    state = linearize(problem, space.predictor(vector))
    for iteration in range(maxiter):
        report(f"local scoring, step {iteration + 1}")
        matrix, right = state.equations(space)
        gradient = right - matrix @ vector
        solver = Backfitter(matrix, [space.linear, *space.curves], 1.0)
        inner = solver.solve(gradient, INNER_TOLERANCE)
        change = np.sqrt(max(gradient @ inner.step, 0) / problem.information) / problem.unit
        # Expected weights overshoot where a mean is near its limit, and the steps then alternate.
        slow = iteration > 0 and change > 0.9 * history.change[-1]
        size = max(size / 2, 0.125) if slow else min(size * 1.5, 1.0)
        for _ in range(MAX_HALVINGS):
            trial = linearize(problem, space.predictor(vector + size * inner.step))
            if trial.finite:
                break
            size /= 2
        else:
            break
        vector, state = vector + size * inner.step, trial
        history.record(-state.loss / problem.nobs, change, size, inner)
        if change < max(tol, _LEAST_TOLERANCE):
            return Maximum(vector, history, None, None, 0.0, at_edge=True)
    return Maximum(vector, history, stuck.failure, None, 0.0, at_edge=True)
