"""Times beside the peers'. They are never cached, and only one job runs at a time.

Each method starts in a fresh process and fits each sample once, with no warm-up, so that every time
is that of a first call on its data. The median over the samples counts. Times leave out imports and
loading the data. A peer runs in each of its fast ways, on one thread and on two, and its best time
counts.
"""

import argparse
import operator
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import harness
from designs.design import Design
from designs.specification import Specification
from harness import Answer, Split, number
from peers import mgcv_peer, pygam_peer, rust_peers

METHODS = ("sbgam", "gam", "bam", "gamrs", "mgcv-rust", "pyGAM")
ERROR_ROWS = 10_000


class Case(NamedTuple):
    """A design, the peers to run on it, and the least speed-ups wanted over some of them.

    ``whole`` is for the fit with its summary, and ``fit`` for the fit alone. ``error`` is the most
    that the error may be, as a multiple of a peer's. ``samples`` caps their number for a slow case.
    """

    design: Design
    peers: tuple[str, ...]
    whole: dict[str, float]
    fit: dict[str, float] | None = None
    error: dict[str, float] | None = None
    samples: int | None = None

    @property
    def label(self) -> str:
        return self.design.label


class Timing(NamedTuple):
    """Median seconds for the fit and the whole job, the first job's, and the predictor's error."""

    fit: float = np.nan
    whole: float = np.nan
    first: float = np.nan
    error: float = np.nan


def time_job(fit: Callable[[], Any], summarize: Callable[[Any], Any]) -> tuple[list[float], Any]:
    """Return the seconds until the fit and until its summary, and the fit."""
    start = time.perf_counter()
    result = fit()
    fitted = time.perf_counter()
    str(summarize(result))
    return [fitted - start, time.perf_counter() - start], result


def time_sbgam(model: Specification, data: Any) -> tuple[list[float], Any]:
    return time_job(partial(model.fit, data), lambda results: results.summary())


def python_answer(
    method: str, settings: dict[str, Any], model: Specification, split: Split
) -> Answer:
    data, new = split
    if method == "sbgam":
        seconds, results = time_sbgam(model, data)
        mean = results.predict(new)
    elif method == "pyGAM":
        fit = partial(pygam_peer.fit, model, data)
        seconds, gam = time_job(fit, pygam_peer.summarize)
        mean = pygam_peer.predict(model, gam, new)
    else:
        fit = partial(rust_peers.fit, method, settings, model, data)
        seconds, gam = time_job(fit, lambda gam: gam.summary())
        mean = rust_peers.predict(model, gam, new)
    return {"seconds": np.array(seconds), "mean": np.asarray(mean)}


def time_samples(
    method: str,
    settings: dict[str, Any],
    threads: int | None,
    design: Design,
    seed: int,
    count: int,
) -> Timing:
    model = design.specification
    splits = [
        (data, data.head(ERROR_ROWS)) for data in map(partial(design.sample, seed), range(count))
    ]
    if method in ("gam", "bam"):
        call = model.calls.get(method) or mgcv_peer.default_call(model, fitter=method, basis="cr")
        answers = mgcv_peer.run(call, "timed()", splits, threads or 1)
    else:
        with threadpool_limits(threads):
            answers = [harness.attempt(python_answer, method, settings, model, s) for s in splits]
    if not all(answers):
        return Timing()
    seconds = np.array([answer["seconds"] for answer in answers])
    pairs = zip(splits, answers, strict=True)
    errors = [design.squared_error(new, answer["mean"]) for (_, new), answer in pairs]
    return Timing(*np.median(seconds, axis=0), seconds[0, 1], np.mean(errors))


def best_timing(method: str, case: Case, options: argparse.Namespace) -> Timing:
    count = min(options.samples, case.samples or options.samples)
    # sbgam and the Rust packages choose their own threads.
    threads = (1, 2) if method in ("gam", "bam", "pyGAM") else (None,)
    # R is started afresh in any case.
    start = operator.call if method in ("gam", "bam") else harness.in_fresh_process
    runs = [
        start(time_samples, method, settings, n, case.design, options.seed, count)
        for settings in rust_peers.SETTINGS.get(method, [{}])
        for n in threads
    ]
    return min(runs, key=lambda run: np.nan_to_num(run.whole, nan=np.inf))


def wording(peer: str, speedup: float) -> str:
    if speedup == 1:
        return f"no slower than {peer}"
    return (
        f"{speedup:g}× as fast as {peer}" if speedup > 1 else f"within {1 / speedup:g}× of {peer}"
    )


def case_targets(case: Case, timings: dict[str, Timing]) -> list[harness.Target]:
    ours, targets = timings["sbgam"], []
    for job in ("whole", "fit"):
        for peer, wanted in (getattr(case, job) or {}).items():
            if peer in timings:
                speedup = getattr(timings[peer], job) / getattr(ours, job)
                target = f"{case.label}{', fit alone' * (job == 'fit')}: {wording(peer, wanted)}"
                targets.append((target, f"{number(speedup, '.2f')}× its speed", speedup >= wanted))
    for peer, limit in (case.error or {}).items():
        if peer in timings:
            ratio = ours.error / timings[peer].error
            target = f"{case.label}: error at most {limit}× {peer}'s"
            targets.append((target, f"{number(ratio, '.2f')}×", ratio <= limit))
    return targets


def show_timings(title: str, cases: Sequence[Case], options: argparse.Namespace) -> None:
    methods = getattr(options, "methods", METHODS)
    rows, targets = [], []
    for case in tqdm(cases, desc=title, leave=False, disable=None):
        timings = {
            method: best_timing(method, case, options)
            for method in ("sbgam", *case.peers)
            if method in methods
        }
        for method, timing in timings.items():
            rows.append([case.label, method, *(number(figure, ".3g") for figure in timing)])
        if "sbgam" in timings:
            targets += case_targets(case, timings)
    header = ["Case", "Method", "Fit, s", "With summary, s", "First in the process, s", "Error"]
    if rows:
        harness.print_table(title, header, rows)
    if targets:
        harness.print_targets(f"{title}: targets", targets)
