"""Designs with a surface in two covariates."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from designs.design import Curve, Design, bernoulli, bowl, normal, poisson, uniform, wave
from harness import Array
from peers.mgcv_peer import call, surface_calls

# For each family: the number of rows, the response and the intercept.
RESPONSES = {
    "gaussian": (600, normal(0.5), 0.0),
    "binomial": (1000, bernoulli, 0.0),
    "poisson": (600, poisson, 0.5),
}


def bumps(data: pd.DataFrame) -> Array:
    def bump(x: float, z: float, width: float) -> Array:
        return np.exp(-((data["x1"] - x) ** 2 + (data["x2"] - z) ** 2) / width**2)

    return 2 * bump(0.25, 0.3, 0.3) + 1.5 * bump(0.7, 0.75, 0.2) - 0.7


def ridge(data: pd.DataFrame) -> Array:
    return 2 * np.exp(-(((data["x1"] - data["x2"]) / 0.2) ** 2)) - 0.6


def c_region(rng: Generator, n: int) -> pd.DataFrame:
    """Draw evenly from five sixths of a ring, which is open to the right."""
    angle = rng.uniform(np.pi / 6, 11 * np.pi / 6, n)
    radius = np.sqrt(rng.uniform(0.25**2, 0.5**2, n))
    return pd.DataFrame({"x1": radius * np.cos(angle), "x2": radius * np.sin(angle)})


def along_c(data: pd.DataFrame) -> Array:
    """Rise along the ring, so that its two ends are close together and far apart in height."""
    return np.arctan2(-data["x2"], -data["x1"]) / 2


def shifting_season(data: pd.DataFrame) -> Array:
    """Let the season x1 come later and grow stronger with the time x2."""
    return (0.7 + 0.6 * data["x2"]) * wave(data["x1"] - 0.25 * data["x2"])


def surface_designs() -> list[Design]:
    # The last two are the sizes of mgcv's bases: for each axis of te, and for s.
    shapes = [
        ("bumps", uniform(2), bumps, 8, 60),
        ("ridge", uniform(2), ridge, 10, 80),
        ("c-shape", c_region, along_c, 7, 50),
        ("season", uniform(2), shifting_season, 7, 50),
    ]
    designs = []
    for name, covariates, surface, te_k, s_k in shapes:
        for family, (n, response, intercept) in RESPONSES.items():
            model = {"terms": "s(x1, x2)", "calls": surface_calls("x1, x2", family, te_k, s_k)}
            if surface is shifting_season:
                model["terms"] = "te(x1, x2, period=(1, None))"
                cyclic = f'te(x1, x2, k = {te_k}, bs = c("cc", "cr"))'
                model["calls"]["te"] = call(cyclic, family, "knots = list(x1 = c(0, 1))")
            design = Design(f"{name} {family}", n, family, covariates, {}, response, intercept)
            designs.append(replace(design, surface=surface, model=model))
    return designs


def tuning_designs() -> list[Design]:
    """Return further shapes, on which the surface's constants were set."""

    def correlated(rng: Generator, n: int) -> pd.DataFrame:
        first, second = rng.normal(size=(n, 2)).T
        return pd.DataFrame({"x1": first, "x2": 0.7 * (first + second)})

    def skewed(rng: Generator, n: int) -> pd.DataFrame:
        return pd.DataFrame({"x1": rng.gamma(2, 1, n), "x2": rng.uniform(size=n)})

    def franke(data: pd.DataFrame) -> Array:
        x, z = 9 * data["x1"], 9 * data["x2"]
        peaks = 0.75 * np.exp(-((x - 2) ** 2 + (z - 2) ** 2) / 4)
        peaks += 0.75 * np.exp(-((x + 1) ** 2) / 49 - (z + 1) / 10)
        peaks += 0.5 * np.exp(-((x - 7) ** 2 + (z - 3) ** 2) / 4)
        return 2.5 * (peaks - 0.2 * np.exp(-((x - 4) ** 2) - (z - 7) ** 2)) - 1

    def hills(data: pd.DataFrame) -> Array:
        def hill(x: float, z: float) -> Array:
            return np.exp(-((data["x1"] - x) ** 2) / 0.09 - (data["x2"] - z) ** 2 / 0.16)

        return 2.2 * (1.2 * hill(0.2, 0.3) + 0.8 * hill(0.7, 0.8)) - 1

    shapes = [
        ("franke", uniform(2), franke),
        ("hills", uniform(2), hills),
        ("varying", uniform(2), lambda d: np.sin(6 * d.x1) * (0.3 + 1.2 * d.x2)),
        ("step", uniform(2), lambda d: np.tanh(6 * (d.x1 + 0.5 * d.x2 - 0.8))),
        ("oval", correlated, lambda d: np.sin(1.3 * d.x1) + 0.7 * np.cos(d.x2) * np.tanh(d.x1)),
        ("skewed", skewed, lambda d: np.log1p(d.x1) * np.sin(3 * d.x2 + 0.5) - 0.5),
        ("sum", uniform(2), lambda d: np.sin(5 * d.x1) + 2 * (d.x2 - 0.4) ** 2 - 0.3),
    ]
    designs = []
    for name, covariates, surface in shapes:
        for family in ("gaussian", "binomial"):
            n, response, intercept = RESPONSES[family]
            model = {"terms": "s(x1, x2)", "calls": surface_calls("x1, x2", family, 8, 60)}
            design = Design(f"{name} {family}", n, family, covariates, {}, response, intercept)
            designs.append(replace(design, surface=surface, model=model))
    return designs


def with_local_planes() -> list[Design]:
    """Return the Gaussian designs without a period, fitted by the paper's estimator."""
    return [
        replace(design, name=f"local {design.name}").fitted_with(terms="s(x1, x2, adaptive=False)")
        for design in surface_designs()
        if design.family_name == "gaussian" and design.surface is not shifting_season
    ]


def additive_designs() -> list[Design]:
    """Return additive truths, fitted with an interaction."""

    def correlated(rng: Generator, n: int) -> pd.DataFrame:
        data = uniform(2)(rng, n)
        return data.assign(x2=(data["x1"] + data["x2"]) / 2)

    curves: dict[str, Curve] = {"x1": wave, "x2": bowl}
    designs = [
        Design(f"additive {family}", n, family, uniform(2), curves, response, intercept)
        for family, (n, response, intercept) in RESPONSES.items()
    ]
    designs.append(replace(designs[0], name="additive correlated", covariates=correlated))
    nulls = (("significance", "ti(x1, x2)"),)
    return [replace(design, nulls=nulls).fitted_with(added="ti(x1, x2)") for design in designs]


def large_surface(family: str, n: int) -> Design:
    """Return the bumps at another size, with the calls that are timed."""
    _, response, intercept = RESPONSES[family]
    calls = {fitter: call("te(x1, x2, k = 8)", family, fitter=fitter) for fitter in ("gam", "bam")}
    design = Design(f"surface {family}", n, family, uniform(2), {}, response, intercept)
    return replace(design, surface=bumps, model={"terms": "s(x1, x2)", "calls": calls})
