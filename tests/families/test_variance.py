"""Families whose variance function was replaced, against statsmodels' GLM."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links, varfuncs

import sbgam
from sbgam.families.glm.closed_forms import quasilikelihood

families = sm.families
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Subclass(families.Gamma):
    pass


def replaced(family, variance):
    family.variance = variance
    return family


CASES = {
    "Wedderburn": replaced(families.Binomial(), lambda mu: (mu * (1 - mu)) ** 2),
    "probit": replaced(families.Binomial(links.Probit()), varfuncs.Power(1)),
    "Poisson": replaced(families.Poisson(), varfuncs.Power(1.6)),
    "same below one": replaced(families.Poisson(), lambda mu: np.maximum(mu, mu**2)),
    "Gaussian": replaced(families.Gaussian(), lambda mu: 1 + mu**2),
    "Gaussian, power": replaced(families.Gaussian(), varfuncs.Power(2)),
    "Gamma": replaced(families.Gamma(links.Log()), varfuncs.Power(1)),
    "inverse Gaussian": replaced(families.InverseGaussian(links.Log()), varfuncs.Power(2)),
    "negative binomial": replaced(families.NegativeBinomial(alpha=1), varfuncs.Power(1.5)),
    "Tweedie": replaced(families.Tweedie(var_power=1.5), lambda mu: mu + mu**2),
    "subclass": replaced(Subclass(links.Log()), varfuncs.Power(1)),
}


def sample(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=300)
    y = rng.gamma(3, np.exp(2 * x) / 3)
    return pd.DataFrame({"x": x, "y": y / (5 + y) if isinstance(family, families.Binomial) else y})


@pytest.mark.parametrize("name", CASES)
def test_the_fit_uses_the_variance(name):
    family, data = CASES[name], sample(CASES[name])
    theirs = smf.glm("y ~ x", data, family=family).fit(scale="X2", tol=1e-12)
    ours = sbgam.gam("y ~ x", data, family=family).fit(scale="X2")
    for each in ("params", "bse", "scale", "resid_pearson", "deviance"):
        assert_allclose(getattr(ours, each), getattr(theirs, each), rtol=1e-5, atol=1e-6)
    for term in ("s(x)", "s(x, bw=0.3)"):
        curve = sbgam.gam(f"y ~ {term}", data, family=family).fit(scale="X2")
        assert curve.converged
        assert np.corrcoef(curve.fittedvalues, theirs.mu)[0, 1] > 0.95
    with pytest.raises(ValueError, match="no distribution"):
        ours.get_prediction().conf_int(obs=True)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("link", [links.Log(), links.Identity()])
def test_the_integrated_quasilikelihood_in_any_units(unit, link):
    own = quasilikelihood(replaced(families.Poisson(link), varfuncs.Power(2)))
    y, mu = unit * np.array([1e-5, 0.3, 4, 300]), unit * np.array([2.0, 1, 0.01, 5])
    assert_allclose(
        own.loss(np.log(mu) if type(link) is links.Log else mu, y), y / mu - np.log(y / mu) - 1
    )


def test_trials_left_in_a_binomial_do_not_count():
    family, data = families.Binomial(), sample(families.Binomial())
    sm.GLM(np.array([[3, 4], [2, 9]]), np.ones(2), family=family).fit()
    assert not quasilikelihood(family).own_variance
    family.variance = CASES["Wedderburn"].variance
    stale, fresh = (sbgam.gam("y ~ x", data, family=f).fit() for f in (family, CASES["Wedderburn"]))
    assert_allclose([stale.deviance, *stale.bse], [fresh.deviance, *fresh.bse])


@pytest.mark.parametrize(
    ("kind", "name"), [(families.NegativeBinomial, "alpha"), (families.Tweedie, "var_power")]
)
def test_a_parameter_that_was_assigned_wins_with_a_warning(kind, name):
    family = kind(**{name: 1.1})
    setattr(family, name, 1.8)
    with pytest.warns(UserWarning, match=f"{name} is 1.8, but its variance function holds 1.1"):
        ours = sbgam.gam("y ~ x", sample(family), family=family).fit()
    assert_allclose(
        ours.bse, smf.glm("y ~ x", sample(family), family=kind(**{name: 1.8})).fit().bse, rtol=1e-5
    )


@pytest.mark.parametrize("name", ["Gamma", "Wedderburn", "subclass"])
def test_a_file_remembers_the_replacement(name, tmp_path):
    data = sample(CASES[name])
    results = sbgam.gam("y ~ s(x)", data, family=CASES[name]).fit(scale="X2")
    results.save(tmp_path / "first")
    sbgam.load(tmp_path / "first", trusted=name == "subclass").save(tmp_path / "second")
    loaded = sbgam.load(tmp_path / "second", trusted=name == "subclass")
    assert str(loaded.summary()) == str(results.summary())
    assert "your own" in str(loaded.summary())
    with pytest.raises(ValueError, match="no distribution"):
        loaded.get_prediction(data).conf_int(obs=True)


def test_what_needs_a_likelihood_is_refused():
    family = CASES["negative binomial"]
    small, large = (sbgam.gam(f, sample(family), family=family) for f in ("y ~ 1", "y ~ x"))
    with pytest.raises(ValueError, match="replaced variance"):
        large.fit(estimate_alpha=True)
    with pytest.raises(ValueError, match="ignores a variance function"):
        sbgam.compare(small.fit(), large.fit(), test=True)
