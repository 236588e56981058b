"""Designs for term selection, shape constraints, further families and a model of the spread."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

import sbgam
from designs.design import SPREAD, Curve, Design, bernoulli, bowl, flat, normal, uniform, wave
from harness import Array

TWO_CURVES: dict[str, Curve] = {"x1": wave, "x2": bowl}


def selection_design(n: int, d: int) -> Design:
    """Return d terms, of which two have an effect."""
    curves = TWO_CURVES | {f"x{j + 1}": flat for j in range(2, d)}
    design = Design(f"selection d={d}", n, "gaussian", uniform(d), curves, normal(1.0), limit=1.0)
    return design.fitted_with(fit_options={"select": True})


def further_selection_designs() -> list[Design]:
    """Return designs in which to drop a term is a risk: weak effects, correlated covariates."""

    def correlated(rng: Generator, n: int) -> pd.DataFrame:
        shared = rng.uniform(size=(n, 1))
        return (uniform(8)(rng, n) + shared) / 2

    weak = {f"x{j}": lambda x, j=j: 0.25 * np.sin(j * x + j) for j in range(1, 7)}
    base = replace(selection_design(400, 8), limit=None)
    return [
        replace(base, name="selection weak", curves=base.curves | weak),
        replace(base, name="selection correlated", covariates=correlated, response=normal(0.5)),
    ]


def monotone_designs() -> list[Design]:
    """Return a curve with two rises between flat stretches. mgcv's fit is free."""

    def stairs(x: Array) -> Array:
        rises = np.clip([(x - 0.2) / 0.2, (x - 0.65) / 0.15], 0, 1)
        return np.sum(rises**2 * (3 - 2 * rises), axis=0) - 1

    design = Design("monotone", 400, "gaussian", uniform(1), {"x1": stairs}, normal(0.5), limit=0.9)
    design = design.fitted_with(terms='s(x1, shape="increasing")', k=20)
    binary = {"name": "monotone-binary", "n": 1000, "family_name": "binomial"}
    hinge = {"x1": lambda x: 3 * np.maximum(x - 0.6, 0)}
    convex = replace(design, name="convex", curves=hinge, limit=None)
    return [
        design,
        replace(design, response=bernoulli, **binary),
        replace(design, name="monotone-hinge", curves=hinge),
        convex.fitted_with(terms='s(x1, shape="convex")'),
    ]


def beta_design() -> Design:
    def response(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
        return rng.beta(15 * mean, 15 * (1 - mean))

    design = Design("beta", 400, "betar", uniform(2), TWO_CURVES, response, -0.5, limit=1.05)
    return design.fitted_with(options=lambda: {"family": sbgam.families.Beta()})


def tweedie_design(power: float) -> Design:
    def response(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
        """Draw a Poisson number of gamma amounts, whose sum has variance 2 × mean^power."""
        count = rng.poisson(mean ** (2 - power) / (2 * (2 - power)))
        return rng.gamma(count * (2 - power) / (power - 1), 2 * (power - 1) * mean ** (power - 1))

    return Design(f"tweedie p={power}", 500, "tw", uniform(2), TWO_CURVES, response)


def spread_designs() -> list[Design]:
    def design(name: str, log_sd: Curve) -> Design:
        def covariates(rng: Generator, n: int) -> pd.DataFrame:
            data = uniform(2)(rng, n)
            return data.assign(**{SPREAD: np.exp(log_sd(data["x1"].to_numpy()))})

        def response(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
            return rng.normal(mean, data[SPREAD])

        gaulss = "gam(list(y ~ s(x1) + s(x2), ~ s(x1)), family = gaulss(), data = train)"
        model = {"options": lambda: {"dispersion": "~ s(x1)"}, "calls": {"mgcv": gaulss}}
        return Design(
            name, 600, "gaussian", covariates, TWO_CURVES, response, model=model, limit=1.1
        )

    return [
        design("spread-rising", lambda x: 2 * np.sqrt(x + 0.05) - 2),
        design("spread-humped", lambda x: 1.5 * np.sin(np.pi * x) - 1.5),
    ]


def extended_designs() -> list[Design]:
    return [
        selection_design(500, 12),
        *further_selection_designs(),
        *monotone_designs(),
        beta_design(),
        tweedie_design(1.3),
        tweedie_design(1.7),
        *spread_designs(),
    ]
