"""A model of the dispersion: against likelihoods written out, and with the rest of the package."""

import json
import pickle
import zipfile

import dask
import dask.dataframe as dd
import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sbgam

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
families, LOG = sm.families, sm.families.links.Log()


def sample(n=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(size=n), "t": np.arange(n)})
    data = data.assign(g=data.t // 5, h=np.array(["a", "b"])[data.t % 2], w=rng.uniform(1, 3, n))
    data = data.assign(mu=np.sin(5 * data.x), phi=np.exp(3 * data.z - 3), e=rng.normal(size=n))
    return data.assign(y=data.mu + np.sqrt(data.phi) * data.e)


@pytest.fixture(scope="module")
def fitted():
    data = sample(1000)
    return data, sbgam.gam("y ~ s(x)", data, dispersion="~ s(z) + h").fit()


def test_a_linear_model_maximises_the_restricted_likelihood():
    data = sample(60)
    ours = sbgam.gam("y ~ x + h", data, var_weights="w", dispersion="~ z").fit()

    def given(gamma):
        return smf.wls("y ~ x + h", data, weights=data.w / np.exp(gamma[0] + gamma[1] * data.z))

    def loss(gamma):
        model = given(gamma)
        volume = np.linalg.slogdet(model.wexog.T @ model.wexog)[1]
        return model.fit().ssr - np.log(model.weights).sum() + volume

    gamma = optimize.minimize(loss, [0, 0], tol=1e-8).x
    theirs = given(gamma).fit()
    assert_allclose(ours.dispersion.params, gamma, rtol=1e-4)
    assert_allclose(ours.params, theirs.params, rtol=1e-4)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-4)
    assert_allclose(ours.resid_pearson, theirs.wresid, atol=1e-4)
    assert_allclose(ours.get_hat_matrix_diag().sum(), 3)
    sd = np.sqrt(ours.dispersion.fittedvalues / data.w)
    assert ours.llf == pytest.approx(stats.norm.logpdf(data.y, ours.fittedvalues, sd).sum())
    assert ours.aic == pytest.approx(-2 * ours.llf + 2 * 4)


@pytest.mark.parametrize("formula", ["y ~ x + h", "y ~ x + C(t // 2)"])
def test_the_joint_fit_solves_the_equations_of_the_quasi_likelihood(formula):
    """With a level for each pair of rows, the plain joint likelihood would have no maximum."""
    model = sbgam.gam(formula, sample(80), var_weights="w", dispersion="~ z")
    joint, in_turn = model.fit(), model.fit(scale="X2")
    assert_allclose(joint.dispersion.params, in_turn.dispersion.params, rtol=1e-3)
    assert_allclose([joint.params, joint.bse], [in_turn.params, in_turn.bse], atol=1e-3)


def test_one_criterion_chooses_both_curves_unless_the_tails_are_heavy():
    data = sample(1000)
    heavy = data.mu + np.sqrt(data.phi) * np.random.default_rng(4).standard_t(4, len(data))
    for y, is_joint in [(data.y, True), (heavy, False)]:
        model = sbgam.gam("y ~ s(x)", data.assign(y=y), dispersion="~ s(z)")
        ours, in_turn = model.fit(), model.fit(scale="X2")
        assert (ours.fit_history == ours.dispersion.fit_history) == is_joint
        assert np.allclose(ours.fittedvalues, in_turn.fittedvalues, atol=1e-9) != is_joint
        assert_allclose(ours.fittedvalues, in_turn.fittedvalues, atol=0.01)


def test_a_constant_dispersion_is_the_scale():
    data = sample()
    plain, ours = (sbgam.gam("y ~ x", data, dispersion=f).fit() for f in (None, "~ 1"))
    assert plain.dispersion is None and ours.scale == 1
    assert_allclose(ours.dispersion.fittedvalues, plain.scale, rtol=1e-6)
    assert_allclose(ours.bse, plain.bse, rtol=1e-6)


def test_the_gammas_dispersion_maximises_its_likelihood():
    data = sample(3000).assign(phi=lambda d: 2 * d.phi)
    data["y"] = np.random.default_rng(1).gamma(1 / data.phi, np.exp(data.x) * data.phi)
    ours = sbgam.gam("y ~ x", data, family=families.Gamma(LOG), dispersion="~ z").fit()

    def loss(gamma):
        phi = np.exp(gamma[0] + gamma[1] * data.z)
        return -stats.gamma.logpdf(data.y, 1 / phi, scale=ours.fittedvalues * phi).sum()

    # Leverage moves it by about p/n.
    assert_allclose(ours.dispersion.params, optimize.minimize(loss, [-2, 3]).x, atol=0.01)
    assert ours.llf == pytest.approx(-loss(ours.dispersion.params.to_numpy()))


