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

from sbgam.passes.products import keeps_rows
from sbgam.solver.backfit import Backfitter, Solution
from sbgam.solver.integrals import Integrals, integrate
from sbgam.solver.linearize import linearize
from sbgam.solver.matrices import IndefiniteError
from sbgam.solver.space import Space

INNER_TOLERANCE = 1e-6
_ROUNDING_LEVEL = 1e-6  # a change below this that has stopped falling is rounding error
_SMALL_STEP = 0.02  # over a step this small the curvature is constant enough for a secant
MAX_HALVINGS = 24
_CRAWL = 1e-3  # several steps in a row cut to this share are getting nowhere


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
    at_edge: bool  # whether the edge of the link's domain stopped the Newton iteration


def _observed(space: Space, state: Integrals) -> Backfitter:
    assert state.products is not None
    tables = []
    for smoother, weights in zip(space.smoothers, state.weights, strict=True):
        total = weights.sum(axis=0)
        usable = np.abs(total) > 1e-3 * np.abs(weights).sum(axis=0)
        tables.append(smoother.dense(np.where(usable, weights / total, smoother.weights)))
    cross = state.products.gram(tables, tables, diagonal=False)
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
    step, residuals = solver.solve(gradient, INNER_TOLERANCE)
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


class _Ascent:
    """The state of the iteration: where it stands, and what it knows of the curvature there."""

    def __init__(self, space: Space, start: np.ndarray, tol: float) -> None:
        self.space, self.problem = space, space.problem
        self.final_accuracy = float(np.clip(10 * tol, 1e-12, 1e-5))
        self.accuracy = self.final_accuracy if self.problem.model.quadratic else 1e-5
        self.vector, self.state = _feasible_start(space, start, self.accuracy)
        self.solver: Backfitter | None = None
        self.secants: list[tuple[np.ndarray, np.ndarray]] = []
        self.at_edge = False  # whether a trial step has left the link's domain

    def direction(self) -> Solution:
        try:
            if self.solver is None or self.state.products is not None:
                self.solver = _observed(self.space, self.state)
            return _direction(self.solver, self.state.gradient, self.secants)
        except IndefiniteError:
            self.solver = _expected(self.space, self.vector)
            return _direction(self.solver, self.state.gradient, self.secants)

    def advance(self, step: np.ndarray, change: float, refresh: bool) -> float:
        """Take as much of `step` as improves the objective, and return that share."""
        state, earlier, final = self.state, self.accuracy, self.final_accuracy
        gain = max(state.gradient @ step, 0.0)
        self.accuracy = float(np.clip(0.003 * change**2, final, max(earlier, final)))
        for size in 0.5 ** np.arange(MAX_HALVINGS):
            trial = integrate(self.space, self.vector + size * step, self.accuracy, pairs=refresh)
            self.at_edge |= not trial.finite
            least = state.objective + 1e-4 * size * gain - state.uncertainty
            if trial.finite and trial.objective + min(trial.uncertainty, gain) >= least:
                break
        else:
            return 0.0
        fall = state.gradient - trial.gradient
        # Over a step below the earlier integration error, the fall would be mostly that error.
        measured = change > earlier or self.accuracy == earlier
        # A secant is wrong in proportion to its step, and would spoil a matrix better than that.
        quadratic = refresh and abs(trial.gradient @ step) < 10 * change * gain
        if size * change > _SMALL_STEP or quadratic:
            self.secants = []
        elif measured and fall @ step > 0.01 * size * gain:
            self.secants = [*self.secants[-7:], (size * step, fall)]
        self.vector, self.state = self.vector + size * step, trial
        return float(size)

    def iterate(
        self, history: History, tol: float, maxiter: int, report: Callable[[str], None]
    ) -> tuple[str | None, np.ndarray]:
        """Why the iteration failed, if it did, and its last step."""
        problem, step = self.problem, np.zeros(self.space.size)
        # The matrix is kept once steps are smaller than its own error.
        settled = 1e-4 if keeps_rows(problem.nobs, len(problem.terms)) else 1e-2
        for iteration in range(maxiter):
            report(f"outer step {iteration + 1}")
            try:
                inner = self.direction()
            except IndefiniteError:
                return "the data carry no information on part of the model", step
            step, state = inner.step, self.state
            gain = max(state.gradient @ step, 0.0)
            change = np.sqrt(gain / problem.information) / problem.unit

            stalled = iteration > 1 and history.change[-2] / 4 < change
            stalled &= change < max(_ROUNDING_LEVEL, state.error, state.rounding)
            # What this step will leave, if the last one's rate holds to within a factor of three.
            rate = 3 * change / (history.change[-1] or np.inf) if iteration else 1.0
            exact = self.accuracy == self.final_accuracy
            if (change * min(rate, 1) < tol and exact) or stalled:
                self.vector = self.vector + step
                history.record((state.objective + gain / 2) / problem.nobs, change, 1, inner)
                return None, step

            refresh = (change > settled and not problem.model.quadratic) or iteration > 8
            size = self.advance(step, change, refresh)
            if size:
                history.record(self.state.objective / problem.nobs, change, size, inner)
            if not size or (iteration > 4 and max(history.step_size[-4:]) < _CRAWL):
                return "no step improved the smoothed quasilikelihood", step
        return f"it reached the limit of {maxiter} outer steps; raise maxiter", step


def maximize(
    space: Space,
    start: np.ndarray,
    *,
    tol: float,
    maxiter: int,
    report: Callable[[str], None] = lambda stage: None,
) -> Maximum:
    problem, history, ascent = space.problem, History(), _Ascent(space, start, tol)
    failure, step = ascent.iterate(history, tol, maxiter, report)
    vector, runaway = ascent.vector, None
    if not space.stabilize:
        # On the way to infinity the objective flattens while the steps stay long.
        if not failure and (np.abs(step) > 1e-3 * (problem.unit + np.abs(vector))).any():
            runaway = int(np.argmax(np.abs(step)))
        elif failure and problem.model.radius and np.abs(vector - start).max() > 20:
            runaway = int(np.argmax(np.abs(vector - start)))
    at_edge = bool(failure and ascent.at_edge and problem.model.radius is None)
    if at_edge:
        unbounded = "logit" if problem.model.binomial else "log"
        failure = (
            f"the maximum lies on the edge of the {type(problem.model.link).__name__} link's "
            f"domain; use a link without one, such as the {unbounded}"
        )
    if space.smoothers:
        vector = space.recentre(vector, space.norming(ascent.state.weights))
    return Maximum(vector, history, failure, runaway, ascent.state.error, at_edge)
