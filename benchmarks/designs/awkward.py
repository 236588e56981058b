"""Designs with what real data have: ties, gaps, long tails and very unequal information."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from designs.design import (
    Covariates,
    Curve,
    Design,
    Response,
    bernoulli,
    flat,
    gamma,
    normal,
    poisson,
    uniform,
    wave,
)
from designs.extended import tweedie_design
from designs.specification import EXPOSURE, WEIGHT
from harness import Array

# The covariances under which the size of tests is measured, as options of ``fit``.
COVARIANCES = {
    **{name: {"cov_type": name} for name in ("nonrobust", "HC0", "HC1", "HC3")},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 6}},
    "few-clusters": {"cov_type": "cluster", "cov_kwds": {"groups": "quarter"}, "use_t": True},
}


def death_rate(age: Array) -> Array:
    """Return a rate with the three parts of human mortality: infancy, accidents and ageing."""
    accidents = 4e-4 * np.exp(-(((age - 21) / 5) ** 2))
    return 1e-4 + 4e-3 * np.exp(-3 * age) + accidents + 2e-5 * np.exp(age / 10)


def cohort(rng: Generator, n: int) -> pd.DataFrame:
    age = np.linspace(0, 99, n)
    survivors = 1e6 * np.exp(-np.cumsum(death_rate(age)) * 100 / n)
    return pd.DataFrame({"x1": age, EXPOSURE: survivors})


def weighted_rows(rng: Generator, n: int) -> pd.DataFrame:
    """Draw weights that are not whole numbers, and that grow a hundredfold along x1."""
    x = rng.uniform(size=n)
    return pd.DataFrame({"x1": x, WEIGHT: 100 ** (x - 0.5) * rng.lognormal(sigma=0.5, size=n)})


def weighted_normal(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
    return rng.normal(mean, 0.5 / np.sqrt(data[WEIGHT].to_numpy()))


def drawn(draw: Callable[[Generator, int], Array]) -> Covariates:
    return lambda rng, n: pd.DataFrame({"x1": draw(rng, n)})


def awkward_designs() -> list[Design]:
    """Return designs of one curve each, so that its slope is compared too."""

    def design(
        name: str,
        n: int,
        covariates: Covariates,
        curve: Curve,
        response: Response,
        family: str = "gaussian",
        *,
        k: int,
    ) -> Design:
        return Design(name, n, family, covariates, {"x1": curve}, response, model={"k": k})

    def log_rate(age: Array) -> Array:
        return np.log(death_rate(age))

    def log_count(x: Array) -> Array:
        """Rise from a mean of 0.5 to one of 5,000."""
        return np.log(0.5) + np.log(1e4) * x + 0.5 * np.sin(4 * np.pi * x)

    def head_size(age: Array) -> Array:
        return 35 + 11 * (1 - np.exp(-1.8 * age)) + 4 * (1 - np.exp(-age / 3)) + 0.3 * age

    zeros = drawn(lambda rng, n: rng.gamma(2, size=n) * (rng.uniform(size=n) > 0.35))
    # Most answers are rounded to a multiple of five, and the rest to a whole number.
    heaped = drawn(
        lambda rng, n: (
            (step := rng.choice([5, 1], n, p=[0.8, 0.2])) * np.round(rng.uniform(0, 40, n) / step)
        )
    )
    apart = drawn(lambda rng, n: rng.uniform(0, 3, n) + 7 * rng.integers(2, size=n))
    tailed = drawn(lambda rng, n: rng.standard_t(3, n))
    ages = drawn(lambda rng, n: 21 * rng.uniform(size=n) ** 2)
    gap = design("gap", 300, apart, lambda x: -((x - 5) ** 2) / 5, normal(0.3), k=20)
    return [
        design("life-table", 100, cohort, log_rate, poisson, "poisson", k=90),
        design("wide-counts", 400, uniform(1), log_count, poisson, "poisson", k=30),
        design("zeros", 600, zeros, lambda x: np.sin(x) + 0.2 * x, normal(0.5), k=20),
        design("ties", 600, heaped, lambda x: wave(x / 40), normal(0.7), k=20),
        replace(gap, points=np.linspace(0.25, 9.75, 15)),
        design("long-tails", 600, tailed, np.arctan, normal(0.5), k=20),
        design("growth", 2000, ages, head_size, normal(1.5), k=40),
        design("var-weights", 400, weighted_rows, wave, weighted_normal, k=20),
        design(
            "rare-events", 2000, uniform(1), lambda x: wave(x) - 4.2, bernoulli, "binomial", k=10
        ),
    ]


def size_designs() -> list[Design]:
    """Return a design for each family and covariance. The long-tailed x1 and z have no effect."""

    def covariates(rng: Generator, n: int) -> pd.DataFrame:
        columns = {"x1": rng.lognormal(size=n), "x2": rng.uniform(size=n), "z": rng.normal(size=n)}
        return pd.DataFrame(columns | {"cluster": np.arange(n) // 5, "quarter": np.arange(n) % 4})

    def unequal(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
        return rng.normal(mean, 0.3 + 0.5 * np.log1p(data["x1"].to_numpy()))

    curves: dict[str, Curve] = {"x1": flat, "x2": lambda x: 0.5 * wave(x)}
    nulls = (("significance", "s(x1)"), ("linearity", "s(x1)"), ("coefficient", "z"))
    responses = [
        ("equal-spread", 500, "gaussian", normal(1.0), 0.0),
        ("unequal-spread", 500, "gaussian", unequal, 0.0),
        ("skewed-gamma", 500, "Gamma", gamma, 0.0),
        ("rare-binary", 1000, "binomial", bernoulli, -3.0),
        ("rare-counts", 1000, "poisson", poisson, -3.0),
        # These two had no part in setting the constants of the robust tests.
        ("small-binary", 200, "binomial", bernoulli, -1.0),
        ("claims", 600, "tw", tweedie_design(1.5).response, -2.0),
    ]
    return [
        Design(
            f"{name} {covariance}",
            n,
            family,
            covariates,
            curves,
            response,
            intercept,
            slopes={"z": 0.0},
            model={"fit_options": options},
            nulls=nulls,
        )
        for name, n, family, response, intercept in responses
        for covariance, options in COVARIANCES.items()
        # The model's own covariance is not meant to hold when its variance is wrong.
        if (response, covariance) != (unequal, "nonrobust")
    ]
