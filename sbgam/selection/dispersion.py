"""The negative binomial's α, by maximum likelihood at given means."""

import numpy as np
from scipy import optimize, special

from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.solver.problem import Problem

ALPHA_RANGE = (1e-6, 1e4)


def _score(chunk: Chunk, model: Quasilikelihood, at: Predictor, size: float) -> float:
    """The derivative of the log-likelihood in size = 1/α."""
    mu, y = model.mean(at.at(chunk)), chunk.y
    gammas = special.digamma(y + size) - special.digamma(size)
    return chunk.weight @ (gammas - np.log1p(mu / size) + (mu - y) / (size + mu))


def best_alpha(problem: Problem, at: Predictor) -> float:
    def score(log_alpha: float) -> float:
        size = np.exp(-log_alpha)
        return -size * problem.rows.total(_score, problem.model, at, size)

    low, high = np.log(ALPHA_RANGE)
    # Near the lower end the score is lost in rounding, so it is tested a little above.
    inner = low + np.log(10)
    if score(inner) <= 0:
        return ALPHA_RANGE[0]
    if score(high) >= 0:
        return ALPHA_RANGE[1]
    return float(np.exp(optimize.brentq(score, inner, high, xtol=1e-9)))
