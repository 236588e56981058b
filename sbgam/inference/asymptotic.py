"""The bias of Theorems 2 and 6, at this n and h. Each kind of term gives its own variance (19)."""

from dataclasses import replace

import numpy as np

from sbgam.inference.goodness import Fitted
from sbgam.inference.reporting import Reporter
from sbgam.passes.chunk import Chunk
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.scoring import solve
from sbgam.solver.space import Space


def theorem_bias(
    reporter: Reporter, state: Linearization, pilot: Space, vector: np.ndarray
) -> np.ndarray:
    """The bias of the linear coefficients and of each local fit at its centre, in the layout."""
    space, layout = state.space, reporter.layout
    if space.problem.statement.degree == 0 and space.smoothers:
        return _local_constant_bias(state, pilot, vector)
    result = np.zeros(layout.size)
    for j, (own, other) in enumerate(zip(space.components, pilot.components, strict=True)):
        if not own.term.levels:
            result[layout.part(j)] = own.theorem_bias(other, vector[pilot.design.parts[j]])
    return result


def _without_noise(chunk: Chunk, truth: Fitted) -> Chunk:
    mean = np.clip(truth.model.mean(truth.predictor(chunk)), *truth.model.mean_range)
    return replace(chunk, sample=replace(chunk.sample, y=mean))


def _local_constant_bias(state: Linearization, pilot: Space, vector: np.ndarray) -> np.ndarray:
    """The estimator applied to the pilot's own means, less the pilot.

    From the pilot, the first Newton step is the weighted projection of β(x) in (20), with the
    derivative of the density left implicit. Running the iteration adds what the estimated norming
    weights move between the curves and the intercept, which (21) leaves out.
    """
    space, problem, at_pilot = state.space, state.space.problem, linearize(pilot, vector)
    reporter = Reporter.of(pilot, at_pilot if at_pilot.finite else state)
    truth = Fitted(problem.model, reporter.layout, reporter.vector(vector))
    if not at_pilot.finite:  # the pilot has left the link's domain
        return np.full(len(truth.vector), np.nan)
    exact = Space(replace(problem, rows=problem.rows.map(_without_noise, truth)), space.components)
    top = solve(exact, state.vector, tol=1e-6, maxiter=20)
    return Reporter.of(exact, at_pilot, top.windows).vector(top.vector) - truth.vector
