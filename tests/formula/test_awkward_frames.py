"""Awkward columns and new data, through the fit, the summary and prediction."""

import re

import numpy as np
import pandas as pd
import pytest
from builders import FAMILIES, assert_same_fit, assert_usable, simulate
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import sbgam

pytestmark = pytest.mark.filterwarnings("error")
FORMULA = "y ~ s(x1) + s(x3) + g"
POISSON = FAMILIES["Poisson-Log"]


@pytest.fixture
def data():
    return simulate(POISSON)


@pytest.fixture(scope="module")
def results():
    return sbgam.gam(FORMULA, simulate(POISSON), family=POISSON).fit()


def words(results):
    return " ".join(str(results.summary()).split())


def test_rows_with_any_missing_value_are_dropped_and_counted(data):
    holed = data.astype({"f": "Int64", "g": object, "x3": "Float64"})
    for row, (column, value) in enumerate(
        {"y": np.nan, "x1": np.nan, "x3": pd.NA, "g": None, "o": np.nan, "f": pd.NA}.items()
    ):
        holed.loc[row, column] = value
    options = {"family": POISSON, "offset": "o", "freq_weights": "f"}
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": pd.Series(data.index % 20)}}
    dropped = sbgam.gam(FORMULA, holed, **options).fit(**robust)
    complete = sbgam.gam(FORMULA, data[6:], **options).fit(**robust)
    assert_same_fit(dropped, complete)
    assert_allclose(dropped.bse, complete.bse)
    assert dropped.resid_pearson.index.equals(data.index[6:])
    assert re.search(r"\b6 rows|[Dd]ropped[^:]*: 6\b", words(dropped))
    with pytest.raises(ValueError, match="missing values"):
        sbgam.gam(FORMULA, holed, missing="raise", **options)


@pytest.mark.parametrize(("labels", "success"), [((False, True), "True"), (("no", "yes"), "yes")])
def test_the_summary_says_which_label_is_success(labels, success):
    family = FAMILIES["Binomial-Logit"]
    data = simulate(family)
    coded = data.assign(y=np.take(labels, data.y.astype(int)))
    labelled = sbgam.gam(FORMULA, coded, family=family).fit()
    assert_same_fit(labelled, sbgam.gam(FORMULA, data, family=family).fit())
    assert re.search(f"(?i)success.{{0,30}}{success}|{success}.{{0,30}}success", words(labelled))


@pytest.mark.parametrize("kind", ["Int64", "int64[pyarrow]", "float32", "int8", "object", "polars"])
def test_any_type_of_number_gives_the_same_fit(data, kind):
    data[["x1", "x3"]] = (100 * data[["x1", "x3"]]).round()
    if kind == "polars":
        other = pytest.importorskip("polars").from_pandas(data)
    else:
        other = data.astype(dict.fromkeys(["y", "x1", "x3", "f"], kind))
    fits = [sbgam.gam(FORMULA, d, family=POISSON, freq_weights="f").fit() for d in (other, data)]
    assert_array_equal(fits[0].predict(other), fits[1].fittedvalues)


@pytest.mark.parametrize(
    "origin", [pd.Timestamp("2020"), pd.Timestamp("2020", tz="Europe/Paris"), pd.Timedelta(0)]
)
def test_dates_and_durations_fit_as_days(data, origin):
    data["days"] = (1000 * data.x1).round()
    data["when"] = origin + pd.to_timedelta(data.days, unit="D")
    dated, plain = (sbgam.gam(f"y ~ s({x})", data).fit() for x in ("when", "days"))
    assert_same_fit(dated, plain)
    assert_usable(dated)
    x = dated.component("when").x
    assert (x.iloc[0], x.iloc[-1]) == (data.when.min(), data.when.max())
    slopes = dated.component("when", data.when, deriv=1), plain.component(0, data.days, deriv=1)
    assert_allclose(slopes[0].estimate, slopes[1].estimate, atol=1e-8)
    with pytest.warns(
        ValueWarning, match=re.escape(str(data.when.max()).removesuffix(" 00:00:00"))
    ):
        dated.predict({"when": [origin + pd.Timedelta(days=2000)]})


