"""Quantile residuals (Dunn and Smyth, 1996): Φ⁻¹ of each response's fitted distribution function.

Where that function jumps, a point within the jump is drawn at random. If the model is right the
residuals are standard normal, however discrete or skewed the response.

A quasi-likelihood fixes only the variance. It has no quantiles, so deviance residuals stand in.
"""

from typing import NamedTuple

import numpy as np

from sbgam.families.distributions import response_distribution, scaled_deviance_residuals
from sbgam.families.quasilikelihood import Quasilikelihood


class Residuals(NamedTuple):
    values: np.ndarray
    name: str
    normal: bool  # whether they are standard normal under the model


def diagnostic_residuals(
    model: Quasilikelihood,
    y: np.ndarray,
    mu: np.ndarray,
    weights: np.ndarray,
    dispersion: np.ndarray,
    seed: int,
) -> Residuals:
    # The key keeps these draws apart from those of a user who simulates with the same seed.
    uniform = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[1996])).random(len(y))
    law = response_distribution(model, dispersion, weights)
    with np.errstate(all="ignore"):
        deviance = scaled_deviance_residuals(model, y, mu, dispersion / weights)
        if law is None or not law.allows(y, weights):
            return Residuals(deviance, "scaled deviance residual", False)
        values = law.normal_score(y, mu, uniform)
    # Far in a tail the probability underflows, and there the two kinds of residual agree.
    values = np.where(np.isfinite(values), values, deviance)
    return Residuals(values, f"{'randomised ' * law.has_jumps}quantile residual", True)
