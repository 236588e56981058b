"""Models and results survive pickle, joblib and deepcopy, whatever they have computed so far."""

import copy
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from own_code import Softplus, squash
from snapshot import assert_same, in_new_process, snapshot

import sbgam

FORMULA = "y ~ s(squash(x + shift)) + s(day, by=g) + C(g, Sum) + center(z) + bs(np.exp(w), df=3)"
BOOTSTRAP = {"band": "bootstrap", "n_boot": 10}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(6)
    frame = pd.DataFrame(rng.uniform(size=(200, 3)), columns=list("xzw"))
    frame["g"] = rng.choice(["a", "b"], 200)
    frame["day"] = pd.date_range("2020-01-01", periods=200, tz="Asia/Tokyo")
    frame["school"] = rng.integers(30, size=200)
    return frame.assign(y=rng.poisson(4 + 2 * np.sin(5 * frame.x)))


@pytest.fixture(scope="module")
def model(data):
    family = sm.families.Poisson(Softplus(2.0), check_link=False)
    # The scope also holds something that cannot be pickled, and that the formula does not use.
    names = {"shift": 0.5, "squash": squash, "unused": (k for k in range(3))}
    return sbgam.gam(FORMULA, data, family=family, offset="w", eval_env=names)


def fit(model):
    return model.fit(cov_type="cluster", cov_kwds={"groups": "school"})


def with_rows(results, rows):
    """A snapshot, and what only results that hold their training rows can give."""
    more = {"residuals": results.resid_deviance, "bootstrap": results.component(0, **BOOTSTRAP)}
    return snapshot(results, rows) | more


@pytest.fixture(scope="module")
def used(model, data):
    """Results whose lazy parts all exist, and what they gave."""
    results = fit(model)
    return results, with_rows(results, data.head())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies(model, used, data, clone, tmp_path):
    results, expected = used
    for each in (fit(clone(model)), clone(fit(model)), clone(results)):
        assert_same(with_rows(each, data.head()), expected)
    results.save(tmp_path / "m")
    loaded = clone(sbgam.load(tmp_path / "m", trusted=True))
    assert_same(snapshot(loaded, data.head()), snapshot(results, data.head()))


def test_a_new_process(model, used, data, tmp_path):
    results, expected = used
    (tmp_path / "pickle").write_bytes(pickle.dumps((model, results, data.head())))
    joblib.dump(fit(model), tmp_path / "joblib")
    code = """
        import joblib, pandas as pd
        from storage.test_pickling import fit, with_rows
        model, results, rows = pd.read_pickle("pickle")
        fits = fit(model), results, joblib.load("joblib")
        pd.to_pickle([with_rows(each, rows) for each in fits], "found")
    """
    in_new_process(code, tmp_path)
    for found in pd.read_pickle(tmp_path / "found"):
        assert_same(found, expected)


def test_deepcopy_keeps_a_function_that_pickle_cannot(data):
    results = sbgam.gam("y ~ s(bend(x))", data, eval_env={"bend": lambda x: x**2}).fit()
    assert_allclose(copy.deepcopy(results).predict(data), results.predict(data))


def test_memory_mapped_arrays_are_only_read(used, data, tmp_path):
    results, expected = used
    joblib.dump(results, tmp_path / "results")
    assert_same(with_rows(joblib.load(tmp_path / "results", mmap_mode="r"), data.head()), expected)
