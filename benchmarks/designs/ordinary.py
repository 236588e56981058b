"""Additive designs with independent rows and well-behaved covariates."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from designs.design import Curve, Design, Response, bernoulli, flat, gamma, normal, poisson, uniform
from harness import Array
from sbgam.study import PAPER_MODELS, PaperModel

# Columns that `with_test_terms` adds.
NULL, LINE, BEND, LINEAR = "null", "line", "bend", "z"


def overdispersed(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
    """Draw negative binomial counts whose variance is three times their mean."""
    return rng.negative_binomial(mean / 2, 1 / 3)


def heteroscedastic(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
    """Draw normal errors whose standard deviation grows fourfold along x1."""
    return rng.normal(mean, 0.8 * 2 ** data["x1"].to_numpy())


def paper_design(model: PaperModel, n: int) -> Design:
    family_name, response = ("binomial", bernoulli) if model.response == 1 else ("poisson", poisson)
    return Design(
        f"paper{model.response}{model.covariates}",
        n,
        family_name,
        lambda rng, rows: model.sample(rows, seed=rng).drop(columns="y"),
        {name: partial(model.component, name, centering="mean") for name in model.columns},
        response,
    )


def paper_predictor(name: str, n: int, family_name: str, response: Response, d: int = 2) -> Design:
    """Put another response on the predictor and covariates of Model (1,1)."""
    design = paper_design(PaperModel(1, 1, d), n)
    return replace(design, name=name, family_name=family_name, response=response)


def lognormal_design() -> Design:
    """Return a design whose first covariate has a long right tail."""

    def covariates(rng: Generator, n: int) -> pd.DataFrame:
        return pd.DataFrame({"x1": rng.lognormal(size=n), "x2": rng.uniform(-1, 1, size=n)})

    curves: dict[str, Curve] = {"x1": np.log1p, "x2": lambda x: 0.5 * (x + np.sin(np.pi * x))}
    return Design("lognormal", 500, "gaussian", covariates, curves, normal(0.5))


def gu_wahba_designs() -> list[Design]:
    """Return Gu and Wahba's four-term example, with a Gaussian and with a binary response."""
    curves: dict[str, Curve] = {
        "x1": lambda x: 2 * np.sin(np.pi * x),
        "x2": lambda x: np.exp(2 * x),
        "x3": lambda x: 0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10,
        "x4": flat,
    }
    # The logit is (f − 5) / 3, which keeps the probabilities between about 0.2 and 0.97.
    logit = {name: _scaled(curve, 1 / 3) for name, curve in curves.items()}
    return [
        Design("gu-wahba", 400, "gaussian", uniform(4), curves, normal(2.0)),
        Design("gu-wahba-binary", 400, "binomial", uniform(4), logit, bernoulli, intercept=-5 / 3),
    ]


def _scaled(curve: Curve, factor: float) -> Curve:
    return lambda x: factor * curve(x)


def accuracy_designs() -> list[Design]:
    sine: dict[str, Curve] = {"x1": lambda x: np.sin(6 * np.pi * x)}
    return [
        *(paper_design(model, 500) for model in PAPER_MODELS),
        *gu_wahba_designs(),
        Design("sine", 500, "gaussian", uniform(1), sine, normal(0.5), model={"k": 20}),
        Design("line", 500, "gaussian", uniform(1), {"x1": lambda x: 2 * x}, normal(1.0)),
        lognormal_design(),
    ]


def further_designs() -> list[Design]:
    """Return shapes, sizes and families that the designs above leave out."""

    def design(
        name: str, n: int, family: str, response: Response, *curves: Curve, k: int
    ) -> Design:
        named = {f"x{j + 1}": curve for j, curve in enumerate(curves)}
        return Design(name, n, family, uniform(len(curves)), named, response, model={"k": k})

    def bump(x: Array) -> Array:
        return 2 * np.exp(-((12 * (x - 0.4)) ** 2))

    def step(x: Array) -> Array:
        return np.tanh(10 * (x - 0.6))

    return [
        design("bump", 300, "gaussian", normal(0.7), bump, np.square, k=25),
        design("kink", 1000, "poisson", poisson, lambda x: 3 * np.abs(x - 0.3), np.sqrt, k=20),
        design("step", 200, "Gamma", gamma, step, flat, k=20),
        design("rare", 3000, "binomial", bernoulli, lambda x: 4 * x**2 - 5, step, k=15),
        design("small", 60, "gaussian", normal(0.5), lambda x: np.sin(4 * x), np.exp, k=10),
        design("sine5", 500, "gaussian", normal(0.5), lambda x: np.cos(10 * np.pi * x), k=40),
    ]


def coverage_designs() -> list[Design]:
    unequal = paper_predictor("heteroscedastic", 500, "gaussian", heteroscedastic)
    return [
        *(paper_design(model, n) for n in (500, 2000) for model in PAPER_MODELS),
        paper_predictor("gaussian", 500, "gaussian", normal(1.0)),
        paper_predictor("gamma", 500, "Gamma", gamma),
        replace(
            paper_predictor("overdispersed", 500, "quasipoisson", overdispersed), intercept=1.0
        ),
        unequal.fitted_with(fit_options={"cov_type": "HC1"}),
        lognormal_design(),
    ]


def with_test_terms(design: Design) -> Design:
    """Add terms on which to measure the size and power of tests, and a linear term.

    ``null`` has no effect and ``line`` a weak straight one. They are a second draw of x1 and x2,
    so they are as skewed or as correlated as the design's own covariates. ``bend`` is uniform and
    weakly curved. The weak effects are three standard errors large, where a test's power is far
    from both 0 and 1. ``z`` enters linearly and is correlated with x1.
    """

    def covariates(rng: Generator, n: int) -> pd.DataFrame:
        data, second = design.covariates(rng, n), design.covariates(rng, n)
        data[NULL], data[LINE] = second["x1"], second["x2"]
        data[BEND] = rng.uniform(-1, 1, size=n)
        data[LINEAR] = 0.5 * np.tanh(data["x1"]) + rng.normal(scale=0.5, size=n)
        return data

    population = design.population()
    mean, weights = design.mean(population), design.working_weights(population)
    dispersion = np.mean((population["y"] - mean) ** 2 / design.specification.family.variance(mean))
    effect_sd = 3 * np.sqrt(dispersion / (design.n * weights.mean()))
    slope = effect_sd / population["x2"].std()
    added: dict[str, Curve] = {
        NULL: flat,
        LINE: lambda x: slope * x,
        BEND: lambda x: effect_sd * np.sqrt(2) * np.cos(np.pi * x),
    }
    return replace(
        design,
        name=f"{design.name}+tests",
        covariates=covariates,
        curves=design.curves | added,
        slopes={LINEAR: 0.3},
    )
