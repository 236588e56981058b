"""The time and peak memory of sbgam's whole job, each run in a fresh process.

Peak memory is the largest resident size during the job, less the size before it.
"""

import argparse
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil

import harness
from designs.design import Design
from designs.large import timing_design
from designs.real import RealSet
from harness import number
from measures.timing import ERROR_ROWS, time_sbgam

MEGABYTE = 1e6


class Run(NamedTuple):
    """One job's seconds, its megabytes of data and of peak memory, and its predictor's error."""

    seconds: float = np.nan
    frame: float = np.nan
    peak: float = np.nan
    error: float = np.nan


def measure(member: Design | RealSet, seed: int, index: int) -> Run:
    """Run the job, after a small one, while a thread samples this process's resident size."""
    warm_up = timing_design("bernoulli", 500, 2)
    time_sbgam(warm_up.specification, warm_up.sample(seed))
    simulated = isinstance(member, Design)
    model, data = (member.specification, member.sample(seed, index)) if simulated else member.load()
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        (_, seconds), results = time_sbgam(model, data)
    finally:
        finished.set()
    frame, peak = data.memory_usage().sum() / MEGABYTE, (max(sizes) - sizes[0]) / MEGABYTE
    rows = data.head(ERROR_ROWS)
    error = member.squared_error(rows, np.asarray(results.predict(rows))) if simulated else np.nan
    return Run(seconds, frame, peak, error)


def median_run(member: Design | RealSet, options: argparse.Namespace) -> Run:
    runs = [
        harness.in_fresh_process(harness.attempt, measure, member, options.seed, index) or Run()
        for index in range(options.samples)
    ]
    return Run(*pd.DataFrame(runs).median(skipna=False))


def at_most(wording: str, figure: float, limit: float, unit: str = "×") -> harness.Target:
    measured = f"{number(figure, '.4g')}{unit}"
    return f"{wording}: at most {limit:g}{unit}", measured, figure <= limit


class Scaling(NamedTuple):
    """A table of runs. ``targets`` judges them, in the order of ``members``."""

    title: str
    members: Sequence[Design | RealSet]
    targets: Callable[..., list[harness.Target]]

    def show(self, chosen: Sequence[Design | RealSet], options: argparse.Namespace) -> None:
        runs = [median_run(member, options) for member in chosen]
        rows = [
            [member.label, *map(number, run, (".2f", ".0f", ".0f", ".2g"))]
            for member, run in zip(chosen, runs, strict=True)
        ]
        header = ["Data", "Seconds", "Frame, MB", "Peak above it, MB", "Error"]
        harness.print_table(self.title, header, rows)
        # The targets compare runs, so they need them all.
        if len(chosen) == len(self.members):
            harness.print_targets(f"{self.title}: targets", self.targets(*runs))
