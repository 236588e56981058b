"""The penalised quasilikelihood Σ Q(ηᵢ, yᵢ) − ½β′Pβ, as an objective for Newton's method.

Its score takes one pass over the rows, and its curvature X′WX costs several. So the curvature is
kept once the fit has nearly settled, and secant updates make up for the change in the weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sbgam.families.loss import Loss
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix, Gram
from sbgam.passes.errors.serial import RowWeights
from sbgam.solver.equations import Equations
from sbgam.solver.linearize import linearize
from sbgam.solver.matrices.arrowhead import Arrowhead
from sbgam.solver.matrices.cholesky import IndefiniteError
from sbgam.solver.maximum import History, Maximum, change, failure, runaway
from sbgam.solver.newton import Ascent, Objective, Point, Step, maximize
from sbgam.solver.reuse import FEW_ROWS, LAST_MOVE, head_start, shares_matrix
from sbgam.solver.space import Space

# These are sizes of steps, as `maximum.change` measures them.
_ROUNDING_LEVEL = 1e-6  # a change below this that has stopped falling is rounding error
_SETTLED, _SETTLED_IF_FEW_ROWS = 1e-2, 1e-4  # below this the curvature is kept
_SMALL_STEP = 0.02  # over a step this small the curvature is constant enough for a secant
_PATIENCE = 8  # the steps after which the curvature is renewed in any case
_SECANTS = 8
_PEAKED = 30.0  # allows for a step that is far longer in a few rows than on average


@dataclass(frozen=True)
class Derivatives(Point):
    gram: Arrowhead | None  # X′WX with the observed information as weights, if it was renewed
    resolution: float = 0.0  # the change below which a step is lost in the errors of the score


def _sums(
    chunk: Chunk, model: Loss, design: DesignMatrix, at: Predictor, curvature: bool
) -> tuple[float, float, np.ndarray, Gram | None]:
    u, gram = at.at(chunk), None
    loss, score = model.loss_and_score(u, chunk.y)
    if curvature:
        weights = chunk.weight * model.curvature(u, chunk.y)
        gram = design.gram(chunk, RowWeights(weights, coupling=model.coupling(u, chunk.y)))
    total, magnitude = chunk.weight @ loss, chunk.weight @ np.abs(loss)
    return total, magnitude, design.project(chunk, chunk.weight * score), gram


def derivatives(space: Space, vector: np.ndarray, curvature: bool) -> Derivatives:
    """The objective and its score and, if asked for, its curvature."""
    problem, model, design = space.problem, space.problem.model, space.design
    gram: Arrowhead | None
    if model.quadratic or (curvature and model.canonical):
        state = linearize(space, vector)  # which is remembered, and for least squares needs no pass
        loss, score, gram = state.loss, state.score, state.weights.gram if curvature else None
        magnitude = loss if model.quadratic else abs(loss) + problem.information
    else:
        arguments = model, design, space.predictor(vector), curvature
        loss, magnitude, score, sums = problem.rows.total(_sums, *arguments)
        gram = None if sums is None else Arrowhead.of(sums, design.block_shape)
    penalty, uncertainty = space.penalty_gradient(vector), 1e-14 * magnitude
    uncertainty += 1e-12 * problem.null_pearson
    return Derivatives(vector, -loss - vector @ penalty / 2, score - penalty, uncertainty, gram)


class PenalizedLikelihood(Objective[Derivatives]):
    equations: Equations
    borrowing: Derivatives | None = None  # the first point, if its curvature is from near it

    def __init__(self, space: Space, tol: float) -> None:
        self.space, self.problem, self.tol, self.history = space, space.problem, tol, History()
        self.renew = True  # whether the next point gets a curvature of its own
        self.measured = True  # whether the step in hand is larger than the error of the score
        self.secants: list[tuple[np.ndarray, np.ndarray]] = []  # moves, and the falls in the score

    def at(self, vector: np.ndarray) -> Derivatives:
        return derivatives(self.space, vector, self.renew)

    def factorize(self, point: Derivatives) -> Equations:
        """Newton's equations with the observed information, which need not be positive definite."""
        assert point.gram is not None
        return Equations(self.space.matrix(point.gram, {}), 1e-10)

    def step(self, point: Derivatives) -> Step:
        space, cone = self.space, self.space.cone
        try:
            if point.gram is not None:
                self.equations = self.factorize(point)
            return self.equations.step(point, cone, self.secants)
        except IndefiniteError:  # so take a step of Fisher scoring
            self.equations = Equations(linearize(space, point.vector).matrix())
            return self.equations.step(point, cone, self.secants)

    def converged(self, point: Derivatives, step: Step) -> bool:
        problem, changes, size = self.problem, self.history.change, change(self.problem, step)
        stalled = len(changes) > 1 and changes[-2] / 4 < size
        stalled &= size < max(_ROUNDING_LEVEL, point.resolution)
        # What this step will leave, if the last one's rate holds to within a factor of three.
        rate = 3 * size / (changes[-1] or np.inf) if changes else 1.0
        if self.exact(point):  # Newton's own step leaves about its square
            rate = min(rate, _PEAKED * size * problem.unit / (problem.model.radius or 1))
        if stalled or (size * min(rate, 1) < self.tol and self.accurate):
            self.history.record(problem, point.value + step.decrement / 2, step, 1)
            return True
        self.prepare(point, size)
        return False

    def exact(self, point: Derivatives) -> bool:
        """Whether the step from this point has the objective's own curvature there."""
        model, borrowed = self.problem.model, point is self.borrowing
        own = point.gram is not None and not (borrowed or self.secants or self.space.cone)
        return own and model.canonical and model.radius is not None

    @property
    def accurate(self) -> bool:
        """Whether the score is as accurate as `tol` needs."""
        return True

    def prepare(self, point: Derivatives, size: float) -> None:
        """Decide what to compute at the end of a step of this size."""
        problem = self.problem
        settled = _SETTLED_IF_FEW_ROWS if problem.totals.rows <= FEW_ROWS else _SETTLED
        settled = LAST_MOVE / problem.unit if shares_matrix(self.space) else settled
        moving = size > settled and not problem.model.quadratic
        self.renew = moving or len(self.history.change) > _PATIENCE

    def moved(self, before: Derivatives, after: Derivatives, step: Step, share: float) -> None:
        self.history.record(self.problem, after.value, step, share)
        move, size = share * step.move, share * self.history.change[-1]
        fall, gain = before.gradient - after.gradient, before.gradient @ move
        # A secant is wrong in proportion to its step, and would spoil a matrix better than that.
        quadratic = after.gram is not None and abs(after.gradient @ move) < 10 * size * gain
        if size > _SMALL_STEP or quadratic:
            self.secants = []
        elif self.measured and fall @ move > 0.01 * gain:
            self.secants = [*self.secants[1 - _SECANTS :], (move, fall)]
        elif self.measured:  # the objective is far flatter than they say, so they are out of date
            self.secants = []

    def first_point(self, start: np.ndarray) -> Derivatives:
        """`start`, drawn towards the constant model until it is valid and not far worse than that.

        A working model cannot see a row whose weight has vanished, and may put it anywhere.
        """
        constant = self.space.from_lines(self.problem.constant_fit)
        least = -self.problem.null.loss - self.problem.null_pearson
        for share in (1, 0.9, 0.7, 0.4, 0.1, 0):
            vector = constant + share * (start - constant) if share else constant
            vector, gram = head_start(self.space, vector)
            self.renew = gram is None
            if (point := self.at(vector)).finite and (point.value > least or not share):
                if gram is not None:
                    point = self.borrowing = replace(point, gram=gram)
                return point
        raise ValueError("The constant model lies outside the link's domain. Use another link.")

    def maximum(self, start: np.ndarray, maxiter: int, report: Callable[[str], None]) -> Maximum:
        return self.result(start, maximize(self, self.first_point(start), maxiter, report), maxiter)

    def result(self, start: np.ndarray, ascent: Ascent, maxiter: int) -> Maximum:
        converged = ascent.outcome == "converged"
        at_edge = not converged and self.left_domain and self.problem.model.radius is None
        return Maximum(
            ascent.point.vector + ascent.step.move if converged else ascent.point.vector,
            self.history,
            failure(self.problem, ascent, maxiter, at_edge),
            ascent.step.active,
            at_edge,
            runaway(self.space, start, ascent),
        )
