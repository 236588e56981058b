"""Diagnostic plots, tested through the data that they draw."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod import families

import sbgam

matplotlib.use("agg")
N, LOG = 3000, families.links.Log()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def drawn(ax, name):
    return [artist for artist in ax.get_children() if artist.get_gid() == name]


def points(ax, name="rows"):
    return np.asarray(drawn(ax, name)[0].get_offsets())


def tweedie(dispersion):
    def draw(rng, mu, w):
        terms = rng.poisson(2 * np.sqrt(mu) * w / dispersion)
        return rng.gamma(terms, dispersion / w * np.sqrt(mu) / 2)

    return families.Tweedie(LOG, 1.5), draw


CASES = {
    "gaussian": (families.Gaussian(LOG), lambda rng, mu, w: rng.normal(mu, 0.3 / np.sqrt(w))),
    "gamma": (families.Gamma(LOG), lambda rng, mu, w: rng.gamma(w / 2, 2 * mu / w)),
    "inverse gaussian": (families.InverseGaussian(LOG), lambda rng, mu, w: rng.wald(mu, w)),
    "poisson": (families.Poisson(), lambda rng, mu, w: rng.poisson(w * mu) / w),
    "binomial": (families.Binomial(), lambda rng, mu, w: rng.binomial(w, mu / (1 + mu)) / w),
    "negative binomial": (
        families.NegativeBinomial(alpha=2.0),
        lambda rng, mu, w: rng.negative_binomial(w / 2, 1 / (1 + 2 * mu)) / w,
    ),
    "tweedie with zeros": tweedie(3.0),
    "tweedie with many terms": tweedie(0.08),
}


def simulate(draw, n=N):
    rng = np.random.default_rng(0)
    x, w = rng.random(n), rng.integers(1, 5, n)
    return pd.DataFrame({"x": x, "w": w, "y": draw(rng, np.exp(2 * x - 1.5), w)})


@pytest.mark.parametrize("case", CASES)
def test_residuals_of_a_true_model_are_standard_normal(case):
    family, draw = CASES[case]
    data = simulate(draw)
    results = sbgam.gam("y ~ x", data, family=family, var_weights="w").fit()
    qq, location, *_ = results.plot_diagnostics().axes
    assert qq.get_ylabel().endswith("quantile residual")
    residuals = points(location)[:, 1]
    assert stats.kstest(residuals, "norm").pvalue > 0.005
    assert abs(residuals[data.w == 1].std() - 1) < 0.1
    assert abs(np.corrcoef(residuals, data.x)[0, 1]) < 0.05
    expected, seen = points(qq, "residuals").T
    assert np.abs(expected - seen)[np.abs(expected) < 2].max() < 0.2
    assert_allclose(seen[[0, -1]], [residuals.min(), residuals.max()])


def test_each_panel_shows_the_fit_of_a_smooth_model():
    data = simulate(CASES["gaussian"][1], 200)
    results = sbgam.gam("y ~ s(x, span=0.3)", data, offset="x").fit()
    _, location, spread, observed = results.plot_diagnostics().axes
    u, r = results.predict(which="linear"), results.resid_response / np.sqrt(results.scale)
    assert_allclose(points(location), np.c_[u, r])
    assert_allclose(points(spread), np.c_[u, np.sqrt(np.abs(r))])
    assert_allclose(points(observed), np.c_[results.fittedvalues, data.y])


def test_overdispersion_shows_and_a_quasi_model_names_its_residuals():
    data = simulate(lambda rng, mu, w: rng.negative_binomial(1, 1 / (1 + 9 * mu)), 500)
    model = sbgam.gam("y ~ x", data, family=families.Poisson())
    assert points(model.fit().plot_diagnostics().axes[1])[:, 1].std() > 1.8
    results = model.fit(scale="X2")
    qq, location, *_ = results.plot_diagnostics().axes
    assert qq.get_ylabel() == "scaled deviance residual"
    assert location.get_ylabel() == "scaled Pearson residual"
    assert not drawn(qq, "envelope")
    root = np.sqrt(results.scale)
    assert_allclose(points(qq, "residuals")[:, 1], np.sort(results.resid_deviance) / root)
    assert_allclose(points(location)[:, 1], results.resid_pearson / root)


def test_proportions_without_trials_have_no_quantiles():
    data = simulate(lambda rng, mu, w: rng.beta(mu, 1), 100)
    figure = sbgam.gam("y ~ x", data, family=families.Binomial()).fit().plot_diagnostics()
    assert figure.axes[0].get_ylabel() == "scaled deviance residual"


def test_frequency_weights_equal_repeated_rows_and_the_seed_matters():
    data = simulate(lambda rng, mu, w: rng.poisson(mu), 100).assign(w=lambda d: d.w - 1)
    weighted = sbgam.gam("y ~ x", data, family=families.Poisson(), freq_weights="w").fit()
    repeated = sbgam.gam("y ~ x", data.loc[data.index.repeat(data.w)], family=families.Poisson())
    first = points(weighted.plot_diagnostics().axes[1])
    assert_allclose(first, points(repeated.fit().plot_diagnostics().axes[1]), atol=1e-6)
    assert not np.allclose(first, points(weighted.plot_diagnostics(seed=1).axes[1]))


def test_many_rows_are_counted_in_cells_and_an_outlier_survives():
    data = simulate(lambda rng, mu, w: rng.poisson(mu), 50_000)
    data.loc[0, "y"] = 400
    figure = sbgam.gam("y ~ x", data, family=families.Poisson()).fit().plot_diagnostics()
    quantiles = points(figure.axes[0], "residuals")
    assert len(quantiles) <= 1000
    assert 40 < quantiles[-1, 1] < 100
    for ax in figure.axes[1:]:
        assert len(points(ax)) < 4000
        assert drawn(ax, "rows")[0].get_array().sum() == len(data)
