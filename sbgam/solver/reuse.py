"""Ways to spare a pass over many rows, by using sums that an earlier stage has left.

Each saves at least a tenth of the time of a fit with five curves on 100,000 rows or, for `inherit`,
with a hundred curves. None changes an estimate.
"""

from dataclasses import replace

import numpy as np

from sbgam.columns.indicators import dense
from sbgam.passes.design import Gram
from sbgam.passes.rows import CHUNK_ROWS
from sbgam.solver.linearize import Latest, Linearization, Weights, cross_sums
from sbgam.solver.matrices.arrowhead import Arrowhead
from sbgam.solver.space import Space

FEW_ROWS = 1000  # with no more, X′WX costs next to nothing
# Root mean square moves of the predictor. Over the first, old weights are good enough for a Newton
# step. Over the second they are good enough for inference: standard errors change by under 0.05%.
_NEAR, LAST_MOVE = 0.1, 1e-3


def nearby(space: Space, vector: np.ndarray, distance: float) -> Linearization | None:
    """The last working model moved to `vector`, if its weights are from within `distance`."""
    latest = space.memory.get("latest")
    if latest is None or latest.weights.vector is None:
        return None
    move = vector - latest.weights.vector
    near = move @ (latest.weights.gram @ move) < space.problem.information * distance**2
    return Linearization(space, *latest.moved(vector)) if near else None


def inherit(earlier: Space, space: Space) -> None:
    """Give `space` the last weights of `earlier`, if only a few of its terms have a new basis."""
    latest, problem, terms = (
        earlier.memory.get("latest"),
        space.problem,
        range(len(space.components)),
    )
    old, new = earlier.design, space.design
    changed = [j for j in terms if old.basis_matrices[j] is not new.basis_matrices[j]]
    plain = (
        earlier.problem is problem
        and not any(problem.statement.levels)
        and problem.model.count == 1
        and not space.penalties
    )
    if not (
        plain and latest and 0 < len(changed) < len(terms) / 4 and "latest" not in space.memory
    ):
        return
    core, at = latest.weights.gram.core, latest.weights.vector
    if at is None or problem.totals.rows <= FEW_ROWS or not isinstance(core, np.ndarray):
        return
    matrices = [own if j in changed else own[:, :0] for j, own in enumerate(new.basis_matrices)]
    others = replace(new, linear_count=0, basis_matrices=matrices)
    arguments = problem.model, earlier.predictor(at), problem.errors, new, others
    columns = dense(problem.rows.total(cross_sums, *arguments).fixed)
    fresh = np.concatenate([new.own[j][0] for j in changed])
    kept = np.delete(np.arange(old.size), np.concatenate([old.own[j][0] for j in changed]))
    places = np.zeros(new.size, dtype=int)
    places[np.delete(np.arange(new.size), fresh)] = kept
    gram = core[places][:, places]
    gram[:, fresh], gram[fresh] = columns, columns.T
    weights = Weights(
        Arrowhead.of(Gram(gram), (0, 0)), latest.weights.by_bin, space.carry(earlier, at)
    )
    unknown = np.full(new.size, np.nan)  # the next pass will give the other sums
    space.memory["latest"] = Latest(unknown, np.nan, np.nan, unknown, weights)


def _newton_is_scoring(space: Space) -> bool:
    """Whether the curvature of the objective is the working model's X′WX + P."""
    problem = space.problem
    return problem.model.canonical and not (space.penalties or problem.errors.correlated)


def shares_matrix(space: Space) -> bool:
    """Whether inference should use the X′WX of the last Newton step, and not form its own."""
    problem = space.problem
    costly = bool(problem.terms) and problem.totals.rows > CHUNK_ROWS
    return costly and _newton_is_scoring(space) and not problem.model.quadratic


def head_start(space: Space, start: np.ndarray) -> tuple[np.ndarray, Arrowhead | None]:
    """A start and an X′WX for the first Newton step, from the sums that chose the smoothing.

    If inference is to share a later X′WX, those sums take the first step themselves.
    """
    if space.problem.totals.rows <= FEW_ROWS or not _newton_is_scoring(space):
        return start, None
    if (state := nearby(space, start, _NEAR)) is None:
        return start, None
    if shares_matrix(space) and space.cone is None and nearby(space, ahead := state.solve(), _NEAR):
        return ahead, None
    return start, state.weights.gram
