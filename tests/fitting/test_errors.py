"""AR(1) errors: against generalised least squares, and for every way to give the times."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dense_mixed import correlation, estimate, panel
from numpy.testing import assert_allclose
from scipy import signal

import sbgam
from sbgam import AR1


@pytest.fixture(scope="module")
def data():
    """Some rows are missing, and the rest are shuffled."""
    return panel(3, subjects=4, visits=25, rho=0.6).sample(85, random_state=0)


def fit(data, *arguments, **options):
    return sbgam.gam("y ~ x + z", data, errors=AR1(*arguments), **options).fit()


@pytest.mark.parametrize(("rho", "weights"), [(0.6, None), (-0.4, "w"), (0.0, None)])
def test_equals_gls_at_a_given_rho(data, rho, weights):
    results = fit(data, "t", "g", rho, var_weights=weights)
    sd = np.ones(len(data)) if weights is None else data.w.to_numpy() ** -0.5
    peer = smf.gls(
        "y ~ x + z", data, sigma=correlation(data.t, data.g, rho) * np.outer(sd, sd)
    ).fit()
    for name in ("params", "bse", "scale", "llf", "aic"):
        assert_allclose(getattr(results, name), getattr(peer, name), rtol=1e-7, err_msg=name)
    assert results.rho == rho
    assert_allclose(results.resid_whitened @ results.resid_whitened, peer.ssr)


@pytest.mark.parametrize("uneven", [False, True])
def test_rho_maximises_the_restricted_likelihood(data, uneven):
    time = data.t + uneven * data.w / 2
    step = time.groupby(data.g, observed=True).apply(lambda t: t.sort_values().diff()).median()
    line = sm.add_constant(data[["x", "z"]]).to_numpy()
    rho = estimate(data.y.to_numpy(), line, [], lambda r: correlation(time / step, data.g, r))[2]
    assert_allclose(fit(data, time, "g").rho, rho, atol=2e-4)


def test_counts_solve_the_estimating_equations(data):
    errors, family = AR1("t", "g", 0.5), sm.families.Poisson()
    results = sbgam.gam("count ~ x", data, family=family, errors=errors).fit()
    design = sm.add_constant(data.x).to_numpy() * results.fittedvalues.to_numpy()[:, None] ** 0.5
    weighted = np.linalg.solve(correlation(data.t, data.g, 0.5), design)
    assert_allclose(weighted.T @ results.resid_pearson, 0, atol=1e-3)
    assert_allclose(results.cov_params(), np.linalg.inv(design.T @ weighted), rtol=1e-5)


@pytest.mark.parametrize(
    "calendar",
    [
        pd.date_range("2021-03-15", periods=25, tz="Europe/Paris"),  # the clocks change
        pd.date_range("2020-01-31", periods=25, freq="ME"),
        pd.date_range("2020-01-01", periods=25, freq="QS"),
        pd.period_range("2020-01", periods=25, freq="M"),
        pd.timedelta_range(0, periods=25, freq="15min"),
        pd.Index(1990 + np.arange(25) / 12),
    ],
    ids=["days", "month ends", "quarters", "periods", "durations", "years"],
)
def test_a_step_is_that_of_the_calendar(data, calendar):
    results = fit(data.assign(when=calendar[data.t]), "when", "g")
    expected = fit(data.sort_index(), "t", "g")
    assert_allclose([results.rho, *results.bse], [expected.rho, *expected.bse], rtol=1e-6)


def test_a_row_that_is_dropped_leaves_a_gap(data):
    lost, expected = (
        np.arange(len(data)) % 7 == 0,
        fit(data[np.arange(len(data)) % 7 > 0], "t", "g"),
    )
    for rows, options in [
        (data.assign(y=data.y.mask(lost)), {}),
        (data.assign(t=data.t.mask(lost)), {}),
        (data, {"var_weights": 1.0 * ~lost}),
    ]:
        results = fit(rows, "t", "g", **options)
        assert_allclose(results.params, expected.params, rtol=1e-6)
        assert_allclose(results.resid_whitened[data.index[~lost]], expected.resid_whitened, 1e-5)


@pytest.mark.parametrize(("cycles", "rho"), [(5, 0.3), (12, 0.0)])
def test_rho_does_not_take_over_a_curve(cycles, rho):
    x, shocks = np.linspace(0, 1, 400), np.random.default_rng(0).normal(0, 0.5, 400)
    truth = np.sin(2 * np.pi * cycles * x)
    rows = pd.DataFrame({"x": x, "y": truth + signal.lfilter([1], [1, -rho], shocks)})
    results = sbgam.gam("y ~ s(x)", rows, errors=AR1("x")).fit()
    assert abs(results.rho - rho) < 0.15
    assert np.mean((results.fittedvalues - truth) ** 2) < 0.06


def test_what_is_refused(data):
    for arguments, options, message in [
        (("t",), {}, "are tied at .*groups="),
        ((data.t // 2, "g"), {}, "are tied at"),
        (("t", np.arange(len(data))), {}, "each has one"),
        (("t", "g", 1.0), {}, "strictly between"),
        ((data.t + data.w / 2, "g", -0.5), {}, "negative rho"),
        (("t", "g"), {"freq_weights": np.full(len(data), 2)}, "freq_weights"),
        (("when", "g"), {}, "when"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(data, *arguments, **options)
    with pytest.raises(ValueError, match="Dask"):
        fit(dask.dataframe.from_pandas(data, 2), "t", "g")
