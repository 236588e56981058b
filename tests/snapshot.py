"""Everything that results report without their training rows, so that two can be compared."""

import subprocess
import sys
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

STATISTICS = (
    *("params", "bse", "pvalues", "bandwidth", "edf", "concurvity", "intercept_bias"),
    *("nobs", "df_model", "df_resid", "scale", "deviance", "null_deviance", "pearson_chi2"),
    *("llf", "aic", "bic"),
)


def snapshot(results, rows):
    """Numbers and tables by name. `rows` are predicted."""
    found = {name: getattr(results, name) for name in STATISTICS}
    found["cov_params"] = results.cov_params()
    for which in ("mean", "terms"):
        found[f"predict {which}"] = results.predict(rows, which=which)
    bands = {"default": {}, "asymptotic": {"band": "asymptotic"}, "whole": {"simultaneous": True}}
    for name, options in bands.items():
        found[f"prediction, {name} band"] = results.get_prediction(rows, **options).summary_frame()
    for term in results.edf.index:
        for name, options in bands.items():
            found[f"{term}, {name} band"] = results.component(term, **options)
        if results._record.degree:
            found[f"{term} derivative"] = results.component(term, deriv=1)
        found[f"{term} bias"] = results.asymptotic_bias(term)
        found[f"{term} variance"] = results.asymptotic_variance(term)
        found[f"{term} significance"] = astuple(results.test_significance(term))[1:]
        found[f"{term} linearity"] = astuple(results.test_linearity(term))[1:]
    return found


def assert_same(actual, expected, rtol=1e-10):
    """Labels and dates must be equal, and numbers nearly so."""
    assert list(actual) == list(expected)
    for name, value in expected.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            tables = pd.DataFrame(actual[name]), pd.DataFrame(value)
            pd.testing.assert_frame_equal(*tables, rtol=rtol, atol=rtol, obj=name)
        else:
            assert_allclose(actual[name], value, rtol=rtol, atol=rtol, err_msg=name)


def as_lists(found):
    """A snapshot's numbers, for JSON."""
    tables = {
        name: pd.DataFrame(np.atleast_1d(v) if np.ndim(v) < 2 else v) for name, v in found.items()
    }
    return {
        name: t.select_dtypes("number", exclude="timedelta").to_numpy().tolist()
        for name, t in tables.items()
    }


def in_new_process(code, folder):
    """Run `code` in `folder`, where it can import the test modules."""
    start = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\nif True:\n"
    run = subprocess.run(
        [sys.executable, "-c", start + code], cwd=folder, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
