"""One run of `fit`: the estimate, what has to be iterated around it, and what went wrong."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

from sbgam.families.quasilikelihood import negative_binomial
from sbgam.fitting.estimate import Estimate, Settings, estimate
from sbgam.fitting.plugin import MAX_SPAN, plugin_spans
from sbgam.inference.analysis import Analysis, Source
from sbgam.inference.layout import Layout
from sbgam.inference.separation import separating_term
from sbgam.selection.dispersion import ALPHA_RANGE, best_alpha
from sbgam.solver.problem import Problem, with_model

_PLUGIN_ROUNDS = 2
_ALPHA_ROUNDS = 30
_INTEGRATION_LIMIT = 1e-5  # as a share of the predictor's unit


class Trouble(NamedTuple):
    message: str
    category: type[Warning]


def run(problem: Problem, settings: Settings, *, plugin: bool, estimate_alpha: bool) -> Estimate:
    fit = estimate(problem, settings)
    if estimate_alpha:
        # The bandwidths depend a little on α, so they are chosen once more with its estimate.
        fit = estimate(_with_best_alpha(fit), settings)
    if plugin and any(term.given_span is None for term in problem.terms):
        fit = _plug_in(fit, settings)
    return _converge_alpha(fit, settings) if estimate_alpha else fit


def _plug_in(fit: Estimate, settings: Settings) -> Estimate:
    problem = fit.space.problem
    spans = [
        term.given_span or min(span, MAX_SPAN)
        for term, span in zip(problem.terms, fit.space.spans, strict=True)
    ]
    for _ in range(_PLUGIN_ROUNDS):
        fit = estimate(problem, settings, spans)
        source = Source(fit.space, fit.vector, 1.0 if problem.binary else "X2", "nonrobust")
        spans = plugin_spans(Analysis(Layout.of(fit.space), source))
    return estimate(problem, settings, spans)


def _with_best_alpha(fit: Estimate) -> Problem:
    problem = fit.space.problem
    alpha = best_alpha(problem, fit.space.predictor(fit.vector))
    return with_model(problem, negative_binomial(problem.model, alpha))


def _converge_alpha(fit: Estimate, settings: Settings) -> Estimate:
    for _ in range(_ALPHA_ROUNDS):
        problem = _with_best_alpha(fit)
        if abs(problem.model.family.alpha / fit.space.problem.model.family.alpha - 1) < 1e-6:
            return fit
        fit = estimate(problem, settings, fit.space.spans)
    return replace(fit, failure="the estimate of alpha did not settle")


def troubles(fit: Estimate, analysis: Analysis, *, estimate_alpha: bool) -> list[Trouble]:
    problem, found = fit.space.problem, []
    separated = problem.separated
    # Curves that separate the classes leave almost no deviance, which saves most fits the check.
    if problem.binary and problem.terms and not separated:
        suspect = (
            -fit.history.objective[-1] < 0.5 * problem.null_loss if fit.history.objective else True
        )
        if suspect and (label := separating_term(problem, analysis.fitted)):
            separated = [label]
    if separated:
        found.append(
            Trouble(
                f"Perfect separation by {', '.join(separated)}: some rows are predicted exactly, "
                "so the likelihood has no finite maximum. A weak penalty keeps the fit finite; the "
                "size of that effect, its standard error and its p-value mean little.",
                PerfectSeparationWarning,
            )
        )
    if problem.nobs < 2 * fit.space.size and analysis.df_resid <= 1e-6:
        found.append(
            Trouble(
                "The fit leaves no residual degrees of freedom, so no variance can be estimated "
                "from it. Use more rows, fewer terms or larger bandwidths.",
                EstimationWarning,
            )
        )
    if fit.failure:
        found.append(Trouble(f"The fit did not converge: {fit.failure}.", ConvergenceWarning))
    elif fit.scored:
        found.append(
            Trouble(
                f"Some windows reach the edge of the {type(problem.model.link).__name__} link's "
                "domain, so the smoothed quasilikelihood has no maximum inside it. This fit is by "
                "local scoring, which evaluates the likelihood at the fitted means alone.",
                EstimationWarning,
            )
        )
    if fit.integration_error > _INTEGRATION_LIMIT and not separated:
        found.append(
            Trouble(
                "The curves vary so much within their windows that the integrals are accurate only "
                f"to about {fit.integration_error * problem.unit:.0e} in the predictor.",
                EstimationWarning,
            )
        )
    found += [
        Trouble(f"{text} The curve there comes from the stabiliser alone.", ValueWarning)
        for text in fit.empty_windows
    ]
    # A response without noise asks for the narrowest windows too, and is fitted well by them.
    if fit.cramped and analysis.goodness.deviance > 1e-3 * analysis.goodness.null_deviance:
        found += [
            Trouble(
                f"{term.label} has more detail than the narrowest automatic windows can follow. "
                "If the curve repeats, give its period=; otherwise set bw= or span=.",
                EstimationWarning,
            )
            for term in fit.cramped
        ]
    if estimate_alpha and np.isclose(problem.model.family.alpha, ALPHA_RANGE[0], atol=0):
        found.append(
            Trouble(
                "The estimate of alpha is at its lower limit: the counts are no more dispersed "
                "than Poisson counts. Use the Poisson family.",
                EstimationWarning,
            )
        )
    return found
