"""What the benchmark scripts share: options, worker processes, the peers' cache and tables."""

import argparse
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd
from joblib.externals.loky import ProcessPoolExecutor
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from tqdm import tqdm

T = TypeVar("T")
Array = NDArray[np.float64]
# The rows to fit, and the rows at which to evaluate the fit.
Split = tuple[pd.DataFrame, pd.DataFrame]
# What one method made of one sample, by name. It is empty if the fit failed.
Answer = dict[str, Array]
# A target's wording, what was measured, and whether the target was met.
Target = tuple[str, object, bool | np.bool_]
# A part of a script is a list of tables: the function that prints each, and its labelled designs.
Part = list[tuple[Callable[[Sequence[Any], argparse.Namespace], None], Sequence[Any]]]


def make_parser(
    description: str | None,
    *,
    parallel: bool = True,
    parents: Sequence[argparse.ArgumentParser] = (),
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description,
        parents=parents,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--seed", type=int, default=0, help="seed of all samples (default 0)")
    if parallel:
        parser.add_argument("--workers", type=positive, default=2, help="processes (default 2)")
    return parser


def add_peer_options(parser: argparse.ArgumentParser, *, samples: int | None = None) -> None:
    if samples is not None:
        parser.add_argument(
            "--peer-samples",
            type=int,
            default=samples,
            help=f"how many mgcv fits for bands and tests, or 0 (default {samples})",
        )
    parser.add_argument(
        "--cache", type=Path, metavar="DIR", help="keep the peers' results here between runs"
    )
    parser.add_argument("--peers-only", action="store_true", help="do not fit with sbgam")


def positive(text: str) -> int:
    """Parse a count given on the command line."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive number, not {text}")
    return int(text)


def run_parts(parser: argparse.ArgumentParser, parts: dict[str, Part], *, samples: int) -> None:
    """Read the command line, and print the tables that it asks for."""
    parser.add_argument("--parts", "--groups", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="keep names that contain this")
    parser.add_argument(
        "--samples", type=positive, default=samples, help=f"per design (default {samples})"
    )
    options = parser.parse_args()
    tables = [table for name in options.parts for table in parts[name]]
    labels = dict.fromkeys(member.label for _, members in tables for member in members)
    for pattern in options.only or ():
        if not any(pattern in label for label in labels):
            sys.exit(f"Nothing matches {pattern!r}. Choose from: {', '.join(labels)}.")
    patterns = options.only or [""]
    for show, members in tables:
        if kept := [item for item in members if any(text in item.label for text in patterns)]:
            show(kept, options)


def parallel_map(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], *, workers: int, label: str
) -> list[T]:
    """Call ``function(*task)`` for each task, in processes that have one BLAS thread each."""
    with threadpool_limits(1), joblib.parallel_config("loky", inner_max_num_threads=1):
        results = joblib.Parallel(workers, return_as="generator")(
            joblib.delayed(function)(*task) for task in tasks
        )
        return list(tqdm(results, desc=label, total=len(tasks), leave=False, disable=None))


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


@functools.cache
def _tell_once(message: str) -> None:
    tqdm.write(f"A fit failed: {message}", file=sys.stderr)


def attempt(function: Callable[..., T], *arguments: Any) -> T | None:
    """Return the result without warnings, or None if the fit fails. Other errors are bugs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return function(*arguments)
        except (ValueError, np.linalg.LinAlgError) as error:
            _tell_once(str(error))
            return None


def converged(results: T) -> T:
    """Pass on sbgam's results, or fail as a fit that raised would."""
    if not results.converged:  # type: ignore[attr-defined]
        raise ValueError("The fit did not converge.")
    return results


def cached(
    folder: Path | None, keys: Sequence[object], compute: Callable[[list[int]], list[T]]
) -> list[T]:
    """Return a value for each key. ``compute`` gets the positions of those not in ``folder``.

    A key holds a sample's rows and the model, so a changed design never meets a stale result.
    """
    if folder is None:
        return compute(list(range(len(keys)))) if keys else []
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{joblib.hash(key)}.joblib" for key in keys]
    missing = [i for i, path in enumerate(paths) if not path.exists()]
    for i, value in zip(missing, compute(missing) if missing else [], strict=True):
        # Renaming is atomic, so a concurrent or interrupted run never reads half a file.
        unfinished = paths[i].with_suffix(f".{os.getpid()}")
        joblib.dump(value, unfinished)
        unfinished.replace(paths[i])
    return [joblib.load(path) for path in paths]


def number(value: float, style: str = ".3f") -> str:
    """Format a figure, with a dash for one that was not measured."""
    return "–" if np.isnan(value) else format(value, style)


def percent(share: float) -> str:
    return number(100 * share, ".1f")


def verdict(met: bool | np.bool_) -> str:
    return "yes" if met else "**no**"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table whose columns also line up in a terminal."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n### {title}\n")
    for row in cells:
        padded = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print("| " + " | ".join(padded) + " |", flush=True)


def print_targets(title: str, targets: Iterable[Target]) -> None:
    rows = [(target, measured, verdict(met)) for target, measured, met in targets]
    print_table(title, ["Target", "Measured", "Met"], rows)
