"""The outer iteration: Newton's method for the smoothed quasilikelihood, (8) and (16).

The score is exact, so the limit is the estimator. `curvature` keeps the matrix of each step,
`backfit` solves the step's equations, and `control` says how accurate to be and when to stop.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sbgam.solver.control import MAX_HALVINGS, Control, History, edge_failure, head_start, runaway
from sbgam.solver.curvature import Curvature
from sbgam.solver.integrals import Integrals, integrate
from sbgam.solver.matrices.cholesky import IndefiniteError
from sbgam.solver.space import Space


@dataclass(frozen=True)
class Maximum:
    vector: np.ndarray
    history: History
    failure: str | None  # why the iteration did not converge
    runaway: int | None = None  # an element of the vector that is leaving for infinity
    integration_error: float = 0.0
    at_edge: bool = False  # whether the edge of the link's domain stopped the Newton iteration
    windows: dict[int, np.ndarray] = field(default_factory=dict)  # the weights of the norming (10)
    active: Sequence[int] = ()  # the rows of the space's cone that hold the fit back


def maximize(
    space: Space,
    start: np.ndarray,
    *,
    tol: float,
    maxiter: int,
    report: Callable[[str], None] = lambda stage: None,
) -> Maximum:
    control, curvature, step = Control(space, tol), Curvature(space), np.zeros(space.size)
    vector, state = _feasible_start(space, start, control.accuracy)
    failure: str | None = f"it reached the limit of {maxiter} outer steps; raise maxiter"
    active: Sequence[int] = ()
    for iteration in range(maxiter):
        report(f"outer step {iteration + 1}")
        try:
            inner = curvature.step(vector, state)  # (8): solve (17) by backfitting, (11) and (18)
        except IndefiniteError:
            failure = "the data carry no information on part of the model"
            break
        step, active = inner.step, inner.active
        if control.converged(state, inner):
            vector, failure = vector + step, None
            break
        size, trial = _line_search(space, vector, state, step, control, curvature)
        if size:
            curvature.learn(size * step, state, trial, size * control.change, control.measured)
            vector, state = vector + size * step, trial
        if control.stuck(state, size, inner):
            failure = "no step improved the smoothed quasilikelihood"
            break
    at_edge = bool(failure and control.left_domain and space.problem.model.radius is None)
    return Maximum(
        vector,
        control.history,
        edge_failure(space.problem.model) if at_edge else failure,
        runaway(space, start, vector, step, failed=failure is not None),
        state.error,
        at_edge,
        state.windows,
        active,
    )


def _line_search(
    space: Space,
    vector: np.ndarray,
    state: Integrals,
    step: np.ndarray,
    control: Control,
    curvature: Curvature,
) -> tuple[float, Integrals]:
    """The share of `step` that improves the objective enough, and the derivatives there."""
    gain = max(state.gradient @ step, 0.0)
    pairs = curvature.design(state) if control.plan() else None
    for size in 0.5 ** np.arange(MAX_HALVINGS):
        trial = integrate(space, vector + size * step, control.accuracy, pairs)
        control.left_domain |= not trial.finite
        least = state.objective + 1e-4 * size * gain - state.uncertainty
        if trial.finite and trial.objective + min(trial.uncertainty, gain) >= least:
            return float(size), trial
    return 0.0, state


def _feasible_start(
    space: Space, start: np.ndarray, accuracy: float
) -> tuple[np.ndarray, Integrals]:
    """`start`, drawn towards the constant model until it is inside the link's domain."""
    constant = space.from_lines(space.problem.constant_fit)
    for share in (1, 0.9, 0.7, 0.4, 0.1, 0):
        vector, gram = head_start(
            space, constant + share * (start - constant) if share else constant
        )
        state = integrate(space, vector, accuracy, space.design if gram is None else None)
        if state.finite:
            return vector, state if gram is None else replace(state, gram=gram)
    raise ValueError("The constant model lies outside the link's domain. Use another link.")
