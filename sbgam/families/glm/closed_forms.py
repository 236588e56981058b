"""The common pairs of variance and link, computed from the predictor u itself.

That is faster than going through the mean, and keeps the tails accurate. `quasilikelihood` picks
the class for a family.
"""

import copy
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from sbgam.families.beta import Beta, trigamma
from sbgam.families.glm.quasilikelihood import EPS, Quasilikelihood, link_name
from sbgam.families.glm.variance import (
    has_standard_variance,
    integrated_loss,
    refresh_variance,
    variance_power,
)


class _LeastSquares(Quasilikelihood):
    quadratic = canonical = True

    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - u

    def information(self, u: np.ndarray, y: Any = None) -> np.ndarray:
        return np.ones_like(u)

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (y - u) ** 2 / 2

    def unit_deviance(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (y - mu) ** 2


class _Logistic(Quasilikelihood):
    canonical = True
    radius = np.pi

    def mean(self, u: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(np.minimum(-u, 700)))

    def mean_slope(self, u: np.ndarray) -> np.ndarray:
        tail = np.exp(-np.abs(u))
        return tail / (1 + tail) ** 2

    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - self.mean(u)

    def information(self, u: np.ndarray, y: Any = None) -> np.ndarray:
        return self.mean_slope(u)

    def information_slope(self, u: np.ndarray, y: np.ndarray, unit: Any) -> np.ndarray:
        mu = self.mean(u)
        return mu * (1 - mu) * (1 - 2 * mu)

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(u, 0) - y * u + np.log1p(np.exp(-np.abs(u)))

    def working(self, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        tail = np.exp(-np.abs(u))
        total = 1 + tail
        larger = 1 / total
        # This is log1p(tail), at half its cost: the last term puts back what `total` rounded off.
        loss = np.maximum(u, 0) - y * u + (np.log(total) + (tail - (total - 1)) * larger)
        return loss, y - np.maximum(tail, u > 0) * larger, tail * larger * larger


class _LogProbabilities(Quasilikelihood):
    """A binomial link given by the logarithms of μ, 1 − μ and dμ/du."""

    radius = 2.0

    def _logs(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        raise NotImplementedError

    def mean(self, u: np.ndarray) -> np.ndarray:
        return np.exp(self._logs(u)[0])

    def mean_slope(self, u: np.ndarray) -> np.ndarray:
        return np.exp(self._logs(u)[2])

    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        hit, miss, slope = self._logs(u)
        return y * np.exp(slope - hit) - (1 - y) * np.exp(slope - miss)

    def information(self, u: np.ndarray, y: Any = None) -> np.ndarray:
        hit, miss, slope = self._logs(u)
        return np.exp(2 * slope - hit - miss)

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        hit, miss, _ = self._logs(u)
        return -y * hit - (1 - y) * miss


class _Probit(_LogProbabilities):
    def _logs(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u = np.clip(u, -1e6, 1e6)  # past this the logarithms' differences are rounding error
        return special.log_ndtr(u), special.log_ndtr(-u), -(u * u + np.log(2 * np.pi)) / 2


class _CLogLog(_LogProbabilities):
    def _logs(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u = np.minimum(u, 30)
        rate = np.exp(u)
        return np.where(u < -36, u, np.log(-np.expm1(-np.maximum(rate, 1e-20)))), -rate, u - rate


class _LogLog(_CLogLog):
    def _logs(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        miss, hit, slope = super()._logs(-u)
        return hit, miss, slope


class _LogPower(Quasilikelihood):
    """The log link with V = μᵖ: Gaussian, Poisson, Tweedie, Gamma, inverse Gaussian."""

    radius = 3.0
    power: float

    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _times(y, np.exp((1 - self.power) * u)) - np.exp((2 - self.power) * u)

    def information(self, u: np.ndarray, y: Any = None) -> np.ndarray:
        return np.exp((2 - self.power) * u)

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        def integral(rate: float) -> np.ndarray:
            return u if rate == 0 else np.exp(rate * u) / rate

        return integral(2 - self.power) - _times(y, integral(1 - self.power))


class _LogPoisson(_LogPower):
    canonical = True

    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - np.exp(u)

    def information(self, u: np.ndarray, y: Any = None) -> np.ndarray:
        return np.exp(u)

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.exp(u) - y * u

    def working(self, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mu = np.exp(u)
        return mu - y * u, y - mu, mu


def _times(y: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """y·factor, which for y = 0 is zero even where the factor has overflowed."""
    return np.where(y == 0, 0, y * factor)


class _LogNegativeBinomial(Quasilikelihood):
    radius = np.pi

    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        mu = np.exp(u)
        return (y - mu) / (1 + self.family.alpha * mu)

    def information(self, u: np.ndarray, y: Any = None) -> np.ndarray:
        return 1 / (np.exp(-u) + self.family.alpha)

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (y + 1 / self.family.alpha) * np.log1p(self.family.alpha * np.exp(u)) - y * u


class _BetaLikelihood(Quasilikelihood):
    """The beta's own likelihood, whose score is linear in logit y rather than in y."""

    def __init__(self, family: Any) -> None:
        super().__init__(family)
        self._binomial = quasilikelihood(families.Binomial(family.link, check_link=False), True)
        self.radius = self._binomial.radius

    def response_problem(self, low: float, high: float) -> str | None:
        if low > 0 and high < 1:
            return None
        return (
            f"has the value {low if low <= 0 else high:g}, but the Beta family needs values "
            "strictly between 0 and 1. For proportions with exact zeros or ones, use the "
            "quasi-binomial: family=sm.families.Binomial() with fit(scale='X2')"
        )

    def mean(self, u: np.ndarray) -> np.ndarray:
        return np.clip(self._binomial.mean(u), 1e-100, 1 - EPS / 2)

    def mean_slope(self, u: np.ndarray) -> np.ndarray:
        return self._binomial.mean_slope(u)

    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        a, b = self.family._shapes(self.mean(u))
        expected = special.digamma(a) - special.digamma(b)
        return (special.logit(y) - expected) * self.family.precision * self.mean_slope(u)

    def information(self, u: np.ndarray, y: Any = None) -> np.ndarray:
        a, b = self.family._shapes(self.mean(u))
        return (trigamma(a) + trigamma(b)) * (self.family.precision * self.mean_slope(u)) ** 2

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -self.family.loglike_obs(y, self.mean(u))


class _OwnVariance(Quasilikelihood):
    """A family whose variance function was replaced. Its deviance is kept, as in statsmodels."""

    own_variance = True

    def __init__(self, family: Any) -> None:
        super().__init__(family)
        self.power = None

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return integrated_loss(self.variance, self._parts(u)[0], y, self.binomial)


def quasilikelihood(family: Any, private: bool = False) -> Quasilikelihood:
    """The quasilikelihood of a copy of `family`, or of itself if nobody else holds it."""
    if not isinstance(family, families.Family):
        raise ValueError(
            f"family must be a statsmodels family such as sm.families.Poisson(), or one of "
            f"sbgam.families, not {family!r}."
        )
    family = family if private else copy.deepcopy(family)
    kind, link = type(family), link_name(family.link)
    if isinstance(family, families.Binomial):
        family.n = 1  # a GLM that used this object has left its trials in it
    if not has_standard_variance(family):
        if isinstance(family, Beta):
            raise ValueError("The beta's variance cannot be replaced. Replace the Binomial's.")
        return _OwnVariance(family)
    if isinstance(family, families.NegativeBinomial) and not family.alpha > 0:
        raise ValueError(f"The negative binomial's alpha must be positive, not {family.alpha}.")
    refresh_variance(family)
    if isinstance(family, Beta):
        return _BetaLikelihood(family)
    if kind is families.NegativeBinomial and link == "Log":
        return _LogNegativeBinomial(family)
    if kind is families.Binomial:
        closed = {"Logit": _Logistic, "Probit": _Probit, "CLogLog": _CLogLog, "LogLog": _LogLog}
        return closed.get(str(link), Quasilikelihood)(family)
    if link == "Log" and variance_power(family) is not None:
        return _LogPoisson(family) if variance_power(family) == 1 else _LogPower(family)
    if link == "Identity" and kind is families.Gaussian:
        return _LeastSquares(family)
    return Quasilikelihood(family)
