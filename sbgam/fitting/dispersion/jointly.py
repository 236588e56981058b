"""The mean and the dispersion as the two predictors of one likelihood, with one criterion.

The likelihood has the leverages in it. They come first from the fit with a constant dispersion, and
the joint fit is repeated with its own if those differ enough to matter.

The joint covariance has no block between the two predictors. So each is reported as the GLM that it
is when the other is given, which has the joint fit's estimate and its block of that covariance.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from sbgam.columns.arrays import Sample
from sbgam.families.glm.double import FLOOR, DoubleGLM
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.fitting.dispersion import rows
from sbgam.fitting.dispersion.in_turn import refit
from sbgam.fitting.dispersion.rows import Both, Leverages, Residuals
from sbgam.fitting.estimate import Estimate, Settings
from sbgam.fitting.joint.conditional import conditional
from sbgam.fitting.joint.fit import joint_statement
from sbgam.fitting.joint.predictors import Predictors
from sbgam.fitting.smoothing import is_open
from sbgam.formula import Training
from sbgam.inference.goodness import Fitted
from sbgam.inference.noise import Covariance
from sbgam.inference.views import PredictorAnalysis

_SQUARES_DISPERSION = 2.0  # of a χ² with one degree of freedom, as a gamma variable
_LEVEL = 0.01


def fit_jointly(first: Estimate, training: Training, average: float, settings: Settings) -> Both:
    """`first` has the constant dispersion `average`."""
    statement, samples = first.problem.statement, first.problem.statement.samples
    assert isinstance(statement.model, Quasilikelihood)
    family = DoubleGLM(statement.model, first.problem.null.levels[0], average)
    predictors = Predictors(family, training.spec, training.parameters)
    of_dispersion = rows.dispersion_statement(first, predictors.specs[1])
    leverages, joint = Leverages.of(first, None), first
    for count in range(rows.MAX_ROUNDS):
        settings.report(f"dispersion, round {count + 1}")
        both = replace(statement, model=family._loss(), scale=1.0)
        both = replace(both, samples=samples.map(_with_leverages, leverages, average).kept())
        held = joint if count >= rows.CHOOSING_ROUNDS else None
        joint = refit(joint_statement(both, predictors), settings, held)

        whole = joint.analysis(1.0, Covariance())
        location, spread = (PredictorAnalysis(whole, *place) for place in predictors.places)
        mean = Fitted(statement.model, location.layout, whole.estimate)
        fitted = Fitted(of_dispersion.model, spread.layout, whole.estimate)
        used, leverages = leverages, Leverages(mean, whole.covariance, location.random, fitted)
        tolerance = rows.SETTLED if is_open(joint.problem) else rows.SETTLED_IF_GIVEN
        limit = (spread.layout.linear_count + spread.edf.sum()) * tolerance**2
        if joint.failure or samples.total(_shift, used, leverages, average) < limit:
            break
    else:
        joint = replace(joint, failure="the leverages and the dispersion kept moving each other")

    residuals = Residuals("likelihood", leverages, average)
    own = replace(of_dispersion, samples=samples.map(residuals).kept())
    dispersion = conditional(joint, 1, own, _SQUARES_DISPERSION, settings)
    fitted = dispersion.analysis(1.0, Covariance()).fitted
    own = replace(statement, samples=samples.map(rows.weighted, fitted))
    return Both(conditional(joint, 0, own, 1.0, settings), dispersion, residuals)


def contradicts_density(dispersion: Estimate) -> bool:
    """Whether the squared residuals vary more than the density allows, as under heavy tails.

    The joint criterion would take that for detail in the dispersion. The test is that of the
    kurtosis, whose variance is 24/n.
    """
    ratio = dispersion.analysis("X2", Covariance()).scale / _SQUARES_DISPERSION
    z = (ratio - 1) * np.sqrt(dispersion.problem.nobs / 6)
    return is_open(dispersion.problem) and bool(special.ndtr(-z) < _LEVEL)


def _unknown(sample: Sample, leverages: Leverages, average: float) -> tuple[np.ndarray, np.ndarray]:
    """v and 1 − h, as `DoubleGLM` takes them."""
    left = leverages.left(sample)
    return leverages.dispersions(sample, average) * (1 - left) / np.maximum(left, FLOOR), left


def _with_leverages(sample: Sample, leverages: Leverages, average: float) -> Sample:
    columns = sample.y, rows.var_weights(sample), *_unknown(sample, leverages, average)
    return replace(sample, y=np.column_stack(columns))


def _shift(sample: Sample, old: Leverages, new: Leverages, average: float) -> float:
    """The most by which new leverages could move the dispersion, in squared standard errors."""
    before = 1 / (1 + _unknown(sample, old, average)[0] / new.dispersions(sample, average))
    after = new.left(sample)
    return rows.total(sample, (after - before) ** 2 / (after + before + FLOOR))
