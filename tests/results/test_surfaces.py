"""What results give for a surface: tables, tests, predictions, saving and Dask."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from builders import FAMILIES, assert_usable, simulate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import sbgam

pytestmark = pytest.mark.filterwarnings("error")


def truth(data):
    return np.sin(3 * data.x) * data.z


@pytest.fixture(scope="module")
def ring():
    rng, n = np.random.default_rng(0), 500
    angle, radius = rng.uniform(0, 2 * np.pi, n), np.sqrt(rng.uniform(0.36, 1, n))
    data = pd.DataFrame({"x": radius * np.cos(angle), "z": radius * np.sin(angle)})
    data["w"], data["g"] = rng.uniform(size=n), rng.choice(list("abc"), n)
    return data.assign(y=truth(data) + data.w**2 + 0.2 * rng.normal(size=n))


@pytest.fixture(scope="module", params=["", ", bw=0.5"], ids=["default", "local"])
def results(request, ring):
    return sbgam.gam(f"y ~ s(x, z{request.param}) + s(w)", ring).fit()


def test_the_table_is_the_term_of_the_predictor_with_a_band_that_covers(results, ring):
    table = results.component("s(x, z)", x=ring[["z", "x"]])
    assert list(table) == ["x1", "x2", "estimate", "se", "ci_lower", "ci_upper"]
    assert_allclose(table[["x1", "x2"]], ring[["x", "z"]])
    assert_allclose(table.estimate, results.predict(ring, which="terms")["s(x, z)"])
    assert_frame_equal(results.component(0, ring[["x", "z"]].to_numpy()), table)
    assert abs(table.estimate.mean()) < 0.01
    centred = truth(ring) - truth(ring).mean()
    assert centred.between(table.ci_lower, table.ci_upper).mean() > 0.9
    assert (table.ci_upper - table.ci_lower).mean() < 0.3
    whole = results.component(0, ring, simultaneous=True)
    assert (whole.ci_upper > table.ci_upper).all()
    assert results.test_linearity(0).null == "s(x, z) is a plane"
    assert results.test_linearity(0).pvalue < 1e-6
    assert_usable(results)


def test_slopes_are_those_of_the_surface_and_give_the_marginal_effects(results, ring):
    points, effects = 0.95 * ring[["x", "z"]], results.get_margeff().summary_frame()
    for name, deriv in [("x", (1, 0)), ("z", (0, 1))]:
        low, high = (results.component(0, points + np.multiply(deriv, s)) for s in (-1e-6, 1e-6))
        slopes = results.component(0, points, deriv=deriv).estimate
        assert_allclose(slopes, (high.estimate - low.estimate) / 2e-6, atol=1e-3)
        mean = results.component(0, ring, deriv=deriv).estimate.mean()
        assert_allclose(effects.loc[name].iloc[0], mean, atol=1e-4)


def test_points_far_from_the_data_warn_and_have_wide_bands(results, ring):
    new = pd.DataFrame({"x": [0.8, 0, 0.98, 3, np.nan], "z": [0, 0, 0.98, 0, 0], "w": 0.5})
    with pytest.warns(ValueWarning, match=r"3 of 4 rows .* s\(x, z\) \(for example x = 0, z = 0"):
        blank = results.predict(new, extrapolate="nan")
    assert blank.isna().tolist() == [False, True, True, True, True]
    with pytest.raises(ValueError, match="outside the region"):
        results.predict(new, extrapolate="raise")
    with pytest.warns(ValueWarning, match="smoothness alone"):
        table = results.component(0, new)
    width = table.ci_upper - table.ci_lower
    assert (width[1:4] > 1.5 * width[0]).all() and np.isnan(width[4])
    assert np.hypot(*results.component(0)[["x1", "x2"]].to_numpy().T).min() > 0.3


def test_a_saved_surface_gives_the_same_answers(results, ring, tmp_path):
    results.save(tmp_path / "ring.sbgam")
    loaded = sbgam.load(tmp_path / "ring.sbgam")
    assert str(loaded.summary()) == str(results.summary())
    assert_frame_equal(loaded.component(0), results.component(0))
    assert_allclose(loaded.predict(ring), results.fittedvalues)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("remoteness", [1.0]),
        ("axes", []),
        ("pairs", [[1, 999], [0, 0]]),
        ("pairs", [[1, 1], [0, 0]]),
        ("offsets", [[0.0] * 5000, [0.0]]),
        ("stretches", [0, 1]),
        ("centres", [0.0]),
    ],
)
def test_a_damaged_surface_is_refused(ring, tmp_path, key, value):
    sbgam.gam("y ~ s(x, z, span=1)", ring).fit().save(tmp_path / "good")
    with zipfile.ZipFile(tmp_path / "good") as good, zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        header = json.loads(good.read("model.json"))
        header["terms"][0]["readout"][key] = value
        for name in good.namelist():
            bad.writestr(name, json.dumps(header) if name == "model.json" else good.read(name))
    with pytest.raises(ValueError, match="damaged"):
        sbgam.load(tmp_path / "bad")


def test_the_bootstrap_agrees_with_the_model(results, ring):
    drawn = results.component(0, ring[:40], band="bootstrap", n_boot=20)
    assert 0.6 < (drawn.se / results.component(0, ring[:40]).se).mean() < 1.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": [0.1, 0.2, 0.3]}, "needs two columns"),
        ({"x": {"z": [0.8], "v": [0]}}, "needs two columns"),
        ({"x": {"x": [0, 1], "z": [0, 1, 2]}}, "2 values of x but 3"),
        ({"deriv": 1}, r"\(1, 0\) for the slope in x"),
        ({"band": "asymptotic"}, "not for surfaces"),
    ],
)
def test_bad_requests_say_why(results, options, message):
    with pytest.raises(ValueError, match=message):
        results.component(0, **options)


def test_ti_answers_whether_two_covariates_interact():
    data = simulate(FAMILIES["Gaussian-Identity"], 400)
    formula = "y ~ z + g + s(hour, period=24) + s(x1) + s(x3) + ti(x1, x3)"
    data["y"] += np.sin(5 * data.x1) - data.mu
    additive = sbgam.gam(formula, data).fit()
    assert additive.test_significance("ti(x1, x3)").pvalue > 0.01
    data["y"] += 3 * np.cos(2 * np.pi * data.x1) * (data.x3 - 0.5)
    results = sbgam.gam(formula, data).fit()
    assert results.test_significance("ti(x1, x3)").pvalue < 1e-6
    # It holds no main effect: its mean over either covariate does not depend on the other.
    for name, fixed in [("x1", "x3"), ("x3", "x1")]:
        means = [
            results.component("ti(x1, x3)", {name: data[name], fixed: at}).estimate.mean()
            for at in (0.2, 0.5, 0.8)
        ]
        assert np.ptp(means) < 1e-5


@pytest.mark.parametrize(
    ("terms", "given_up"),
    [
        ("s(x, z) + s(x)", [("x", "s(x)", "s(x, z)")]),
        ("s(x, z) + te(w, x)", [("x", "s(x, z)", "te(w, x)")]),
        ("s(x) + s(z) + s(x, z, bw=0.8)", [("x", "s(x)", "s(x, z)"), ("z", "s(z)", "s(x, z)")]),
        ("s(x) + s(x, z, by=g)", [("x", "s(x)", "s(x, z):g[a]")]),
        ("s(x, by=g) + s(x, z)", [("x", "s(x):g", "s(x, z)")]),
        ("s(x, z) + s(x, z, by=g)", []),
        ("s(x) + s(x, z, by=w)", []),
    ],
)
def test_a_shared_covariate_is_resolved_and_the_summary_says_how(ring, terms, given_up):
    results = sbgam.gam(f"y ~ {terms}", ring).fit()
    text = " ".join(str(results.summary()).split())
    assert text.count("The main effect of") == len(given_up)
    for name, holder, surface in given_up:
        assert f"The main effect of {name} is in {holder}, so {surface} leaves it out" in text
    assert_usable(results)


def test_levels_of_a_factor_have_surfaces_that_can_be_compared(ring):
    data = ring.assign(y=ring.y + (ring.g == "b") * (1 + ring.x * ring.z))
    results = sbgam.gam("y ~ s(x, z, by=g) + s(w)", data).fit()
    rows = data[np.hypot(data.x, data.z) < 0.9]
    table = results.difference("s(x, z):g", "b", "a", rows)
    change = results.predict(rows.assign(g="b")) - results.predict(rows.assign(g="a"))
    assert_allclose(table.estimate, change)
    assert (1 + rows.x * rows.z).between(table.ci_lower, table.ci_upper).mean() > 0.9
    assert abs(results.params["g[T.b]"] - 1) < 0.1


@pytest.mark.parametrize(
    ("name", "term", "options", "fit"),
    [
        (
            "Binomial-Logit",
            "te(hour, x1, period=(24, None))",
            {},
            {"scale": "X2", "cov_type": "HC1"},
        ),
        ("Poisson-Log", "s(x1, x3)", {"degree": 0, "offset": "o"}, {}),
        ("Gamma-Log", "s(x1, f, adaptive=False)", {"var_weights": "w"}, {"select": True}),
        ("Gaussian-Identity", 's(x1, x3) + s(f, bs="re")', {}, {}),
        ("Gaussian-Identity", "s(x1, x3)", {"errors": sbgam.AR1("t")}, {}),
    ],
)
def test_a_surface_works_with_the_rest(name, term, options, fit):
    data = simulate(FAMILIES[name], 300, trials=10).assign(t=np.arange(300))
    results = sbgam.gam(f"y ~ z + {term}", data, family=FAMILIES[name], **options).fit(**fit)
    assert results.converged and np.isfinite(results.component(0)).all(axis=None)
    assert np.isfinite(results.asymptotic_bias(0)).all()
    assert np.corrcoef(results.fittedvalues, data.mu)[0, 1] > 0.7
    assert results.test_significance(0).pvalue < 0.05
    assert results.edf.index[0] in str(results.summary())


def test_dask_gives_the_same_fit(ring):
    dask = pytest.importorskip("dask")
    frame = pytest.importorskip("dask.dataframe").from_pandas(ring.sort_values("g"), npartitions=3)
    formula = "y ~ s(x, z, by=C(g == 'a'))"
    with dask.config.set(scheduler="synchronous"):
        lazy = sbgam.gam(formula, frame).fit()
        assert_allclose(lazy.predict(ring), sbgam.gam(formula, ring).fit().fittedvalues, atol=1e-7)
