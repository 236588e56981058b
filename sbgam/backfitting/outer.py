"""The outer iteration: Newton's method for the smoothed quasilikelihood, (8) and (16).

The score is exact, so the limit is the estimator. In the matrix of a step, (17), each term's own
block is exact too. Between two terms the weight −q₂ is treated as a product of its two conditional
means. That is exact for the identity and log links, and right to first order otherwise; secant
updates take up the rest. Where q₂ < 0 fails (Remark 5), a step uses the expected weights.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sbgam.backfitting.inner import Backfitter
from sbgam.backfitting.integral.sums import Integrals, integrate
from sbgam.backfitting.term import local_fits
from sbgam.columns.indicators import dense
from sbgam.solver import scoring
from sbgam.solver.equations import Equations
from sbgam.solver.linearize import Linearization
from sbgam.solver.matrices.links import Linked
from sbgam.solver.maximum import Maximum, Norming
from sbgam.solver.newton import Ascent
from sbgam.solver.penalized import Derivatives, PenalizedLikelihood
from sbgam.solver.space import Space

_FIRST_ACCURACY = 1e-5  # of the integrals, far from the maximum


class SmoothedQuasilikelihood(PenalizedLikelihood):
    """n·SQ of (3), less the penalties of the stabiliser and of any other terms in the model."""

    def __init__(self, space: Space, tol: float, near: Linearization | None = None) -> None:
        """`near` is a working model with the same bases, whose matrix serves the first steps."""
        super().__init__(space, tol)
        self.near = near
        self.smoothers = {j: each.smoother for j, each in local_fits(space).items()}
        self.final_accuracy = float(np.clip(10 * tol, 1e-12, _FIRST_ACCURACY))
        self.accuracy = self.final_accuracy if self.problem.model.quadratic else _FIRST_ACCURACY
        self.design = space.design  # whose cross-products give the blocks between terms

    def at(self, vector: np.ndarray) -> Integrals:
        if self.near is not None and not self.history.change:
            self.equations, self.renew = Equations(self.near.matrix()), False
        return integrate(self.space, vector, self.accuracy, self.design if self.renew else None)

    def factorize(self, point: Derivatives) -> Equations:
        """The equations (17), in which each term's own block is M of (13)."""
        assert isinstance(point, Integrals) and point.gram is not None
        parts, core = self.design.parts, point.gram.core
        blocks = {
            j: smoother.blocks(point.windows[j]) - dense(core[parts[j], parts[j]])
            for j, smoother in self.smoothers.items()
        }
        matrix = self.space.matrix(point.gram, blocks)
        if isinstance(matrix, Linked):  # sweeps would not keep its constraints
            return Equations(matrix, 1e-10)
        return Backfitter(matrix, self.space.design, 1e-10)

    def exact(self, point: Derivatives) -> bool:
        return False

    @property
    def accurate(self) -> bool:
        return self.accuracy == self.final_accuracy

    def prepare(self, point: Derivatives, size: float) -> None:
        assert isinstance(point, Integrals)
        super().prepare(point, size)
        # Newton's step leaves about the square of its size, and the integrals must be well under.
        earlier = self.accuracy
        self.accuracy = float(np.clip(0.003 * size**2, self.final_accuracy, earlier))
        self.measured = size > earlier or self.accuracy == earlier
        if self.renew and not self.problem.model.quadratic:
            matrices = list(self.design.basis_matrices)
            for j, smoother in self.smoothers.items():  # weight each window by E[−q₂ | grid point]
                weights = point.windows[j]
                total = weights.sum(axis=0)
                usable = np.abs(total) > 1e-3 * np.abs(weights).sum(axis=0)
                matrices[j] = smoother.dense(np.where(usable, weights / total, smoother.weights))
            self.design = replace(self.design, basis_matrices=matrices)

    def result(self, start: np.ndarray, ascent: Ascent, maxiter: int) -> Maximum:
        """With the observed weights ŵⱼ, by which (10) centres each term."""
        norming = {
            j: Norming(weights.sum(axis=0), self.smoothers[j].project(weights).ravel())
            for j, weights in ascent.point.windows.items()
        }
        found = super().result(start, ascent, maxiter)
        return replace(found, norming=norming, integration_error=ascent.point.error)


def solve(
    space: Space,
    start: np.ndarray,
    *,
    tol: float,
    maxiter: int,
    report: Callable[[str], None] = lambda stage: None,
    near: Linearization | None = None,
) -> Maximum:
    """The fit of any model at given smoothing, by the paper's estimator for the terms that use it.

    A link such as the Poisson's identity needs every corner of every row's product window to give
    a valid mean, so the maximum can lie on that edge while all the fitted means are well inside. A
    stabilised fit then turns to local scoring. So does one whose likelihood is no sum over the
    rows, or that has windows in a predictor other than the first.
    """
    local = [each.term.predictor for each in local_fits(space).values()]
    if any(local) or (local and not space.problem.model.by_rows):
        return scoring.local_scoring(space, start, tol, maxiter, report)
    objective = partial(SmoothedQuasilikelihood, near=near) if local else PenalizedLikelihood
    top = scoring.solve(space, start, tol=tol, maxiter=maxiter, report=report, objective=objective)
    if top.at_edge and space.problem.statement.stabilize and local:
        return replace(scoring.local_scoring(space, top.vector, tol, maxiter, report), at_edge=True)
    return top
