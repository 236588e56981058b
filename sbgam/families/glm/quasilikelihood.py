"""The quasilikelihood Q(g⁻¹(u), y) as a function of the predictor u.

The fit sees statsmodels' families only through this module. They serve as the specification,
and `closed_forms` has quicker versions of the common ones. Outside the link's domain `score`
and `loss` are NaN.
"""

from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from sbgam.families.beta import Beta
from sbgam.families.glm.variance import (
    variance_power,
)
from sbgam.families.loss import Loss

EPS = np.finfo(float).eps
_STEP = 1e-5  # of a central difference; near the cube root of the rounding error
_POSITIVE = (families.Gamma, families.InverseGaussian, families.Tweedie)


class Quasilikelihood(Loss):
    """Any family with any link, through their own methods."""

    has_dispersion = True
    own_variance = False  # whether the family's variance function was replaced

    def __init__(self, family: Any) -> None:
        self.family = family
        self.link = family.link
        self.binomial = isinstance(family, families.Binomial)
        self.beta = isinstance(family, Beta)
        self.known_scale = isinstance(
            family, families.Binomial | families.Poisson | families.NegativeBinomial | Beta
        )
        self.power = variance_power(family)
        self.observed_errors = self.beta  # as in statsmodels
        if self.power == 0:  # a Gaussian response cannot run to a limit
            self.stabilizer = 0.3
        inside = np.array([0.3, 0.4])
        self.direction = float(np.sign(np.diff(self.link(inside))[0]))

    @property
    def mean_range(self) -> tuple[float, float]:
        if self.binomial or self.beta:
            return 0.0, 1.0
        positive = self.known_scale or isinstance(self.family, _POSITIVE)
        return (0.0 if positive and self.power != 0 else -np.inf), np.inf

    def response_problem(self, low: float, high: float) -> str | None:
        floor, ceiling = self.mean_range
        name = type(self.family).__name__
        quasi = self.power == 2 and isinstance(self.family, families.Tweedie)
        if self.power is not None and self.power >= 2 and low <= 0 and not quasi:
            return f"has the value {low:g}, but the {name} family needs values above zero" + (
                ". For a variance of μ² with zeros, use sm.families.Tweedie(var_power=2)"
                if low == 0
                else ""
            )
        if low < floor or high > ceiling:
            allowed = "from 0 to 1" if self.binomial else "of zero or more"
            value = low if low < floor else high
            return f"has the value {value:g}, but the {name} family needs values {allowed}"
        if high == floor or low == ceiling:
            return f"is {low:g} in every row, so the {name} model has no finite fit"
        return None

    def separable(self, low: float, high: float) -> bool:
        floor, ceiling = self.mean_range
        return (self.radius is not None or self.binomial) and (low <= floor or high >= ceiling)

    def start(self, mean: float, largest: float) -> np.ndarray:
        level = self.link(np.array([mean]))
        if link_name(self.link) == "Log" and mean > 0:
            level = np.log([mean])  # the link's own method stops at 2e-16
        if np.isfinite(level[0]) and np.isclose(self.mean(level)[0], mean, atol=0):
            return level
        return self.link(np.array([largest / 10]))  # a Gaussian mean may be out of its link's reach

    def deviances(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.unit_deviance(np.broadcast_to(self.mean(u), len(y)), y)

    def pearson_squares(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        mu = self.mean(u)
        return (y - mu) ** 2 / np.maximum(self.variance(mu), 1e-300)

    def mean(self, u: np.ndarray) -> np.ndarray:
        return np.array(self.link.inverse(u), dtype=float)

    def mean_slope(self, u: np.ndarray) -> np.ndarray:
        """dμ/du."""
        return np.asarray(self.link.inverse_deriv(u), dtype=float)

    def variance(self, mu: np.ndarray) -> np.ndarray:
        return self.family.variance(mu)

    def _parts(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """μ and dμ/du. Links are given flat arrays, as users' own may expect."""
        mu, slope = self.mean(u.ravel()), self.mean_slope(u.ravel())
        floor, ceiling = self.mean_range
        valid = (mu >= floor) & (mu <= ceiling) & (slope * self.direction >= 0)
        if ceiling == 1:
            mu = np.clip(mu, EPS, 1 - EPS)
        return np.where(valid, mu, np.nan).reshape(u.shape), slope.reshape(u.shape)

    def in_domain(self, u: np.ndarray) -> np.ndarray:
        return ~np.isnan(u if self.quadratic or self.radius else self._parts(u)[0])

    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """q₁(u, y), the derivative of Q in u."""
        mu, slope = self._parts(u)
        return (y - mu) * slope / self.variance(mu.ravel()).reshape(u.shape)

    def information(self, u: np.ndarray, y: Any = None) -> np.ndarray:
        """The expectation of −q₂(u, Y), which is a GLM's working weight."""
        mu, slope = self._parts(u)
        return slope**2 / self.variance(mu)

    def curvature(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """−q₂(u, y), the observed information. Beside the domain's edge it is the expected."""
        if self.canonical:
            return self.information(u)
        # A link with a bounded domain has no unit but the predictor's own size.
        step = _STEP * (1.0 if self.radius else np.where(u == 0, 1.0, np.abs(u)))
        observed = (self.score(u - step, y) - self.score(u + step, y)) / (2 * step)
        return np.where(np.isfinite(observed), observed, self.information(u))

    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """−Q, up to a function of y alone."""
        mu = self._parts(u)[0]
        return y / mu + np.log(mu) if self.power == 2 else self.unit_deviance(mu, y) / 2

    @property
    def domain(self) -> str:
        return f"the {type(self.link).__name__} link"

    @property
    def edge(self) -> str:
        return (
            f"the edge of {self.domain}'s domain; use a link without one, "
            f"such as the {'logit' if self.binomial else 'log'}"
        )

    def unit_deviance(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.binomial:
            mu = np.clip(mu, 1e-300, 1 - EPS / 2)
            if not (y * (1 - y)).any():
                return -2 * np.log(np.abs(1 - y - mu))
            return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu))
        mu = self._off_zero(mu)
        deviance = self.family.resid_dev(y, mu) ** 2
        if self.power == 2:  # a zero's is infinite, so it gets that of R's quasi(variance="mu^2")
            return np.where(y == 0, 2 * np.maximum(np.log(mu) - 1, 0), deviance)
        return deviance

    def _off_zero(self, mu: np.ndarray) -> np.ndarray:
        """A positive mean may have underflowed."""
        return np.maximum(mu, 1e-300) if self.mean_range[0] == 0 else mu

    def log_density(
        self, mu: np.ndarray, y: np.ndarray, var_weights: np.ndarray, scale: float
    ) -> np.ndarray:
        """Each row's log-likelihood. Binomial weights are trials; counts ignore `scale`."""
        if not self.binomial:
            scale = 1.0 if self.known_scale else scale
            mu = self._off_zero(mu)
            values = self.family.loglike_obs(y, mu, var_weights=var_weights, scale=scale)
            return np.where(y == 0, np.nan, values) if self.power == 2 else values
        mu = np.clip(mu, 1e-300, 1 - EPS / 2)
        hits, misses = y * var_weights, (1 - y) * var_weights
        value = hits * np.log(mu) + misses * np.log1p(-mu)
        if (hits * misses).any():
            value -= np.log1p(var_weights) + special.betaln(hits + 1, misses + 1)
        return value


def link_name(link: Any) -> str | None:
    """The name of a link that is statsmodels' own, with lowercase aliases resolved."""
    kind = type(link)
    if kind.__module__ != links.__name__:
        return None
    if kind.__name__.islower():
        kind = kind.__mro__[1]
    if kind is links.Probit and link.dbn.name != "norm":
        return None
    return "Identity" if kind is links.Power and link.power == 1 else kind.__name__
