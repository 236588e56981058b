"""Fits whose answer is known in closed form."""

import numpy as np
import pandas as pd
import pytest
from builders import FAMILIES, simulate
from literal import KERNELS, Curve
from numpy.testing import assert_allclose

import sbgam

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("degree", [0, 1])
def test_one_smooth_is_the_univariate_local_fit(degree, kernel):
    data = simulate(FAMILIES["Gaussian-Identity"])
    model = sbgam.gam("y ~ s(x1, bw=0.15, gridsize=31)", data, degree=degree, kernel=kernel)
    results = model.fit(stabilize=False)
    distance, mass = Curve(data.x1, 0.15, 31).window(kernel)
    local = np.array(
        [
            np.polyfit(d, data.y, degree, w=np.sqrt(k))[::-1]
            for d, k in zip(distance.T, mass.T, strict=True)
        ]
    )
    local[:, 0] -= data.y.mean()
    assert results.params.Intercept == pytest.approx(data.y.mean(), rel=1e-9)
    for deriv in range(degree + 1):
        assert_allclose(results.component("x1", deriv=deriv).estimate, local[:, deriv], atol=1e-7)


@pytest.mark.parametrize("name", ["Binomial-Probit", "Poisson-Sqrt", "Gamma-InversePower"])
def test_one_local_constant_is_the_link_of_nadaraya_watson(name):
    data, curve = simulate(FAMILIES[name]), "s(x1, bw=0.2, gridsize=21)"
    results = sbgam.gam(f"y ~ {curve}", data, family=FAMILIES[name], degree=0).fit(stabilize=False)
    window = Curve(data.x1, 0.2, 21)
    mass = window.window("epanechnikov")[1]
    assert_allclose(results.predict({"x1": window.grid}), data.y @ mass / mass.sum(0), rtol=1e-6)


@pytest.mark.parametrize("option", ["", ", span=0.1", ", bw=0.3"])
@pytest.mark.parametrize("name", ["Gaussian-Identity", "Binomial-Logit", "Gamma-InversePower"])
def test_straight_lines_without_noise_are_exact(name, option):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    data = pd.DataFrame({"x1": rng.beta(1, 3, 300), "x2": rng.uniform(size=300)})
    data["y"] = family.link.inverse(1 + 2 * data.x1 - 0.5 * data.x2)
    results = sbgam.gam(f"y ~ s(x1{option}) + s(x2{option})", data, family=family).fit()
    assert results.converged
    assert_allclose(results.fittedvalues, data.y, rtol=1e-7)
    assert_allclose(results.component("x1", deriv=1).estimate, 2, rtol=1e-6)


def test_curves_by_level_are_separate_fits():
    family = FAMILIES["Poisson-Log"]
    data = simulate(family)
    joint = sbgam.gam("y ~ g + s(x1, by=g, bw=0.25)", data, family=family).fit(stabilize=False)
    for level, rows in data.groupby("g"):
        alone = sbgam.gam("y ~ s(x1, bw=0.25)", rows, family=family).fit(stabilize=False)
        assert_allclose(joint.fittedvalues[rows.index], alone.fittedvalues, rtol=1e-7)
        assert joint.edf[f"s(x1):g[{level}]"] == pytest.approx(alone.edf.iloc[0], rel=1e-6)


def test_terms_add_up_to_the_predictor():
    family = FAMILIES["Poisson-Log"]
    data, formula = simulate(family), "y ~ g + s(x1, by=g) + s(x3, by=z) + s(hour, period=24)"
    results = sbgam.gam(formula, data, family=family, offset="o").fit()
    terms = results.predict(data, which="terms")
    assert_allclose(terms.sum(axis=1) + data.o, results.predict(data, which="linear"))
    assert_allclose(np.exp(results.predict(which="linear")), results.fittedvalues)
    assert_allclose(terms["s(x3):z"], data.z * results.component("x3", data.x3).estimate)
    assert_allclose(terms["s(hour)"], results.component("hour", data.hour - 48).estimate)
