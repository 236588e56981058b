"""The penalised twin of the paper's fit: the same model with default terms and automatic smoothing.

It is the best guess at the truth, whatever bandwidths the fit itself has. So it gives the stand-in
from which the bias is estimated, and the paper's automatic bandwidths are those that follow it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbgam.backfitting import theory
from sbgam.backfitting.outer import solve
from sbgam.backfitting.term import LocalTerm, local_fits
from sbgam.fitting.smoothing import choose
from sbgam.formula import SmoothTerm
from sbgam.inference.analysis import Analysis, Source, Theory
from sbgam.inference.goodness import Fitted
from sbgam.inference.noise import Covariance
from sbgam.inference.reporting import layout_of
from sbgam.inference.working import WorkingModels
from sbgam.passes.survey import DISTINCT
from sbgam.solver.matrices.low_rank import Symmetric
from sbgam.solver.problem import Problem, prepare
from sbgam.terms.margin import Margin


class Twin(NamedTuple):
    """What is kept of it. None of this grows with the number of rows."""

    fitted: Fitted
    covariance: Symmetric
    edf: np.ndarray
    truth: Fitted  # see `theory.true_model`

    @classmethod
    def of(cls, penalized: Analysis) -> "Twin":
        truth = theory.true_model(penalized)
        return cls(penalized.fitted, penalized.covariance, penalized.edf, truth)


def twin_of(analysis: Analysis) -> Twin:
    """A penalised fit is its own twin. So is one whose twin would pass a limit on size."""
    source, twin = analysis.source, None
    if local_fits(analysis.models.space):
        twin = fitted_twin(analysis.problem, source.scale, source.covariance)
    return twin or Twin.of(analysis)


def fitted_twin(problem: Problem, scale: float | str, covariance: Covariance) -> Twin | None:
    """It is fitted once, and serves every fit to the same rows."""
    samples, twin = problem.memory.get("twin", (None, None))
    if samples is not problem.statement.samples:
        twin = _fit_twin(problem, scale, covariance)
        problem.memory["twin"] = problem.statement.samples, twin
    return twin


def _freed(options: SmoothTerm) -> SmoothTerm:
    margins = tuple(map(_freed, options.margins))
    options = replace(options, bw=None, span=None, df=None, max_df=None, gridsize=None)
    return replace(options, adaptive=True, margins=margins)


def _twin_problem(problem: Problem) -> Problem:
    """Where the twin would have the same bins and straight lines, the rows are not read again."""
    own = problem.statement
    pairs = zip(own.smooths, own.levels, strict=True)
    smooths = tuple(options if levels else _freed(options) for options, levels in pairs)
    statement = replace(
        own, smooths=smooths, degree=1, stabilize=True, warps={}, constraints="lifted"
    )
    alike = own.degree and own.stabilize and not own.errors.estimated
    if not (alike and all(t.is_plain_curve and len(t.mass) <= DISTINCT for t in problem.terms)):
        return prepare(statement)
    terms = []
    for term, options in zip(problem.terms, smooths, strict=True):
        margin = Margin.of(options, term.margins[0].bins)
        curve = term.stand_in if isinstance(term, LocalTerm) else term
        terms.append(replace(curve, options=options, margins=(margin,), bins=margin))
    return replace(problem, statement=statement, slots=replace(problem.slots, terms=tuple(terms)))


def _fit_twin(problem: Problem, scale: float | str, covariance: Covariance) -> Twin | None:
    try:
        selection, _ = choose(_twin_problem(problem), covariance, lambda stage: None)
    except ValueError:  # it would pass a limit on size
        return None
    space = selection.space
    models = WorkingModels(space, solve(space, selection.vector, tol=1e-4, maxiter=20), solve)
    return Twin.of(Analysis(layout_of(space), Source(models, scale, covariance, THEORY)))


def _bias(analysis: Analysis) -> np.ndarray:
    if not local_fits(analysis.models.space):
        return theory.penalized_bias(analysis)
    return theory.bias(analysis, twin_of(analysis).truth)


THEORY = Theory(theory.variance, _bias)