@pytest.mark.parametrize("name", ["inverse Gaussian", "Tweedie", "quasi-Poisson", "proportion"])
def test_other_families(name):
    data, rng = sample(3000), np.random.default_rng(2)
    mu, phi, options = np.exp(data.x), data.phi, {"scale": "X2"}
    if name == "inverse Gaussian":
        family, y, options = families.InverseGaussian(LOG), rng.wald(mu, 1 / phi), {}
    elif name == "Tweedie":
        y = rng.gamma(rng.poisson(2 * mu**0.5 / phi), phi * mu**0.5 / 2)
        family, options = families.Tweedie(), {"estimate_power": True}
    elif name == "quasi-Poisson":
        family, y = families.Poisson(), phi * rng.poisson(mu / phi)
    else:
        mu, phi = mu / (1 + mu), phi / 2
        family, y = families.Binomial(), rng.beta(mu * (1 / phi - 1), (1 - mu) * (1 / phi - 1))
    ours = sbgam.gam("y ~ x", data.assign(y=y), family=family, dispersion="~ z").fit(**options)
    assert abs(ours.dispersion.params.z - 3) < 3.5 * ours.dispersion.bse.z < 0.6
    assert abs(ours.params.x - 1) < 3.5 * ours.bse.x
    assert np.isnan(ours.llf) == ("scale" in options)
    assert getattr(ours.family, "var_power", 1.5) == pytest.approx(1.5, abs=0.07)


def test_both_curves_are_found_and_new_responses_covered(fitted):
    data, results = fitted
    assert np.abs(results.fittedvalues - data.mu).mean() < 0.05
    assert np.abs(np.log(results.dispersion.predict(data) / data.phi)).mean() < 0.15
    lower, upper = results.get_prediction(data).conf_int(obs=True).to_numpy().T
    law = stats.norm(data.mu, np.sqrt(data.phi))
    chances = pd.Series(law.cdf(upper) - law.cdf(lower)).groupby(pd.qcut(data.z, 3)).mean()
    assert chances.between(0.93, 0.97).all()
    assert_allclose(results.get_prediction().conf_int(obs=True).T, [lower, upper])
    assert results.get_influence().resid_studentized.std() == pytest.approx(1, abs=0.02)


def test_new_rows_need_the_dispersions_variables_only_for_a_response(fitted):
    data, results = fitted
    new = data.head(3).assign(z=[0.5, np.nan, 0.5], x=[0.5, 0.5, np.nan])
    frame = results.get_prediction(new).summary_frame(obs=True)
    assert frame.notna().sum(axis=1).tolist() == [6, 4, 0]
    prediction = results.get_prediction(new[["x"]])
    assert_allclose(prediction.conf_int(), frame.iloc[:, 2:4])
    with pytest.raises(ValueError, match=r"'[zh]'"):
        prediction.conf_int(obs=True)


@pytest.mark.parametrize("lazy", [False, True])
def test_rows_that_lack_a_variable_of_the_dispersion_leave_both_parts(lazy):
    data = sample(100)
    data.loc[[3, 60], "z"], data.loc[7, "z"], data.loc[9, "x"] = np.nan, -1, np.nan
    data.loc[3, "h"] = "only here"
    options = {"dispersion": "~ np.sqrt(z)", "offset": "w"}
    ours = sbgam.gam("y ~ x + h", dd.from_pandas(data, 2) if lazy else data, **options)
    with dask.config.set(scheduler="synchronous"):
        ours = ours.fit()
    complete = sbgam.gam("y ~ x + h", data.drop([3, 7, 9, 60]), **options).fit()
    assert ours.nobs == ours.dispersion.nobs == 96
    assert_allclose([*ours.bse, ours.llf], [*complete.bse, complete.llf], rtol=1e-5)
    assert_allclose(ours.dispersion.params, complete.dispersion.params, rtol=1e-5)
    with pytest.raises(ValueError, match="z has missing values"):
        sbgam.gam("y ~ h", data, missing="raise", **options)


def test_frequency_weights_repeat_rows():
    data = sample().assign(count=lambda d: d.t % 3)
    ours = sbgam.gam("y ~ x", data, freq_weights="count", dispersion="~ z").fit()
    rows = sbgam.gam("y ~ x", data.loc[data.index.repeat(data["count"])], dispersion="~ z").fit()
    for a, b in [(ours, rows), (ours.dispersion, rows.dispersion)]:
        assert_allclose([*a.params, *a.bse], [*b.params, *b.bse], rtol=1e-5)
    assert ours.llf == pytest.approx(rows.llf)


