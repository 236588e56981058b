"""Intervals for a new response, against least squares and against simulation."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from builders import FAMILIES, draw, simulate
from numpy.testing import assert_allclose
from scipy import stats

import sbgam


def test_least_squares_gives_the_textbook_interval():
    data = simulate(FAMILIES["Gaussian-Identity"], 20)
    own, wls = (
        sbgam.gam("y ~ z + g", data, var_weights="w").fit(),
        smf.wls("y ~ z + g", data, weights=data.w).fit(),
    )
    expected = wls.get_prediction(data, weights=data.w).conf_int(obs=True, alpha=0.1)
    for prediction in own.get_prediction(), own.get_prediction(data, var_weights="w"):
        assert_allclose(prediction.conf_int(0.1, obs=True), expected)
    with pytest.warns(UserWarning, match="weight one"):
        own.get_prediction(data).conf_int(obs=True)


@pytest.mark.parametrize(
    "name",
    [
        "Gaussian-Log",
        "Gamma-Log",
        "Gamma-InversePower",
        "InverseGaussian-Log",
        "Tweedie-Log",
        "Poisson-Log",
        "NegativeBinomial-Log",
    ],
)
def test_intervals_cover_new_responses(name, tmp_path):
    family = FAMILIES[name]
    data = simulate(family, 1500)
    sbgam.gam("y ~ s(x1) + s(x3) + s(hour) + z + g", data, family=family).fit().save(tmp_path / "m")
    rows = data[:60]
    low, high = sbgam.load(tmp_path / "m").get_prediction(rows).conf_int(obs=True).to_numpy().T
    new = draw(family, np.tile(rows.mu, 500), np.random.default_rng(1)).reshape(500, -1)
    covered = ((low <= new) & (new <= high)).mean()
    if name in ("Poisson-Log", "NegativeBinomial-Log"):
        assert covered >= 0.95 and not (np.r_[low, high] % 1).any()
    else:
        assert 0.93 < covered < 0.97


def test_an_uncertain_mean_widens_the_interval():
    data = simulate(FAMILIES["Poisson-Log"], 30)
    fit = sbgam.gam("y ~ z", data, family=FAMILIES["Poisson-Log"]).fit()
    table = fit.get_prediction({"z": [6, np.nan]}, offset=3).summary_frame(obs=True)
    mean, se, *_, low, high = table.iloc[0]
    means = mean * np.exp(se / mean * stats.norm.ppf((np.arange(5000) + 0.5) / 5000))
    assert_allclose(
        [stats.poisson.cdf(k, means).mean() for k in (low, high)], [0.025, 0.975], atol=2e-3
    )
    assert table.iloc[1].isna().all()


def test_trials_give_proportions_and_a_tweedie_interval_can_start_at_zero():
    data = simulate(FAMILIES["Binomial-Logit"], 2000, trials=20).assign(n=20)
    fit = sbgam.gam("y ~ 1", data, family=FAMILIES["Binomial-Logit"], var_weights="n").fit()
    found = fit.get_prediction(data[:1], var_weights=10).conf_int(obs=True).iloc[0]
    assert_allclose(found, stats.binom.ppf([0.025, 0.975], 10, data.y.mean()) / 10)
    fit = sbgam.gam("I(y * (z > 0)) ~ 1", data, family=FAMILIES["Tweedie-Log"]).fit()
    assert fit.get_prediction(data[:1]).conf_int(obs=True).iloc[0, 0] == 0


@pytest.mark.parametrize(("response", "scale"), [("y", "X2"), ("mu", None)])
def test_a_quasi_likelihood_has_no_interval(response, scale):
    family = FAMILIES["Poisson-Log"]
    fit = sbgam.gam(f"{response} ~ z", simulate(family), family=family).fit(scale=scale)
    with pytest.raises(ValueError, match="no distribution"):
        fit.get_prediction().summary_frame(obs=True)
