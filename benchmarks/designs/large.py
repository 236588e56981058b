"""Designs that are timed, or whose memory is measured."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

from designs.design import Covariates, Curve, Design, bernoulli, factor, normal, poisson, wave
from designs.ordinary import paper_predictor
from harness import Array


def timing_design(family: str, n: int, d: int) -> Design:
    """Return the paper's d-term predictor with a "bernoulli", "gaussian" or "poisson" response."""
    family_name, response = {
        "bernoulli": ("binomial", bernoulli),
        "gaussian": ("gaussian", normal(1.0)),
        "poisson": ("poisson", poisson),
    }[family]
    return paper_predictor(f"{family} d={d}", n, family_name, response, d)


def lines_design(n: int, d: int) -> Design:
    """Return the same predictor, fitted with two curves and with straight lines for the rest."""
    terms = " + ".join(["s(x1)", "s(x2)", *(f"x{j + 1}" for j in range(2, d))])
    return replace(timing_design("gaussian", n, d), name=f"{d - 2} lines").fitted_with(terms=terms)


def rentals_design() -> Design:
    """Return a year of large, overdispersed hourly counts, like those of hired bicycles."""

    def covariates(rng: Generator, n: int) -> pd.DataFrame:
        hour, day = np.arange(n) % 24, np.arange(n) // 24
        warmth = -np.cos(2 * np.pi * day / 365) + rng.normal(0, 0.4, n)
        columns = {"hour": hour, "day": day, "warmth": warmth, "damp": rng.beta(4, 2, n)}
        return pd.DataFrame(columns).round(2).astype(float)

    def commuting(hour: Array) -> Array:
        peaks = np.exp(-(((hour - 8) / 1.5) ** 2)) + 0.7 * np.exp(-(((hour - 17.5) / 2) ** 2))
        return peaks - 3 * np.exp(-(((hour - 3.5) / 2.5) ** 2))

    def response(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
        return rng.negative_binomial(4, 4 / (4 + mean))

    curves: dict[str, Curve] = {
        "hour": commuting,
        "day": lambda day: 0.5 * np.tanh(day / 120),
        "warmth": lambda x: 0.4 * x - 0.15 * x**2,
        "damp": lambda x: -0.6 * x**3,
    }
    return Design("negative-binomial", 8760, "nb", covariates, curves, response, intercept=4.5)


def _with_factor(levels: int) -> Covariates:
    return lambda rng, n: pd.DataFrame(
        {"x1": rng.uniform(size=n), "g": factor(np.arange(n) % levels)}
    )


def _level_value(data: pd.DataFrame) -> Array:
    return np.sin(data["g"].cat.codes.to_numpy(dtype=float))


def factor_design(levels: int, n: int) -> Design:
    """Return a curve beside a fixed factor."""
    design = Design(
        f"{levels} levels", n, "gaussian", _with_factor(levels), {"x1": wave}, normal(1)
    )
    return replace(design, surface=_level_value).fitted_with(terms="s(x1) + C(g)")


def by_design(levels: int, rows_each: int) -> Design:
    """Return a curve for each level of a factor."""
    return replace(
        factor_design(levels, levels * rows_each),
        surface=lambda data: _level_value(data) * wave(data["x1"].to_numpy()),
    ).fitted_with(terms="s(x1, by=g) + C(g)")
