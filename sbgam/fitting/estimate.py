"""From a prepared problem to the estimate: bandwidths, a start, and the outer iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sbgam.selection.bandwidth import search
from sbgam.solver import starts
from sbgam.solver.newton import History, maximize
from sbgam.solver.problem import Problem
from sbgam.solver.scoring import local_scoring
from sbgam.solver.space import Space, refuse_oversize
from sbgam.terms import windows
from sbgam.terms.curve import LINE_SPAN, Term


@dataclass(frozen=True)
class Settings:
    stabilize: bool
    start: str | starts.EarlierFit
    tol: float
    maxiter: int
    report: Callable[[str], None]


@dataclass(frozen=True)
class Estimate:
    space: Space
    vector: np.ndarray
    history: History
    failure: str | None
    integration_error: float
    scored: bool  # whether local scoring stood in for the estimator
    empty_windows: list[str]
    cramped: list[Term]  # whose curves ask for a smaller span than the search can reach


def estimate(
    problem: Problem, settings: Settings, spans: Sequence[float] | None = None
) -> Estimate:
    """Fit at `spans`; by default, at those of the formula, choosing any that it leaves open."""
    if problem.separated and not settings.stabilize:
        raise ValueError(
            f"No maximiser exists: {', '.join(problem.separated)} separates the response "
            "perfectly, so the estimate runs to infinity. Use stabilize=True, or remove the term."
        )
    given = [term.given_span or LINE_SPAN for term in problem.terms]
    refuse_oversize(problem, given)
    empty = _check_windows(problem, settings.stabilize)
    start, cramped = None, list[Term]()
    if spans is None and any(term.given_span is None for term in problem.terms):
        space, start, cramped = search(problem, settings.stabilize, settings.report)
    else:
        space = Space.at(problem, given if spans is None else spans, settings.stabilize)

    if isinstance(settings.start, starts.EarlierFit):
        start = starts.earlier(space, settings.start)
    elif start is None or settings.start != "constant":
        start = starts.STARTS[settings.start](space)
    tol, maxiter, report = settings.tol, settings.maxiter, settings.report
    top = maximize(space, start, tol=tol, maxiter=maxiter, report=report)
    scored = top.at_edge and settings.stabilize and bool(problem.terms)
    if scored:
        top = local_scoring(space, top, tol=tol, maxiter=maxiter, report=report)
    if top.runaway is not None:
        _refuse_runaway(space, top.runaway)
    return Estimate(
        space, top.vector, top.history, top.failure, top.integration_error, scored, empty, cramped
    )


def _check_windows(problem: Problem, stabilize: bool) -> list[str]:
    """Check the bandwidths that the formula gives. The stabiliser can bridge empty windows."""
    found = []
    for term in problem.terms:
        if term.given_span is None:
            continue
        smoother = term.smoother(term.given_span, problem.degree)
        windows.refuse_coarse_grid(term, smoother)
        empty = windows.empty_windows(term, smoother)
        if empty and not stabilize:
            raise ValueError(f"No maximiser exists. {empty} Use that, or stabilize=True.")
        if empty and not term.options.adaptive:
            found.append(empty)
    return found


def _refuse_runaway(space: Space, element: int) -> None:
    where = "the linear terms"
    for term, smoother, part in zip(
        space.problem.terms, space.smoothers, space.curves, strict=True
    ):
        if part.start <= element < part.stop:
            point = (element - part.start) // (smoother.degree + 1)
            where = f"{term.label} near {windows.location(term, smoother, point)}"
    raise ValueError(
        f"No maximiser exists: the estimate runs to infinity in {where}. A window there holds only "
        "zeros or only ones, or separates them. Use stabilize=True, or a larger bandwidth."
    )
