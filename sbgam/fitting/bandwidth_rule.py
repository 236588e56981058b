"""The fit at the bandwidths that one of the rules of `backfitting.bandwidths` gives."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sbgam.backfitting import bandwidths
from sbgam.backfitting.bandwidths import Spans
from sbgam.backfitting.term import LocalTerm
from sbgam.fitting.estimate import Estimate, Settings, estimate
from sbgam.fitting.twin import Twin, fitted_twin, twin_of
from sbgam.inference.analysis import Analysis
from sbgam.inference.noise import Covariance
from sbgam.selection.search import Selection
from sbgam.solver.problem import Problem

_TRIAL_TOLERANCE = 1e-4  # a fit at trial bandwidths serves only to compare them


def by_rule(
    problem: Problem, smoothing: list[np.ndarray], settings: Settings, near: Selection | None
) -> Estimate:
    """`smoothing` is that which the restricted likelihood chose, from which the rules start."""
    _refuse_unsupported(problem, settings)
    rule, spans = settings.bandwidth_method, bandwidths.open_curves(problem, smoothing)
    scale = "X2" if problem.model.has_dispersion and not problem.binary else 1.0

    def at(spans: Spans, settings: Settings, near: Selection | Estimate | None) -> Estimate:
        moved = [
            np.append(spans[j], own[1:]) if j in spans else own for j, own in enumerate(smoothing)
        ]
        return estimate(problem, moved, settings, near)

    if rule == "reml":
        spans = {j: span for j, span in spans.items() if isinstance(problem.terms[j], LocalTerm)}
    if not spans:
        return at({}, settings, near)
    if rule == "reml":  # the twin is cheap, and finds the bandwidths before any integral is taken
        twin = fitted_twin(problem, scale, settings.covariance)
        twin = twin or Twin.of(at({}, settings, near).analysis(scale, settings.covariance))
        guesses = {j: min(span, 1 / max(twin.edf[j], 1)) for j, span in spans.items()}
        with suppress(ValueError):  # without the stabiliser, narrower windows may have no maximiser
            return at(bandwidths.nearest(problem, guesses, twin.fitted), settings, near)
        return at({}, settings, near)
    first = at({}, settings, near)

    def refit(spans: Spans) -> Analysis:
        trial = replace(settings, start="constant", tol=_TRIAL_TOLERANCE)
        return at(spans, trial, first).analysis(scale, Covariance())

    if rule == "pls":
        return at(bandwidths.penalized_least_squares(problem, spans, refit), settings, first)
    truth = twin_of(first.analysis(scale, settings.covariance)).truth
    return at(bandwidths.plug_in(problem, spans, refit, truth), settings, first)


def _refuse_unsupported(problem: Problem, settings: Settings) -> None:
    rule = settings.bandwidth_method
    curves = all(term.is_plain_curve for term in problem.terms)
    if rule != "reml" and (problem.errors.correlated or not curves):
        raise ValueError(
            f"bandwidth_method={rule!r} rests on the paper's theory, which is for curves of one "
            "covariate and independent rows, not for surfaces, random terms, correlated errors or "
            "matrices. Use the default, 'reml'."
        )
    if rule == "pls" and settings.covariance.joins_rows(problem):
        raise ValueError(
            f"bandwidth_method='pls' is for independent rows. With cov_type="
            f"{settings.covariance.kind!r} it would take their dependence for detail of the "
            "curves. Use the default, 'reml'."
        )
