"""Where the search starts: each term fitted by itself to what the straight lines leave."""

import numpy as np

from sbgam.selection.residuals import line_residuals
from sbgam.selection.restricted import dispersion_range
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.matrices.cholesky import Cholesky
from sbgam.solver.space import Space
from sbgam.terms.protocol import Component

_MANY_TERMS = 10  # from which a step of the search is costly enough to be worth a better start
_WIDENINGS = 1.3 ** np.arange(7)  # which take the first span to a nearly straight line
_SOUND = 1.25  # a greater rise of the Pearson statistic means that some rows are far off


def widened(space: Space) -> list[np.ndarray] | None:
    """The smoothing parameters, with each of many terms at its `_own_spans`.

    A term in which the scan found detail stays where it is. It is None for few terms, and if the
    dispersion is unknown, since the lines' residuals overstate that.
    """
    problem, found = space.problem, space.smoothing
    dispersion = dispersion_range(problem)[0]
    if len(found) < _MANY_TERMS or not dispersion:
        return None
    sums = line_residuals(problem)
    for j, term in enumerate(problem.terms):
        if found[j].tolist() == [
            each.start for each in term.smoothing_parameters(problem.calibration)
        ]:
            found[j] = _own_spans(space.components[j], sums.scores[j], sums.weights[j], dispersion)
    return found


def _own_spans(
    component: Component, scores: np.ndarray, weights: np.ndarray, dispersion: float
) -> np.ndarray:
    """The term's parameters, with its spans widened for as long as that lowers its own criterion.

    That is the criterion that it would have if it were alone in fitting these sums by bin.
    """
    term, matrix = component.term, component.basis_matrix
    trials = np.tile(component.smoothing, (len(_WIDENINGS), 1))
    trials[:, : len(term.margins)] *= _WIDENINGS[:, None]
    sd = np.exp(-component.log_precision(trials)[:, term.line_count :] / 2)
    equations = (
        np.eye(component.size) + (matrix.T * weights) @ matrix * sd[:, None] * sd[:, :, None]
    )
    right = sd * (scores @ matrix)
    explained = np.einsum("ak,ak->a", right, np.linalg.solve(equations, right[..., None])[..., 0])
    values = np.linalg.slogdet(equations)[1] - explained / dispersion
    return trials[np.argmax(np.diff(values, append=np.inf) > 0)]


def first_state(space: Space) -> Linearization:
    """The working model at which selection starts.

    Each term is fitted by itself to the residuals of the lines, which takes no pass over the rows
    and usually saves a round. But correlated covariates or a long tail can make that overshoot, and
    rows that are confidently wrong look like detail. So only a short step that does good is kept.
    """
    problem, statement = space.problem, space.problem.statement
    lines, radius = space.from_lines(problem.first_lines), problem.model.radius
    if radius is None or problem.errors.correlated or any(statement.levels):
        return linearize(space, lines)
    residuals, vector, reach = line_residuals(problem), lines.copy(), 0.0
    for j, (table, own) in enumerate(
        zip(space.design.basis_matrices, space.design.parts, strict=True)
    ):
        matrix = (table.T * residuals.weights[j]) @ table + np.diag(space.precision[own])
        vector[own] = Cholesky(matrix).solve(residuals.scores[j] @ table)
        reach = np.hypot(reach, np.abs(table @ vector[own]).max())
    if reach < radius and (state := linearize(space, vector)).finite:
        loss = state.loss + space.precision @ (vector - lines) ** 2 / 2
        if loss < residuals.loss and state.pearson < _SOUND * residuals.pearson:
            return state
    return linearize(space, lines)
