"""A family's own parameter: the negative binomial's α, the beta's precision or Tweedie's power.

Each gives its log-likelihood at given means, as a function of a `point` whose first coordinate is
the parameter on a scale without limits. `selection.family_parameter` maximises that.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special
from statsmodels.genmod import families

from sbgam.families.beta import Beta
from sbgam.families.glm.closed_forms import quasilikelihood
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.families.glm.variance import has_standard_variance
from sbgam.families.loss import Loss

_STIRLING = 100.0  # from this size on, three terms of Stirling's series are exact to rounding
_TERMS = 37  # of Tweedie's series, which reach seven standard deviations either side of the largest
_STRIDE = 0.75  # between them, in standard deviations; the sum then errs by less than 1e-7


@dataclass(frozen=True)
class FamilyParameter:
    point: tuple[float, ...]

    attribute: ClassVar[str]  # of the family
    name: ClassVar[str]
    limits: ClassVar[tuple[float, float]]
    advice: ClassVar[tuple[str, str]]  # on an estimate at each limit
    orthogonal: ClassVar[bool] = True  # to the mean, so that estimating it costs the mean nothing

    @staticmethod
    def coordinate(value: float) -> float:
        return float(np.log(value))

    @staticmethod
    def value(coordinate: float) -> float:
        return float(np.exp(coordinate))

    def log_likelihood(
        self, point: np.ndarray, mu: np.ndarray, y: np.ndarray, var_weights: Any
    ) -> np.ndarray:
        """Of each row, up to a function of y alone."""
        raise NotImplementedError

    def dispersion(self, point: np.ndarray) -> float:
        """What the working weights are divided by."""
        return 1.0

    def model(self, family: Any, point: Any) -> Quasilikelihood:
        """The quasilikelihood of `family` with the parameter at `point`."""
        family, value = copy.copy(family), self.value(point[0])
        setattr(family, self.attribute, value)
        if not isinstance(family, Beta):
            family.variance = type(family.variance)(value)
        model = quasilikelihood(family, private=True)
        model.parameter = replace(self, point=tuple(map(float, point)))
        return model


class Alpha(FamilyParameter):
    attribute, name, limits = "alpha", "alpha", (1e-6, 1e4)
    advice = (
        "the counts are no more dispersed than Poisson counts. Use the Poisson family",
        "nearly all the counts are zero, and a few are huge. Check the response",
    )

    def log_likelihood(
        self, point: np.ndarray, mu: np.ndarray, y: np.ndarray, var_weights: Any
    ) -> np.ndarray:
        size = np.exp(-point[0])
        # log Γ(y + size) − log Γ(size) − y·log size, in which nearly all cancels for a large size
        if size < _STIRLING:
            rising = special.gammaln(y + size) - special.gammaln(size) - y * np.log(size)
        else:
            rising = (y + size - 0.5) * np.log1p(y / size) - y
            rising += _stirling(y + size) - _stirling(size)
        return var_weights * (rising + special.xlogy(y, mu) - (y + size) * np.log1p(mu / size))


def _stirling(x: Any) -> Any:
    return (1 / 12 - (1 / 360 - 1 / 1260 / x**2) / x**2) / x


class Precision(FamilyParameter):
    attribute, name, limits = "precision", "the precision", (1e-3, 1e7)
    advice = (
        "the proportions are all but 0 or 1. Use the Binomial family",
        "the proportions hardly vary about the fit. Use the Binomial family with scale='X2'",
    )
    orthogonal = False

    def log_likelihood(
        self, point: np.ndarray, mu: np.ndarray, y: np.ndarray, var_weights: Any
    ) -> np.ndarray:
        return Beta(precision=self.value(point[0])).loglike_obs(y, mu, var_weights)


@dataclass(frozen=True)
class VariancePower(FamilyParameter):
    """The second coordinate is the log of the dispersion, unless `scale` gives that."""

    scale: float | None = None

    attribute, name, limits = "var_power", "the power", (1.01, 1.99)
    advice = (
        "the response is like a multiple of counts. Use the Poisson family with scale='X2', or "
        "the negative binomial",
        "the response has too few zeros for this family. If it has none, use the Gamma family",
    )

    @staticmethod
    def coordinate(value: float) -> float:
        return float(special.logit(value - 1))

    @staticmethod
    def value(coordinate: float) -> float:
        return 1 + float(special.expit(coordinate))

    def dispersion(self, point: np.ndarray) -> float:
        return self.scale or float(np.exp(point[1]))

    def log_likelihood(
        self, point: np.ndarray, mu: np.ndarray, y: np.ndarray, var_weights: Any
    ) -> np.ndarray:
        dispersion = np.broadcast_to(self.dispersion(point) / var_weights, y.shape)
        return tweedie_log_density(y, mu, self.value(point[0]), dispersion)


def tweedie_log_density(
    y: np.ndarray, mu: np.ndarray, power: float, dispersion: np.ndarray
) -> np.ndarray:
    """For a power between 1 and 2, by the sum over the Poisson number j of gamma amounts.

    The terms form a smooth bell in j, so where it is wide, every k-th term times k does as well
    as all of them. That takes a fixed time a row, where statsmodels' time grows with y.
    """
    shape, some = (2 - power) / (power - 1), y > 0
    values = -(mu ** (2 - power)) / (dispersion * (2 - power))
    if not some.any():
        return values
    y, mu, dispersion = y[some], mu[some], dispersion[some]
    peak = y ** (2 - power) / (dispersion * (2 - power))
    rate = np.log(peak) + shape * np.log(peak * shape)
    stride = np.maximum(np.floor(_STRIDE * np.sqrt(peak * (power - 1))), 1)
    first = np.maximum(np.rint(peak) - _TERMS // 2 * stride, 1)
    counts = first + np.arange(_TERMS)[:, None] * stride

    def gammas(j: np.ndarray) -> np.ndarray:
        return special.gammaln(j + 1) + special.gammaln(j * shape)

    terms, most = counts * rate, counts[-1].max()
    tabled = most < counts.size
    terms -= gammas(np.arange(most + 1)).take(counts.astype(np.intp)) if tabled else gammas(counts)
    top = terms.max(axis=0)
    terms = np.exp(np.maximum(terms - top, -50, out=terms), out=terms)
    series = top + np.log(stride * terms.sum(axis=0))
    values[some] += series - np.log(y) - y * mu ** (1 - power) / (dispersion * (power - 1))
    return values


def with_free_parameter(model: Loss, alpha: bool, power: bool, scale: float | None) -> Loss:
    """`model`, at the start of the search for whichever parameter is to be estimated."""
    family = model.family
    if alpha and type(family) is not families.NegativeBinomial:
        raise ValueError("estimate_alpha needs family=sm.families.NegativeBinomial().")
    if power and type(family) is not families.Tweedie:
        raise ValueError("estimate_power needs family=sm.families.Tweedie().")
    if (alpha or power) and not has_standard_variance(family):
        raise ValueError(
            f"estimate_{'alpha' if alpha else 'power'} needs the family's likelihood, which a "
            "replaced variance function does not have. Use the family as it comes."
        )
    parameter: FamilyParameter
    if alpha:
        parameter = Alpha((Alpha.coordinate(np.clip(family.alpha, *Alpha.limits)),))
    elif power:  # the middle of its range, since the family's default of 1 is not in it
        parameter = VariancePower((0.0,) if scale else (0.0, np.nan), scale)
    elif isinstance(family, Beta) and family.precision is None:
        parameter = Precision((Precision.coordinate(10),))
    else:
        return model
    return parameter.model(family, parameter.point)
