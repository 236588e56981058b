"""Where the model is a GLM, it gives statsmodels' numbers."""

import copy

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from builders import COMMON, FAMILIES, simulate
from numpy.testing import assert_allclose
from scipy import stats

import sbgam

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning"),
    pytest.mark.filterwarnings("ignore:cov_type not fully supported"),
]
FORMULA = "y ~ x1 + z + g"
ESTIMATES = "params bse tvalues pvalues fittedvalues deviance pearson_chi2 scale df_model df_resid"
RESIDUALS = "resid_response resid_pearson resid_deviance resid_working"


def glm(formula, data, family, fit=None, **columns):
    columns = {key: data[name].to_numpy() for key, name in columns.items()}
    model = smf.glm(formula, data, family=copy.deepcopy(family), **columns)
    # From its own start, statsmodels can leave the domain of the binomial's log link for good.
    start = np.linalg.lstsq(model.exog, family.link(data.mu.to_numpy()), rcond=None)[0]
    return model.fit(start, tol=1e-13, tol_criterion="params", maxiter=200, **(fit or {}))


def assert_agree(ours, theirs, names):
    for name in names.split():
        expected = getattr(theirs, "bic_llf" if name == "bic" else name)
        size = 1 if name == "pvalues" else np.abs(expected).mean()
        assert_allclose(getattr(ours, name), expected, rtol=1e-6, atol=1e-6 * size, err_msg=name)


