"""The mean and the dispersion fitted in turn, where they have no density to share.

That is so for a quasi-likelihood, and for errors that are correlated or have heavy tails. In the
paper's windows a row has many residuals, and the dispersion is not that of them all.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sbgam.columns.arrays import Sample
from sbgam.fitting.dispersion import rows
from sbgam.fitting.dispersion.rows import Both, Leverages, Residuals
from sbgam.fitting.estimate import Estimate, Settings, estimate
from sbgam.fitting.run import run, settle
from sbgam.fitting.smoothing import is_open
from sbgam.formula import Specification
from sbgam.inference.goodness import Fitted
from sbgam.inference.noise import Covariance
from sbgam.solver.problem import Statement, prepare


def fit_in_turn(
    first: Estimate, spec: Specification, kind: str, average: float, settings: Settings
) -> Both:
    """`first` has the constant dispersion `average`, and `spec` is the dispersion's formula."""
    mean, statement, samples = first, first.problem.statement, first.problem.statement.samples
    # Windows widen where the rows are few, not where they are noisy: the prior allows for that.
    warps = {(t.label, k): m.warp for t in first.problem.terms for k, m in enumerate(t.margins)}
    fitted: Fitted | None = None
    dispersion: Estimate | None = None
    for count in range(rows.MAX_ROUNDS):
        settings.report(f"dispersion, round {count + 1}")
        held = count >= rows.CHOOSING_ROUNDS
        residuals = Residuals(kind, Leverages.of(mean, fitted), average)
        own = replace(rows.dispersion_statement(mean, spec), samples=samples.map(residuals))
        dispersion = refit(own, settings, dispersion if held else None)
        analysis = dispersion.analysis(1.0, Covariance())
        old, fitted = fitted, analysis.fitted
        own = replace(statement, samples=samples.map(rows.weighted, fitted), warps=warps)
        mean = refit(replace(own, model=mean.problem.model), settings, mean if held else None)

        chosen = is_open(mean.problem) or is_open(dispersion.problem)
        # The squared standard errors of a log dispersion add up to about twice its edf.
        variance = 2 * (analysis.nobs - analysis.df_resid)
        limit = variance * (rows.SETTLED if chosen else rows.SETTLED_IF_GIVEN) ** 2
        if old is not None and samples.total(_change, old, fitted) < limit:
            return Both(mean, dispersion, residuals)
    assert dispersion is not None
    failure = "the mean and the dispersion kept moving each other"
    return Both(replace(mean, failure=failure), dispersion, residuals)


def _change(sample: Sample, old: Fitted, new: Fitted) -> float:
    ratios = rows.dispersions(sample, new) / rows.dispersions(sample, old)
    return rows.total(sample, np.log(ratios) ** 2)


def refit(statement: Statement, settings: Settings, held: Estimate | None) -> Estimate:
    """A fit to other rows, with the smoothing of `held` if that is given."""
    if held is None:
        return run(prepare(statement), settings)
    smoothing: Sequence[np.ndarray] = held.space.smoothing
    pairs = zip(held.problem.terms, smoothing, strict=True)
    fine = [j for j, (term, own) in enumerate(pairs) if term.outgrows_bins(own)]
    statement = replace(statement, constraints=held.problem.statement.constraints)
    problem = replace(prepare(statement, fine), errors=held.problem.errors)
    fit = estimate(problem, smoothing, settings, like=held.space)
    return settle(replace(fit, correlations=held.correlations), settings)
