"""A simulated design: covariates, a known predictor, and a response drawn around it."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from designs.specification import EXPOSURE, WEIGHT, Specification
from harness import Array

Curve = Callable[[Array], Array]
Covariates = Callable[[Generator, int], pd.DataFrame]
Response = Callable[[Generator, Array, pd.DataFrame], NDArray]

# Truths that are drawn with the covariates, and that no model sees: the sum of a row's random
# effects, and its response's standard deviation.
EFFECT, SPREAD = "effect", "spread"
# Enough rows to put population averages within about 0.002.
_POPULATION_ROWS = 200_000


@dataclass(frozen=True)
class Design:
    """The predictor is the sum of ``intercept``, ``curves``, ``slopes`` and ``surface``.

    ``model`` holds fields of the Specification, which by default has just those curves and slopes.
    ``nulls`` are true hypotheses, each a test ("significance", "linearity" or "coefficient") and a
    term. ``limit`` is the design's own target for its error as a multiple of mgcv's, and
    ``points`` are the x at which to read its bands, if not at quantiles.
    """

    name: str
    n: int
    family_name: str
    covariates: Covariates
    curves: dict[str, Curve]
    response: Response
    intercept: float = 0.0
    slopes: dict[str, float] = field(default_factory=dict)
    surface: Callable[[pd.DataFrame], Array] | None = None
    model: dict[str, Any] = field(default_factory=dict)
    nulls: tuple[tuple[str, str], ...] = ()
    limit: float | None = None
    points: Array | None = None

    @property
    def label(self) -> str:
        return f"{self.name} n={self.n}"

    @property
    def specification(self) -> Specification:
        return Specification(self.family_name, tuple(self.curves), tuple(self.slopes), **self.model)

    def fitted_with(self, **fields: Any) -> "Design":
        """Return the same samples, with these fields of the Specification."""
        return replace(self, model=self.model | fields)

    def sample(self, seed: int, index: int = 0) -> pd.DataFrame:
        """Draw sample number ``index``, which does not depend on what else is run."""
        rng = np.random.default_rng([seed, zlib.crc32(self.label.encode()), index])
        data = self.covariates(rng, self.n)
        data.insert(0, "y", self.response(rng, self.mean(data), data).astype(float))
        return data

    def population_predictor(self, data: pd.DataFrame) -> Array:
        """Return the predictor without the random effects."""
        total = np.full(len(data), self.intercept)
        for name, curve in self.curves.items():
            total += curve(data[name].to_numpy())
        for name, slope in self.slopes.items():
            total += slope * data[name].to_numpy()
        return total if self.surface is None else total + np.asarray(self.surface(data))

    def predictor(self, data: pd.DataFrame) -> Array:
        """Return the predictor with the random effects, at unit exposure."""
        return self.population_predictor(data) + np.asarray(data.get(EFFECT, 0.0))

    def mean(self, data: pd.DataFrame) -> Array:
        rate = self.specification.family.fitted(self.predictor(data))
        return rate * np.asarray(data.get(EXPOSURE, 1.0))

    def working_weights(self, data: pd.DataFrame) -> Array:
        weights = self.specification.family.weights(self.mean(data))
        return weights * np.asarray(data.get(WEIGHT, 1.0))

    def squared_error(self, data: pd.DataFrame, mean: Array) -> float:
        """Return the mean squared error of the predictor that gave ``mean``."""
        return float(np.mean((self.specification.family.link(mean) - self.predictor(data)) ** 2))

    def population(self) -> pd.DataFrame:
        """Return a sample that is large enough to stand for the population."""
        return replace(self, n=_POPULATION_ROWS).sample(seed=0)


def bernoulli(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
    return rng.binomial(1, mean)


def poisson(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
    return rng.poisson(mean)


def gamma(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
    return rng.gamma(3, mean / 3)


def normal(sd: float) -> Response:
    return lambda rng, mean, data: rng.normal(mean, sd)


def uniform(d: int) -> Covariates:
    return lambda rng, n: pd.DataFrame({f"x{j + 1}": rng.uniform(size=n) for j in range(d)})


def factor(codes: NDArray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, range(codes.max() + 1))


def bowl(x: Array) -> Array:
    return 4 * (x - 0.5) ** 2


def flat(x: Array) -> Array:
    return 0 * x


def wave(x: Array) -> Array:
    return np.sin(2 * np.pi * x)
