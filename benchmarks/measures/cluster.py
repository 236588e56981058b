"""The whole job on Dask, with Parquet data larger than two local workers' memory together."""

import argparse
import os
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.dataframe
import numpy as np
import pandas as pd
import psutil
from distributed import Client, KilledWorker, LocalCluster

import harness
from designs.design import Design
from harness import number
from measures.memory import MEGABYTE, at_most, median_run
from measures.timing import ERROR_ROWS, time_sbgam

WORKERS = 2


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
        (_, seconds), results = time_sbgam(design.specification, frame)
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


def show_dask(designs: Sequence[Design], options: argparse.Namespace) -> None:
    """Fit partitions that are each a sample of the one design."""
    (design,) = designs
    rows = design.sample(options.seed).head(ERROR_ROWS)
    limit = options.worker_memory * MEGABYTE
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "data")
        folder.mkdir()
        n, size = write_parquet(design, folder, 1.1 * WORKERS * limit, options.seed)
        # First, since a cluster leaves settings in the environment that slow a new process down.
        in_memory = replace(design, n=min(n, options.rows))
        per_row = median_run(in_memory, options).seconds / in_memory.n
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
    cost = seconds / n / per_row
    targets = [
        at_most(f"time per row against {in_memory.n:,} rows in memory", cost, 2.5),
        ("fits data larger than the workers' memory", f"{number(seconds, '.1f')} s", seconds > 0),
        ("the same fit, to 1e-8, after losing a worker", measured, killed and gap <= 1e-8),
    ]
    harness.print_targets("Dask: targets", targets)
