"""Measure how the whole default job scales, on the paper's Bernoulli model.

rows   Time and peak memory at --rows and at a tenth of that, each in a fresh process.
terms  The same for n = 10,000 and d = 50.
dask   Parquet data larger than the memory limits of two local workers together. The fit is run
       twice, and during the second run one of the two workers is killed.

Peak memory is the largest resident size during the job, less the size before it.
"""

import argparse
import multiprocessing
import os
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import dask.dataframe
import numpy as np
import pandas as pd
import psutil
from distributed import Client, KilledWorker, LocalCluster

import harness
from designs.design import Design
from designs.large import timing_design
from harness import number

MEGABYTE = 1e6
WORKERS = 2
PARTITION_ROWS = 250_000
ERROR_ROWS = 10_000
# Ten times the rows may cost this many times the time or memory, and still count as linear.
LINEAR_GROWTH = 12


class Run(NamedTuple):
    """One job's seconds, its megabytes of data and of peak memory, and its predictor's error."""

    seconds: float = np.nan
    frame: float = np.nan
    peak: float = np.nan
    error: float = np.nan


def whole_job(design: Design, data: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    results = design.specification.fit(data)
    str(results.summary())
    return time.perf_counter() - start, results


def predictor_error(design: Design, results: Any, rows: pd.DataFrame) -> float:
    return design.squared_error(rows, np.asarray(results.predict(rows)))


def measure(n: int, d: int, seed: int) -> Run:
    """Run the job while a thread samples this process's resident size."""
    warm_up, design = timing_design("bernoulli", 500, 2), timing_design("bernoulli", n, d)
    whole_job(warm_up, warm_up.sample(seed))
    data = design.sample(seed)
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        seconds, results = whole_job(design, data)
    finally:
        finished.set()
    frame, peak = data.memory_usage().sum() / MEGABYTE, (max(sizes) - sizes[0]) / MEGABYTE
    return Run(seconds, frame, peak, predictor_error(design, results, data.head(ERROR_ROWS)))


def measure_sizes(title: str, sizes: list[tuple[int, int]], seed: int) -> list[Run]:
    runs, rows = [], []
    for n, d in sizes:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            run = pool.submit(harness.attempt, measure, n, d, seed).result() or Run()
        runs.append(run)
        rows.append([f"{n:,}", d, *map(number, run, (".2f", ".0f", ".0f", ".2g"))])
    harness.print_table(
        title, ["n", "d", "Seconds", "Frame, MB", "Peak above it, MB", "Error"], rows
    )
    return runs


def show_rows(options: argparse.Namespace) -> None:
    sizes = [(options.rows // 10, 5), (options.rows, 5)]
    small, large = measure_sizes("Ten times the rows", sizes, options.seed)
    checks = [
        ("time grows linearly", large.seconds / small.seconds, LINEAR_GROWTH),
        # A small job can fit in memory that the process already holds.
        ("memory grows linearly", large.peak / max(small.peak, 1), LINEAR_GROWTH),
        ("peak memory against the larger frame", large.peak / large.frame, 3),
    ]
    targets = [
        (f"{wording}: at most {limit}×", f"{number(ratio, '.2f')}×", ratio <= limit)
        for wording, ratio, limit in checks
    ]
    harness.print_targets("Rows: targets", targets)


def show_terms(options: argparse.Namespace) -> None:
    (run,) = measure_sizes("Fifty terms", [(10_000, 50)], options.seed)
    target = ("n = 10,000 with d = 50 fits", f"{number(run.seconds, '.2f')} s", run.seconds > 0)
    harness.print_targets("Terms: targets", [target])


def write_parquet(design: Design, folder: Path, size: float, seed: int) -> tuple[int, int]:
    """Write partitions until they take more than ``size`` bytes. Return the rows and bytes."""
    count = written = 0
    while written <= size:
        path = folder / f"part-{count:05}.parquet"
        design.sample(seed, count).to_parquet(path, index=False, use_dictionary=False)
        count, written = count + 1, written + path.stat().st_size
    return count * design.n, written


def cluster_job(design: Design, frame: Any, rows: pd.DataFrame) -> tuple[float, np.ndarray]:
    """Return the seconds and the means predicted for ``rows``; all are NaN if the fit fails."""

    def job() -> tuple[float, np.ndarray]:
        seconds, results = whole_job(design, frame)
        return seconds, np.asarray(results.predict(rows))

    try:
        outcome = harness.attempt(job)
    except KilledWorker:
        outcome = None
    return outcome or (np.nan, np.full(len(rows), np.nan))


def own_worker(client: Client) -> psutil.Process:
    """Return one of the cluster's workers, from among the processes that this script started."""
    worker_ids = set(client.run(os.getpid).values())
    return next(p for p in psutil.Process().children(recursive=True) if p.pid in worker_ids)


def show_dask(options: argparse.Namespace) -> None:
    design = timing_design("bernoulli", PARTITION_ROWS, 5)
    rows = design.sample(options.seed).head(ERROR_ROWS)
    limit = options.worker_memory * MEGABYTE
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "data")
        folder.mkdir()
        n, size = write_parquet(design, folder, 1.1 * WORKERS * limit, options.seed)
        cluster = LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=int(limit),
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves a status page even with no dashboard; keep it on loopback.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=name,
        )
        with cluster, Client(cluster) as client:
            frame = dask.dataframe.read_parquet(folder)
            seconds, mean = cluster_job(design, frame, rows)
            worker = own_worker(client)
            timer = threading.Timer(np.nan_to_num(seconds / 3), worker.kill)
            timer.start()
            try:
                seconds_after, mean_after = cluster_job(design, frame, rows)
                killed = timer.finished.is_set()
            finally:
                timer.cancel()

    runs = [("undisturbed", seconds, mean), ("one worker killed", seconds_after, mean_after)]
    sizes = [f"{n:,}", f"{size / MEGABYTE:.0f}", f"{WORKERS} × {options.worker_memory}"]
    harness.print_table(
        "Dask: data larger than the workers' memory",
        ["Run", "n", "Parquet, MB", "Memory limit, MB", "Seconds", "Error"],
        [
            [label, *sizes, number(taken, ".1f"), number(design.squared_error(rows, means), ".2g")]
            for label, taken, means in runs
        ],
    )
    gap = np.abs(mean_after - mean).max()
    measured = (
        f"means differ by {number(gap, '.1g')}" if killed else "the fit ended before the kill"
    )
    targets = [
        ("fits data larger than the workers' memory", f"{number(seconds, '.1f')} s", seconds > 0),
        ("the same fit, to 1e-8, after losing a worker", measured, killed and gap <= 1e-8),
    ]
    harness.print_targets("Dask: targets", targets)


PARTS = {"rows": show_rows, "terms": show_terms, "dask": show_dask}


def main() -> None:
    parser = harness.make_parser(__doc__, parallel=False)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument(
        "--rows",
        type=harness.positive,
        default=10_000_000,
        help="the larger n (default 10 million)",
    )
    parser.add_argument(
        "--worker-memory",
        type=harness.positive,
        default=600,
        metavar="MB",
        help="each Dask worker's limit, which also sets the size of the data (default 600)",
    )
    options = parser.parse_args()
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
