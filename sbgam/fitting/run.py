"""One run of `fit`: the estimate, and what has to be iterated around it."""

from dataclasses import replace

import numpy as np

from sbgam.families.quasilikelihood import negative_binomial
from sbgam.fitting.estimate import Estimate, Settings, estimate, refuse_impossible
from sbgam.fitting.plugin import plug_in
from sbgam.fitting.smoothing import choose, is_open
from sbgam.inference.covariance import effective_df, resmoothing
from sbgam.selection.degrees import TOLERANCE, stated_degrees
from sbgam.selection.dispersion import best_alpha
from sbgam.solver.problem import Problem, with_model

_ALPHA_ROUNDS = 30
_DEGREES_ROUNDS = 15


def run(problem: Problem, settings: Settings) -> Estimate:
    refuse_impossible(problem)
    for term in problem.terms:
        term.check(problem.calibration)
    fit = _choose_and_fit(problem, settings)
    if settings.estimate_alpha:
        # The smoothing depends a little on α, so it is chosen once more with its estimate.
        fit = _choose_and_fit(_with_best_alpha(fit), settings)
    if settings.plugin:
        fit = plug_in(fit, settings)
    if settings.estimate_alpha:
        fit = _converge_alpha(fit, settings)
    return _obey_degrees(fit, settings)


def _choose_and_fit(problem: Problem, settings: Settings) -> Estimate:
    if not is_open(problem):
        given = [np.array([a.start for a in t.amounts(problem.calibration)]) for t in problem.terms]
        return estimate(problem, given, settings)
    selection, found = choose(problem, settings.covariance, settings.report)
    fit = estimate(selection.space.problem, selection.amounts, settings, selection)
    return replace(fit, correlations=found)


def _refit(
    fit: Estimate, problem: Problem, amounts: list[np.ndarray], settings: Settings
) -> Estimate:
    new = estimate(problem, amounts, replace(settings, start="constant"), fit)
    return replace(new, correlations=fit.correlations)


def _obey_degrees(fit: Estimate, settings: Settings) -> Estimate:
    """Make `df=` and `k=` hold for the fit itself. Selection met them only in its working model."""
    problem = fit.problem
    degrees, binding = stated_degrees(problem.terms), set[int]()
    for _ in range(_DEGREES_ROUNDS if degrees else 0):
        edf = effective_df(fit.models.reduced, resmoothing(fit.models.reduced))
        binding |= {j for j, each in degrees.items() if each.binds(edf[j])}
        amounts = [own.copy() for own in fit.space.amounts]
        for j in binding:
            # Aim just under a limit. What is not a straight line goes about as one over the span.
            term, target = (
                problem.terms[j],
                degrees[j].edf * (1 - TOLERANCE * (not degrees[j].exact)),
            )
            if abs(edf[j] / target - 1) > TOLERANCE:
                share = np.clip((edf[j] + 1) / (target + 1), 0.5, 2) ** (1 / len(term.margins))
                for k, each in enumerate(term.amounts(problem.calibration)):
                    if each.power > 1 and each.low < each.high and amounts[j][k] < each.high:
                        amounts[j][k] = np.clip(amounts[j][k] * share, each.low, each.high)
        if all(map(np.array_equal, amounts, fit.space.amounts)):
            break
        fit = _refit(fit, problem, amounts, settings)
    return fit


def _with_best_alpha(fit: Estimate) -> Problem:
    alpha = best_alpha(fit.problem, fit.space.predictor(fit.models.top.vector))
    return with_model(fit.problem, negative_binomial(fit.problem.model, alpha))


def _converge_alpha(fit: Estimate, settings: Settings) -> Estimate:
    for _ in range(_ALPHA_ROUNDS):
        problem = _with_best_alpha(fit)
        if abs(problem.model.family.alpha / fit.problem.model.family.alpha - 1) < 1e-6:
            return fit
        fit = _refit(fit, problem, fit.space.amounts, settings)
    return replace(fit, failure="the estimate of alpha did not settle")
