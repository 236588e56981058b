"""The two GLMs of a double GLM, each with the other's fit in its rows.

That of the mean has each row's weight divided by its dispersion. That of the dispersion is a gamma
model, with the log link, of the squared residuals. A row of leverage h has a squared residual that
is too small by the factor 1 − h, and says only that share about its dispersion. Allowing for both
gives the equations of the restricted likelihood. The classes here are sent to Dask's workers.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from sbgam.columns.arrays import Sample
from sbgam.families.glm.closed_forms import quasilikelihood
from sbgam.families.glm.double import FLOOR, deviance_moments
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.fitting.estimate import Estimate
from sbgam.formula import Specification
from sbgam.inference.goodness import Fitted
from sbgam.inference.layout import RandomPart, Target, pieces_of
from sbgam.inference.noise import Covariance
from sbgam.solver.matrices.low_rank import Symmetric
from sbgam.solver.problem import Statement

# The log dispersion has settled when it moves by this share of its standard error. Fits that have
# no smoothing to choose are quick, and go on to the digits in which they can be compared.
SETTLED, SETTLED_IF_GIVEN = 0.1, 1e-5
MAX_ROUNDS = 100
CHOOSING_ROUNDS = 8  # after these the smoothing is held, lest it swing between two minima


def dispersions(sample: Sample, fitted: Fitted) -> np.ndarray:
    return np.exp(fitted.layout.predictor(fitted.vector, sample.parameters[0]))


def var_weights(sample: Sample) -> np.ndarray:
    return np.ones(len(sample)) if sample.var_weights is None else sample.var_weights


def weighted(sample: Sample, fitted: Fitted) -> Sample:
    """The rows of the mean's GLM, given the fit of the dispersion."""
    return replace(sample, var_weights=var_weights(sample) / dispersions(sample, fitted))


@dataclass(frozen=True)
class Leverages:
    """Those of a fit of the mean, whose weights were divided by `dispersion` if there is one."""

    mean: Fitted
    covariance: Symmetric  # at a scale of one
    random: RandomPart | None
    dispersion: Fitted | None

    @classmethod
    def of(cls, fit: Estimate, dispersion: Fitted | None) -> "Leverages":
        plain = fit.analysis(1.0, Covariance())
        return cls(plain.fitted, plain.covariance, plain.random, dispersion)

    def dispersions(self, sample: Sample, average: float) -> np.ndarray | float:
        return average if self.dispersion is None else dispersions(sample, self.dispersion)

    def left(self, sample: Sample) -> np.ndarray:
        """1 − h."""
        mean, covariates = self.mean, sample.covariates
        sample = sample if self.dispersion is None else weighted(sample, self.dispersion)
        information = mean.model.information(
            mean.layout.predictor(mean.vector, covariates), sample.y
        )
        target = Target(mean.layout, pieces_of(covariates), covariates.linear)
        variance = target.variance(self.covariance, self.random)
        return np.clip(1 - var_weights(sample) * information * variance, 0, 1)


@dataclass(frozen=True)
class Residuals:
    """Turns rows into those of the dispersion's GLM, at the fit that gave the `leverages`."""

    kind: str  # "X2", "dev", or "likelihood" for deviances that give the density's exact score
    leverages: Leverages
    average: float  # the dispersion, were it constant

    def __call__(self, sample: Sample) -> Sample:
        mean, weights = self.leverages.mean, var_weights(sample)
        model = mean.model
        assert isinstance(model, Quasilikelihood)
        mu = model.mean(mean.layout.predictor(mean.vector, sample.covariates))
        if self.kind == "X2":
            squares = weights * (sample.y - mu) ** 2 / np.maximum(model.variance(mu), 1e-300)
        else:
            squares = weights * np.maximum(model.unit_deviance(mu, sample.y), 0)
        squares, left = squares + FLOOR * self.average, self.leverages.left(sample) + FLOOR
        if self.kind == "likelihood":  # the gamma's deviance is not χ² unless its shape is large
            present = self.leverages.dispersions(sample, self.average)
            expected, worth = deviance_moments(model, weights / present)
            squares, left = squares + left * (worth - expected) * present, left * worth
        responses = np.where(weights > 0, squares / left, self.average)
        return Sample(sample.parameters[0], responses, left * (weights > 0), sample.freq_weights)


class Both(NamedTuple):
    """The fits of the two GLMs."""

    mean: Estimate
    dispersion: Estimate
    residuals: Residuals  # which made the rows of the second


def dispersion_statement(mean: Estimate, spec: Specification) -> Statement:
    """All but its rows. The squares of normal errors have the square of their correlation."""
    return replace(
        mean.problem.statement,
        response=spec.response,
        linear_names=spec.linear_names,
        linear_terms=spec.linear_terms,
        smooths=spec.smooths,
        levels=tuple(len(spec.levels_of(j)) for j in range(len(spec.smooths))),
        model=quasilikelihood(families.Gamma(families.links.Log())),
        warps={},
        errors=mean.problem.errors.of_squares(),
    )


def total(sample: Sample, values: np.ndarray) -> float:
    return float(values.sum() if sample.freq_weights is None else values @ sample.freq_weights)
