"""The criterion: Laplace's approximation to the model's own marginal likelihood (Wood, 2011).

Twice its negative log is that of `selection.restricted`, with the deviance in place of the working
model's sum of squares, and with H taken at the penalised fit. H is the expected information. Near
one fit, the working model gives the criterion at any smoothing parameters without a pass over the
rows, so it proposes each step. To have the right gradient it needs one more term: the weights
follow the coefficients, and so does log|H|. Without that, sparse counts and binary responses are
biased.

Correlated errors outside the Gaussian family have no likelihood, and only the working model.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from sbgam.families.loss import Loss
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix
from sbgam.selection.restricted import Evaluation, Restricted
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.matrices.arrowhead import Elimination
from sbgam.solver.newton import Function, Point, Step, line_search
from sbgam.solver.reuse import inherit, nearby
from sbgam.solver.space import Space

TOLERANCE = 0.01  # a change in the criterion that is too small to matter
# With more observations the fixed terms' share of the gradient of log|H| is slight, and with more
# columns or several predictors it is too costly. Steps are then proposed without that share, and
# still judged with it.
_FEW_ROWS, _FEW_COLUMNS = 5000, 2000
# Weights are kept over a root mean square move of this share of the link's radius. They are then
# within about 6%, and a span goes as their sixth root. They are also kept over a move that is
# within the standard error of the straight lines.
_SAME_WEIGHTS = 0.02
_MAX_STEPS = 25
_BLOCK_CELLS = 2**20


def expansion(state: Linearization) -> Evaluation:
    """The criterion at the smoothing parameters of `state`, with its working model."""
    criterion = Restricted(state, determinant_gradient(state))
    return criterion.at(np.concatenate([[], *state.space.smoothing]))


def improvement(old: Evaluation, new: Evaluation) -> float:
    """The fall in the criterion from one `expansion` to another.

    A dispersion that the criterion does not choose is Pearson's, and is held at the first's.
    """
    problem = old.criterion.space.problem
    if problem.model.quadratic or problem.errors.correlated:
        return old.value - new.value

    def value(point: Evaluation) -> float:
        state = point.criterion.state
        deviance = point.squares + 2 * state.loss - state.pearson  # with the penalty
        if problem.model.restricted:  # the criterion has the determinant itself
            at = state.space.predictor(state.vector)
            deviance -= 2 * problem.rows.total(_restriction, problem.model, at)
        return deviance / old.dispersion + point.complexity

    return value(old) - value(new)


def _restriction(chunk: Chunk, model: Loss, at: Predictor) -> float:
    return float(chunk.weight @ model.restriction(at.at(chunk), chunk.y))


@dataclass(frozen=True)
class _Trial(Point):
    state: Linearization


@dataclass
class _PenalizedLoss(Function[_Trial]):
    space: Space

    def at(self, vector: np.ndarray, state: Linearization | None = None) -> _Trial:
        state = state or relinearize(self.space, vector)
        problem, penalty = self.space.problem, self.space.penalty_gradient(vector)
        value = -state.loss - vector @ penalty / 2
        # With correlated errors the fit minimises no loss, and only a wild step is cut.
        slack = problem.null_pearson * (0.5 if problem.errors.correlated else 1e-9)
        return _Trial(vector, value if state.finite else np.nan, 0 * vector, slack, state)


def relinearize(space: Space, vector: np.ndarray) -> Linearization:
    """The working model at `vector`. With many rows it keeps weights that are near enough."""
    problem, near = space.problem, None
    if problem.nobs > _FEW_ROWS and not any(problem.statement.levels):
        radius, error = (
            problem.model.radius,
            problem.unit * (problem.block.size / problem.nobs) ** 0.5,
        )
        near = nearby(space, vector, max(_SAME_WEIGHTS * radius, error) if radius else 0)
    return linearize(space, vector, None if near is None else near.weights)


def advance(state: Linearization, space: Space, vector: np.ndarray) -> Linearization:
    """The working model in `space`, as far towards `vector` as lowers the penalised deviance."""
    old, new = (space.carry(state.space, each) for each in (state.vector, vector))
    inherit(state.space, space)
    objective = _PenalizedLoss(space)
    share, trial = line_search(objective, objective.at(old, state), Step(new - old, 0.0))
    return trial.state if share else linearize(space, old)


def at_mode(state: Linearization, dispersion: float) -> Linearization:
    """The working model so near the penalised fit that it gives the criterion there."""
    problem = state.space.problem
    if problem.model.quadratic or problem.errors.correlated:
        return state
    for _ in range(_MAX_STEPS):
        step = state.solve() - state.vector
        square = max(step @ (state.weights.gram @ step), 0)
        # The error of the quadratic is its fall times the length of the step.
        length = np.sqrt(square / problem.information) / (problem.model.radius or problem.unit)
        if square / dispersion * length < TOLERANCE:
            break
        state, earlier = advance(state, state.space, state.vector + step), state
        if np.array_equal(state.vector, earlier.vector):
            break
    return state


def determinant_gradient(state: Linearization) -> np.ndarray | None:
    """Of log|H| in the coefficients: the rows' leverages times the slopes of their log weights."""
    space, problem = state.space, state.space.problem
    if problem.model.quadratic or problem.errors.correlated or not problem.terms:
        return None
    if problem.model.restricted:  # its loss has the gradient already
        return None
    if not problem.model.by_rows:  # a baseline hazard takes up any change in the total weight
        return None
    count, matrix = space.design.fixed_count, state.weights.gram
    whole = problem.nobs <= _FEW_ROWS and count <= _FEW_COLUMNS and problem.model.count == 1
    if not whole and count == space.size:
        return None
    first = 0 if whole else count
    links, matrix = space.links.without_first(first), matrix.without_first(first)
    equations = links.elimination(matrix, space.precision[first:])
    arguments = space.design, space.predictor(state.vector), equations, problem.units
    return problem.rows.total(_gradient, problem.model, *arguments)


