"""One predictor of a joint fit, as the model that it is when the others are given."""

from dataclasses import replace

import numpy as np

from sbgam.fitting.estimate import Estimate, Settings, solved
from sbgam.passes.chunk import Slots
from sbgam.passes.survey import survey
from sbgam.solver.null_model import fit_null
from sbgam.solver.problem import Problem, Statement, encoded
from sbgam.solver.space import Space


def conditional(
    joint: Estimate, k: int, statement: Statement, scale: float, settings: Settings
) -> Estimate:
    """Predictor k with the joint fit's bases and priors, fitted to the rows of `statement`.

    Those rows have the other predictors in their responses or weights, and a dispersion of `scale`.
    """
    whole, vector = joint.problem, joint.models.top.vector
    chosen = [j for j, term in enumerate(whole.terms) if term.predictor == k]
    columns = whole.block.predictors == k
    problem = _problem(whole, k, chosen, statement)

    own = whole.calibration  # a penalty is a prior precision times the dispersion
    own = replace(own, information=scale * own.information, observation=scale * own.observation)
    earlier = [joint.space.components[j] for j in chosen]
    pairs = zip(problem.terms, earlier, strict=True)
    space = Space(problem, tuple(term.component(old.smoothing, own, old) for term, old in pairs))
    start = space.from_lines(vector[joint.space.linear][columns])
    for positions, j in zip(space.design.own, chosen, strict=True):
        start[positions] = vector[joint.space.design.own[j]]

    fit = solved(space, start, settings)
    top = replace(fit.models.top, history=joint.models.top.history)
    found = [c._replace(term=chosen.index(c.term)) for c in joint.correlations if c.term in chosen]
    return Estimate(replace(fit.models, top=top), joint.failure or fit.failure, found)


def _problem(whole: Problem, k: int, chosen: list[int], statement: Statement) -> Problem:
    pairs = zip(chosen, statement.smooths, strict=True)
    slots = Slots(tuple(replace(whole.terms[j], options=own, predictor=0) for j, own in pairs))
    columns, block = whole.block.predictors == k, whole.block.of_predictor(k, chosen)
    samples, model = statement.samples, statement.model
    totals = survey(samples, (), [])
    null = fit_null(samples, model, totals)
    rows = samples.map(encoded, slots, block).kept()
    start = null.levels @ block.intercepts
    lines, ridge = whole.glm_fit[columns], np.zeros(block.size)
    return Problem(
        statement, rows, model, slots, block, totals, null, start, lines, ridge, statement.errors
    )
