"""What saves passes and memory on many rows leaves the results as they were."""

import numpy as np
import pandas as pd
import pytest
from builders import FAMILIES, simulate
from numpy.testing import assert_allclose

import sbgam
from sbgam.fitting import smoothing
from sbgam.inference import working
from sbgam.solver.problem import prepare


@pytest.mark.parametrize("name", ["Binomial-Logit", "Poisson-Log"])
def test_the_last_matrix_of_the_fit_serves_inference(name, monkeypatch):
    family = FAMILIES[name]
    model = sbgam.gam("y ~ s(x1) + s(x2) + z", simulate(family, 70_000), family=family)
    shared = model.fit()
    monkeypatch.setattr(working, "shares_matrix", lambda space: False)
    again = model.fit()
    assert_allclose(shared.bse, again.bse, rtol=5e-4)
    assert_allclose(shared.edf, again.edf, rtol=5e-4)


@pytest.mark.parametrize("terms", ["s(x, span=0.02) + s(z)", "s(x, by=g, span=0.02) + s(z) + g"])
def test_more_bins_for_one_term_are_as_good_as_a_new_start(terms, monkeypatch):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=(2, 12_000))
    y = rng.poisson(np.exp(np.sin(40 * x) + z**2))
    data = pd.DataFrame({"x": x, "z": z, "y": y, "g": rng.choice(["a", "b"], len(x))})
    model, refined = sbgam.gam(f"y ~ {terms}", data, family=FAMILIES["Poisson-Log"]), []
    kept = model.fit()

    def afresh(problem, fine):
        refined.append(fine)
        return prepare(problem.statement, fine)

    monkeypatch.setattr(smoothing, "with_more_bins", afresh)
    fresh = model.fit()
    assert refined
    assert_allclose(kept.fittedvalues, fresh.fittedvalues, rtol=1e-6)
    assert_allclose(kept.bse, fresh.bse, rtol=1e-6)


def test_a_span_can_be_given_to_the_curves_of_many_levels(tmp_path):
    rng = np.random.default_rng(0)
    x, g = rng.uniform(size=3000), np.arange(3000) % 100
    data = pd.DataFrame({"x": x, "g": pd.Categorical(g), "y": rng.normal(np.sin(3 * x + g), 0.1)})
    results = sbgam.gam("y ~ s(x, by=g, span=0.4) + g", data).fit()
    assert np.std(results.fittedvalues - np.sin(3 * x + g)) < 0.06
    results.save(tmp_path / "levels.sbgam")
    assert_allclose(sbgam.load(tmp_path / "levels.sbgam").predict(data), results.fittedvalues)
