"""R's mgcv as a peer. Each function sends a whole batch of samples to one Rscript process.

Fits use REML and the default basis. The answer for a fit that fails is None.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from designs import Array
from specification import Specification

# The rows to fit, and the rows at which to evaluate the fit.
Split = tuple[pd.DataFrame, pd.DataFrame]


def predict(model: Specification, splits: Sequence[Split]) -> list[Array | None]:
    """Return the predicted means."""
    return _run("predict", model, splits)


def components(model: Specification, splits: Sequence[Split]) -> list[Array | None]:
    """Return (2, terms, points) arrays: the centred smooths, then their standard errors."""
    answers = _run("components", model, splits)
    return [None if item is None else item.reshape(2, len(model.smooth), -1) for item in answers]


def p_values(
    model: Specification,
    samples: Sequence[pd.DataFrame],
    *,
    significance: Sequence[str],
    linearity: Sequence[str],
) -> list[Array | None]:
    """Return the p-values for no effect of some terms, followed by those for linearity."""
    splits = [(data, data.head(1)) for data in samples]
    return _run(
        "tests", model, splits, significance=",".join(significance), linearity=",".join(linearity)
    )


def time_fit(
    model: Specification, split: Split, *, method: str, threads: int, repeats: int, budget: float
) -> tuple[float, Array] | None:
    """Return the median seconds for a "gam" or "bam" fit and its summary, and predicted means.

    After a small warm-up the job runs ``repeats`` times, or until ``budget`` seconds are spent.
    """
    # bam starts its own threads, and threaded BLAS beneath them would only compete for cores.
    blas_threads = 1 if method == "bam" else threads
    (answer,) = _run(
        "time",
        model,
        [split],
        blas_threads,
        method=method,
        threads=threads,
        repeats=repeats,
        budget=budget,
    )
    return None if answer is None else (float(answer[0]), answer[1:])


def _run(
    task: str,
    model: Specification,
    splits: Sequence[Split],
    blas_threads: int = 1,
    **options: object,
) -> list[Array | None]:
    if shutil.which("Rscript") is None:
        sys.exit("This benchmark needs R with mgcv. On Debian: apt-get install r-cran-mgcv")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for i, (train, new) in enumerate(splits, start=1):
            train[["y", *model.columns]].to_numpy(dtype=float).T.tofile(folder / f"train{i}")
            new[model.columns].to_numpy(dtype=float).T.tofile(folder / f"new{i}")
        settings = options | {
            "task": task,
            "folder": folder,
            "count": len(splits),
            "family": model.family_name,
            "smooth": ",".join(model.smooth),
            "linear": ",".join(model.linear),
        }
        script = Path(__file__).with_suffix(".R")
        # Worker processes inherit an OpenMP limit, which would hold bam to one thread.
        environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
        subprocess.run(
            ["Rscript", "--vanilla", script, *(f"{key}={item}" for key, item in settings.items())],
            env=environment | {"OPENBLAS_NUM_THREADS": str(blas_threads)},
            check=True,
        )
        answers = [folder / f"answer{i}" for i in range(1, len(splits) + 1)]
        return [np.fromfile(path) if path.exists() else None for path in answers]
