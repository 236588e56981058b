"""Measure smooths of two covariates beside mgcv's te and s, of which the better counts.

accuracy  Squared error of the predictor at the sample's rows.
tuning    The same, on the designs on which constants were set.
real      Five-fold held-out deviance.
bands     Coverage of the predictor at the sample's rows.
tests     The test of ti(x1, x2) where the truth is additive.
speed     Beside gam at 1,000 rows and bam(discrete=TRUE) at a million. scale.py measures memory.
"""

from functools import partial

import harness
from designs.bivariate import (
    additive_designs,
    large_surface,
    surface_designs,
    tuning_designs,
    with_local_planes,
)
from designs.real import SURFACE_SETS
from measures.bands import PREDICTOR_BANDS
from measures.errors import Comparison
from measures.rejections import size_table
from measures.timing import Case, show_timings

CASES = [
    case
    for family in ("gaussian", "binomial")
    for case in (
        Case(large_surface(family, 1000), ("gam",), {"gam": 1}, samples=7),
        Case(large_surface(family, 1_000_000), ("bam",), {"bam": 3}, samples=1),
    )
]
PARTS = {
    "accuracy": [(Comparison("Surfaces", 1.05, 1.25).show, surface_designs())],
    "tuning": [(Comparison("Surfaces for tuning", 1.05, 1.25).show, tuning_designs())],
    "real": [(Comparison("Real surfaces", 1.05, 1.25).show, SURFACE_SETS)],
    "bands": [(PREDICTOR_BANDS.show, surface_designs() + with_local_planes())],
    "tests": [(size_table(0.03).show, additive_designs())],
    "speed": [(partial(show_timings, "Surfaces"), CASES)],
}

if __name__ == "__main__":
    parser = harness.make_parser(__doc__)
    harness.add_peer_options(parser, samples=20)
    harness.run_parts(parser, PARTS, samples=20)
