"""Changes to the input that must not change the fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from builders import COMMON, FAMILIES, assert_same_fit, simulate
from numpy.testing import assert_allclose, assert_array_equal

import sbgam

pytestmark = pytest.mark.filterwarnings("error")
SMOOTHING = {
    "bw": ", bw={bw}",
    "span": ", span=0.25",
    "chosen bw": ", adaptive=False",
    "chosen span": "",
}


@pytest.fixture(
    scope="module", params=[(f, s) for f in COMMON[:3] for s in SMOOTHING], ids="-".join
)
def case(request):
    return Case(*request.param)


class Case:
    def __init__(self, family, smoothing):
        self.family, self.option = FAMILIES[family], SMOOTHING[smoothing]
        data = simulate(self.family, 400)
        # Rounding gives ties, and values that sit exactly on the edges of windows.
        self.data = data.assign(x3=data.x3.round(2))
        self.results = self.fit(self.data)

    def fit(self, data, *, unit=1.0, reverse=False, **options):
        terms = [f"s({x}{self.option.format(bw=0.3 * unit)})" for x in ("x1", "x3")]
        terms = [*terms, "z", "g"][:: -1 if reverse else 1]
        return sbgam.gam("y ~ " + " + ".join(terms), data, family=self.family, **options).fit()


def assert_same_inference(actual, expected):
    names = expected.params.index
    assert_allclose(actual.params[names], expected.params, rtol=0, atol=1e-6)
    assert_allclose(actual.bse[names], expected.bse, rtol=1e-5)
    assert_allclose(actual.edf[expected.edf.index], expected.edf, rtol=1e-5)


def test_row_order(case):
    shuffled = case.fit(case.data.sample(frac=1, random_state=0))
    assert_same_fit(shuffled, case.results)
    assert_same_inference(shuffled, case.results)


def test_term_order(case):
    turned = case.fit(case.data, reverse=True)
    assert_same_fit(turned, case.results)
    assert_same_inference(turned, case.results)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e7, 3e11)])
def test_units_of_x(case, unit, origin):
    data = case.data
    moved = case.fit(data.assign(x1=origin + unit * data.x1, x3=origin + unit * data.x3), unit=unit)
    assert_same_fit(moved, case.results)
    assert_same_inference(moved, case.results)
    x = np.array([0.1, 0.45, 0.8])
    for deriv in (0, 1):
        expected = case.results.component("x1", x, deriv=deriv)
        actual = moved.component("x1", origin + unit * x, deriv=deriv)
        assert_allclose(actual.estimate * unit**deriv, expected.estimate, atol=1e-5)
        assert_allclose(actual.se * unit**deriv, expected.se, rtol=1e-4)


@pytest.mark.parametrize("smoothing", ["bw", "span"])
def test_the_direction_of_x(smoothing):
    case = Case("Binomial-Logit", smoothing)
    mirrored = case.fit(case.data.assign(x1=-case.data.x1, x3=-case.data.x3))
    assert_same_fit(mirrored, case.results)
    assert_same_inference(mirrored, case.results)


def test_units_of_a_linear_term(case):
    moved = case.fit(case.data.assign(z=1e12 + 1e8 * case.data.z))
    assert_same_fit(moved, case.results)
    assert moved.tvalues.z == pytest.approx(case.results.tvalues.z, rel=1e-5)


def test_a_frequency_weight_is_repeated_rows(case):
    data = case.data.assign(f=case.data.f - 1)
    repeated = case.fit(data.loc[data.index.repeat(data.f)].reset_index(drop=True))
    weighted = case.fit(data, freq_weights="f")
    assert_same_inference(weighted, repeated)
    for name in ("deviance", "null_deviance", "scale", "df_resid", "llf", "aic", "bic"):
        assert getattr(weighted, name) == pytest.approx(getattr(repeated, name), rel=1e-6), name
    assert_allclose(weighted.component("x1"), repeated.component("x1"), atol=1e-5)
    tests = [fit.test_linearity("x3").pvalue for fit in (weighted, repeated)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-3)


def test_rows_without_weight_are_ignored(case):
    wild = case.data[:5].assign(x1=50.0, y=1.0, z=1e6).rename(lambda label: label + 1000)
    data = pd.concat([case.data.assign(w=1.0), wild.assign(w=0.0)])
    padded = case.fit(data, var_weights="w")
    assert padded.nobs == case.results.nobs
    assert_same_inference(padded, case.results)


def test_a_constant_offset_moves_only_the_intercept(case):
    moved = case.fit(case.data, offset=np.full(len(case.data), 30.0))
    assert_same_fit(moved, case.results)
    assert moved.params.Intercept == pytest.approx(case.results.params.Intercept - 30, abs=1e-6)


@pytest.mark.parametrize("option", ["", ", adaptive=False", ", bw=0.3"])
@pytest.mark.parametrize(
    ("name", "unit", "origin"),
    [
        ("Gaussian-Identity", 1e-12, 0),
        ("Gaussian-Identity", -1e9, 1e13),
        ("Gaussian-Log", 1e9, 0),
        ("Gamma-Log", 1e-9, 0),
        ("Gamma-Log", 1e-100, 0),
        ("Gamma-InversePower", 1e9, 0),
        ("InverseGaussian-InverseSquared", 1e-6, 0),
        ("Tweedie-Log", 1e6, 0),
    ],
)
def test_units_of_y(name, unit, origin, option):
    family, formula = FAMILIES[name], f"y ~ s(x1{option}) + s(x3{option}) + z"
    data = simulate(family)
    plain = sbgam.gam(formula, data, family=family).fit()
    moved = sbgam.gam(formula, data.assign(y=origin + unit * data.y), family=family).fit()
    assert moved.converged
    assert abs(moved.fit_history["iteration"] - plain.fit_history["iteration"]) <= 1
    assert_allclose((moved.fittedvalues - origin) / unit, plain.fittedvalues, rtol=1e-6)
    assert_allclose(moved.edf, plain.edf, rtol=1e-5)
    assert moved.pvalues.z == pytest.approx(plain.pvalues.z, rel=1e-4)


def test_units_of_variance_weights_and_of_by():
    data, formula = simulate(FAMILIES["Gaussian-Identity"]), "y ~ s(x1) + s(x3, by=z)"
    plain = sbgam.gam(formula, data, var_weights="w").fit()
    moved = sbgam.gam(formula, data.assign(z=data.z * 1e-7), var_weights=data.w * 1e8).fit()
    assert_allclose(moved.fittedvalues, plain.fittedvalues, rtol=1e-6)
    assert_allclose(moved.bse, plain.bse, rtol=1e-5)


@pytest.mark.parametrize("option", ["", ", bw=5"])
def test_whole_periods(option):
    data, formula = simulate(FAMILIES["Gaussian-Identity"]), f"y ~ s(hour, period=24{option}) + z"
    moved = data.assign(hour=data.hour + 24 * (data.f - 2))
    assert_same_fit(sbgam.gam(formula, moved).fit(), sbgam.gam(formula, data).fit())


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("name", COMMON)
def test_reported_bandwidths_repeat_a_fit(name, degree):
    options = {"data": simulate(FAMILIES[name]), "family": FAMILIES[name], "degree": degree}
    formula = "y ~ s(x1) + s(x2) + s(x3, adaptive=False) + s(hour, period=24)"
    chosen = sbgam.gam(formula, **options).fit()
    formula = "y ~ s(x1, span={}) + s(x2, span={}) + s(x3, bw={}) + s(hour, period=24, span={})"
    repeated = sbgam.gam(formula.format(*chosen.bandwidth), **options).fit()
    assert_same_fit(repeated, chosen)
    assert_array_equal(repeated.bandwidth, chosen.bandwidth)


def test_arrays_give_the_formulas_fit():
    family = FAMILIES["Poisson-Log"]
    data = simulate(family)
    arrays = sbgam.SBGAM(data.y, data[["x1", "x3"]], data[["z"]], family=family, bw=[0.3, None])
    formula = sbgam.gam("y ~ s(x1, bw=0.3) + s(x3) + z", data, family=family)
    assert_same_fit(arrays.fit(), formula.fit())


def test_inputs_and_the_family_are_untouched():
    family = sm.families.Binomial()
    data = simulate(family, trials=4).eval("hits = 4 * y").eval("misses = 4 - hits")
    offset, weights = data.o.to_numpy().copy(), data.f.copy()
    original, state = data.copy(), pickle.dumps(family)
    formula = "hits + misses ~ s(x1) + z + g"
    model = sbgam.gam(formula, data, family=family, offset=offset, freq_weights=weights)
    first = model.fit()
    first.summary()
    first.get_prediction(data, offset=offset).summary_frame()
    pd.testing.assert_frame_equal(data, original)
    assert_array_equal(offset, original.o)
    assert_array_equal(weights, original.f)
    assert pickle.dumps(family) == state
    assert_array_equal(model.fit().fittedvalues, first.fittedvalues)


def test_a_family_that_a_glm_has_used():
    used = sm.families.Binomial()
    data = simulate(used)
    sm.GLM(np.column_stack([data.f, data.f]), data.z, family=used)
    fits = [sbgam.gam("y ~ s(x1)", data, family=f).fit() for f in (used, sm.families.Binomial())]
    assert_same_fit(*fits)
    assert fits[0].llf == fits[1].llf


def test_results_do_not_share_memory_with_what_they_return():
    results = sbgam.gam("y ~ s(x1) + z", simulate(FAMILIES["Gaussian-Identity"])).fit()
    for name in ("params", "bse", "edf", "bandwidth", "fittedvalues", "resid_response"):
        before, returned = getattr(results, name).copy(), getattr(results, name)
        returned.iloc[:] = 0.0
        assert_array_equal(getattr(results, name), before, err_msg=name)
