"""The closed forms for common families against the general path through statsmodels' methods."""

import numpy as np
import pytest
import statsmodels.api as sm
from builders import FAMILIES, assert_same_fit, simulate
from numpy.testing import assert_allclose
from scipy import stats

import sbgam
from sbgam.families.glm.closed_forms import quasilikelihood
from sbgam.families.glm.quasilikelihood import Quasilikelihood

pytestmark = pytest.mark.filterwarnings("error")
links = sm.families.links
CLOSED = [name for name, f in FAMILIES.items() if type(quasilikelihood(f)) is not Quasilikelihood]


def disguised(family):
    """The family with a subclass of its link, which has to take the general path."""
    options = {k: getattr(family, k) for k in ("alpha", "var_power") if hasattr(family, k)}
    return type(family)(type("Own", (type(family.link),), {})(), **options)


def predictor_and_response(family):
    data = simulate(family, 100, trials=2)
    return family.link(data.mu.to_numpy()), data.y.to_numpy()


def test_the_common_pairs_have_closed_forms():
    assert {"Gaussian-Identity", "Binomial-Logit", "Binomial-Probit", "Poisson-Log"} <= {*CLOSED}


@pytest.mark.parametrize("name", CLOSED)
def test_closed_forms_equal_the_general_path(name):
    closed, general = quasilikelihood(FAMILIES[name]), quasilikelihood(disguised(FAMILIES[name]))
    assert type(general) is Quasilikelihood
    centre, y = predictor_and_response(FAMILIES[name])
    u = centre + np.linspace(-1.5, 1.5, len(y))
    for method in ("mean", "mean_slope", "information"):
        assert_allclose(getattr(closed, method)(u), getattr(general, method)(u), rtol=1e-9)
    assert_allclose(closed.score(u, y), general.score(u, y), rtol=1e-9)
    rises = [model.loss(u, y) - model.loss(centre, y) for model in (closed, general)]
    assert_allclose(*rises, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", CLOSED)
def test_both_paths_give_the_same_fit(name):
    data, formula = simulate(FAMILIES[name]), "y ~ s(x1, bw=0.3) + s(x3, span=0.3, m=3) + z"
    families = FAMILIES[name], disguised(FAMILIES[name])
    assert_same_fit(*(sbgam.gam(formula, data, family=family).fit() for family in families))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_score_is_the_slope_of_the_quasilikelihood(name):
    model, (u, y) = quasilikelihood(FAMILIES[name]), predictor_and_response(FAMILIES[name])
    step = 1e-5 * np.ptp(u)
    slope = (model.loss(u - step, y) - model.loss(u + step, y)) / (2 * step)
    assert_allclose(model.score(u, y), slope, rtol=0, atol=1e-7 * np.abs(slope).max())


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog", "LogLog"])
def test_binomial_tails_stay_finite_and_point_back(link):
    model = quasilikelihood(FAMILIES[f"Binomial-{link}"])
    u = np.array([-800.0, -40, 40, 800])
    wrong = 1.0 * (u < 0)
    with np.errstate(under="ignore"):
        assert np.isfinite([model.loss(u, wrong), model.information(u), model.mean(u)]).all()
        assert (model.score(u, wrong) * np.sign(u) <= -0.999).all()
        assert_allclose(model.score(u, 1 - wrong), 0, atol=1e-12)


@pytest.mark.parametrize("name", ["Poisson-Log", "NegativeBinomial-Log", "Tweedie-Log"])
def test_a_zero_whose_mean_has_underflowed_fits_perfectly(name):
    model, zero = quasilikelihood(FAMILIES[name]), np.zeros(1)
    with np.errstate(all="ignore"):
        values = model.unit_deviance(zero, zero), model.log_density(zero, zero, np.ones(1), 1.0)
    assert_allclose(values, 0, atol=1e-12)


def test_a_probit_with_another_distribution_is_not_a_probit():
    family = sm.families.Binomial(links.Probit(dbn=stats.logistic))
    assert_allclose(quasilikelihood(family).mean(np.array([1.0])), stats.logistic.cdf(1))


@pytest.mark.parametrize("name", ["Poisson-Identity", "Poisson-Sqrt", "Gamma-InversePower"])
def test_outside_the_links_domain_the_score_is_nan(name):
    score = quasilikelihood(FAMILIES[name]).score(np.array([-2.0, 2.0]), np.ones(2))
    assert np.isnan(score).tolist() == [True, False]
