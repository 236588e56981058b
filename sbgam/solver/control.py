"""The outer iteration's rules: how accurate to be, when to renew the matrix, and when to stop."""

from dataclasses import dataclass, field

import numpy as np

from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.passes.rows import CHUNK_ROWS
from sbgam.solver.backfit import Solution
from sbgam.solver.integrals import Integrals
from sbgam.solver.linearize import nearby
from sbgam.solver.matrices.arrowhead import Arrowhead
from sbgam.solver.space import Space

MAX_HALVINGS = 24
# Changes are the weighted norms of steps, in the predictor's unit.
_ROUNDING_LEVEL = 1e-6  # a change below this that has stopped falling is rounding error
_CRAWL = 1e-3  # several steps in a row cut to this share are getting nowhere
_FIRST_ACCURACY = 1e-5  # of the integrals, far from the maximum
# Below this change the matrix is kept. Its cross-products cost several passes of many rows, and
# next to nothing for few.
_SETTLED, _SETTLED_IF_FEW, _FEW_ROWS = 1e-2, 1e-4, 1000
# Root mean square moves of the predictor. Selection's weights make the first matrix within the one.
# Within the other the last matrix also serves inference, whose errors then change by under 0.05%.
_NEAR, LAST_MOVE = 0.1, 1e-3
_PATIENCE = 8  # the steps after which it is renewed in any case


@dataclass
class History:
    """One entry per outer step."""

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


class Control:
    def __init__(self, space: Space, tol: float) -> None:
        self.problem, self.tol, self.history = space.problem, tol, History()
        self.final_accuracy = float(np.clip(10 * tol, 1e-12, _FIRST_ACCURACY))
        exact = self.problem.model.quadratic or not space.smoothers
        self.accuracy = self.final_accuracy if exact else _FIRST_ACCURACY
        self.shared = shares_matrix(space)
        self.change = np.inf  # of the step in hand
        self.measured = True  # whether that step is larger than the error of the integrals
        self.left_domain = False  # whether any trial step has left the link's domain

    def converged(self, state: Integrals, inner: Solution) -> bool:
        """Whether this step, taken whole, ends the iteration."""
        problem, changes = self.problem, self.history.change
        gain = inner.gain(state.gradient)
        change = self.change = np.sqrt(gain / problem.information) / problem.unit
        stalled = len(changes) > 1 and changes[-2] / 4 < change
        stalled &= change < max(_ROUNDING_LEVEL, state.error, state.rounding)
        # What this step will leave, if the last one's rate holds to within a factor of three.
        rate = 3 * change / (changes[-1] or np.inf) if changes else 1.0
        done = stalled or (
            change * min(rate, 1) < self.tol and self.accuracy == self.final_accuracy
        )
        if done:
            self.history.record((state.objective + gain / 2) / problem.nobs, change, 1, inner)
        return bool(done)

    def plan(self) -> bool:
        """Set the accuracy of the next integrals, and say whether to renew the matrix with them."""
        earlier, problem = self.accuracy, self.problem
        # Newton's step leaves about the square of its size, and the integrals must be well under.
        self.accuracy = float(np.clip(0.003 * self.change**2, self.final_accuracy, earlier))
        self.measured = self.change > earlier or self.accuracy == earlier
        settled = _SETTLED_IF_FEW if problem.totals.rows <= _FEW_ROWS else _SETTLED
        settled = LAST_MOVE / problem.unit if self.shared else settled
        moving = self.change > settled and not problem.model.quadratic
        return moving or len(self.history.change) > _PATIENCE

    def stuck(self, state: Integrals, size: float, inner: Solution) -> bool:
        """Record a step, of which the share `size` was taken, and say whether to give up."""
        if size:
            self.history.record(state.objective / self.problem.nobs, self.change, size, inner)
        sizes = self.history.step_size
        return not size or (len(sizes) > 5 and max(sizes[-4:]) < _CRAWL)


def head_start(space: Space, start: np.ndarray) -> tuple[np.ndarray, Arrowhead | None]:
    """A start, and cross-products for the first matrix, from the sums that selection has left.

    Where passes are costly those sums take the first step, and the matrix is formed after it.
    """
    problem = space.problem
    if problem.totals.rows <= _FEW_ROWS or space.smoothers or not problem.model.canonical:
        return start, None
    if (state := nearby(space, start, _NEAR)) is None:
        return start, None
    if shares_matrix(space) and space.cone is None and nearby(space, ahead := state.solve(), _NEAR):
        return ahead, None
    return start, state.weights.gram


def shares_matrix(space: Space) -> bool:
    """Whether the steps' matrix is that of the working model, and too costly to form again."""
    problem, model = space.problem, space.problem.model
    same = model.canonical and not (model.quadratic or space.smoothers or problem.statement.lags)
    return same and bool(problem.terms) and problem.totals.rows > CHUNK_ROWS


def runaway(
    space: Space, start: np.ndarray, vector: np.ndarray, step: np.ndarray, *, failed: bool
) -> int | None:
    """An element that is leaving for infinity. Then the objective flattens but steps stay long."""
    problem = space.problem
    if problem.statement.stabilize:
        return None
    if not failed and (np.abs(step) > 1e-3 * (problem.unit + np.abs(vector))).any():
        moves = np.abs(step)
    elif failed and problem.model.radius and np.abs(vector - start).max() > 20:
        moves = np.abs(vector - start)
    else:
        return None
    if moves[space.linear.stop :].max(initial=0) > 0.01 * moves.max():
        moves[space.linear] = 0  # the constant and the lines only follow a window that leaves
    return int(np.argmax(moves))


def edge_failure(model: Quasilikelihood) -> str:
    return (
        f"the maximum lies on the edge of the {type(model.link).__name__} link's domain; use a "
        f"link without one, such as the {'logit' if model.binomial else 'log'}"
    )
