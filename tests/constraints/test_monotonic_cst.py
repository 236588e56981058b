"""`monotonic_cst` in the scikit-learn estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.genmod import families

from sbgam.sklearn import SBGAMClassifier, SBGAMRegressor


def sample(n=200):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.uniform(size=n), "b": rng.uniform(size=n), "c": np.arange(n) % 2.0})
    return X, 5 + np.clip(6 * X.a - 2, 0, 2) - np.maximum(X.b, 0.6) - X.c + rng.normal(0, 0.3, n)


@pytest.mark.filterwarnings("ignore:.*InversePower")
@pytest.mark.parametrize("given", [[1, -1, 1], {"a": 1, "b": -1, "c": 1}])
@pytest.mark.parametrize("kind", ["gaussian", "inverse link", "classes"])
def test_predictions_move_one_way(given, kind):
    X, y = sample()
    if kind == "classes":
        predict = SBGAMClassifier(monotonic_cst=given).fit(X, y > 5).decision_function
    else:
        family = families.Gamma() if kind == "inverse link" else None
        predict = SBGAMRegressor(family=family, monotonic_cst=given).fit(X, y).predict
    rises = {
        name: np.diff(predict(X.iloc[[0] * 401].assign(**{name: np.linspace(-0.5, 1.5, 401)})))
        for name in X
    }
    assert rises["a"].min() > -1e-10 and rises["a"].sum() > 1
    assert rises["b"].max() < 1e-10
    assert_allclose(rises["c"], 0, atol=1e-12)


def test_linear_features_are_non_negative_least_squares():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 5)) + rng.normal(size=(80, 1))
    y = X @ [1, -1, 0.5, -0.2, 0.6] + rng.normal(size=80)
    model = SBGAMRegressor(linear=range(5), monotonic_cst=[1] * 5).fit(X, y)
    centred = X - X.mean(axis=0)
    assert_allclose(model.predict(X), y.mean() + centred @ optimize.nnls(centred, y - y.mean())[0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 0], "X has 3 features"),
        ([2, 0, 0], "for a it is 2"),
        ({"z": 1}, "no such feature"),
        ({"c": 1}, "c is categorical"),
    ],
)
def test_bad_constraints_are_named(given, message):
    X, y = sample()
    with pytest.raises(ValueError, match=message):
        SBGAMRegressor(monotonic_cst=given).fit(X.astype({"c": str}), y)
