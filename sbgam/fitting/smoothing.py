"""The choice of smoothing for a whole fit, in two stages.

First the criterion chooses everything, in a model with any dependence that a robust covariance
allows for. Then the orders and local bandwidths are kept, and the spans are moved to meet `span=`,
`df=` and any limit that dependent rows call for. So a span has the same meaning whether it was
chosen or given, and giving the chosen spans repeats the fit.
"""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sbgam.backfitting.term import LocalTerm
from sbgam.columns.arrays import Sample
from sbgam.formula import SmoothTerm
from sbgam.inference.noise import Covariance, level_pairs
from sbgam.inference.robust.dependence import LagWindow
from sbgam.passes.errors.serial import Autoregression, Lags
from sbgam.passes.rows import MemoryRows
from sbgam.selection.correlation import Correlation, undeclared_correlation
from sbgam.selection.degrees import Degrees, stated_degrees
from sbgam.selection.search import Selection, search
from sbgam.solver.problem import Problem, Statement, prepare, with_more_bins
from sbgam.solver.space import Space, TooLargeError


def is_open(problem: Problem) -> bool:
    """Whether the formula leaves anything to choose."""
    smoothing = (
        each for term in problem.terms for each in term.smoothing_parameters(problem.calibration)
    )
    return any(a.low < a.high for a in smoothing) or problem.errors.estimated


def choose(
    problem: Problem, covariance: Covariance, report: Callable[[str], None]
) -> tuple[Selection, list[Correlation]]:
    """The smoothing, and any correlation that the model did not declare."""
    stated, free = stated_degrees(problem.terms), _without_spans(problem)
    later = [j for j, each in stated.items() if each.exact and problem.terms[j].chooses_kernel]
    degrees = {j: each for j, each in stated.items() if j not in later}
    dependent = None
    # With too many clusters to hold their intercepts, the rows count as independent in this
    # choice. The covariance allows for the clusters all the same.
    with suppress(TooLargeError):
        if (working := _working_statement(free, covariance)) is not None:
            dependent = search(prepare(working), degrees, report)
    selection = dependent or search(free, degrees, report)
    chosen = selection.space.problem
    if (finer := with_enough_bins(chosen, selection.smoothing)) is not chosen:
        selection = search(finer, degrees, report, selection)

    limits, found = undeclared_correlation(selection, _chosen_fixed(problem), stated)
    if dependent is None:
        problem = _with_options(selection.space.problem, problem.statement.smooths)
    else:  # the estimator stays that of independent rows, with the edf that the dependence allows
        for j in _chosen_fixed(problem):
            limits[j] = Degrees(limits[j].edf if j in limits else selection.edf[j], True)
    smoothing = [
        np.append(
            [m.given_span or s for m, s in zip(t.margins, own, strict=False)], own[len(t.margins) :]
        )
        for t, own in zip(problem.terms, selection.smoothing, strict=False)
    ]
    # The paper's bandwidths are set after this search, so they do not call for another.
    moved = any(
        not np.array_equal(given, own) and not isinstance(term, LocalTerm)
        for term, given, own in zip(problem.terms, smoothing, selection.smoothing, strict=False)
    )
    if dependent is None and not (later or limits or moved):
        space = _in_problem(selection.space, problem)
        return selection._replace(space=space, smoothing=smoothing), found
    degrees = stated | limits | {j: each for j, each in stated.items() if each.exact}
    final = search(
        with_enough_bins(problem, smoothing), degrees, report, selection, keep_kernels=True
    )
    return final._replace(failure=selection.failure or final.failure), found


def _without_spans(problem: Problem) -> Problem:
    """The problem in which kernels are chosen. No given span or bandwidth has a say in that."""
    if not any(term.chooses_kernel for term in problem.terms):
        return problem

    def free(options: SmoothTerm) -> SmoothTerm:
        return replace(options, span=None, bw=None, margins=tuple(map(free, options.margins)))

    smooths = list(problem.statement.smooths)
    for j, term in enumerate(problem.terms):
        local = isinstance(term, LocalTerm) and len(term.margins) == 1 and len(term.mass) > 2
        if (term.chooses_kernel or local) and any(m.given_span for m in term.margins):
            smooths[j] = free(term.options)
    return _with_options(problem, smooths)


def _with_options(problem: Problem, smooths: Sequence[SmoothTerm]) -> Problem:
    if all(map(operator.is_, smooths, problem.statement.smooths)):
        return problem
    terms = []
    for term, options in zip(problem.terms, smooths, strict=True):
        pairs = zip(term.margins, options.margins or [options], strict=False)
        margins = tuple(replace(margin, options=own) for margin, own in pairs)
        terms.append(replace(term, options=options, margins=margins))
    statement = replace(problem.statement, smooths=tuple(smooths))
    return replace(problem, statement=statement, slots=replace(problem.slots, terms=tuple(terms)))


def _in_problem(space: Space, problem: Problem) -> Space:
    """The same components and sums, in a problem that differs only in the options of its terms."""
    other = Space(problem, space.components)
    other.memory.update(space.memory)
    return other


def with_enough_bins(problem: Problem, smoothing: Sequence[np.ndarray]) -> Problem:
    pairs = enumerate(zip(problem.terms, smoothing, strict=True))
    fine = [j for j, (term, own) in pairs if term.outgrows_bins(own)]
    return with_more_bins(problem, fine) if fine else problem


def _chosen_fixed(problem: Problem) -> list[int]:
    return [
        j
        for j, term in enumerate(problem.terms)
        if not term.levels
        and any(
            a.low < a.high and a.power > 1 for a in term.smoothing_parameters(problem.calibration)
        )
    ]


def _working_statement(problem: Problem, covariance: Covariance) -> Statement | None:
    """The model with the dependence that a robust covariance allows for, unless it has that.

    Clusters get a random intercept each, and a series gets AR(1) errors.
    """
    statement, dependence = problem.statement, covariance.dependence
    if dependence is None or not covariance.joins_rows(problem) or not _chosen_fixed(problem):
        return None
    if isinstance(dependence, LagWindow):
        if statement.errors.correlated or problem.model.count > 1 or not problem.model.by_rows:
            return None
        gaps = np.append(np.inf, np.diff(dependence.times))
        return replace(statement, errors=Autoregression(Lags.of(np.arange(len(gaps)), gaps)))
    if statement.errors.correlated or not problem.model.by_rows:
        return None
    for clusters in filter(None, (dependence, covariance.crossed)):
        groups, count = clusters.groups, int(clusters.count)
        if not any(
            level_pairs(problem, j, groups) == count == level_pairs(problem, j, 0 * groups)
            for j, levels in enumerate(problem.statement.levels)
            if levels
        ):
            statement = _with_random_term(statement, groups, count)
    return None if statement is problem.statement else statement


def _with_random_term(statement: Statement, groups: np.ndarray, count: int) -> Statement:
    assert isinstance(statement.samples, MemoryRows)
    name = f"cluster {len(statement.smooths)}"
    term = SmoothTerm(f"s({name})", name, name, kind="random", group=name)
    return replace(
        statement,
        samples=statement.samples.beside(groups).map(_with_intercepts),
        smooths=(*statement.smooths, term),
        levels=(*statement.levels, count),
    )


def _with_intercepts(pair: tuple[Sample, np.ndarray]) -> Sample:
    sample, groups = pair
    old = sample.covariates
    new = replace(
        old, x=(*old.x, np.ones(len(groups))), by=(*old.by, None), groups=(*old.groups, groups)
    )
    return replace(sample, covariates=new)
