"""Sums that are worked out from earlier ones equal those of a pass over the rows."""

import numpy as np
import pytest
from builders import FAMILIES, simulate
from numpy.testing import assert_allclose

import sbgam
from sbgam.passes.design import DesignMatrix
from sbgam.selection.serial_sums import SerialSums
from sbgam.solver.linearize import linearize
from sbgam.solver.reuse import inherit
from sbgam.solver.space import Space

GAUSSIAN = FAMILIES["Gaussian-Identity"]


@pytest.fixture
def grams(monkeypatch):
    """A list that grows whenever cross-products are summed."""
    calls, gram = [], DesignMatrix.gram
    monkeypatch.setattr(DesignMatrix, "gram", lambda *args: calls.append(1) or gram(*args))
    return calls


def assert_as_from_a_pass(state):
    fresh = linearize(Space(state.space.problem, state.space.components), state.vector)
    assert_allclose([state.loss, state.pearson], [fresh.loss, fresh.pearson], rtol=1e-11)
    assert_allclose(state.score, fresh.score, atol=1e-9)
    matrices = (each.weights.gram.as_sparse().toarray() for each in (state, fresh))
    assert_allclose(*matrices, atol=1e-9)


def test_least_squares_moves_its_sums(grams):
    data = simulate(GAUSSIAN, 400)
    results = sbgam.gam("y ~ s(x1, span=0.1) + s(x3, span=0.2) + z", data).fit()
    space = results._analysis.models.space
    grams.clear()
    state = linearize(space, np.random.default_rng(0).normal(0, 0.1, space.size))
    assert not grams
    assert_as_from_a_pass(state)


def test_a_fit_without_noise_does_not_lose_its_digits():
    data = simulate(GAUSSIAN, 400).eval("y = 1e3 * x1 + 50 * z + 1e-7 * y")
    results = sbgam.gam("y ~ s(x1) + z", data).fit()
    state = results._analysis.models.state
    assert state.pearson == pytest.approx(results.resid_response.pow(2).sum(), rel=1e-2)


@pytest.mark.parametrize(("steps", "passes"), [([1], 3), ([1, 2], 5)])
def test_sums_at_any_rho(steps, passes, grams):
    data = simulate(GAUSSIAN, 300).assign(t=np.cumsum(np.resize(steps, 300)), k=np.arange(300) % 9)
    model = sbgam.gam("y ~ s(x1) + s(k, bs='re')", data, errors=sbgam.AR1("t", rho=0.2))
    sums = SerialSums(model.fit()._analysis.models.state)
    grams.clear()
    states = [sums.at(np.arctanh(rho)) for rho in (0.0, 0.5, -0.5, 0.8, -0.8, 0.3, 0.61)]
    assert len(grams) <= passes
    for state in states[-2:]:
        assert_as_from_a_pass(state)


def test_sums_are_inherited_when_one_of_many_bases_grows():
    data = simulate(FAMILIES["Poisson-Log"], 1200)
    data[list("abcd")] = np.random.default_rng(0).uniform(size=(1200, 4))
    formula = "y ~ s(x1) + s(a) + s(b) + s(c) + s(d) + z"
    models = sbgam.gam(formula, data, family=FAMILIES["Poisson-Log"]).fit()._analysis.models
    space, components = models.state.space, list(models.space.components)
    old = components[2]
    components[2] = old.term.prior(np.array([0.05, 1]), old.calibration, old)
    grown = space.at(components)
    inherit(space, grown)
    assert grown.size > space.size
    weights = grown.memory["latest"].weights
    assert_as_from_a_pass(linearize(grown, weights.vector, weights))


def test_the_marginal_weights_give_any_cross_products(monkeypatch):
    family = FAMILIES["Poisson-Log"]
    data = simulate(family, 2000).round({"x1": 1, "x3": 1})
    model = sbgam.gam("y ~ s(x1, bw=0.5) + s(x3, by=z, bw=0.6) + z", data, family=family)
    quick = model.fit()
    assert quick._analysis.models.state.weights.marginals is not None
    expected = str(quick.summary()), quick.edf, quick.bse
    monkeypatch.setattr(Space, "by_marginals", False)
    plain = model.fit()
    assert str(plain.summary()) == expected[0]
    assert_allclose([*plain.edf, *plain.bse], [*expected[1], *expected[2]], rtol=1e-9)