@pytest.mark.parametrize("name", FAMILIES)
def test_no_smooth_is_a_glm(name):
    family = FAMILIES[name]
    data = simulate(family)
    ours, theirs = sbgam.gam(FORMULA, data, family=family).fit(), glm(FORMULA, data, family)
    assert ours.converged and ours.edf.empty
    assert list(ours.params.index) == list(theirs.params.index)
    assert_agree(ours, theirs, f"{ESTIMATES} {RESIDUALS} nobs null_deviance llf aic bic")
    assert_allclose(ours.resid_anscombe, theirs.resid_anscombe_scaled, atol=1e-6)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-5)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-5)

    band = ours.get_prediction(data[:5]).summary_frame().to_numpy()
    with np.errstate(divide="ignore"):
        expected = theirs.get_prediction(data[:5]).summary_frame().to_numpy()
    # statsmodels leaves the ends swapped when the link decreases.
    assert_allclose(band, np.column_stack([expected[:, :2], np.sort(expected[:, 2:])]), rtol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_huge_bandwidth_is_a_glm(name):
    family = FAMILIES[name]
    data = simulate(family)
    formula = "y ~ s(x1, bw=1e9) + s(x3, span=inf) + z + g"
    ours = sbgam.gam(formula, data, family=family, offset="o").fit()
    theirs = glm("y ~ x1 + x3 + z + g", data, family, offset="o")
    assert_agree(ours, theirs, "fittedvalues deviance scale df_model llf aic")
    assert_allclose(ours.edf, 1, rtol=1e-6)
    linear = ["g[T.b]", "z"]
    assert_allclose(ours.params[linear], theirs.params[linear], rtol=1e-6)
    assert_allclose(ours.bse[linear], theirs.bse[linear], rtol=1e-6)
    for x in ("x1", "x3"):
        slope = ours.component(x, deriv=1, band="asymptotic").estimate
        assert_allclose(slope, theirs.params[x], rtol=0, atol=1e-6 * theirs.bse[x])


def test_a_huge_bandwidth_with_by_is_an_interaction():
    family = FAMILIES["Poisson-Log"]
    data = simulate(family)
    ours = sbgam.gam("y ~ g + s(x1, by=g, bw=inf) + s(x3, by=z, bw=inf)", data, family=family).fit()
    theirs = glm("y ~ g + g:x1 + z + z:x3", data, family)
    assert_agree(ours, theirs, "fittedvalues deviance df_model aic")


def test_a_local_constant_with_a_huge_bandwidth_drops_out():
    family = FAMILIES["Binomial-Logit"]
    data = simulate(family)
    ours = sbgam.gam("y ~ s(x1, bw=1e9) + z", data, family=family, degree=0).fit()
    assert_agree(ours, glm("y ~ z", data, family), ESTIMATES)


@pytest.mark.parametrize("name", [*COMMON, "NegativeBinomial-Log", "Gamma-InversePower"])
@pytest.mark.parametrize(
    "columns",
    [
        {"offset": "o"},
        {"freq_weights": "f"},
        {"var_weights": "w"},
        {"offset": "o", "freq_weights": "f", "var_weights": "w"},
    ],
    ids="+".join,
)
def test_offsets_and_weights(name, columns):
    family = FAMILIES[name]
    data = simulate(family)
    ours = sbgam.gam(FORMULA, data, family=family, **columns).fit()
    theirs = glm(FORMULA, data, family, **columns)
    assert_agree(ours, theirs, f"{ESTIMATES} {RESIDUALS} null_deviance")
    # statsmodels' Gaussian likelihood counts variance weights once for a repeated row.
    if not (name == "Gaussian-Identity" and len(columns) == 3):
        assert_agree(ours, theirs, "llf aic bic")


def test_exposure():
    family = FAMILIES["Poisson-Log"]
    data = simulate(family)
    ours = sbgam.gam(FORMULA, data, family=family, exposure="w", offset="o").fit()
    theirs = glm(FORMULA, data, family, exposure="w", offset="o")
    assert_agree(ours, theirs, f"{ESTIMATES} {RESIDUALS} null_deviance llf aic")
    with pytest.raises(ValueError, match="exposure needs the log link"):
        sbgam.gam(FORMULA, data, exposure="w")


def test_no_intercept():
    family = FAMILIES["Poisson-Log"]
    data, formula = simulate(family), "y ~ 0 + x1 + z"
    ours = sbgam.gam(formula, data, family=family).fit()
    assert_agree(ours, glm(formula, data, family), "params bse deviance df_resid aic")


@pytest.mark.parametrize("name", ["Poisson-Log", "Binomial-Logit", "Gamma-Log"])
@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
def test_dispersion(name, scale):
    family = FAMILIES[name]
    data = simulate(family)
    ours = sbgam.gam(FORMULA, data, family=family).fit(scale=scale)
    assert_agree(ours, glm(FORMULA, data, family, {"scale": scale}), "params bse scale")


@pytest.mark.parametrize("name", [*COMMON, "Binomial-Probit", "NegativeBinomial-Log"])
@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_robust_covariance(name, cov_type):
    family = FAMILIES[name]
    data = simulate(family)
    options = {"cov_type": cov_type}
    if cov_type == "cluster":
        options["cov_kwds"] = {"groups": np.arange(len(data)) % 25}
    ours = sbgam.gam(FORMULA, data, family=family).fit(**options)
    assert_agree(ours, glm(FORMULA, data, family, options), "params bse")


def test_hc1_corrects_hc0_for_degrees_of_freedom():
    data = simulate(FAMILIES["Gaussian-Identity"])
    ours = sbgam.gam(FORMULA, data).fit(cov_type="HC1")
    assert_agree(ours, smf.ols(FORMULA, data).fit(cov_type="HC1"), "params bse")


@pytest.mark.parametrize("response", ["y == 1", "label", "category"])
def test_binary_responses(response):
    family = FAMILIES["Binomial-Logit"]
    data = simulate(family)
    data["label"] = np.where(data.y == 1, "yes", "no")
    data["category"] = data.label.astype("category")
    ours = sbgam.gam("r ~ x1 + z + g", data.assign(r=data.eval(response)), family=family).fit()
    assert_agree(ours, glm(FORMULA, data, family), f"{ESTIMATES} llf")


@pytest.mark.parametrize("scale", [None, "X2"])
def test_successes_and_failures_are_weighted_proportions(scale):
    family = FAMILIES["Binomial-Logit"]
    data = simulate(family)
    data["trials"] = 3 * data.f
    data["hits"] = np.random.default_rng(1).binomial(data.trials, data.mu)
    data = data.assign(misses=data.trials - data.hits, y=data.hits / data.trials)
    theirs = glm(FORMULA, data, family, {"scale": scale}, var_weights="trials")
    llf = stats.binom.logpmf(data.hits, data.trials, theirs.fittedvalues).sum()
    for model in (
        sbgam.gam("hits + misses ~ x1 + z + g", data, family=family),
        sbgam.gam(FORMULA, data, family=family, var_weights="trials"),
    ):
        ours = model.fit(scale=scale)
        assert_agree(ours, theirs, f"{ESTIMATES} {RESIDUALS} null_deviance")
        assert ours.llf == pytest.approx(llf, rel=1e-9)


@pytest.mark.parametrize("terms", ["x1 + z", "s(x1, bw=inf) + z"])
@pytest.mark.parametrize("alpha", [0.2, 2.0])
def test_estimated_alpha_is_the_maximum_likelihood_estimate(terms, alpha):
    data = simulate(sm.families.NegativeBinomial(alpha=alpha), 400)
    family = sm.families.NegativeBinomial(alpha=1.0)
    ours = sbgam.gam(f"y ~ {terms}", data, family=family, exposure="w").fit(estimate_alpha=True)
    model = smf.negativebinomial("y ~ x1 + z", data, exposure=data.w.to_numpy())
    theirs = model.fit(model.fit(disp=False).params, method="newton", disp=False)
    assert ours.converged and family.alpha == ours.model.family.alpha == 1
    assert_allclose([ours.family.alpha, ours.params.z], theirs.params[["alpha", "z"]], rtol=1e-5)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], rtol=1e-8)


def test_alpha_of_underdispersed_counts_is_reported():
    data = simulate(FAMILIES["Binomial-Logit"], trials=10)
    data[["y", "mu"]] *= 10
    model = sbgam.gam(FORMULA, data, family=sm.families.NegativeBinomial(alpha=1.0))
    with pytest.warns(UserWarning, match="Use the Poisson family"):
        ours = model.fit(estimate_alpha=True)
    assert_allclose(ours.params, glm(FORMULA, data, sm.families.Poisson()).params, rtol=1e-5)
    with pytest.raises(ValueError, match=r"needs family=sm\.families\.NegativeBinomial"):
        sbgam.gam(FORMULA, data).fit(estimate_alpha=True)
