"""A fit to Dask partitions on two worker processes is the fit to the same rows in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from snapshot import assert_same, snapshot

import sbgam
from sbgam.passes.partitioned.partitions import PartitionedRows

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

# Only the order of the sums differs, but each fit stops within `tol` of the maximiser.
RTOL = 1e-7
CASES = {
    "counts": (
        "count ~ s(x) + s(np.log(z)) + g + center(w)",
        {"family": sm.families.Poisson(), "exposure": "w", "freq_weights": "k"},
        {"scale": "X2"},
    ),
    "by": (
        "y ~ s(x, by=g) + s(hour, period=24)",
        {"offset": "z", "var_weights": "w"},
        {"cov_type": "HC1"},
    ),
    "labels": ("answer ~ s(x) + s(day) + bs(z, df=3)", {"family": sm.families.Binomial()}, {}),
}


@pytest.fixture(scope="module", autouse=True)
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster, cluster.get_client():
        yield


@pytest.fixture(scope="module")
def data():
    """Enough distinct values that x is binned. Sorted by level, so partitions lack some."""
    rng, n = np.random.default_rng(7), 1500
    x, z, hour = rng.uniform(-1, 1, n), rng.lognormal(0, 0.5, n), rng.integers(24, size=n)
    signal = np.sin(3 * x) + np.cos(hour * np.pi / 12) / 2
    columns = {
        "x": np.where(np.arange(n) % 100 == 7, np.nan, x),
        "z": z,
        "w": np.where(np.arange(n) % 400 == 9, np.nan, rng.uniform(0.5, 2, n)),
        "k": rng.integers(3, size=n),
        "g": np.repeat(["c", "a", "b"], n // 3),
        "hour": hour,
        "day": pd.date_range("2020-01-01", periods=n),
        "y": signal + z + rng.normal(0, 0.3, n),
        "count": rng.poisson(np.exp(signal) * z),
        "answer": np.where(rng.logistic(signal) > 0, "yes", "no"),
    }
    return pd.DataFrame(columns, index=2 * np.arange(n))


@pytest.fixture(scope="module")
def frame(data):
    """The first partition is empty, and the third holds one row, which is incomplete."""
    parts = [data.iloc[a:b] for a, b in [(0, 0), (0, 607), (607, 608), (608, None)]]
    return dd.from_map(pd.DataFrame.copy, parts, meta=data.iloc[:0]).persist()


@pytest.fixture(scope="module", params=CASES)
def fits(request, data, frame):
    formula, model, fit = CASES[request.param]
    return [sbgam.gam(formula, rows, **model).fit(**fit) for rows in (frame, data)]


@pytest.fixture(scope="module")
def simple(frame):
    return sbgam.gam("y ~ s(x, span=0.2) + g", frame, offset="z").fit()


def test_bandwidths_bands_tests_and_summary(fits, data):
    spread, memory = fits
    rows = data.iloc[200:1300:50]
    assert_same(snapshot(spread, rows), snapshot(memory, rows), RTOL)
    assert str(spread.summary()) == str(memory.summary())


@pytest.mark.filterwarnings("ignore:.*outside the range")
def test_lazy_prediction(fits, data, frame):
    spread, memory = fits
    lazy = {"mean": spread.predict(), "terms": memory.predict(frame, which="terms")}
    assert isinstance(lazy["mean"], dd.Series) and isinstance(lazy["terms"], dd.DataFrame)
    expected = {which: memory.predict(data, which=which) for which in lazy}
    assert expected["mean"].isna().any()
    assert_same({which: value.compute() for which, value in lazy.items()}, expected, RTOL)


def test_saving_and_comparing(fits, data, tmp_path):
    spread, memory = fits
    spread.save(tmp_path / "m")
    loaded, rows = sbgam.load(tmp_path / "m"), data.iloc[200:1300:50]
    assert_same(snapshot(loaded, rows), snapshot(spread, rows))
    assert sbgam.compare(loaded, memory).delta_aic.max() < 1e-5


def test_parquet_with_a_subset(data, tmp_path):
    pytest.importorskip("pyarrow")
    for level, rows in data.groupby("g"):
        rows.astype({"g": "category"}).to_parquet(tmp_path / f"{level}.parquet")
    frame = dd.read_parquet(tmp_path)
    spread, memory = (
        sbgam.gam("y ~ s(x) + g", rows, subset=rows.g != "a").fit() for rows in (frame, data)
    )
    assert_same(snapshot(spread, data.tail()), snapshot(memory, data.tail()), RTOL)
    assert len(spread.predict()) == 1000


def test_few_passes_and_only_sums_come_back(data, monkeypatch):
    total, sizes = PartitionedRows.total, []

    def measured(self, function, *args):
        result = total(self, function, *args)
        sizes[-1].append(len(pickle.dumps(result)))
        return result

    monkeypatch.setattr(PartitionedRows, "total", measured)
    for copies in (1, 20):
        sizes.append([])
        frame = dd.from_pandas(pd.concat([data[["x", "y"]]] * copies), npartitions=2, sort=False)
        with dask.config.set(scheduler="synchronous"):
            sbgam.gam("y ~ s(x, span=0.2, m=3)", frame).fit().summary()
    assert 0 < len(sizes[1]) <= 20
    assert max(sizes[1]) < 1.1 * max(sizes[0])


def test_prediction_reads_nothing_until_asked(simple, frame):
    lazy = simple.predict(frame.assign(g="unseen"))
    with pytest.raises(ValueError, match="g has the level 'unseen'"):
        lazy.compute()
    with pytest.raises(ValueError, match="no column 'x'"):
        simple.predict(frame.drop(columns="x"))


def test_what_needs_rows_in_memory_says_so(simple, frame, data):
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": "hour"}}
    for ask, message in [
        (lambda: simple.fittedvalues, "fitted to a Dask frame"),
        (lambda: simple.resid_pearson, "fitted to a Dask frame"),
        (simple.get_prediction, "fitted to a Dask frame"),
        (lambda: simple.get_prediction(frame), "needs rows in memory"),
        (lambda: simple.component("x", band="bootstrap"), "bootstrap needs data in memory"),
        (lambda: simple.model.fit(**groups), "groups would need data in memory"),
        (lambda: simple.predict(frame, offset=data.z), "column name or a number"),
        (lambda: sbgam.gam("y ~ s(x)", frame, var_weights=data.w), "name of a column"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def test_bad_rows_on_a_worker_give_the_usual_errors(frame):
    for build, message in [
        (lambda: sbgam.gam("y ~ s(x)", frame, missing="raise"), "missing"),
        (lambda: sbgam.gam("y ~ s(x)", frame, subset=frame.z < 0), "no rows to fit"),
        (lambda: sbgam.gam("y ~ s(np.log(k))", frame), r"np\.log\(k\) has the value -inf"),
        (lambda: sbgam.gam("y ~ s(z)", frame, var_weights="x"), "negative"),
        (lambda: sbgam.gam("y ~ s(z)", frame, freq_weights="none"), "no column 'none'"),
        (lambda: sbgam.gam("y ~ s(z)", frame.assign(v=0.0), var_weights="v"), "zero|positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            build().fit()
