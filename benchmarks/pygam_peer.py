"""pyGAM as a peer, with its default splines."""

import contextlib
import io

import pandas as pd
import pygam
from pygam.terms import TermList

from designs import Array
from specification import Specification

_CLASSES = {
    "gaussian": pygam.LinearGAM,
    "binomial": pygam.LogisticGAM,
    "poisson": pygam.PoissonGAM,
    "quasipoisson": pygam.PoissonGAM,
    "Gamma": pygam.GammaGAM,
}


def fit(
    model: Specification, data: pd.DataFrame, *, search: bool = True, summary: bool = False
) -> pygam.GAM:
    """Fit by ``gridsearch``, or once at the default penalty. A failure raises a ValueError."""
    terms = [
        pygam.s(j) if name in model.smooth else pygam.l(j) for j, name in enumerate(model.columns)
    ]
    gam = _CLASSES[model.family_name](TermList(*terms))
    x, y = data[model.columns].to_numpy(dtype=float), data["y"].to_numpy(dtype=float)
    # pyGAM prints its summary and its notes on convergence, which would land among the tables.
    with contextlib.redirect_stdout(io.StringIO()):
        if search:
            gam.gridsearch(x, y, progress=False)
        else:
            gam.fit(x, y)
        if not hasattr(gam, "coef_"):
            raise ValueError("pyGAM could fit no model on its grid of penalties.")
        if summary:
            gam.summary()
    return gam


def predict(model: Specification, gam: pygam.GAM, data: pd.DataFrame) -> Array:
    """Return the predicted means."""
    return gam.predict_mu(data[model.columns].to_numpy(dtype=float))