@pytest.mark.parametrize(
    "terms",
    ["s(s) + s(np) + C(C)", "s(Q('a b')) + s(center(x3)) + g", "s(np.log(e)) + s(x3) + g"],
)
def test_awkward_names_and_transforms(data, results, terms):
    data = data.assign(s=data.x1, np=data.x3, C=data.g, e=np.exp(data.x1), **{"a b": data.x1})
    renamed = sbgam.gam(f"y ~ {terms}", data, family=POISSON).fit()
    assert_same_fit(renamed, results)
    assert_usable(renamed)
    assert_allclose(renamed.predict(data[:3]), results.fittedvalues[:3], rtol=1e-6)


def test_a_repeated_index(data, results):
    data = data.set_index("f")
    repeated = sbgam.gam(FORMULA, data, family=POISSON).fit()
    for series in (repeated.fittedvalues, repeated.predict(data), data.y - repeated.resid_response):
        assert series.index.equals(data.index)
        assert_allclose(series, results.fittedvalues)


@pytest.mark.parametrize("rows", [[], [4], [9, 2, 2, 5], [2]], ids=str)
def test_one_row_out_for_each_row_in(data, results, rows):
    data.loc[2, "x1"] = np.nan
    new = data.loc[rows, ["g", "x3", "x1"]].astype({"g": "category"})
    expected = results.fittedvalues.where(data.x1.notna())[rows]
    frame = results.get_prediction(new).summary_frame()
    terms = results.predict(new, which="terms")
    for values in (results.predict(new), frame["mean"], np.exp(terms.sum(axis=1, skipna=False))):
        assert values.index.equals(new.index)
        assert_allclose(values, expected)
    assert frame.isna().eq(expected.isna().to_numpy(), axis=0).all(axis=None)


def test_new_data_that_cannot_be_read(data, results):
    x3 = data.x3  # noqa: F841
    for method in (results.predict, results.get_prediction):
        with pytest.raises(ValueError, match="no column 'x3'"):
            method(data.drop(columns="x3"))
        with pytest.raises(ValueError, match="g has the level 'c'"):
            method(data.assign(g="c"))


@pytest.mark.parametrize("rule", ["constant", "linear", "nan"])
def test_each_rule_outside_the_range_gives_one_warning(data, results, rule):
    end = data.x1.max()
    new = pd.DataFrame({"x1": [end - 1e-7, end, end + 1, end + 2], "x3": 0.5, "g": "a"})
    with pytest.warns(
        ValueWarning, match=rf"2 of 4 rows .*s\(x1\).*extrapolate='{rule}'"
    ) as caught:
        u = results.predict(new, which="linear", extrapolate=rule).to_numpy()
        frame = results.get_prediction(new, extrapolate=rule).summary_frame()
        curve = results.component("x1", new.x1, extrapolate=rule).estimate
    assert [warning.filename for warning in caught] == [__file__] * 3
    slope = {"constant": 0, "linear": (u[1] - u[0]) / 1e-7, "nan": np.nan}[rule]
    assert_allclose(u[2:], u[1] + slope * np.array([1, 2]), atol=1e-4)
    assert_allclose(frame["mean"], np.exp(u))
    assert_allclose(curve - curve[0], u - u[0], atol=1e-12)


def test_the_default_rule_and_raising(results):
    new = {"x1": [-1, 0.5], "x3": [0.5, 9], "g": "a"}
    with pytest.warns(ValueWarning, match=r"s\(x1\).*s\(x3\).*held constant") as caught:
        results.predict(new)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="2 of 2 rows lie outside"):
        results.predict(new, extrapolate="raise")
    with pytest.raises(ValueError, match="extrapolate must be one of"):
        results.predict(new, extrapolate="clip")


def test_an_offset_and_an_exposure_reach_the_prediction(data):
    results = sbgam.gam(FORMULA, data, family=POISSON, offset="o", exposure="w").fit()
    doubled = data.assign(w=2 * data.w)
    assert_allclose(results.predict(doubled), 2 * results.fittedvalues)
    assert_allclose(results.get_prediction(doubled).predicted_mean, 2 * results.fittedvalues)
    rate = results.predict(data.drop(columns=["o", "w"]), offset=0, exposure=1)
    assert_allclose(rate * data.w * np.exp(data.o), results.fittedvalues)
    for method in (results.predict, results.get_prediction):
        with pytest.raises(ValueError, match="exposure came from the column 'w'"):
            method(data.drop(columns="w"))
