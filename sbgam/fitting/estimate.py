"""From a prepared problem to the estimate: the smoothing, a start, and the outer iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sbgam.backfitting import starts
from sbgam.backfitting.outer import solve
from sbgam.backfitting.term import LocalTerm, local_fits, refuse_oversize
from sbgam.fitting.twin import THEORY
from sbgam.inference.analysis import Analysis, Source
from sbgam.inference.noise import Covariance
from sbgam.inference.reporting import layout_of
from sbgam.inference.working import WorkingModels
from sbgam.selection.correlation import Correlation
from sbgam.selection.search import Selection
from sbgam.solver.problem import Problem
from sbgam.solver.space import Space

_MAX_REPORTED = 100_000  # points at which all the curves are tabulated; a saved file has room


@dataclass(frozen=True)
class Settings:
    start: str | starts.EarlierFit
    tol: float
    maxiter: int
    report: Callable[[str], None]
    covariance: Covariance
    bandwidth_method: str = "reml"


@dataclass(frozen=True)
class Estimate:
    models: WorkingModels
    failure: str | None
    correlations: Sequence[Correlation] = field(default=())  # that nobody declared
    unsettled: str | None = None  # why the search for its smoothing failed, if it did

    @property
    def space(self) -> Space:
        return self.models.space

    @property
    def problem(self) -> Problem:
        return self.space.problem

    def analysis(
        self, scale: float | str, covariance: Covariance, dispersion_edf: float = 0.0
    ) -> Analysis:
        source = Source(self.models, scale, covariance, THEORY, dispersion_edf)
        return Analysis(layout_of(self.space), source)


def refuse_impossible(problem: Problem) -> None:
    if problem.separated and not problem.statement.stabilize:
        raise ValueError(
            f"No maximiser exists: {', '.join(problem.separated)} separates the response "
            "perfectly, so the estimate runs to infinity. Use stabilize=True, or remove the term."
        )
    grids = [
        (term, margin.gridsize(margin.given_span or 1.0), len(margin.bins))
        for term in problem.terms
        for margin in term.margins
        if not term.levels and (margin.given_span or margin.options.gridsize)
    ]
    for term, points, bins in grids:
        refuse_oversize([term.label], [points], points * bins)
    refuse_oversize([t.label for t, *_ in grids], [p for _, p, _ in grids], 0, _MAX_REPORTED)
    fitted = [each for each in grids if isinstance(each[0], LocalTerm)]
    cells = sum(points * bins for _, points, bins in fitted)
    refuse_oversize([t.label for t, *_ in fitted], [p for _, p, _ in fitted], cells)


def estimate(
    problem: Problem,
    smoothing: Sequence[np.ndarray],
    settings: Settings,
    near: Selection | Estimate | None = None,
    like: Space | None = None,
) -> Estimate:
    """Fit at these parameters.

    `near` has the local bandwidths, bases to reuse and the default start. `like` gives no start.
    """
    earlier = like if near is None else near.space
    components = [
        term.component(own, problem.calibration, earlier.components[j] if earlier else None)
        for j, (term, own) in enumerate(zip(problem.terms, smoothing, strict=True))
    ]
    same = earlier is not None and earlier.problem is problem
    space = earlier.at(components) if earlier and same else Space(problem, tuple(components))
    if isinstance(settings.start, starts.EarlierFit):
        start = starts.earlier(space, settings.start)
    elif near is None or settings.start != "constant":
        start = starts.STARTS[settings.start](space)
    else:
        start = space.carry(
            near.space, near.vector if isinstance(near, Selection) else near.models.top.vector
        )
    return solved(space, start, settings)


def solved(space: Space, start: np.ndarray, settings: Settings) -> Estimate:
    top = solve(space, start, tol=settings.tol, maxiter=settings.maxiter, report=settings.report)
    if top.runaway is not None:
        _refuse_runaway(space, top.runaway)
    return Estimate(WorkingModels(space, top, solve), top.failure)


def _refuse_runaway(space: Space, element: int) -> None:
    where = "the linear terms"
    for j, part in enumerate(space.design.parts):
        if part.start <= element < part.stop:
            fit = local_fits(space).get(j)
            where = (
                space.problem.terms[j].label if fit is None else fit.locate(element - part.start)
            )
    raise ValueError(
        f"No maximiser exists: the estimate runs to infinity in {where}. A window there holds only "
        "zeros or only ones, or separates them. Use stabilize=True, or a larger bandwidth."
    )
