"""The outer iteration: Newton steps, (8) and (16), with step control.

The score is exact, so the limit is the paper's estimator. In the matrix, each term's own block is
exact, and the block of two terms treats the weight −q₂ as a product of its two conditional means.
That is exact for the identity and log links, and right to first order otherwise; secant (BFGS)
corrections from the last small steps take up the rest. Where q₂ < 0 fails and the matrix is not
positive definite (Remark 5), the step uses expected weights instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sbgam.solver.backfit import Backfitter, Solution
from sbgam.solver.integrals import Integrals, integrate
from sbgam.solver.linearize import linearize
from sbgam.solver.matrices import IndefiniteError
from sbgam.solver.products import keeps_rows
from sbgam.solver.space import Space

_INNER_TOLERANCE = 1e-6
_ROUNDING_LEVEL = 1e-6  # a change below this that has stopped falling is rounding error
_SMALL_STEP = 0.02  # over a step this small the curvature is constant enough for a secant
_MAX_HALVINGS = 24


@dataclass
class History:
    """One entry per outer step. `change` is the step's weighted norm, in the predictor's unit."""

    objective: list[float] = field(default_factory=list)
    change: list[float] = field(default_factory=list)
    step_size: list[float] = field(default_factory=list)
    inner_sweeps: list[int] = field(default_factory=list)
    inner_residuals: list[list[float]] = field(default_factory=list)

    def record(self, objective: float, change: float, size: float, inner: Solution) -> None:
        self.objective.append(float(objective))
        self.change.append(float(change))
        self.step_size.append(float(size))
        self.inner_sweeps.append(len(inner.residuals))
        self.inner_residuals.append(inner.residuals)


@dataclass(frozen=True)
class Maximum:
    vector: np.ndarray
    history: History
    failure: str | None  # why the iteration did not converge
    runaway: int | None  # an element of the vector that is leaving for infinity
    integration_error: float


def _observed(space: Space, state: Integrals) -> Backfitter:
    assert state.products is not None
    tables = []
    for smoother, weights in zip(space.smoothers, state.weights, strict=True):
        total = weights.sum(axis=0)
        usable = (total > 0) & (weights.min(axis=0) >= -1e-3 * total)
        tables.append(smoother.dense(np.where(usable, weights / total, smoother.weights)))
    cross = state.products.gram(space.problem.terms, tables, tables, diagonal=False)
    return Backfitter(space.complete(cross, state.weights), [space.linear, *space.curves], 1e-10)


def _expected(space: Space, vector: np.ndarray) -> Backfitter:
    sums = linearize(space.problem, space.predictor(vector)).products
    return Backfitter(space.matrix(sums), [space.linear, *space.curves], 1.0)


def _direction(
    solver: Backfitter, gradient: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]
) -> Solution:
    """Solve the step's equations, corrected by the two-loop recursion of limited-memory BFGS."""
    shares = []
    for move, fall in reversed(secants):
        shares.append(move @ gradient / (move @ fall))
        gradient = gradient - shares[-1] * fall
    step, residuals = solver.solve(gradient, _INNER_TOLERANCE)
    for (move, fall), share in zip(secants, reversed(shares), strict=True):
        step = step + (share - fall @ step / (move @ fall)) * move
    return Solution(step, residuals)


def _feasible_start(
    space: Space, start: np.ndarray, accuracy: float
) -> tuple[np.ndarray, Integrals]:
    """`start`, drawn towards the constant model until it is inside the link's domain."""
    constant = space.from_lines(space.problem.constant_fit)
    for share in (1, 0.9, 0.7, 0.4, 0.1, 0):
        vector = constant + share * (start - constant) if share else constant
        state = integrate(space, vector, accuracy, pairs=True)
        if state.finite:
            return vector, state
    raise ValueError("The constant model lies outside the link's domain. Use another link.")


def maximize(
    space: Space,
    start: np.ndarray,
    *,
    tol: float,
    maxiter: int,
    report: Callable[[str], None] = lambda stage: None,
) -> Maximum:
    problem = space.problem
    scale = problem.information * problem.unit**2
    final_accuracy = float(np.clip(10 * tol, 1e-12, 1e-5))
    # The matrix is kept once steps are smaller than its own error.
    settled = 1e-4 if keeps_rows(problem.nobs, len(problem.terms)) else 1e-2
    accuracy = 1e-5
    vector, state = _feasible_start(space, start, accuracy)
    history = History()
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    failure: str | None = f"it reached the limit of {maxiter} outer steps; raise maxiter"
    runaway, solver, at_edge = None, None, False

    for iteration in range(maxiter):
        report(f"outer step {iteration + 1}")
        try:
            if solver is None or state.products is not None:
                solver = _observed(space, state)
            inner = _direction(solver, state.gradient, secants)
        except IndefiniteError:
            solver = _expected(space, vector)
            inner = _direction(solver, state.gradient, secants)
        step = inner.step
        gain = max(state.gradient @ step, 0.0)
        change = np.sqrt(gain / scale)

        stalled = iteration > 1 and history.change[-2] / 4 < change
        stalled &= change < max(_ROUNDING_LEVEL, state.error)
        if (change < tol and accuracy == final_accuracy) or stalled:
            movement = np.abs(step) / (problem.unit + np.abs(vector))
            if not space.stabilize and movement.max(initial=0) > 1e-3:
                runaway = int(np.argmax(np.abs(step)))
            vector, failure = vector + step, None
            history.record((state.objective + gain / 2) / problem.nobs, change, 1, inner)
            break

        accuracy = float(np.clip(0.003 * change**2, final_accuracy, max(accuracy, final_accuracy)))
        refresh = (change > settled or stalled) and not problem.model.quadratic
        refresh |= iteration > 8
        for size in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = integrate(space, vector + size * step, accuracy, pairs=refresh)
            at_edge = not trial.finite or (at_edge and size < 1)
            least = state.objective + 1e-4 * size * gain - state.uncertainty
            if trial.finite and trial.objective + min(trial.uncertainty, gain) >= least:
                break
        else:
            failure = "no step improved the smoothed quasilikelihood"
            break
        fall = state.gradient - trial.gradient
        if size * change > _SMALL_STEP:
            secants = []
        elif fall @ step > 0.01 * size * gain:
            secants = [*secants[-7:], (size * step, fall)]
        vector, state = vector + size * step, trial
        history.record(state.objective / problem.nobs, change, size, inner)

    if failure and at_edge and problem.model.radius is None:
        failure = (
            f"the maximum lies on the edge of the {type(problem.model.link).__name__} link's "
            "domain; use a link without one, such as the log or the logit"
        )
    if space.smoothers:
        vector = space.recentre(vector, space.norming(state.weights))
    return Maximum(vector, history, failure, runaway, state.error)
