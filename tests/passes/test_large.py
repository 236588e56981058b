"""Data past the sizes at which the solver changes method: chunks, bins and many terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from builders import FAMILIES, assert_same_fit, simulate
from literal import Curve, solve
from numpy.testing import assert_allclose

import sbgam
from sbgam.passes.rows import CHUNK_ROWS

pytestmark = pytest.mark.filterwarnings("error")
POISSON = FAMILIES["Poisson-Log"]


@pytest.fixture(scope="module")
def long():
    return simulate(POISSON, CHUNK_ROWS + 5000)


@pytest.mark.parametrize("name", ["Binomial-Logit", "Gamma-Log"])
def test_several_chunks_equal_frequency_weights(name):
    data = simulate(FAMILIES[name], 400).eval("f = 100 * f")
    repeated = data.loc[data.index.repeat(data.f)].sort_values("g")
    assert len(repeated) > CHUNK_ROWS
    options = {"formula": "y ~ s(x1, bw=0.2) + s(x3, span=0.3) + z + g", "family": FAMILIES[name]}
    chunks = sbgam.gam(data=repeated, **options).fit(cov_type="HC0")
    weighted = sbgam.gam(data=data, freq_weights="f", **options).fit(cov_type="HC0")
    assert_allclose(chunks.predict(data), weighted.fittedvalues, rtol=1e-6)
    assert_allclose(chunks.bse, weighted.bse, rtol=1e-5)
    assert_allclose([chunks.deviance, chunks.aic], [weighted.deviance, weighted.aic], rtol=1e-6)


def test_bins_keep_straight_lines_exact(long):
    ours = sbgam.gam("y ~ s(x1, bw=inf) + s(x3, span=inf) + z", long, family=POISSON).fit()
    theirs = smf.glm("y ~ x1 + x3 + z", long, family=POISSON).fit()
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-6)
    assert ours.bse.z == pytest.approx(theirs.bse.z, rel=1e-4)


def test_row_order_across_chunks(long):
    fits = [
        sbgam.gam("y ~ s(x1) + s(x3) + z", rows, family=POISSON).fit()
        for rows in (long, long.sort_values("x1"))
    ]
    assert_same_fit(*fits)
    assert np.sqrt(np.mean(np.log(fits[0].fittedvalues / long.mu) ** 2)) < 0.05


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("n", [4096, 4097])
def test_bins_change_the_exact_fit_by_far_less_than_its_standard_error(long, n, degree):
    data, formula = long[:n], "y ~ s(x1, bw=0.2, gridsize=11) + s(x3, bw=0.3, gridsize=7)"
    results = sbgam.gam(formula, data, family=POISSON, degree=degree).fit(stabilize=False)
    curves = [Curve(data.x1, 0.2, 11), Curve(data.x3, 0.3, 7)]
    exact = solve(data.y, np.ones((n, 1)), curves, POISSON, degree=degree)
    for j, values in enumerate(exact.values):
        table = results.component(j, band="asymptotic")
        assert (np.abs(table.estimate - values) < (1e-6 if n == 4096 else table.se / 100)).all()


def test_an_adaptive_fit_does_not_jump_where_bins_begin(long):
    data = long[:1025].assign(x1=np.exp(6 * long.x1), w=np.r_[np.ones(1024), 1e-9])
    fits = [
        sbgam.gam("y ~ s(x1, span=0.2)", rows, family=POISSON, freq_weights="w").fit()
        for rows in (data[:1024], data)
    ]
    exact, binned = (fit.component("x1", data.x1[:200]) for fit in fits)
    assert (np.abs(binned.estimate - exact.estimate) < exact.se / 10).all()
    assert_allclose(binned.se, exact.se, rtol=0.02)


def test_fifty_smooths():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (1000, 50))).add_prefix("x")
    formula = "y ~ " + " + ".join(f"s({x}, bw=0.5, gridsize=11)" for x in data)
    truth = 0.5 * np.sin(np.pi * data.x0) + 0.3 * data.x49
    data["y"] = rng.poisson(np.exp(3 + truth))
    results = sbgam.gam(formula, data, family=POISSON).fit()
    assert results.converged and len(results.edf) == 50
    assert np.std(results.predict(which="linear") - truth) < 0.3 * truth.std()
