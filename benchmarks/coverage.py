"""Measure the coverage of 95% bands and intervals, and the size and power of the tests of terms.

bands     Bands for curves, read at fixed quantiles of each covariate from its minimum to its
          maximum. They are conditional on the covariates, so sbgam's target is the true curve
          centred over the sample with the true working weights, and mgcv's is centred with equal
          weights. The column "Population" scores sbgam's against the curve centred over the
          population.
awkward   The same, with ties, gaps, long tails and very unequal information.
tests     Tests and a linear term, with the terms that designs.ordinary.with_test_terms adds.
sizes     Tests of a long-tailed covariate that has no effect, for each family and covariance.

Smoothing is chosen from each sample. A failed fit covers nothing, rejects a true null and misses a
false one. mgcv is the slow part, so it fits only the first --peer-samples samples, and its tests
are run only at n = 500. Ratios of width, and the power beside mgcv's, come from those samples.
"""

import numpy as np

import harness
from designs.awkward import awkward_designs, size_designs
from designs.ordinary import coverage_designs
from measures.bands import CURVE_BANDS
from measures.rejections import LEVEL, SIZE_AND_POWER, size_table
from measures.tables import peer_count

PARTS = {
    "bands": (CURVE_BANDS, coverage_designs()),
    "awkward": (CURVE_BANDS, awkward_designs()),
    "tests": (SIZE_AND_POWER, coverage_designs()),
    "sizes": (size_table(0.02), size_designs()),
}


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    harness.add_sample_options(parser, samples=500)
    harness.add_peer_options(parser, samples=100)
    options = parser.parse_args()

    parts = [PARTS[name] for name in options.parts]
    harness.check_patterns([design for _, designs in parts for design in designs], options.only)
    error = np.sqrt(LEVEL * (1 - LEVEL) / options.samples)
    print(
        f"{options.samples} samples per design, of which mgcv fits {peer_count(options)}. Over all "
        f"samples a rate near 5% or 95% has a Monte Carlo error of {harness.percent(error)} points."
    )
    for table, designs in parts:
        table.show(designs, options)


if __name__ == "__main__":
    main()
