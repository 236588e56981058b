"""Designs whose rows depend on each other: panels with random effects, and series."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import signal, stats

import sbgam
from designs.design import (
    EFFECT,
    Covariates,
    Curve,
    Design,
    Response,
    bernoulli,
    bowl,
    factor,
    flat,
    normal,
    poisson,
    wave,
)
from designs.ordinary import accuracy_designs, further_designs
from harness import Array
from peers.mgcv_peer import call

INTERCEPTS = {"added": 's(g, bs="re")', "random": ("s(g)",)}
CROSSED = {"added": 's(g, bs="re") + s(item, bs="re")', "random": ("s(g)", "s(item)")}
RHO = 0.6
# The basis that mgcv gets for a trend.
TREND_K = 20


def with_slopes(x: str) -> dict[str, Any]:
    return {"added": f's(g, bs="re") + s({x}, g, bs="re")', "random": ("s(g)", f"s({x}, g)")}


def subjects(count: int, sd: float, slope_sd: float = 0.0) -> Covariates:
    """Return a panel in which x1 changes from visit to visit, and x2, x3 and z do not."""

    def covariates(rng: Generator, n: int) -> pd.DataFrame:
        g, x1 = np.arange(n) * count // n, rng.uniform(size=n)
        x2, x3, z = rng.uniform(size=(3, count))[:, g]
        effect = rng.normal(0, sd, count)[g] + rng.normal(0, slope_sd, count)[g] * x1
        return pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "z": z, "g": factor(g), EFFECT: effect})

    return covariates


def close_visits(rng: Generator, n: int) -> pd.DataFrame:
    """Draw five visits in two months, so that age hardly changes within a person."""
    person, visit = np.divmod(np.arange(n), 5)
    age = rng.uniform(20, 70, n // 5)[person] + visit / 26
    return pd.DataFrame({"x1": age, "g": factor(person), EFFECT: rng.normal(size=n // 5)[person]})


def crossed(rng: Generator, n: int) -> pd.DataFrame:
    data, item = subjects(40, 0.7)(rng, n), rng.permutation(n) % 20
    return data.assign(item=factor(item), **{EFFECT: data[EFFECT] + rng.normal(0, 0.5, 20)[item]})


def own_curves(rng: Generator, n: int) -> pd.DataFrame:
    """Give each of 15 subjects a sum of cosines, whose sizes fall with their frequency."""
    data, frequencies = subjects(15, 0.5)(rng, n), np.arange(1, 5)
    sizes = (rng.normal(0, 0.6, (15, 4)) / frequencies)[data["g"].cat.codes]
    cosines = np.cos(np.pi * np.outer(data["x1"], frequencies))
    return data.assign(**{EFFECT: data[EFFECT] + np.sum(sizes * cosines, axis=1)})


def panel_designs() -> list[Design]:
    curves: dict[str, Curve] = {"x1": wave, "x2": bowl, "x3": flat}
    nulls = (("significance", "s(x3)"), ("coefficient", "z"))
    panel = Design(
        "panel-gaussian",
        480,
        "gaussian",
        subjects(60, 0.8),
        curves,
        normal(0.7),
        slopes={"z": 0.0},
        model=INTERCEPTS,
        nulls=nulls,
    )
    age: dict[str, Curve] = {"x1": lambda x: np.sin(x / 12)}
    factor_curves = Design("factor-curves", 450, "gaussian", own_curves, {"x1": wave}, normal(0.4))
    return [
        panel,
        replace(panel, name="panel-binary", n=900, family_name="binomial", response=bernoulli),
        replace(panel, name="panel-poisson", family_name="poisson", response=poisson),
        Design("close-visits", 500, "gaussian", close_visits, age, normal(0.3), model=INTERCEPTS),
        replace(
            panel, name="random-slopes", covariates=subjects(40, 0.8, 1), model=with_slopes("x1")
        ),
        replace(panel, name="crossed", covariates=crossed, model=CROSSED),
        factor_curves.fitted_with(
            added='s(x1, g, bs="fs")',
            random=("s(x1, g)",),
            calls={"mgcv": call('s(x1) + s(x1, g, bs = "fs", k = 7)', "gaussian")},
        ),
    ]


def small_variance_designs() -> list[Design]:
    """Return a panel of twelve subjects, and panels whose subjects do not differ."""
    panel = panel_designs()[0]
    few = replace(panel, name="few-subjects", n=96, covariates=subjects(12, 0.8))
    alike = Design(
        "alike-gaussian",
        320,
        "gaussian",
        subjects(40, 0.0),
        {"x1": wave},
        normal(0.7),
        model=INTERCEPTS,
        nulls=(("significance", "s(g)"),),
    )
    serial = replace(alike, name="alike-serial", response=serial_normal)
    return [
        few,
        alike,
        replace(alike, name="alike-binary", family_name="binomial", response=bernoulli),
        serial.fitted_with(options=lambda: {"errors": sbgam.AR1(np.arange(serial.n), "g")}),
    ]


def large_panel(levels: int, n: int) -> Design:
    curves: dict[str, Curve] = {"x1": wave, "x2": np.square}
    name, covariates = f"{levels} random levels", subjects(levels, 0.8)
    return Design(name, n, "gaussian", covariates, curves, normal(1.0), model=INTERCEPTS)


def months(rng: Generator, n: int) -> pd.DataFrame:
    """Return consecutive months. x1 runs from 0 to 1 over them, and a block is two years."""
    time = np.arange(n)
    return pd.DataFrame({"x1": time / n, "month": time % 12, "time": time, "block": time // 24})


def autoregression(rng: Generator, n: int) -> Array:
    """Draw a stationary AR(1) series with unit variance."""
    shocks = rng.normal(size=n)
    shocks[1:] *= np.sqrt(1 - RHO**2)
    return signal.lfilter([1], [1, -RHO], shocks)


def serial_normal(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
    return mean + 0.6 * autoregression(rng, len(mean))


def serial_poisson(rng: Generator, mean: Array, data: pd.DataFrame) -> NDArray:
    """Draw counts that are each Poisson, and joined by a Gaussian copula."""
    return stats.poisson.ppf(stats.norm.cdf(autoregression(rng, len(mean))), mean)


def season(month: Array) -> Array:
    return wave(month / 12) + 0.3 * wave(month / 6)


def series(
    name: str,
    n: int,
    curves: dict[str, Curve],
    family: str = "gaussian",
    response: Response = serial_normal,
) -> Design:
    """Return a series of which sbgam is told nothing. bam is told ρ, and gamm estimates it."""
    ours, theirs, knots = "s(x1)", f"s(x1, k = {TREND_K})", []
    if "month" in curves:
        ours, theirs = f"{ours} + s(month, period=12)", f'{theirs} + s(month, bs = "cc")'
        knots = ["knots = list(month = c(0, 12))"]
    calls = {"bam": call(theirs, family, f"rho = {RHO}", *knots, fitter="bam")}
    if family == "gaussian":
        calls["gamm"] = call(theirs, family, "correlation = corAR1()", *knots, fitter="gamm")
    model = {"terms": ours, "calls": calls}
    return Design(name, n, family, months, curves, response, intercept=2.0, model=model)


def undeclared_designs() -> list[Design]:
    def trend(x: Array) -> Array:
        return 2 * x**2 + 0.3 * wave(1.5 * x)

    return [
        series("ar-sine", 300, {"x1": wave}),
        series("ar-sine", 1000, {"x1": wave}),
        series("ar-season", 360, {"x1": trend, "month": season}),
        series("ar-counts", 400, {"x1": lambda x: 0.5 * wave(x)}, "poisson", serial_poisson),
    ]


def series_designs() -> list[Design]:
    """Return the series with their dependence declared."""
    no_trend = replace(
        series("ar-no-trend", 360, {"x1": flat, "month": season}),
        nulls=(("significance", "s(x1)"),),
    )
    sine, _, *others = undeclared_designs()
    declared = [
        design.fitted_with(options=lambda: {"errors": sbgam.AR1("time")})
        for design in (sine, *others, no_trend)
    ]
    robust = {"HAC": {"maxlags": 12}, "cluster": {"groups": "block"}}
    return declared + [
        replace(design, name=f"{design.name} {name}").fitted_with(
            fit_options={"cov_type": name, "cov_kwds": settings},
            calls={"bam": design.specification.calls["bam"]},
        )
        for name, settings in robust.items()
        for design in (replace(sine, n=960), replace(no_trend, n=960))
    ]


def robust_designs() -> list[Design]:
    """Return panels and series whose dependence is left to `cov_type`."""
    panels = {design.name: design for design in panel_designs()}
    by_subject = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "use_t": True}
    marginal = [
        replace(panels[name], name=f"{name} cluster", model={"fit_options": by_subject})
        for name in ("close-visits", "panel-gaussian")
    ]
    # The model has intercepts, but the subjects have slopes too.
    too_simple = replace(
        panels["random-slopes"],
        name="missed-slopes cluster",
        model=INTERCEPTS | {"fit_options": by_subject},
    )
    robust = [design for design in series_designs() if "fit_options" in design.model]
    long_blocks = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(1000) // 50}}
    few = replace(
        series("ar-sine 20 blocks", 1000, {"x1": wave}), model={"fit_options": long_blocks}
    )
    return [*marginal, too_simple, *robust, few]


def independent_designs() -> list[Design]:
    """Return designs with independent errors, most with much true detail."""
    wanted = ("paper21", "sine", "line", "bump", "kink", "sine5")
    chirp: dict[str, Curve] = {"x1": lambda x: wave(8 * x**2)}
    return [
        *(design for design in accuracy_designs() + further_designs() if design.name in wanted),
        series("independent-chirp", 600, chirp, response=normal(0.4)),
        series("independent-season", 360, {"x1": wave, "month": season}, response=normal(0.6)),
    ]
