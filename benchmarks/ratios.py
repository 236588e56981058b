"""The cost of one kind of job over that of another, each with its summary, in one run.

Times are by the clock, with the default threads and Dask's default scheduler, so run it on an idle
machine. The two jobs take turns on --samples data sets, and their median times count. "rows" fits
each family and term to 20,000 and to 200,000 rows.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.dataframe
import numpy as np
import pandas as pd
import statsmodels.api as sm

import harness
import sbgam
from designs.large import timing_design
from sbgam import families

Job = Callable[[int], float]  # from a seed to seconds
RING = {k: [(k - 1) % 400, (k + 1) % 400] for k in range(400)}


class Ratio(NamedTuple):
    label: str
    job: Job
    base: Job
    target: float


def seconds(formula: str, data: Any, **options: Any) -> float:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        str(harness.converged(sbgam.gam(formula, data, **options).fit(progress=False)).summary())
    return time.perf_counter() - start


def bernoulli(n: int, d: int, *, parquet: bool = False, **options: Any) -> Job:
    def job(seed: int) -> float:
        data = timing_design("bernoulli", n, d).sample(seed)
        formula = "y ~ " + " + ".join(f"s(x{j + 1})" for j in range(d))
        with tempfile.TemporaryDirectory() as folder:
            if parquet:
                dask.dataframe.from_pandas(data, chunksize=250_000).to_parquet(folder)
                data = dask.dataframe.read_parquet(folder)
            return seconds(formula, data, family=sm.families.Binomial(), **options)

    return job


def mixed(n: int, formula: str, **options: Any) -> Job:
    def job(seed: int) -> float:
        rng, row = np.random.default_rng(seed), np.arange(n)
        data = pd.DataFrame(rng.random((n, 3)), columns=["x", "z", "w"])
        data = data.assign(t=row, g=row % 400, h=pd.Categorical(row % 60), f=row % 4)
        eta = np.sin(5 * data.x) + data.z**2 + np.sin(data.g / 9) * (1 + data.w) / 4
        data["y"], data["grade"] = (
            eta + rng.standard_t(6, n),
            np.digitize(rng.logistic(eta), [0, 1]),
        )
        data["count"] = rng.poisson(np.exp(eta)) * (rng.random(n) < 0.7)
        data["time"], data["event"] = rng.exponential(np.exp(-eta)), rng.random(n) < 0.8
        return seconds(formula, data, **options)

    return job


def tenfold(label: str, formula: str, **options: Any) -> Ratio:
    return Ratio(label, *(mixed(n, formula, **options) for n in (200_000, 20_000)), 11)


def shaped(label: str, n: int, by: str) -> Ratio:
    jobs = (mixed(n, f"y ~ s(x{by}{shape})") for shape in (", shape='decreasing'", ""))
    return Ratio(label, *jobs, 5)


JOBS = [
    Ratio(
        "The paper's estimator over the default, 1,000,000 rows",
        bernoulli(10**6, 5, adaptive=False),
        bernoulli(10**6, 5),
        4,
    ),
    Ratio(
        "Dask on Parquet over memory, 4,000,000 rows",
        bernoulli(4 * 10**6, 5, parquet=True),
        bernoulli(4 * 10**6, 5),
        1.5,
    ),
    Ratio("100 curves over 25, 20,000 rows", bernoulli(20_000, 100), bernoulli(20_000, 25), 10),
    shaped("A binding shape over the free curve, 5,000 rows", 5000, ""),
    shaped("The same by 60 levels, 12,000 rows", 12_000, ", by=h"),
]
ROWS = [
    tenfold("Student's t", "y ~ s(x) + s(z)", family=families.StudentT()),
    tenfold("Quantile", "y ~ s(x) + s(z)", family=families.Quantile(0.8)),
    tenfold("Ordinal", "grade ~ s(x) + s(z)", family=families.Ordinal()),
    tenfold("Zero-inflated", "count ~ s(x) + s(z)", family=families.ZeroInflatedPoisson()),
    tenfold("Cox", "Surv(time, event) ~ s(x) + s(z)", family=families.Cox()),
    tenfold("Correlated effects", "y ~ s(x) + (w | g)"),
    tenfold("Markov random field", "y ~ s(x) + s(g, bs='mrf', neighbors=RING)"),
    tenfold("Departures", "y ~ s(x) + s(x, f, bs='sz')"),
]


def show(ratios: Sequence[Ratio], options: argparse.Namespace) -> None:
    rows, seeds = [], range(options.seed, options.seed + options.samples)
    mixed(300, "y ~ s(x)")(0)  # which pays for loading
    for label, job, base, target in ratios:
        over, under = np.median([(job(seed), base(seed)) for seed in seeds], axis=0)
        cells = f"{over:.2f}", f"{under:.2f}", f"{over / under:.1f}", target
        rows.append([label, *cells, harness.verdict(over / under <= target)])
    harness.print_table("Ratios", ["Job", "Seconds", "Base", "Ratio", "Target", "Met"], rows)


if __name__ == "__main__":
    parts = {"jobs": [(show, JOBS)], "rows": [(show, ROWS)]}
    harness.run_parts(harness.make_parser(__doc__, parallel=False), parts, samples=5)
