"""Fits are compared on one footing, and only if they are fits to the same data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import sbgam

F = sm.families


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    x, n = rng.uniform(size=200), rng.integers(2, 9, 200)
    mean = np.exp(np.sin(5 * x))
    hits = rng.binomial(n, mean / (1 + mean))
    columns = {
        "x": x,
        "y": rng.gamma(5, mean / 5),
        "count": rng.negative_binomial(2, 2 / (2 + 3 * mean)),
        "n": n,
        "hits": hits,
        "misses": n - hits,
        "share": hits / n,
        "answer": np.where(hits > n / 2, "yes", "no"),
        "w": rng.integers(0, 3, 200),
    }
    return pd.DataFrame(columns, index=[f"row {k}" for k in range(200)])


def test_the_table(data):
    curve, line = sbgam.gam("y ~ s(x)", data).fit(), smf.glm("y ~ x", data).fit()
    table = sbgam.compare(line, curve)
    assert list(table.index) == ["y ~ x", "y ~ s(x)"]
    assert list(table) == ["deviance", "edf", "aic", "delta_aic", "bic", "llf"]
    expected = [
        [line.deviance, 2, line.aic, line.aic - curve.aic, line.bic_llf, line.llf],
        [curve.deviance, 1 + curve.edf.sum(), curve.aic, 0, curve.bic, curve.llf],
    ]
    assert_allclose(table, expected)
    assert list(sbgam.compare(line, curve, names=["a", "b"]).index) == ["a", "b"]
    assert list(sbgam.compare(line, line).index) == ["1: y ~ x", "2: y ~ x"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
@pytest.mark.parametrize(
    ("response", "family", "weights", "scale"),
    [
        ("y", F.Gaussian(), {"var_weights": "w"}, None),
        ("y", F.Gaussian(F.links.Log()), {"freq_weights": "n"}, None),
        ("y", F.Gamma(F.links.Log()), {"var_weights": "w"}, None),
        ("y", F.Gamma(F.links.Log()), {}, 0.3),
        ("count", F.Poisson(), {"freq_weights": "w"}, "X2"),
        ("count", F.NegativeBinomial(alpha=0.5), {}, "X2"),
        ("count", F.Tweedie(var_power=1.5), {}, None),
        ("hits + misses", F.Binomial(), {}, "X2"),
        ("share", F.Binomial(), {"var_weights": "n"}, None),
        ("answer", F.Binomial(), {}, None),
    ],
)
def test_the_same_glm_gets_the_same_row(data, response, family, weights, scale):
    shuffled = data.sample(frac=1, random_state=0)
    arrays = {role: shuffled[column].to_numpy() for role, column in weights.items()}
    glm = smf.glm(f"{response} ~ x", shuffled, family=family, **arrays).fit(scale=scale, tol=1e-13)
    own = sbgam.gam(f"{response} ~ x", data, family=family, **weights).fit(scale=scale)
    table = sbgam.compare(own, glm).to_numpy()
    assert_allclose(table[0], table[1], atol=1e-4)


def test_binomial_weights_are_trials(data):
    glm = smf.glm("share ~ x", data, family=F.Binomial(), var_weights=data.n).fit()
    own = sbgam.gam("hits + misses ~ s(x)", data, family=F.Binomial()).fit()
    truth = stats.binom.logpmf(data.hits, data.n, glm.mu).sum()
    assert sbgam.compare(glm, own).llf.iloc[0] == pytest.approx(truth)


def test_an_estimated_alpha_is_a_parameter(data):
    model = sbgam.gam("count ~ x", data, family=F.NegativeBinomial(alpha=1))
    assert list(sbgam.compare(model.fit(), model.fit(estimate_alpha=True)).edf) == [2, 3]


def test_arrays_have_no_labels_to_disagree(data):
    y, x = data.y.to_numpy(), data.x.to_numpy()
    fits = sbgam.SBGAM(y, None, x), sm.GLM(y, sm.add_constant(x)), sbgam.gam("y ~ x", data)
    assert_allclose(sbgam.compare(*(model.fit() for model in fits)).delta_aic, 0, atol=1e-8)


@pytest.mark.parametrize("loaded", [False, True])
def test_different_data_are_refused(data, loaded, tmp_path):
    first = sbgam.gam("y ~ s(x)", data).fit()
    if loaded:
        first.save(tmp_path / "first")
        first = sbgam.load(tmp_path / "first")
    assert len(sbgam.compare(first, sbgam.gam("y ~ x", data[::-1]).fit())) == 2
    nudged = data.assign(y=data.y + 1e-6 * (data.index == "row 7"))
    for build in (sbgam.gam, smf.glm):
        for other, message in [
            (build("y ~ x", data[1:]), r"different rows \(200 and 199\)"),
            (build("y ~ x", data.rename({"row 3": "other"})), "labels differ"),
            (build("np.log(y) ~ x", data), "different responses"),
            (build("y ~ x", nudged), "different responses"),
            (build("y ~ x", data, var_weights=data.n), "different weights"),
            (build("y ~ x", data, freq_weights=data.n), "different weights"),
        ]:
            with pytest.raises(ValueError, match=message):
                sbgam.compare(first, other.fit())


def test_bad_arguments(data):
    model = sbgam.gam("y ~ x", data)
    with pytest.raises(ValueError, match="needs fitted models"):
        sbgam.compare()
    for wrong in (model, smf.ols("y ~ x", data).fit(), [model.fit()]):
        with pytest.raises(ValueError, match="takes the results of"):
            sbgam.compare(wrong)
    with pytest.raises(ValueError, match="list of 1 names"):
        sbgam.compare(model.fit(), names=["a", "b"])


def test_nested_glms_get_the_classical_tests(data):
    small, large = (smf.ols(f, data).fit() for f in ("y ~ x", "y ~ x + C(w)"))
    fits = sbgam.gam("y ~ x", data).fit(), smf.glm("y ~ x + C(w)", data).fit()
    f, pvalue, df = large.compare_f_test(small)
    for order in fits, fits[::-1]:
        table = sbgam.compare(*order, test=True)[["statistic", "df", "pvalue"]]
        assert_allclose(table, [[np.nan] * 3, [f * df, df, pvalue]])
    fits = [sbgam.gam(f, data, family=F.Poisson()).fit() for f in ("count ~ 1", "count ~ w")]
    expected = stats.chi2.sf(2 * (fits[1].llf - fits[0].llf), 1)
    assert sbgam.compare(*fits, test=True).pvalue.iloc[1] == pytest.approx(expected)


def test_a_curve_is_tested_against_a_line_and_unlike_fits_are_refused(data):
    line, curve = (sbgam.gam(f, data) for f in ("y ~ x", "y ~ s(x)"))
    assert sbgam.compare(line.fit(), curve.fit(), test=True).pvalue.iloc[1] < 1e-6
    for other, message in [
        (sbgam.gam("y ~ n", data).fit(), "not nested"),
        (sbgam.gam("y ~ x", data, family=F.Gamma(F.links.Log())).fit(), "differ in family"),
        (line.fit(cov_type="HC0"), "robust"),
    ]:
        with pytest.raises(ValueError, match=message):
            sbgam.compare(other, curve.fit(), test=True)
