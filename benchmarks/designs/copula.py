"""Designs for the asymptotic bands: the paper's models, and skewed or correlated covariates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families

from harness import Array
from sbgam.study import PAPER_MODELS, PaperModel

TERMS = ("x1", "x2")


@dataclass(frozen=True)
class Paper:
    model: PaperModel
    n: int
    options = ", support=(-1, 1)"
    points = np.tile(np.linspace(-1, 1, 41), (2, 1))

    @property
    def label(self) -> str:
        return f"Model {self.model.name}, n = {self.n:,}"

    @property
    def family(self) -> families.Family:
        return self.model.family

    @property
    def truth(self) -> Array:
        return np.array(list(map(self.model.component, TERMS, self.points)))

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        return self.model.sample(self.n, seed=rng)


@dataclass(frozen=True)
class Copula:
    """Two covariates with the same margin, whose normal scores have this correlation."""

    label: str
    n: int
    family: families.Family
    margin: Any
    correlation: float
    curves: tuple[Callable[[Array], Array], ...]
    options = ""

    def covariates(self, rng: np.random.Generator, n: int) -> Array:
        first, own = rng.normal(size=(2, n))
        second = self.correlation * first + np.sqrt(1 - self.correlation**2) * own
        return self.margin.ppf(stats.norm.cdf([first, second]))

    def values(self, x: Array) -> Array:
        return np.array([curve(own) for curve, own in zip(self.curves, x, strict=True)])

    @property
    def points(self) -> Array:
        return np.tile(self.margin.ppf(np.linspace(0.02, 0.98, 41)), (2, 1))

    @cached_property
    def truth(self) -> Array:
        values = self.values(self.covariates(np.random.default_rng(0), 400_000))
        weights = self.family.weights(self.family.fitted(values.sum(axis=0)))
        return self.values(self.points) - np.average(values, axis=1, weights=weights)[:, None]

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        x = self.covariates(rng, self.n)
        mean = self.family.fitted(self.values(x).sum(axis=0))
        if isinstance(self.family, families.Binomial):
            y = rng.binomial(1, mean)
        else:
            y = rng.poisson(mean) if isinstance(self.family, families.Poisson) else rng.normal(mean)
        return pd.DataFrame({"y": y, "x1": x[0], "x2": x[1]})


Design = Paper | Copula
WAVE = (lambda x: np.sin(2 * np.pi * x), lambda x: 2 * x**2 - 0.7)
SATURATING = (lambda x: 0.5 - 1.5 * np.exp(-x / 1.5), lambda x: -0.15 * x)
HUMP = (lambda x: 3 * x * np.exp(-x) - 0.5, lambda x: np.log1p(x) - 0.7)
GAUSSIAN, BINARY, COUNTS = families.Gaussian(), families.Binomial(), families.Poisson()
OTHERS = [
    Copula("Correlated, normal", 500, GAUSSIAN, stats.uniform(), 0.85, WAVE),
    Copula("Correlated, binary", 1000, BINARY, stats.uniform(), 0.7, WAVE),
    Copula("Gamma x, counts", 1000, COUNTS, stats.gamma(2), 0.0, SATURATING),
    Copula("Lognormal x, normal", 1000, GAUSSIAN, stats.lognorm(0.7), 0.5, HUMP),
    Copula("Exponential x, binary", 2000, BINARY, stats.expon(), 0.3, HUMP),
    # These two, and the first two, set no constant of the bands.
    Copula("Beta x, counts", 500, COUNTS, stats.beta(1.5, 5), 0.6, WAVE),
    Copula("Weibull x, normal", 500, GAUSSIAN, stats.weibull_min(1.3, scale=2), -0.4, SATURATING),
]
DESIGNS: list[Design] = [*(Paper(m, n) for n in (500, 2000) for m in PAPER_MODELS), *OTHERS]
FEWER: list[Design] = [Paper(PaperModel(1, 2), 500), Paper(PaperModel(2, 1), 500), *OTHERS[2:4]]
