"""Trends beside seasons, and formulas without an intercept, through to the fit."""

import dataclasses
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sbgam
from sbgam.storage import formula_state as saving


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    t, x, g = np.arange(1461.0), rng.uniform(size=1461), rng.choice(list("abc"), 1461)
    parts = {
        "trend": 2 * (t / 1461) ** 2,
        "year": np.sin(2 * np.pi * t / 365.25),
        "week": 0.5 * np.cos(2 * np.pi * t / 7),
    }
    y = sum(parts.values()) + rng.normal(0, 0.2, len(t))
    count = rng.poisson(np.exp(1 + np.sin(4 * x) + 0.3 * (g == "b")))
    day = pd.date_range("2020", periods=len(t))
    return pd.DataFrame({"y": y, "count": count, "t": t, "day": day, "x": x, "g": g, **parts})


def test_a_trend_and_two_seasons_are_recovered(data):
    results = sbgam.gam("y ~ s(t) + s(t, period=365.25) + s(t, period=7)", data).fit()
    labels = ["s(t)", "s(t, period=365.25)", "s(t, period=7)"]
    assert results.converged and list(results.edf.index) == labels
    for label, name in zip(labels, ["trend", "year", "week"], strict=True):
        error = results.component(label, data.t).estimate - (data[name] - data[name].mean())
        assert np.sqrt(np.mean(error**2)) < 0.05


def test_each_period_can_be_selected(data):
    formula = "y ~ s(day) + s(day, period='7D') + s(day, period=365.25, by=g) + s(x, period=1)"
    spec = sbgam.gam(formula, data)._training.spec
    assert [smooth.label for smooth in spec.smooths[1::2]] == [
        "s(day, period=7)",
        "s(day, period=365.25):g[b]",
        "s(x)",
    ]
    for expected, terms in {
        (0,): ["day", "s(day)", "s(day, bw=3)"],
        (1,): ["s(day,period=7.0)", "s(day, period='168h')"],
        (2, 3, 4): ["s(day, period=365.25)", "s(day):g", "s(day, by=g, period=365.25)"],
        (5,): ["x", "s(x, period=1)", "s(x, period=2 / 2)"],
    }.items():
        assert [spec.select(term) for term in terms] == [expected] * len(terms)
    with pytest.raises(ValueError, match="does not name a smooth term"):
        spec.select("s(day, period=30)")
    with pytest.raises(ValueError, match="smooth the same variable"):
        sbgam.gam("y ~ s(day, period=7) + s(day, period='7D')", data)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("C(g) + s(x, bw=0.2)", ["C(g)[a]", "C(g)[b]", "C(g)[c]"]),
        ("s(x, by=g, bw=0.2)", ["g[a]", "g[b]", "g[c]"]),
        ("s(x, bw=0.2) + s(t, bw=500)", []),
        ("week + s(x, bw=0.2)", ["week"]),
    ],
)
def test_dropping_the_intercept_moves_the_level(data, terms, names, degree):
    options = {"family": sm.families.Poisson(), "degree": degree}
    usual = sbgam.gam(f"count ~ {terms}", data, **options).fit()
    bare = sbgam.gam(f"count ~ 0 + {terms}", data, **options).fit()
    assert list(bare.params.index) == list(bare.bse.index) == names
    assert_allclose(
        bare.get_prediction(data[:50]).summary_frame(),
        usual.get_prediction(data[:50]).summary_frame(),
        rtol=1e-5,
    )
    assert_allclose(bare.predict(which="terms").sum(axis=1), np.log(usual.fittedvalues), atol=1e-6)
    assert_allclose([bare.df_model, bare.aic], [usual.df_model, usual.aic], rtol=1e-6)
    if len(names) == 3:
        assert_allclose(bare.params, usual.params.iloc[0] + np.r_[0, usual.params[1:]], rtol=1e-6)
    else:
        shift = bare.component("x").estimate - usual.component("x").estimate
        assert_allclose(shift, usual.params["Intercept"], rtol=1e-6)


def test_no_linear_columns_at_all(data):
    results = sbgam.gam("y ~ s(t) - 1", data).fit()
    assert results.converged and results.params.empty and "s(t)" in str(results.summary())
    assert results.fittedvalues.mean() == pytest.approx(data.y.mean(), abs=0.01)
    with pytest.raises(ValueError, match="has no terms"):
        sbgam.gam("y ~ 0", data)


def test_every_field_of_a_specification_is_saved():
    front = ("sbgam.columns", "sbgam.expressions", "sbgam.formula")
    modules = [module for name, module in sys.modules.items() if name.startswith(front)]
    classes = {name: value for module in modules for name, value in vars(module).items()}
    for name, members in saving.MEMBERS.items():
        assert [field.name for field in dataclasses.fields(classes[name])] == members.split()


def test_a_spline_basis_names_its_range_when_new_data_leave_it():
    frame = pd.DataFrame({"x": np.linspace(0, 1, 20), "y": np.cos(np.arange(20))})
    with pytest.raises(ValueError, match=r"value 1\.5 lies outside the knots, 0 to 1.*upper_bound"):
        sbgam.gam("y ~ bs(x, df=4)", frame).fit().predict({"x": [0.5, 1.5]})
    wider = sbgam.gam("y ~ bs(x, df=4, upper_bound=2)", frame).fit()
    assert np.isfinite(wider.predict({"x": [0.5, 1.5]})).all()


def test_a_range_of_dates_is_shown_without_midnight():
    frame = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=20), "y": np.cos(np.arange(20))})
    results = sbgam.gam("y ~ s(t, bw=5)", frame).fit()
    with pytest.raises(ValueError, match=r"2024-01-01 to 2024-01-20; for example 2024-02-01 06:00"):
        results.predict({"t": pd.to_datetime(["2024-02-01 06:00"])}, extrapolate="raise")
