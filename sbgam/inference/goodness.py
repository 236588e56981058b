"""Deviance, Pearson's statistic and the log-likelihood, at the fitted values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.families.loss import Loss
from sbgam.inference.layout import Layout
from sbgam.inference.misfit import Misfit
from sbgam.passes.chunk import Chunk
from sbgam.passes.errors.serial import Errors
from sbgam.solver.linearize import working_rows
from sbgam.solver.problem import Problem


@dataclass(frozen=True)
class Fitted:
    """The fitted predictor of any chunk."""

    model: Loss
    layout: Layout
    vector: np.ndarray

    def predictor(self, chunk: Chunk) -> np.ndarray:
        return self.layout.predictor(self.vector, chunk.sample.covariates)


class Goodness(NamedTuple):
    deviance: float
    pearson: float
    null_deviance: float
    misfit: Misfit = Misfit()


def _goodness(chunk: Chunk, fitted: Fitted, levels: np.ndarray) -> Goodness:
    model, y, offset, u = (
        fitted.model,
        chunk.y,
        chunk.sample.covariates.offset,
        fitted.predictor(chunk),
    )
    null = levels if offset is None else levels + offset
    if not model.has_dispersion:
        null = np.broadcast_to(null, u.T.shape).T
    squares = model.deviances(u, y), model.pearson_squares(u, y), model.deviances(null, y)
    deviance, pearson, null_deviance = (float(chunk.weight @ each) for each in squares)
    return Goodness(deviance, pearson, null_deviance, Misfit.of(chunk, model, u, squares[1]))


def goodness(problem: Problem, fitted: Fitted) -> Goodness:
    return problem.rows.total(_goodness, fitted, problem.null.levels)


def _log_likelihood(
    chunk: Chunk, model: Quasilikelihood, fitted: Fitted | None, scale: float
) -> float:
    sample = chunk.sample
    mu = chunk.y if fitted is None else model.mean(fitted.predictor(chunk))
    var_weights = np.ones(len(chunk)) if sample.var_weights is None else sample.var_weights
    values = model.log_density(mu, chunk.y, var_weights, scale)
    return float(np.sum(values if sample.freq_weights is None else values * sample.freq_weights))


def log_likelihood(problem: Problem, fitted: Fitted | None, scale: float) -> float:
    """Without `fitted`, that of the saturated model, whose means are the responses."""
    return problem.rows.total(_log_likelihood, problem.model, fitted, scale)


def _whitened(chunk: Chunk, fitted: Fitted, errors: Errors) -> float:
    return working_rows(chunk, fitted.model, fitted.predictor(chunk), errors).pearson


def whitened_pearson(problem: Problem, fitted: Fitted) -> float:
    """Pearson's statistic of the residuals, once their serial correlation has been taken out."""
    return problem.rows.total(_whitened, fitted, problem.errors)
