"""Time the whole default job, from the formula to the printed summary, beside mgcv and pyGAM.

A cell reads: seconds (mean squared error of the predictor on up to 10,000 of the rows). Times leave
out loading the data and follow a small warm-up. Short jobs are repeated and the median is taken.
Each peer runs on one thread and on two, and the better time counts. "gam" is
mgcv::gam(method="REML"), "bam" is mgcv::bam(discrete=TRUE), and pyGAM runs its gridsearch.

A peer is skipped where its runs would take minutes in all; --all-peers runs it regardless. Past
10,000 rows pyGAM fits once at its default penalty, about a tenth of the work of its search.

Run it on an idle machine: beside another busy process, a two-thread run can take ten times longer.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import harness
import mgcv_peer
import pygam_peer
from designs import Array, Design, timing_design
from specification import Specification

FAMILIES = ("bernoulli", "gaussian", "poisson")
METHODS = ("sbgam", "gam", "bam", "pyGAM")
ERROR_ROWS = 10_000
WARM_UP_ROWS = 500
LARGEST_SEARCH = 10_000
# Repeats of one job stop once they have taken this many seconds.
BUDGET = 1.0


class Case(NamedTuple):
    """A size, the least speed-up wanted over each named peer, and the peers that are too slow."""

    n: int
    d: int
    speedups: dict[str, float]
    too_slow: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.n}x{self.d}"


CASES = [
    Case(500, 2, {"gam": 1}),
    Case(500, 5, {"gam": 1}),
    Case(10_000, 5, {"gam": 4, "bam": 1 / 1.5}),
    Case(100_000, 5, {"bam": 2}, too_slow=("gam",)),
    Case(1_000_000, 5, {"bam": 5}, too_slow=("gam", "pyGAM")),
    Case(100_000, 20, {"bam": 2}, too_slow=("gam", "pyGAM")),
]

# The seconds taken and the predicted means, or None for a failed fit.
Timing = tuple[float, Array] | None


def time_job(
    job: Callable[[Specification, pd.DataFrame], Any],
    model: Specification,
    data: pd.DataFrame,
    repeats: int,
) -> tuple[float, Any]:
    """Return the median seconds and the last result, by the same rule as mgcv_peer.time_fit."""
    job(Specification(model.family_name, model.smooth[:2]), data.head(WARM_UP_ROWS))
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < BUDGET:
        start = time.perf_counter()
        result = job(model, data)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def time_sbgam(model: Specification, data: pd.DataFrame, repeats: int) -> Timing:
    def job(model: Specification, data: pd.DataFrame) -> Any:
        results = model.fit(data)
        str(results.summary())
        return results

    seconds, results = time_job(job, model, data, repeats)
    return seconds, np.asarray(results.predict(data.head(ERROR_ROWS)))


def time_peer(
    method: str, model: Specification, data: pd.DataFrame, repeats: int, threads: int
) -> Timing:
    new = data.head(ERROR_ROWS)
    if method != "pyGAM":
        return mgcv_peer.time_fit(
            model, (data, new), method=method, threads=threads, repeats=repeats, budget=BUDGET
        )

    def job(model: Specification, data: pd.DataFrame) -> Any:
        return pygam_peer.fit(model, data, search=len(data) <= LARGEST_SEARCH, summary=True)

    with threadpool_limits(threads):
        seconds, gam = time_job(job, model, data, repeats)
    return seconds, pygam_peer.predict(model, gam, new)


def best_timing(method: str, model: Specification, data: pd.DataFrame, repeats: int) -> Timing:
    if method == "sbgam":
        return harness.attempt(time_sbgam, model, data, repeats)
    runs = [harness.attempt(time_peer, method, model, data, repeats, threads) for threads in (1, 2)]
    return min(filter(None, runs), key=lambda timing: timing[0], default=None)


def run_case(
    case: Case, design: Design, options: argparse.Namespace
) -> tuple[list[str], dict[str, float]]:
    """Return a cell for each method, and the seconds of those that ran; NaN marks a failure."""
    data = design.sample(options.seed)
    cells, seconds = [], {}
    for method in options.methods:
        if method in case.too_slow and not options.all_peers:
            cells.append("skipped: too slow")
            continue
        timing = best_timing(method, design.specification, data, options.repeats)
        if timing is None:
            seconds[method] = np.nan
            cells.append("failed")
            continue
        seconds[method], mean = timing
        note = ", no search" if method == "pyGAM" and case.n > LARGEST_SEARCH else ""
        error = design.squared_error(data.head(ERROR_ROWS), mean)
        cells.append(f"{seconds[method]:.3g} ({error:.2g}){note}")
    return cells, seconds


def wording(peer: str, speedup: float) -> str:
    if speedup == 1:
        return f"no slower than {peer}"
    return (
        f"{speedup:g}× faster than {peer}" if speedup > 1 else f"within {1 / speedup:g}× of {peer}"
    )


def main() -> None:
    names = [case.name for case in CASES]
    parser = harness.make_parser(__doc__, parallel=False)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--cases", nargs="+", choices=names, default=names, help="rows x terms")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--repeats", type=harness.positive, default=7, help="at most (default 7)")
    parser.add_argument("--all-peers", action="store_true", help="skip no peer, however slow")
    options = parser.parse_args()

    cases = [case for case in CASES if case.name in options.cases]
    for family in options.families:
        rows, targets = [], []
        for case in tqdm(cases, desc=family, leave=False, disable=None):
            cells, seconds = run_case(case, timing_design(family, case.n, case.d), options)
            rows.append([f"{case.n:,}", case.d, *cells])
            for peer, wanted in case.speedups.items():
                if "sbgam" in seconds and peer in seconds:
                    speedup = seconds[peer] / seconds["sbgam"]
                    target = f"n = {case.n:,}, d = {case.d}: {wording(peer, wanted)}"
                    measured = f"{harness.number(speedup, '.2f')}× its speed"
                    targets.append((target, measured, speedup >= wanted))
        title = family.capitalize()
        harness.print_table(f"{title}: seconds (error)", ["n", "d", *options.methods], rows)
        if targets:
            harness.print_targets(f"{title}: targets", targets)


if __name__ == "__main__":
    main()
