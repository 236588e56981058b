"""Measure how the time and peak memory of the whole default job scale.

rows     The paper's Bernoulli model at --rows and at a tenth of that.
terms    50 and 200 curves, and 600 straight lines, on 10,000 rows; 100 with selection on 300.
limit    Nearly the most coefficients that a model may have: 200 levels with 26 waves each. With a
         robust covariance its matrices are formed whole.
factor   A curve and 1,900 fixed levels on 200,000 rows, beside ten curves on as many.
by       A curve for each of 25 to 200 levels, with 200 rows a level.
random   20,000 random levels on 200,000 rows, and the two crossed factors of lme4's InstEval.
surface  A surface at a tenth and a hundredth of --rows.
dask     Parquet data larger than the memory limits of two local workers together. The fit is run
         twice, and during the second run one of the two workers is killed.

Each run is in a fresh process, and the median over --samples is shown. Peak memory is the largest
resident size during the job, less the size before it.
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np

import harness
from designs.bivariate import large_surface
from designs.dependent import large_panel
from designs.extended import selection_design
from designs.large import by_design, factor_design, lines_design, timing_design
from designs.real import LECTURE_RATINGS
from harness import Target
from measures.cluster import show_dask
from measures.memory import Run, Scaling, at_most

PARTITION_ROWS = 250_000
BY_LEVELS = (25, 50, 100, 200)
# Growth may be this many times that of the data, and still count as linear.
ALLOWANCE = 1.2


def linear_growth(factor: float, small: Run, *larger: Run) -> list[Target]:
    large = larger[-1]
    return [
        at_most("time grows linearly", large.seconds / small.seconds, ALLOWANCE * factor),
        # A small job can fit in memory that the process already holds.
        at_most("memory grows linearly", large.peak / max(small.peak, 1), ALLOWANCE * factor),
    ]


def row_targets(small: Run, large: Run) -> list[Target]:
    against_frame = at_most("peak memory against the larger frame", large.peak / large.frame, 3)
    return [*linear_growth(10, small, large), against_frame]


def memory_targets(*runs: Run) -> list[Target]:
    return [at_most("peak memory", np.max([run.peak for run in runs]), 4000, " MB")]


def factor_targets(factor: Run, curves: Run) -> list[Target]:
    return [
        at_most("peak memory", factor.peak, 1000, " MB"),
        at_most("time against ten curves", factor.seconds / curves.seconds, 10),
    ]


def random_targets(panel: Run, ratings: Run) -> list[Target]:
    return [
        at_most("peak memory with 20,000 levels", panel.peak, 4000, " MB"),
        at_most("peak memory on InstEval", ratings.peak, 4000, " MB"),
    ]


def make_parts(rows: int) -> dict[str, harness.Part]:
    bernoulli = partial(timing_design, "bernoulli")
    largest = by_design(200, 500).fitted_with(terms="s(x1, by=g, span=0.13) + C(g)")
    robust = {"cov_type": "HC1"}
    tables = {
        "rows": Scaling(
            "Ten times the rows", [bernoulli(n, 5) for n in (rows // 10, rows)], row_targets
        ),
        "terms": Scaling(
            "Many terms",
            [
                bernoulli(10_000, 50),
                timing_design("gaussian", 10_000, 200),
                lines_design(10_000, 600),
                selection_design(300, 100),
            ],
            memory_targets,
        ),
        "limit": Scaling(
            "At the limit on coefficients",
            [largest, replace(largest, name="200 levels, HC1").fitted_with(fit_options=robust)],
            memory_targets,
        ),
        "factor": Scaling(
            "A large factor",
            [factor_design(1900, 200_000), timing_design("gaussian", 200_000, 10)],
            factor_targets,
        ),
        "by": Scaling(
            "A curve for each level",
            [by_design(levels, 200) for levels in BY_LEVELS],
            partial(linear_growth, BY_LEVELS[-1] / BY_LEVELS[0]),
        ),
        "random": Scaling(
            "Random effects", [large_panel(20_000, 200_000), LECTURE_RATINGS], random_targets
        ),
        "surface": Scaling(
            "A surface on ten times the rows",
            [large_surface("gaussian", n) for n in (rows // 100, rows // 10)],
            partial(linear_growth, 10),
        ),
    }
    parts = {name: [(table.show, table.members)] for name, table in tables.items()}
    return parts | {"dask": [(show_dask, [bernoulli(PARTITION_ROWS, 5)])]}


if __name__ == "__main__":
    sizes = argparse.ArgumentParser(add_help=False)
    sizes.add_argument(
        "--rows", type=harness.positive, default=10_000_000, help="the most n (default 10 million)"
    )
    parser = harness.make_parser(__doc__, parallel=False, parents=[sizes])
    parser.add_argument(
        "--worker-memory",
        type=harness.positive,
        default=600,
        metavar="MB",
        help="each Dask worker's limit, which also sets the size of the data (default 600)",
    )
    harness.run_parts(parser, make_parts(sizes.parse_known_args()[0].rows), samples=1)
