"""R's mgcv as a peer. A whole batch of samples goes to one Rscript process, since R starts slowly.

A *call* is R code that fits a model to the frame ``train``. A *question* is R code that calls one
of the functions in mgcv_peer.R, which give named arrays. The answer for a fit that fails is empty.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import harness
from designs.specification import EXPOSURE, WEIGHT, Specification
from harness import Answer, Array, Split

_FITTERS = {
    "gam": 'method = "REML"',
    "bam": "discrete = TRUE, nthreads = threads",
    "gamm": 'method = "REML"',
}


def call(terms: str, family_name: str, *arguments: str, fitter: str = "gam") -> str:
    """Return the call that fits ``y ~ terms`` by REML, with any further arguments."""
    family = 'Gamma(link = "log")' if family_name == "Gamma" else f"{family_name}()"
    listed = [f"y ~ {terms}", f"family = {family}", "data = train", _FITTERS[fitter], *arguments]
    return f"{fitter}({', '.join(listed)})"


def default_call(
    model: Specification,
    columns: Iterable[str] = (),
    *,
    fitter: str = "gam",
    basis: str = "tp",
    split: Sequence[str] = (),
) -> str:
    """Return the call for the model's curves and linear terms, on a frame with these columns.

    A curve in ``split`` becomes a straight line plus a smooth that holds no line, so that the
    smooth's p-value tests linearity.
    """
    terms = [
        f's({name}, k = at_most({model.k}, "{name}"), bs = "{basis}"'
        + (", m = c(2, 0))" if name in split else ")")
        for name in model.smooth
    ]
    terms += [*model.linear, *split, model.added]
    arguments = []
    if EXPOSURE in columns:
        terms.append(f"offset(log({EXPOSURE}))")
    if WEIGHT in columns:
        arguments.append(f"weights = {WEIGHT}")
    if model.fit_options.get("select"):
        arguments.append("select = TRUE")
    if model.random:
        # A level that only the held-out rows have is then predicted at zero.
        arguments.append("drop.unused.levels = FALSE")
    return call(" + ".join(filter(None, terms)), model.family_name, *arguments, fitter=fitter)


def surface_calls(
    pair: str, family_name: str, te_k: int | str, s_k: int, rest: str = ""
) -> dict[str, str]:
    """Return the calls for a tensor product and a thin plate spline, followed by ``rest``."""
    sizes = {"te": te_k, "s": s_k}
    return {name: call(f"{name}({pair}, k = {k}){rest}", family_name) for name, k in sizes.items()}


def calls(model: Specification, data: pd.DataFrame) -> dict[str, str]:
    """Return by name the ways in which mgcv fits the model."""
    return model.calls or {"mgcv": default_call(model, data.columns)}


def strings(values: Iterable[str]) -> str:
    """Return an R vector of names. mgcv's labels have no spaces."""
    return "c(" + ", ".join(f'"{value.replace(" ", "")}"' for value in values) + ")"


def ask(
    fit: str, question: str, splits: Sequence[Split], options: argparse.Namespace
) -> list[Answer]:
    """Return an answer for each sample, from the cache where it has one."""

    def compute(missing: list[int]) -> list[Answer]:
        batches = np.array_split(missing, min(options.workers, len(missing)))
        tasks = [([splits[i] for i in batch],) for batch in batches]
        job = partial(run, fit, question)
        answers = harness.parallel_map(job, tasks, workers=options.workers, label="mgcv")
        return [answer for batch in answers for answer in batch]

    keys = [(fit, question, *(_matrix(frame).tobytes() for frame in split)) for split in splits]
    return harness.cached(options.cache, keys, compute)


def run(fit: str, question: str, splits: Sequence[Split], threads: int = 1) -> list[Answer]:
    if shutil.which("Rscript") is None:
        sys.exit("This benchmark needs R with mgcv. On Debian: apt-get install r-cran-mgcv")
    first = splits[0][0]
    factors = first.select_dtypes("category")
    levels = ", ".join(f"{name} = {len(factors[name].cat.categories)}" for name in factors)
    job = [
        f"count <- {len(splits)}",
        f"threads <- {threads}",
        f"columns <- {strings(first.columns)}",
        f"factors <- list({levels})",
        f"fit_model <- function() {fit}",
        f"ask <- function() {question}",
    ]
    # bam starts its own threads, and threaded BLAS beneath them would only compete for cores.
    blas_threads = 1 if fit.startswith("bam") else threads
    # Worker processes inherit an OpenMP limit, which would hold bam to one thread.
    environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job.R").write_text("\n".join(job) + "\n")
        for i, (train, new) in enumerate(splits, start=1):
            _matrix(train).tofile(folder / f"train{i}")
            _matrix(new.reindex(columns=first.columns)).tofile(folder / f"new{i}")
        subprocess.run(
            ["Rscript", "--vanilla", Path(__file__).with_suffix(".R"), folder],
            env=environment | {"OPENBLAS_NUM_THREADS": str(blas_threads)},
            check=True,
        )
        return [
            {path.name: np.fromfile(path) for path in folder.glob(f"answer{i}/*")}
            for i in range(1, len(splits) + 1)
        ]


def _matrix(frame: pd.DataFrame) -> Array:
    """Return a row for each column, with codes for a categorical."""
    codes = {name: frame[name].cat.codes for name in frame.select_dtypes("category")}
    return frame.assign(**codes).to_numpy(dtype=float).T
