"""What the benchmark scripts share: options, worker processes, the peers' cache and tables."""

import argparse
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

T = TypeVar("T")


def make_parser(description: str | None, *, parallel: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0, help="seed of all samples (default 0)")
    if parallel:
        parser.add_argument("--workers", type=positive, default=2, help="processes (default 2)")
    return parser


def add_peer_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cache",
        type=Path,
        metavar="DIR",
        help="keep the peers' results here between runs; empty it after changing a design",
    )
    parser.add_argument("--peers-only", action="store_true", help="do not fit with sbgam")


def positive(text: str) -> int:
    """Parse a count given on the command line."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive number, not {text}")
    return int(text)


def select(names: Sequence[str], patterns: Sequence[str] | None) -> list[str]:
    """Return the names that contain any of the patterns, or all if there are no patterns."""
    for pattern in patterns or ():
        if not any(pattern in name for name in names):
            sys.exit(f"Nothing matches {pattern!r}. Choose from: {', '.join(names)}.")
    return [name for name in names if not patterns or any(part in name for part in patterns)]


def parallel_map(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], *, workers: int, label: str
) -> list[T]:
    """Call ``function(*task)`` for each task, in processes that have one BLAS thread each."""
    with threadpool_limits(1), joblib.parallel_config("loky", inner_max_num_threads=1):
        results = joblib.Parallel(workers, return_as="generator")(
            joblib.delayed(function)(*task) for task in tasks
        )
        return list(tqdm(results, desc=label, total=len(tasks), leave=False, disable=None))


def parallel_batches(
    function: Callable[[list[int]], list[T]], count: int, *, workers: int, label: str
) -> list[T]:
    """Give each worker one batch of the sample numbers, because starting R is slow."""
    batches = [(part.tolist(),) for part in np.array_split(np.arange(count), min(workers, count))]
    results = parallel_map(function, batches, workers=workers, label=label)
    return [item for batch in results for item in batch]


def attempt(function: Callable[..., T], *arguments: Any) -> T | None:
    """Return the result without warnings, or None if the fit fails. Other errors are bugs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return function(*arguments)
        except (ValueError, np.linalg.LinAlgError):
            return None


def converged(results: T) -> T:
    """Pass on sbgam's results, or fail as a fit that raised would."""
    if not results.converged:  # type: ignore[attr-defined]
        raise ValueError("The fit did not converge.")
    return results


def cached(folder: Path | None, key: Sequence[object], compute: Callable[[], T]) -> T:
    """Return what ``folder`` holds under ``key``, computing and storing it the first time."""
    if folder is None:
        return compute()
    path = folder / (re.sub(r"[^\w.]+", "-", " ".join(map(str, key))) + ".joblib")
    if path.exists():
        return joblib.load(path)
    value = compute()
    folder.mkdir(parents=True, exist_ok=True)
    # Renaming is atomic, so a concurrent or interrupted run never reads half a file.
    unfinished = path.with_suffix(".part")
    joblib.dump(value, unfinished)
    unfinished.replace(path)
    return value


def number(value: float, style: str = ".3f") -> str:
    """Format a figure, with a dash for one that was not measured."""
    return "–" if np.isnan(value) else format(value, style)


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


def print_targets(title: str, targets: Iterable[tuple[str, object, bool | np.bool_]]) -> None:
    """Print a table of (target, what was measured, whether the target was met)."""
    rows = [(target, measured, verdict(met)) for target, measured, met in targets]
    print_table(title, ["Target", "Measured", "Met"], rows)
