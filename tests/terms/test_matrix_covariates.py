"""Terms that are summed over the columns of matrices: distributed lags and signal regression."""

import dask
import dask.dataframe as dd
import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sbgam
from sbgam.columns.indicators import dense
from sbgam.passes.errors.serial import RowWeights

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error")

ROWS, LAGS = 400, np.arange(8.0)
DELAY = 0.3 * LAGS * np.exp(-LAGS / 2)


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-1, 1, (ROWS, len(LAGS))), rng.uniform(size=ROWS)
    noise = rng.normal(0, 0.15, ROWS)
    return {
        "X": x,
        "lag": np.tile(LAGS, (ROWS, 1)),
        "z": z,
        "g": rng.choice(["a", "b"], ROWS),
        "y": x @ DELAY + np.sin(3 * z) + noise,
        "bent": x**2 @ (2 * DELAY) + noise,
        "count": rng.poisson(np.exp(1 + x @ DELAY)),
    }


@pytest.fixture(scope="module")
def linear(data):
    return sbgam.gam("y ~ s(lag, by=X) + s(z)", data).fit()


@pytest.fixture(scope="module")
def bent(data):
    return sbgam.gam("bent ~ te(X, lag)", data).fit()


def sustained(values):
    """New rows that have one exposure at every lag."""
    count = len(values)
    return {"X": np.outer(values, LAGS**0), "lag": np.tile(LAGS, (count, 1)), "z": 0.5}


def test_a_straight_lag_curve_is_a_glm_of_two_sums(data):
    family, x = sm.families.Poisson(), data["X"]
    results = sbgam.gam("count ~ s(lag, by=X, span=1e6)", data, family=family).fit()
    glm = sm.GLM(data["count"], np.column_stack([x[:, 0] ** 0, x.sum(1), x @ LAGS]), family).fit()
    assert_allclose(results.fittedvalues, glm.fittedvalues, rtol=1e-6)
    total, expected = results.total_effect(0).iloc[0], glm.t_test([0, len(LAGS), LAGS.sum()])
    assert_allclose([total.estimate, total.se], [expected.effect[0], expected.sd[0, 0]], rtol=1e-3)


@pytest.mark.parametrize("rows", [40, ROWS])
def test_the_passes_agree_with_the_design_in_full(data, rows):
    formula = "y ~ s(lag, by=X, span=0.3) + s(z, span=0.3) + te(W, lag, by=g, span=0.6)"
    few = {name: values[:rows] for name, values in data.items()}
    results = sbgam.gam(formula, few | {"W": few["X"][::-1]}).fit()
    space, rng = results._analysis.models.space, np.random.default_rng(1)
    (chunk,), design = space.problem.rows.chunks, space.design
    full, weights = design.fixed_rows(chunk), rng.uniform(size=rows)
    assert_allclose(full[:, design.parts[0]], few["X"] @ design.basis_matrices[0], atol=1e-12)
    gram = space.problem.rows.total(design.gram, RowWeights(weights)).fixed
    assert_allclose(dense(gram), (full.T * weights) @ full, atol=1e-9)
    assert_allclose(design.project(chunk, weights), weights @ full, atol=1e-10)
    vector = results._analysis.models.top.vector
    assert_allclose(space.predictor(vector).at(chunk), full @ vector)
    assert_allclose(results.fittedvalues, full @ vector, atol=1e-3)


def test_the_lag_curve_and_its_total_are_recovered(linear):
    curve, total = linear.component(0, LAGS), linear.total_effect(0).iloc[0]
    assert_allclose(curve.estimate, DELAY, atol=0.04)
    assert_allclose(total.estimate, curve.estimate.sum())
    assert total.ci_lower < DELAY.sum() < total.ci_upper < total.ci_lower + 0.2
    early = linear.total_effect(0, [3.0], reference=1, lags=(0, 2))
    assert_allclose(early.estimate, 2 * curve.estimate[:3].sum())
    assert_allclose(
        linear.get_margeff().summary_frame().iloc[0, :2], total[["estimate", "se"]], 1e-4
    )
    assert list(linear.get_margeff(at="median").summary_frame().index) == ["X", "z"]


def test_a_nonlinear_total_is_a_difference_of_predictions(bent):
    x = np.array([-0.8, 0.0, 0.5])
    total, predicted = bent.total_effect(0, x, reference=0), bent.predict(sustained(x))
    assert_allclose(total.estimate, predicted - predicted[1], atol=1e-5)
    assert_allclose(total.estimate, 2 * DELAY.sum() * x**2, atol=0.2)
    assert total.se[1] < 1e-12 < 0.02 < total.se[0]
    with pytest.warns(ValueWarning, match=r"1 of 2 rows .* X = 3, lag = 0"):
        bent.predict(sustained([0, 3]))


