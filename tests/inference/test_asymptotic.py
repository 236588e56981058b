"""The bias and variance of Theorems 2 and 6."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sbgam

POINTS = [0.3, 0.5, 0.7]
H = 0.04
# Bias over h², from fits to the population: the intercept, then each curve at POINTS.
POPULATION_BIAS = {
    0: (-0.263, [0.569, 0.140, -0.105], [-0.003, -0.134, -0.271]),
    1: (0.0, [-0.225, -0.392, -0.414], [-0.099, -0.201, -0.299]),
}


@pytest.fixture(scope="module")
def population():
    axis = (np.arange(200) + 0.5) / 200
    x1, x2 = (values.ravel() for values in np.meshgrid(axis, axis))
    eta = np.sin(2.5 * x1) + x1**2 + 0.6 * np.exp(x2) - x2**3
    density = np.exp(0.8 * x1 * x2 - 0.5 * x1 + 0.3 * x2)
    return pd.DataFrame({"y": np.exp(eta), "x1": x1, "x2": x2, "density": density})


@pytest.mark.parametrize("degree", [0, 1])
def test_bias_on_a_population(population, degree):
    formula = f"y ~ s(x1, bw={H}, support=(0, 1)) + s(x2, bw={H}, support=(0, 1))"
    options = {"family": sm.families.Poisson(), "degree": degree, "var_weights": "density"}
    results = sbgam.gam(formula, population, **options).fit(stabilize=False)
    intercept, first, second = POPULATION_BIAS[degree]
    assert_allclose(results.intercept_bias / H**2, intercept, atol=0.02)
    assert_allclose(results.asymptotic_bias("x1", POINTS) / H**2, first, atol=0.02)
    assert_allclose(results.asymptotic_bias("x2", POINTS) / H**2, second, atol=0.02)


@pytest.mark.parametrize(("degree", "at_edge"), [(0, 1.2), (1, 4.498)])
def test_variance_has_the_kernels_constants(degree, at_edge):
    """∫K² is 0.6 for Epanechnikov's kernel. `at_edge` is that of its equivalent kernel on [0, 1],
    which the boundary correction (2) changes a little."""
    n, h = 4000, 0.1
    data = {"x": np.linspace(0, 1, n), "y": np.random.default_rng(0).normal(size=n)}
    results = sbgam.gam(f"y ~ s(x, bw={h})", data, degree=degree).fit(scale=2.0)
    constants = results.asymptotic_variance("x", [0, 0.5]).to_numpy() * n * h / 2
    assert_allclose(constants[1], 0.6, rtol=0.02)
    assert_allclose(constants[0], at_edge, rtol=0.2)


def test_robust_variance_follows_the_true_spread():
    rng, n, h = np.random.default_rng(0), 40_000, 0.1
    x = rng.uniform(size=n)
    data = {"x": x, "y": rng.normal(scale=1 + 3 * x)}
    results = sbgam.gam(f"y ~ s(x, bw={h})", data).fit(cov_type="HC0")
    expected = 0.6 * (1 + 3 * np.array(POINTS)) ** 2 / (n * h)
    assert_allclose(results.asymptotic_variance("x", POINTS), expected, rtol=0.08)


@pytest.mark.parametrize(("option", "degree"), [("bw=0.15", 0), ("bw=0.15", 1), ("span=0.13", 1)])
def test_bias_and_variance_against_repeated_samples(option, degree):
    rng, count = np.random.default_rng(1), 100
    x = pd.DataFrame(rng.uniform(size=(1000, 2)), columns=["x1", "x2"])
    curve = np.sin(2 * np.pi * x.x1)
    mu, points = np.exp(2 + 0.7 * curve + 0.5 * x.x2), np.array([0.25, 0.5, 0.75])
    truth = 0.7 * (np.sin(2 * np.pi * points) - np.average(curve, weights=mu))
    tables, biases = [], []
    for _ in range(count):
        data = x.assign(y=rng.poisson(mu))
        formula = f"y ~ s(x1, {option}) + s(x2, bw=0.5)"
        results = sbgam.gam(formula, data, family=sm.families.Poisson(), degree=degree).fit()
        tables.append(results.component("x1", points)[["estimate", "se"]].to_numpy())
        biases.append(results.asymptotic_bias("x1", points))
    estimates, errors = np.transpose(tables, (2, 0, 1))
    bias, sd = estimates.mean(axis=0) - truth, estimates.std(axis=0, ddof=1)
    # Three Monte Carlo errors, and for the bias a fifth of its size for the terms of higher order.
    assert_allclose(errors.mean(axis=0), sd, rtol=3 / np.sqrt(2 * count))
    allowed = 3 * sd / np.sqrt(count) + 0.2 * np.abs(bias).max()
    assert (np.abs(np.mean(biases, axis=0) - bias) < allowed).all()


def test_a_straight_line_has_no_bias():
    rng = np.random.default_rng(0)
    data = {"x": rng.lognormal(size=300), "y": rng.normal(size=300)}
    results = sbgam.gam("y ~ s(x, span=inf)", data).fit()
    assert_allclose(results.asymptotic_bias("x"), 0, atol=1e-8)
