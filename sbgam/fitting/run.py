"""One run of `fit`: the estimate, and what has to be iterated around it."""

from dataclasses import replace

import numpy as np

from sbgam.backfitting.term import check_windows
from sbgam.fitting.bandwidth_rule import by_rule
from sbgam.fitting.estimate import Estimate, Settings, estimate, refuse_impossible
from sbgam.fitting.shapes import constrain, lifted, refuse_ambiguous_shapes
from sbgam.fitting.smoothing import choose, is_open, with_enough_bins
from sbgam.inference.covariance import Resmoothing
from sbgam.selection.degrees import Degrees, corrected, stated_degrees
from sbgam.selection.family_parameter import update_parameter
from sbgam.solver.problem import Problem

_MAX_ROUNDS = 30


def run(problem: Problem, settings: Settings) -> Estimate:
    refuse_impossible(problem)
    refuse_ambiguous_shapes(problem)
    check_windows(problem)
    chosen = _choose_and_fit(lifted(problem), settings)
    fit = settle(constrain(chosen, settings), settings)
    return replace(fit, failure=fit.failure or chosen.unsettled)


def _choose_and_fit(problem: Problem, settings: Settings) -> Estimate:
    if not is_open(problem):
        given = [
            np.array([a.start for a in t.smoothing_parameters(problem.calibration)])
            for t in problem.terms
        ]
        return by_rule(with_enough_bins(problem, given), given, settings, None)
    selection, found = choose(problem, settings.covariance, settings.report)
    fit = by_rule(selection.space.problem, selection.smoothing, settings, selection)
    return replace(fit, correlations=found, unsettled=selection.failure)


def settle(fit: Estimate, settings: Settings) -> Estimate:
    """Refit until the family's parameter, `df=` and `k=` are right for the finished fit.

    The search has them right for a penalised fit without shapes, so that seldom needs a round.
    """
    degrees, binding, update = stated_degrees(fit.problem.terms), dict[int, Degrees](), None
    if fit.problem.model.parameter is None and not degrees:
        return fit
    for _ in range(_MAX_ROUNDS):
        problem, smoothing = fit.problem, fit.space.smoothing
        edf = Resmoothing(fit.models.reduced).edf if problem.terms else np.empty(0)
        binding |= {j: each for j, each in degrees.items() if each.binds(edf[j])}
        if missed := {j: each for j, each in binding.items() if not each.reached(edf[j])}:
            smoothing = corrected(fit.models.priors, edf, missed)
        if problem.model.parameter is not None:
            at = fit.space.predictor(fit.models.top.vector)
            update = update_parameter(problem, at, edf, update)
            problem = problem if update.settled else update.problem
        if problem is fit.problem and all(map(np.array_equal, smoothing, fit.space.smoothing)):
            return fit
        new = estimate(problem, smoothing, replace(settings, start="constant"), fit)
        fit = replace(new, correlations=fit.correlations)
    if update is None or update.settled:  # the diagnostics warn of a `df=` that is out of reach
        return fit
    return replace(fit, failure=f"the estimate of {problem.model.parameter.name} did not settle")