def test_the_units_and_the_origin_of_the_exposure_do_not_matter(linear, data):
    other = sbgam.gam("y ~ s(lag, by=X) + s(z)", data | {"X": 1e4 * (data["X"] + 50)}).fit()
    assert_allclose(other.fittedvalues, linear.fittedvalues, atol=2e-3)
    assert_allclose(1e4 * other.total_effect(0).se, linear.total_effect(0).se, rtol=0.01)


@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_rows_with_equal_sums_are_fitted_but_have_no_total(data, constant, tmp_path):
    x = data["X"] - data["X"].mean(axis=1, keepdims=True) + constant
    y = data["y"] + (x - data["X"]) @ DELAY
    sbgam.gam("y ~ s(lag, by=X) + s(z)", data | {"X": x, "y": y}).fit().save(tmp_path / "m")
    results = sbgam.load(tmp_path / "m")
    assert_allclose(results.component(0, LAGS).estimate, DELAY - DELAY.mean(), atol=0.04)
    with pytest.raises(ValueError, match="cannot show the level"):
        results.total_effect(0)


def test_a_saved_model_and_dask_give_the_same(linear, data, tmp_path):
    linear.save(tmp_path / "m")
    assert_allclose(sbgam.load(tmp_path / "m").total_effect(0), linear.total_effect(0))
    frame = pd.DataFrame({name: list(data[name]) for name in ("y", "X", "lag", "z")})
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        lazy = sbgam.gam("y ~ s(lag, by=X) + s(z)", dd.from_pandas(frame, npartitions=2)).fit()
    assert_allclose(lazy.predict(frame), linear.fittedvalues, atol=1e-6)


def test_plots_show_the_total_beside_the_map_and_hold_a_matrix_at_a_row(bent, linear):
    (ax,) = [ax for ax in bent.plot().axes if ax.get_ylabel().startswith("total")]
    line = next(each for each in ax.lines if each.get_gid() == "estimate")
    assert_allclose(line.get_ydata(), bent.total_effect(0, line.get_xdata()).estimate)
    (ax,) = linear.plot_predictions("z", at={"X": 0.5}).axes
    line = next(each for each in ax.lines if each.get_gid() == "estimate")
    rows = sustained(np.full(len(line.get_xdata()), 0.5)) | {"z": line.get_xdata()}
    assert_allclose(line.get_ydata(), linear.predict(rows))


def test_shapes_hold_on_a_lag_curve_and_beside_one(data):
    formula = "y ~ s(lag, by=X, shape='decreasing') + s(z, shape='concave')"
    y = data["y"] + data["X"] @ (0.3 * (LAGS < 3) - DELAY)
    results = sbgam.gam(formula, data | {"y": y}).fit()
    assert (np.diff(results.component(0, LAGS).estimate) < 1e-9).all()
    table = results.get_prediction(sustained([-0.5, 0.5])).summary_frame()
    assert (table.mean_ci_lower < table["mean"]).all()
    assert_allclose(np.diff(table["mean"]), results.total_effect(0).estimate, rtol=1e-5)


def test_two_levels_differ_by_the_sum_of_their_difference_over_the_lags(data):
    shifted = data | {"bent": data["bent"] + 2 * (data["g"] == "a")}
    results = sbgam.gam("bent ~ s(X, by=g, span=0.4)", shifted).fit()
    first, second = results.predict(sustained([0.3, 0.3]) | {"g": ["a", "b"]})
    difference = results.difference("s(X):g", "a", "b", [0.3]).estimate
    assert_allclose(len(LAGS) * difference, first - second, rtol=1e-5)


def test_what_has_no_meaning_is_refused(linear, data):
    with pytest.raises(ValueError, match="not summed"):
        linear.total_effect("s(z)")
    with pytest.raises(ValueError, match="lags must be a pair"):
        linear.total_effect(0, lags=(10, 12))
    with pytest.raises(ValueError, match="over a matrix"):
        linear.component(0, band="asymptotic")
    with pytest.raises(ValueError, match="or matrices"):
        sbgam.gam("y ~ s(lag, by=X)", data).fit(bandwidth_method="plugin")
    with pytest.raises(ValueError, match="X is a matrix"):
        linear.plot_predictions("X")
    with pytest.raises(ValueError, match="same in every row"):
        sbgam.gam("y ~ s(lag, by=W)", data | {"W": data["lag"] + 1}).fit()
