"""The difference between two levels is the difference between their predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sbgam

POINTS = np.linspace(0.1, 0.9, 7)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    x, z, k = rng.uniform(size=400), rng.uniform(size=400), rng.integers(3, size=400)
    y = np.sin((2 + k) * x) + 0.5 * k + z + rng.normal(0, 0.2, 400)
    g, flag = np.array(list("abc"))[k], rng.uniform(size=400) < 0.5
    return pd.DataFrame({"y": y, "x": x, "z": z, "k": k, "g": g, "flag": flag})


@pytest.mark.parametrize(
    ("terms", "term", "column", "first", "second"),
    [
        ("s(x, by=g)", "s(x)", "g", "c", "b"),
        ("C(g) + flag * z + bs(z, df=4, degree=0) + s(x, by=g)", "s(x, by=g)", "g", "a", "c"),
        ("g + s(x, by=C(g, levels=['c', 'a', 'b']))", "s(x):g", "g", "b", "c"),
        ("C(g, Sum) + s(x, by=g) + s(z)", "x", "g", "c", "a"),
        ("C(Q('g'), Poly, levels=['b', 'c', 'a']) + s(x, by=g)", "x", "g", "b", "a"),
        ("0 + g + s(x, by=g)", "x", "g", "b", "a"),
        ("s(x) + s(x, by=g)", "x", "g", "a", "c"),
        ("C(g, Treatment('b')) + s(x) + s(x, by=g)", "s(x)", "g", "c", "b"),
        ("s(x) + s(x, by=C(k))", "s(x):k", "k", 2, 1),
        ("s(x, by=g) + s(x, by=flag)", "s(x):flag", "flag", True, False),
    ],
)
def test_against_predictions(data, terms, term, column, first, second):
    results = sbgam.gam(f"y ~ {terms}", data).fit()
    rows = pd.DataFrame({"x": POINTS, "z": 0.4, "g": "b", "flag": True})
    one, other = (results.predict(rows.assign(**{column: level})) for level in (first, second))
    table = results.difference(term, first, second, POINTS)
    assert_allclose(table.estimate, one - other, atol=1e-12)
    back = results.difference(term, str(second), str(first), POINTS)
    assert_allclose(back[["estimate", "ci_upper"]], -table[["estimate", "ci_lower"]], atol=1e-12)


def test_straight_lines_have_the_standard_errors_of_least_squares(data):
    results = sbgam.gam("y ~ s(x, by=g, bw=1e6)", data).fit()
    lines = sbgam.gam("y ~ 0 + g + g:x", data).fit()
    weights = np.array([[0, -1, 1, 0, -x, x] for x in POINTS])
    table = results.difference("x", "c", "b", POINTS)
    assert_allclose(table.estimate, weights @ lines.params, rtol=1e-6)
    assert_allclose(table.se**2, np.diag(weights @ lines.cov_params() @ weights.T), rtol=1e-5)
    slope = results.difference("x", "c", "b", POINTS, deriv=1).estimate
    assert_allclose(slope, lines.params["g[c]:x"] - lines.params["g[b]:x"], rtol=1e-6)


def test_the_curves_of_other_terms_are_held_at_zero(data):
    results = sbgam.gam("y ~ s(x, by=g) + s(z, by=g)", data).fit()
    one, other = (
        results.predict({"x": POINTS, "z": 0.4, "g": level}, which="terms").filter(regex="^g|x")
        for level in "ca"
    )
    table = results.difference("x", "c", "a", POINTS)
    assert_allclose(table.estimate, (one - other).sum(axis=1), atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "levels", "message"),
    [
        ("s(x, by=g)", ("a", "d"), "g has no level 'd'. Its levels are"),
        ("s(x, by=g)", ("a", "a"), "Both levels are 'a'"),
        ("s(x) + s(z, by=g)", ("a", "b"), "no curve per level"),
        ("s(x, by=k)", (1, 2), r"write by=C\(g\)"),
        ("s(x, by=g) + s(x, by=flag)", ("a", "b"), r"one of 's\(x\):g', 's\(x\):flag'"),
        ("C(g) * z + s(x, by=g)", ("a", "b"), r"depends on the interaction C\(g\):z"),
    ],
)
def test_refusals(data, terms, levels, message):
    with pytest.raises(ValueError, match=message):
        sbgam.gam(f"y ~ {terms}", data).fit().difference("x", *levels)
