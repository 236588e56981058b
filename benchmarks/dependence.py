"""Measure random effects and correlated errors beside mgcv's gam, bam(rho=) and gamm.

accuracy  Squared error of the predictor at the sample's rows, with and without the random effects.
          bam is told the true ρ, and the better of mgcv's fits counts.
real      Five-fold held-out deviance.
bands     Coverage of the predictor without the random effects.
tests     True nulls. In the panels, x3 and z are constant within a subject.
robust    Bands and true nulls where clusters or HAC stand in for a model. Use --peer-samples 0.
warnings  How often a fit that was told of no dependence warns that errors are "correlated".
speed     1,000 levels on 50,000 rows, beside bam(discrete=TRUE), which takes minutes.
"""

import argparse
import warnings
from functools import partial

import numpy as np

import harness
from designs.dependent import (
    independent_designs,
    large_panel,
    panel_designs,
    robust_designs,
    season,
    series_designs,
    small_variance_designs,
    undeclared_designs,
)
from designs.design import Design
from designs.real import GROUPED_SETS
from measures.bands import PREDICTOR_BANDS
from measures.errors import Comparison
from measures.rejections import size_table, warned
from measures.tables import Row, Table, each_sample
from measures.timing import Case, show_timings

# A trend has taken over if less than this share of the season's true range is left.
LEAST_SEASON = 0.8


def undeclared_fit(design: Design, seed: int, index: int) -> tuple[bool, float]:
    """Return whether the fit warned, and the range of its season as a share of the true one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = design.specification.fit(design.sample(seed, index))
    share, months = np.nan, np.arange(12.0)
    if "month" in design.curves:
        share = np.ptp(results.component("s(month)", months)["estimate"]) / np.ptp(season(months))
    return warned(caught, "correlated"), share


def warning_row(dependent: bool, design: Design, options: argparse.Namespace) -> Row:
    if options.peers_only:
        return Row({}, {})
    # A failed fit gives the wrong answer.
    failure = (not dependent, np.nan)
    samples = each_sample(undeclared_fit, design, options)
    told, shares = np.transpose([sample or failure for sample in samples])
    cells = {"Warned": harness.percent(told.mean()), "Failed": samples.count(None)}
    met = {"told": told.mean() >= 0.9} if dependent else {"quiet": told.mean() <= 0.03}
    if "month" in design.curves:
        cells["Least range of the season"] = harness.percent(shares.min())
        met["season"] = shares.min() >= LEAST_SEASON
    return Row(cells, met)


def warning_table(title: str, *, dependent: bool) -> Table:
    targets = {
        "told": "at least 90% of the fits warn",
        "quiet": "at most 3% of the fits warn",
        "season": f"the season always keeps {LEAST_SEASON:.0%} of its range",
    }
    return Table(title, partial(warning_row, dependent), targets)


DESIGNS = panel_designs() + series_designs()
INFERENCE_DESIGNS = DESIGNS + small_variance_designs()
PARTS = {
    "accuracy": [(Comparison("Dependent rows", 1.05, 1.2).show, DESIGNS)],
    "real": [(Comparison("Grouped data", 1.05, 1.2).show, GROUPED_SETS)],
    "bands": [(PREDICTOR_BANDS.show, INFERENCE_DESIGNS)],
    "tests": [(size_table(0.03).show, [each for each in INFERENCE_DESIGNS if each.nulls])],
    "robust": [
        (PREDICTOR_BANDS.show, robust_designs()),
        (size_table(0.02).show, [design for design in robust_designs() if design.nulls]),
    ],
    "warnings": [
        (warning_table("Undeclared AR(1) errors (%)", dependent=True).show, undeclared_designs()),
        (warning_table("Independent errors (%)", dependent=False).show, independent_designs()),
    ],
    "speed": [
        (
            partial(show_timings, "Many levels"),
            [Case(large_panel(1000, 50_000), ("bam",), {"bam": 3}, samples=1)],
        )
    ],
}

if __name__ == "__main__":
    parser = harness.make_parser(__doc__)
    harness.add_peer_options(parser, samples=30)
    harness.run_parts(parser, PARTS, samples=30)
