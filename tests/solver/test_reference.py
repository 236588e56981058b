"""The 18 exact product-grid fits in `reference/`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sbgam

FOLDER = Path(__file__).parent / "reference"
FITS = json.loads((FOLDER / "fits.json").read_text())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", FITS, ids=lambda c: f"{c['family']}-{c['link']}-{c['degree']}")
def test_reference_fit(case):
    link = getattr(sm.families.links, case["link"])()
    results = sbgam.gam(
        case["formula"],
        pd.read_csv(FOLDER / "data.csv"),
        family=getattr(sm.families, case["family"])(link, **case["family_args"]),
        degree=case["degree"],
        exposure=case.get("exposure"),
        freq_weights=case.get("freq_weights"),
    ).fit(stabilize=False)

    assert results.converged
    np.testing.assert_allclose(results.params, case["params"], rtol=0, atol=1e-6)
    for deriv, key in enumerate(["curves", "derivatives"][: case["degree"] + 1]):
        for term, expected in zip(results.edf.index, case[key], strict=True):
            curve = results.component(term, deriv=deriv)["estimate"]
            np.testing.assert_allclose(curve, expected, rtol=0, atol=1e-6)