def _gradient(
    chunk: Chunk,
    model: Loss,
    design: DesignMatrix,
    at: Predictor,
    equations: Elimination,
    units: np.ndarray,
) -> np.ndarray:
    slopes = np.nan_to_num(chunk.weight * model.information_slope(at.at(chunk), chunk.y, units))
    if not slopes.any():
        return np.zeros(design.size)
    if model.count == 1:
        random = design.random_rows(chunk) if design.size > design.fixed_count else None
        return design.project(chunk, slopes * _variances(chunk, design, equations, random))
    # Each pair of predictors has a weight, and a covariance that the variance of their sum gives.
    parts = design.random_by_predictor(chunk)
    own = {k: _variances(chunk, design, equations, rows) for k, rows in parts.items()}
    total = sum(slopes[:, k, k] * own[k] for k in parts)
    for k, m in combinations(parts, 2):
        both = _variances(chunk, design, equations, parts[k] + parts[m])
        total += slopes[:, k, m] * (both - own[k] - own[m])
    return design.project(chunk, np.asarray(total))


def _variances(
    chunk: Chunk, design: DesignMatrix, equations: Elimination, random: sparse.csr_array | None
) -> np.ndarray:
    """Of each row's predictor. `equations` may be those of the random effects alone."""

    def variances(part: slice) -> np.ndarray:
        if random is None:
            rows = design.fixed_rows(chunk, part)
            return np.einsum("ij,ij->i", rows @ equations.core_inverse, rows)
        if len(equations.matrix) < design.size:
            return equations.inverse_forms(random[part])
        both = [sparse.csr_array(design.fixed_rows(chunk, part)), random[part]]
        return equations.inverse_forms(sparse.csr_array(sparse.hstack(both)))

    size = _BLOCK_CELLS // max(len(equations.schur), 1)
    return np.concatenate([variances(slice(k, k + size)) for k in range(0, len(chunk), size)])
