"""Quantile residuals (Dunn and Smyth, 1996): Φ⁻¹ of each response's fitted distribution function.

Where that function jumps, a point within the jump is drawn at random. If the model is right the
residuals are standard normal, however discrete or skewed the response. A variance weight w makes a
row the mean of w observations, so a binomial's w is its trials.

A quasi-likelihood fixes only the variance. It has no quantiles, so deviance residuals stand in.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families

from sbgam.families.quasilikelihood import Quasilikelihood

_MANY_TERMS = 50  # a Tweedie sum with more expected terms than this is close to normal
_MAX_TERMS = 1000


class Residuals(NamedTuple):
    values: np.ndarray
    name: str
    normal: bool  # whether they are standard normal under the model


def diagnostic_residuals(
    model: Quasilikelihood,
    y: np.ndarray,
    mu: np.ndarray,
    weights: np.ndarray,
    scale: float,
    seed: int,
) -> Residuals:
    # The key keeps these draws apart from those of a user who simulates with the same seed.
    uniform = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[1996])).random(len(y))
    with np.errstate(all="ignore"):
        squares = np.maximum(model.unit_deviance(mu, y), 0) * weights / scale
        deviance = np.sign(y - mu) * np.sqrt(squares)
        power, dispersion = model.power, scale / weights
        if power == 0:
            return Residuals(deviance, "quantile residual", True)
        if power in (2, 3):
            values, name = _continuous(power, y / mu, dispersion * mu ** (power - 2)), ""
        elif power is not None and 1 < power < 2:
            values, name = _tweedie(power, y, mu, dispersion, uniform, deviance), "randomised "
        elif (counts := _counts(model, y, mu, weights, scale)) is not None:
            values, name = _discrete(*counts, uniform), "randomised "
        else:
            return Residuals(deviance, "scaled deviance residual", False)
    # Far in a tail the probability underflows, and there the two kinds of residual agree.
    values = np.where(np.isfinite(values), values, deviance)
    return Residuals(values, f"{name}quantile residual", True)


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.allclose(values, np.rint(values), rtol=1e-7, atol=1e-6))


def _counts(
    model: Quasilikelihood, y: np.ndarray, mu: np.ndarray, weights: np.ndarray, scale: float
) -> tuple[Any, np.ndarray, list[np.ndarray]] | None:
    """The distribution of the totals w·y, those totals and its parameters, if they have one."""
    totals = np.rint(weights * y)
    if not _is_whole(weights * y):
        return None
    # A single trial cannot be overdispersed, so its distribution holds at any scale.
    if model.binomial and _is_whole(weights) and (scale == 1 or (weights == 1).all()):
        return stats.binom, totals, [np.rint(weights), mu]
    if scale == 1 and model.power == 1:
        return stats.poisson, totals, [weights * mu]
    if scale == 1 and isinstance(model.family, families.NegativeBinomial):
        alpha = model.family.alpha
        return stats.nbinom, totals, [weights / alpha, 1 / (1 + alpha * mu)]
    return None


def _normal_score(law: Any, x: np.ndarray, shape: list[np.ndarray], jump: Any = 0.0) -> np.ndarray:
    """Φ⁻¹(F(x) − jump), by the upper tail where the lower would lose its precision."""
    values = special.ndtri(law.cdf(x, *shape) - jump)
    far = values > 4
    upper = law.sf(x[far], *(part[far] for part in shape)) + np.broadcast_to(jump, x.shape)[far]
    values[far] = -special.ndtri(upper)
    return values


def _discrete(law: Any, k: np.ndarray, shape: list[np.ndarray], uniform: np.ndarray) -> np.ndarray:
    return _normal_score(law, k, shape, uniform * law.pmf(k, *shape))


def _continuous(power: float, ratio: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """For y/μ, which has mean one and is gamma or inverse Gaussian."""
    if power == 2:
        return _normal_score(stats.gamma, ratio / variance, [1 / variance])
    return _normal_score(stats.invgauss, ratio * variance, [variance])


def _tweedie(
    power: float,
    y: np.ndarray,
    mu: np.ndarray,
    dispersion: np.ndarray,
    uniform: np.ndarray,
    deviance: np.ndarray,
) -> np.ndarray:
    """A Tweedie response is the sum of a Poisson number of gamma terms, so it can be zero."""
    rate = mu ** (2 - power) / (dispersion * (2 - power))
    shape, x = (2 - power) / (power - 1), y / (dispersion * (power - 1) * mu ** (power - 1))
    # With many terms, the deviance residual plus a sixth of the skewness errs by O(1/rate).
    values = deviance + power * np.sqrt(dispersion * mu ** (power - 2)) / 6
    few = (rate <= _MANY_TERMS) & (y > 0)
    for sign, side, gamma_tail in ((1, y <= mu, special.gammainc), (-1, y > mu, special.gammaincc)):
        active = rows = np.flatnonzero(few & side)
        chance = np.exp(-rate)
        tail = chance * (sign > 0)
        for count in range(1, _MAX_TERMS):
            chance[active] *= rate[active] / count
            term = chance[active] * gamma_tail(count * shape, x[active])
            tail[active] += term
            active = active[(count < rate[active]) | (term >= 1e-7 * tail[active])]
            if not len(active):
                break
        values[rows] = sign * special.ndtri(tail[rows])
    return np.where(y == 0, special.ndtri_exp(np.log(uniform) - rate), values)
