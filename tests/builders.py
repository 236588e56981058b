"""Families, seeded data and comparisons that the tests of the estimator share."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links


class Softplus(links.Link):
    """A user's own link, μ = log(1 + eᵘ), with only the methods that a link must define."""

    def __call__(self, mu):
        return mu + np.log(-np.expm1(-mu))

    def inverse(self, u):
        return np.logaddexp(0, u)

    def deriv(self, mu):
        return -1 / np.expm1(-mu)


def _family_table():
    binomial = "Logit Probit Cauchy CLogLog LogLog Log LogC Identity"
    table = {}
    for kind, names, options in [
        (families.Gaussian, "Identity Log InversePower", {}),
        (families.Binomial, binomial, {}),
        (families.Poisson, "Log Identity Sqrt", {}),
        (families.Gamma, "Log InversePower Identity", {}),
        (families.InverseGaussian, "Log InverseSquared InversePower Identity", {}),
        (families.NegativeBinomial, "Log Identity Sqrt NegativeBinomial", {"alpha": 0.1}),
        (families.Tweedie, "Log Sqrt", {"var_power": 1.5}),
    ]:
        for name in names.split():
            link = getattr(links, name)(**(options if name == "NegativeBinomial" else {}))
            table[f"{kind.__name__}-{name}"] = kind(link, **options)
    table["Poisson-Softplus"] = families.Poisson(Softplus(), check_link=False)
    table["Gamma-Softplus"] = families.Gamma(Softplus(), check_link=False)
    return table


FAMILIES = _family_table()
COMMON = ["Gaussian-Identity", "Binomial-Logit", "Poisson-Log", "Gamma-Log"]


def draw(family, mu, rng, trials=1):
    """A response with mean `mu`; for the binomial family, the share of successes in `trials`."""
    if isinstance(family, families.Binomial):
        return rng.binomial(trials, mu) / trials
    if isinstance(family, families.Poisson):
        return rng.poisson(mu).astype(float)
    if isinstance(family, families.NegativeBinomial):
        return rng.poisson(rng.gamma(1 / family.alpha, family.alpha * mu)).astype(float)
    if isinstance(family, families.Gamma):
        return rng.gamma(12, mu / 12)
    if isinstance(family, families.InverseGaussian):
        return rng.wald(mu, 100)
    if isinstance(family, families.Tweedie):
        return rng.gamma(rng.poisson(4 * np.sqrt(mu)), np.sqrt(mu) / 4)
    return mu + rng.normal(size=len(mu))


def simulate(family, n=300, *, seed=0, trials=1):
    """Columns of every kind, and a response `y` whose mean stays well inside the link's domain.

    x1, x2 and x3 lie in [0, 1], and x2 has no effect. The offset `o` has none either, but is sized
    to suit the link. `f` and `w` serve as frequency and variance weights.
    """
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["x1", "x2", "x3"])
    data["hour"] = rng.uniform(0, 24, n)
    data["z"] = rng.uniform(-1, 1, n)
    data["g"] = rng.choice(["a", "b"], n)
    data["f"], data["w"] = rng.integers(1, 4, n), rng.uniform(0.5, 2, n)
    signal = np.sin(5 * data.x1) + 2 * (data.x3 - 0.5) ** 2 + 0.3 * np.cos(np.pi * data.hour / 12)
    signal = (signal + 0.3 * data.z + 0.3 * (data.g == "b")).to_numpy()
    means = [0.2, 0.7] if isinstance(family, families.Binomial) else [5.0, 10.0]
    low, high = family.link(np.array(means))
    data["o"] = (high - low) * rng.uniform(-0.04, 0.04, n)
    data["mu"] = family.link.inverse(low + (high - low) * special.expit(signal))
    data["y"] = draw(family, data.mu.to_numpy(), rng, trials)
    return data


def assert_same_fit(actual, expected, tolerance=1e-6):
    """The same means, degrees of freedom and deviance, from fits to the same labelled rows."""
    assert actual.converged and expected.converged
    means = expected.fittedvalues
    assert_allclose(actual.fittedvalues[means.index], means, rtol=0, atol=tolerance * means.std())
    assert_allclose(
        [actual.df_model, actual.deviance], [expected.df_model, expected.deviance], rtol=tolerance
    )


def assert_usable(results):
    """Everything that a user looks at first is there, and finite."""
    assert results.converged
    assert np.isfinite([*results.params, *results.bse, *results.edf, results.deviance]).all()
    assert np.isfinite(results.fittedvalues).all()
    text = str(results.summary())
    for term in results.edf.index:
        table = results.component(term).drop(columns=["x", "x1", "x2"], errors="ignore")
        assert np.isfinite(table).all(axis=None)
        assert (table.ci_lower <= table.estimate).all() and (table.estimate <= table.ci_upper).all()
        assert term in text