def test_robust_errors_are_those_of_the_weighted_fit():
    data = sample()
    ours = sbgam.gam("y ~ x", data, dispersion="~ z").fit(cov_type="HC0")
    theirs = smf.wls("y ~ x", data, weights=1 / ours.dispersion.fittedvalues).fit(cov_type="HC0")
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert ours.dispersion.cov_type == "HC0"


def test_random_intercepts_are_not_taken_from_the_dispersion():
    data = sample(2000)
    data["y"] += np.random.default_rng(3).normal(size=400)[data.g]
    ours = sbgam.gam("y ~ s(x) + s(g, bs='re')", data, dispersion="~ z").fit()
    assert (abs(ours.dispersion.params - [-3, 3]) < 3 * ours.dispersion.bse).all()
    assert ours.variance_components.sd.iloc[0] == pytest.approx(1, abs=0.12)


def test_serial_errors():
    data = sample(1500)
    errors = sm.tsa.ArmaProcess([1, -0.6]).generate_sample(1500, 0.8, lambda size: data.e)
    data["y"] = data.x + np.sqrt(data.phi) * errors
    ours = sbgam.gam("y ~ x", data, errors=sbgam.AR1("t"), dispersion="~ z").fit()
    assert ours.rho == pytest.approx(0.6, abs=0.06)
    assert ours.dispersion.rho == pytest.approx(ours.rho**2, abs=0.01)
    assert (abs(ours.dispersion.params - [-3, 3]) < 3 * ours.dispersion.bse).all()


def test_summary_plots_and_comparison(fitted):
    data, results = fitted
    text = str(results.summary())
    assert all(part in text for part in ("Dispersion: ~ s(z) + h", "\ns(z) ", "\nh[T.b] "))
    matplotlib.use("agg")
    for terms, count in [(None, 1), ("all", 2)]:
        titles = [ax.get_title() for ax in results.plot(terms=terms).axes]
        assert titles == ["Mean", *["Log dispersion"] * count]
    assert len(results.plot(terms="x").axes) == 1
    assert results.plot_diagnostics().axes and results.dispersion.plot_diagnostics().axes
    pyplot.close("all")
    plain = sbgam.gam("y ~ s(x)", data).fit()
    row = sbgam.compare(plain, results, test=True).iloc[1]
    assert row.statistic == pytest.approx(2 * (results.llf - plain.llf)) and row.delta_aic == 0


def test_saving(fitted, tmp_path):
    data, results = fitted
    results.save(tmp_path / "fit")
    for copy in (sbgam.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        frames = (each.get_prediction(data).summary_frame(obs=True) for each in (copy, results))
        assert_allclose(*frames)
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "bad", "w") as new:
        header = json.loads(old.read("model.json"))
        header["dispersion"]["family"] = header["family"]
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "model.json" else old.read(name))
    with pytest.raises(ValueError, match="not a log-linear model"):
        sbgam.load(tmp_path / "bad")


def test_a_level_without_spread_is_reported():
    data = sample().assign(y=lambda d: d.y.where(d.h == "a", 2.0))
    with pytest.warns(UserWarning, match="dispersion falls to zero in 100 of the rows"):
        sbgam.gam("y ~ h", data, dispersion="~ h").fit()


@pytest.mark.parametrize(
    ("formula", "model", "fit", "message"),
    [
        ("y ~ x", {"dispersion": "y ~ z"}, {}, "nothing left of '~'"),
        ("y ~ x", {"dispersion": 2.0}, {}, "must be a formula"),
        ("y ~ x", {"dispersion": "~ absent"}, {}, "absent"),
        ("y ~ x", {}, {"scale": 2}, "fixes the dispersion"),
        ("t ~ x", {"family": families.Poisson()}, {}, "scale='X2'"),
        ("z ~ x", {"family": sbgam.families.Beta()}, {}, "quasi-binomial"),
        ("h ~ x", {"family": families.Binomial()}, {"scale": "X2"}, "0 or 1"),
        ("I(2 * x) ~ x", {}, {}, "every row exactly"),
    ],
)
def test_refusals(formula, model, fit, message):
    with pytest.raises(ValueError, match=message):
        sbgam.gam(formula, sample(), **{"dispersion": "~ z"} | model).fit(**fit)
