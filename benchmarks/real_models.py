"""Time models from Wood (2017) on real data, each with its summary, beside mgcv.

The data are those of the R package gamair. Write them to a folder first:

    for (name in c("cairo", "chicago", "mack", "med")) {
      data(list = name, package = "gamair")
      write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)
    }

Times are the processor's, on one thread, and each is the least over --samples runs.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import harness
import sbgam

POISSON = {"family": sm.families.Poisson()}
WEATHER = "pm10median + so2median + o3median + tmpd"
CURVES = "s(pm10median) + s(so2median) + s(o3median) + s(tmpd)"
SEA = "s(T_surf) + s(T_20) + s(sqrt(b_depth)) + s(Sal20) + s(ship, bs='re') + offset(log(vol))"
REML = "method = 'REML'"


class Model(NamedTuple):
    """`call` is mgcv's, with FORMULA for the formula and `d` for the data."""

    label: str
    data: str
    formula: str
    call: str
    options: dict[str, Any]
    fit_options: dict[str, Any] = {}  # noqa: RUF012
    rows: int | None = None  # a random subset of that size


MODELS = [
    Model(
        "AR(1) on cairo",
        "cairo",
        "temp ~ s(day_of_year, bs='cc', k=20) + s(time, bs='cr')",
        "gamm(FORMULA, data = d, correlation = corAR1(form = ~ 1 | year))$gam",
        {"errors": sbgam.AR1("time", groups="year")},
    ),
    Model(
        "The same with rho given",
        "cairo",
        "temp ~ s(day_of_year, bs='cc', k=20) + s(time, bs='cr')",
        "bam(FORMULA, data = d, rho = 0.68, AR.start = c(TRUE, diff(d$year) > 0))",
        {"errors": sbgam.AR1("time", groups="year", rho=0.68)},
    ),
    Model(
        "A map on 150 rows of mack",
        "mack",
        "log(egg_dens + 1) ~ s(lon, lat)",
        f"gam(FORMULA, data = d, {REML})",
        {},
        rows=150,
    ),
    Model(
        "A 200-df trend on chicago",
        "chicago",
        f"death ~ s(time, bs='cr', k=200) + {WEATHER}",
        f"gam(FORMULA, poisson, d, {REML})",
        POISSON,
    ),
    Model(
        "The same with four more curves",
        "chicago",
        f"death ~ s(time, bs='cr', k=200) + {CURVES}",
        f"gam(FORMULA, poisson, d, {REML})",
        POISSON,
    ),
    Model(
        "med, with selection",
        "med",
        f"count ~ s(lo, la, k=100) + {SEA}",
        f"gam(FORMULA, nb, d, {REML}, select = TRUE)",
        {"family": sm.families.NegativeBinomial(alpha=1)},
        {"estimate_alpha": True, "select": True},
    ),
]


def load(model: Model, options: argparse.Namespace) -> pd.DataFrame:
    data = pd.read_csv(options.data / f"{model.data}.csv")
    data = data.rename(columns=lambda name: name.replace(".", "_"))
    return data if model.rows is None else data.sample(model.rows, random_state=options.seed)


def ours(model: Model, data: pd.DataFrame) -> tuple[float, float]:
    """Return the seconds and the edf."""
    start = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = sbgam.gam(model.formula, data, **model.options)
        results = harness.converged(fitted.fit(progress=False, **model.fit_options))
        str(results.summary())
    return time.process_time() - start, results.df_model + 1


def theirs(model: Model, data: pd.DataFrame, runs: int) -> tuple[float, float]:
    job = f"summary(fit <- {model.call.replace('FORMULA', model.formula)})"
    script = f"""suppressMessages(library(mgcv))
    d <- read.csv(commandArgs(TRUE), stringsAsFactors = TRUE)
    seconds <- Inf
    for (k in 1:{runs}) seconds <- min(seconds, sum(system.time({job})[1:2]))
    cat(seconds, sum(fit$edf))"""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        printed = subprocess.check_output(
            ["Rscript", "--vanilla", "-e", script, path],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    seconds, edf = map(float, printed.split())
    return seconds, edf


def show(models: Sequence[Model], options: argparse.Namespace) -> None:
    rows = []
    for model in models:
        data = load(model, options)
        own, peer = (
            min(ours(model, data) for _ in range(options.samples)),
            theirs(model, data, options.samples),
        )
        cells = [f"{each:.3g}" for each in (own[0], peer[0], own[0] / peer[0], own[1], peer[1])]
        rows.append([model.label, *cells, harness.verdict(own[0] <= peer[0])])
    header = ["Model", "Seconds", "mgcv's", "Ratio", "edf", "mgcv's", "No slower"]
    harness.print_table("Real models", header, rows)


if __name__ == "__main__":
    parser = harness.make_parser(__doc__, parallel=False)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="the CSV files")
    harness.run_parts(parser, {"real": [(show, MODELS)]}, samples=3)
