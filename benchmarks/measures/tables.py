"""A table with a row per design, followed by the number of designs that met each target."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import harness
from designs.design import Design


class Row(NamedTuple):
    """A design's cells by heading, and whether it met each of the targets that apply to it."""

    cells: dict[str, object]
    met: dict[str, bool | np.bool_]


class Table(NamedTuple):
    """``targets`` gives the wording for each key of a row's ``met``."""

    title: str
    make_row: Callable[[Design, argparse.Namespace], Row]
    targets: dict[str, str]

    def show(self, designs: Sequence[Design], options: argparse.Namespace) -> None:
        progress = tqdm(designs, desc=self.title, leave=False, disable=None)
        rows = {design.label: self.make_row(design, options) for design in progress}
        header = list(dict.fromkeys(heading for row in rows.values() for heading in row.cells))
        lines = [
            [
                label,
                *(row.cells.get(heading, "–") for heading in header),
                ", ".join(name for name, met in row.met.items() if not met),
            ]
            for label, row in rows.items()
        ]
        if header:
            harness.print_table(self.title, ["Design", *header, "Missed"], lines)
            error = harness.percent(np.sqrt(0.05 * 0.95 / options.samples))
            print(
                f"\n{options.samples} samples a design; mgcv fits at most {peer_count(options)}. "
                f"One rate near 5% or 95% has a Monte Carlo error of {error} points."
            )
        outcomes = []
        for name, wording in self.targets.items():
            if met := [row.met[name] for row in rows.values() if name in row.met]:
                outcomes.append((wording, f"in {sum(met)} of {len(met)} designs", all(met)))
        if outcomes:
            harness.print_targets(f"{self.title}: targets", outcomes)


def each_sample(
    measure: Callable[[Design, int, int], Any], design: Design, options: argparse.Namespace
) -> list[Any]:
    """Return ``measure(design, seed, index)`` for each sample, or None where the fit failed."""
    tasks = [(measure, design, options.seed, index) for index in range(options.samples)]
    return harness.parallel_map(harness.attempt, tasks, workers=options.workers, label=design.label)


def peer_count(options: argparse.Namespace) -> int:
    """Return how many samples mgcv fits for bands and tests."""
    return min(options.samples, options.peer_samples)
