"""pyGAM as a peer, with its default splines."""

import argparse
import contextlib
import io
from collections.abc import Sequence

import pandas as pd
import pygam
from pygam.terms import TermList

import harness
from designs.specification import Specification
from harness import Answer, Array, Split

_CLASSES = {
    "gaussian": pygam.LinearGAM,
    "binomial": pygam.LogisticGAM,
    "poisson": pygam.PoissonGAM,
    "quasipoisson": pygam.PoissonGAM,
    "Gamma": pygam.GammaGAM,
}


def fit(model: Specification, data: pd.DataFrame) -> pygam.GAM:
    """Fit by ``gridsearch``. A failure raises a ValueError."""
    terms = [
        pygam.s(j) if name in model.smooth else pygam.l(j) for j, name in enumerate(model.columns)
    ]
    gam = _CLASSES[model.family_name](TermList(*terms))
    x, y = data[model.columns].to_numpy(dtype=float), data["y"].to_numpy(dtype=float)
    # pyGAM prints its notes on convergence, which would land among the tables.
    with contextlib.redirect_stdout(io.StringIO()):
        gam.gridsearch(x, y, progress=False)
        if not hasattr(gam, "coef_"):
            raise ValueError("pyGAM could fit no model on its grid of penalties.")
    return gam


def summarize(gam: pygam.GAM) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        gam.summary()
    return text.getvalue()


def predict(model: Specification, gam: pygam.GAM, data: pd.DataFrame) -> Array:
    """Return the predicted means."""
    return gam.predict_mu(data[model.columns].to_numpy(dtype=float))


def ask(model: Specification, splits: Sequence[Split], options: argparse.Namespace) -> list[Answer]:
    """Return the predictor for each sample, from the cache where it has one."""

    def answer(train: pd.DataFrame, new: pd.DataFrame) -> Answer:
        return {"predictor": model.family.link(predict(model, fit(model, train), new))}

    def compute(missing: list[int]) -> list[Answer]:
        tasks = [(answer, *splits[i]) for i in missing]
        given = harness.parallel_map(harness.attempt, tasks, workers=options.workers, label="pyGAM")
        return [item or {} for item in given]

    keys = [
        (
            "pyGAM",
            model.family_name,
            model.formula,
            *(frame.to_numpy().tobytes() for frame in split),
        )
        for split in splits
    ]
    return harness.cached(options.cache, keys, compute)
