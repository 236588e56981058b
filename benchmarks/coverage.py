"""Measure the coverage of 95% bands and intervals, and the size and power of the tests of terms.

Smoothing is chosen from each sample. Bands are read at fixed quantiles of each covariate, from its
minimum to its maximum. They are conditional on the covariates, so sbgam's target is the true curve
centred over the sample with the true working weights, and mgcv's is centred with equal weights.
The column "Population" scores sbgam's bands against the curve centred over the population.

Tests and the linear term are assessed on a second model with added terms: see
designs.with_test_terms. A failed fit covers nothing, rejects a true null and misses a false one.

mgcv is the slow part, so it fits only the first --peer-samples samples, and its tests are run only
at n = 500. Ratios of width, and the power shown beside mgcv's, come from those same samples.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import harness
import mgcv_peer
from designs import BEND, LINE, LINEAR, NULL, Array, Design, coverage_designs, with_test_terms
from harness import number

POSITIONS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1])
LEVEL = 0.05
# For each test, a term on which its null is true and then one on which it is false.
SIGNIFICANCE_TERMS, LINEARITY_TERMS = (NULL, LINE), (LINE, BEND)
# What a failed fit is taken to have done on those four, in that order.
FAILED_REJECTIONS = np.array([True, False, True, False])
LARGEST_PEER_TEST = 500


class Bands(NamedTuple):
    """One sample's bands. Arrays are (terms, points), and the last is (terms,)."""

    covered: Array
    width: Array
    population_covered: Array
    curve_covered: Array


class Tests(NamedTuple):
    """One sample's four p-values, and whether the linear term's interval covered."""

    p_values: Array
    linear_covered: bool


class Row(NamedTuple):
    """A design's line in a table, and the targets that it missed."""

    cells: list[object]
    missed: list[str]


def evaluation_points(design: Design, data: pd.DataFrame) -> pd.DataFrame:
    return data[list(design.curves)].quantile(POSITIONS).reset_index(drop=True)


def true_curves(design: Design, points: pd.DataFrame) -> Array:
    return np.array([curve(points[name].to_numpy()) for name, curve in design.curves.items()])


def centers(design: Design, data: pd.DataFrame, *, weighted: bool) -> Array:
    """Return a column of the constants that centre the true curves over ``data``."""
    weights = design.working_weights(data) if weighted else None
    return np.average(true_curves(design, data), axis=1, weights=weights)[:, None]


def our_bands(design: Design, population_centers: Array, seed: int, index: int) -> Bands:
    data = design.sample(seed, index)
    points = evaluation_points(design, data)
    results = design.specification.fit(data)

    def limits(simultaneous: bool) -> Array:
        tables = [
            results.component(f"s({name})", points[name].to_numpy(), simultaneous=simultaneous)
            for name in design.curves
        ]
        return np.array([[table[end] for table in tables] for end in ("ci_lower", "ci_upper")])

    def covers(band: Array, curves: Array) -> Array:
        return (band[0] <= curves) & (curves <= band[1])

    pointwise, truth = limits(False), true_curves(design, points)
    target = truth - centers(design, data, weighted=True)
    return Bands(
        covered=covers(pointwise, target),
        width=pointwise[1] - pointwise[0],
        population_covered=covers(pointwise, truth - population_centers),
        curve_covered=np.all(covers(limits(True), target), axis=1),
    )


def mgcv_bands(design: Design, seed: int, indices: list[int]) -> list[Array]:
    """Return for each sample a (2, terms, points) array: covered or not, then the width."""
    samples = [design.sample(seed, index) for index in indices]
    splits = [(data, evaluation_points(design, data)) for data in samples]
    answers = mgcv_peer.components(design.specification, splits)
    bands = []
    for (data, points), answer in zip(splits, answers, strict=True):
        target = true_curves(design, points) - centers(design, data, weighted=False)
        estimate, se = np.full((2, *target.shape), np.nan) if answer is None else answer
        half_width = stats.norm.isf(LEVEL / 2) * se
        bands.append(np.array([np.abs(estimate - target) <= half_width, 2 * half_width]))
    return bands


def our_tests(design: Design, seed: int, index: int) -> Tests:
    results = design.specification.fit(design.sample(seed, index))
    tests = [results.test_significance(f"s({name})") for name in SIGNIFICANCE_TERMS]
    tests += [results.test_linearity(f"s({name})") for name in LINEARITY_TERMS]
    lower, upper = results.conf_int().loc[LINEAR]
    return Tests(np.array([test.pvalue for test in tests]), lower <= design.slopes[LINEAR] <= upper)


def mgcv_tests(design: Design, seed: int, indices: list[int]) -> list[Array]:
    answers = mgcv_peer.p_values(
        design.specification,
        [design.sample(seed, index) for index in indices],
        significance=SIGNIFICANCE_TERMS,
        linearity=LINEARITY_TERMS,
    )
    return [np.full(4, np.nan) if answer is None else answer for answer in answers]


def run_ours(
    measure: Callable[[int, int], harness.T],
    failure: harness.T,
    label: str,
    options: argparse.Namespace,
) -> list[harness.T]:
    tasks = [(measure, options.seed, index) for index in range(options.samples)]
    outcomes = harness.parallel_map(harness.attempt, tasks, workers=options.workers, label=label)
    return [failure if outcome is None else outcome for outcome in outcomes]


def run_mgcv(
    measure: Callable[[Design, int, list[int]], list[Array]],
    design: Design,
    options: argparse.Namespace,
) -> Array:
    count = min(options.samples, options.peer_samples)
    compute = partial(
        harness.parallel_batches,
        partial(measure, design, options.seed),
        count,
        workers=options.workers,
        label=f"mgcv: {design.label}",
    )
    key = ("coverage", "mgcv", design.label, "seed", options.seed, "samples", count)
    return np.array(harness.cached(options.cache, key, compute))


def percent(share: float) -> str:
    return number(100 * share, ".1f")


def missed(targets: dict[str, bool | np.bool_]) -> list[str]:
    return [name for name, met in targets.items() if not met]


BAND_HEADER = ["Average", "Worst", "Worst at", "Edges", "Population", "Simultaneous"]
BAND_HEADER += ["Width ÷ mgcv", "Failed"]
PEER_BAND_HEADER = ["mgcv average", "mgcv worst", "mgcv failed"]
BAND_TARGETS = {
    "average": "pointwise coverage 93–97% on average",
    "worst": "at least 88% at every point, edges included",
    "width": "on average at most 1.4 times as wide as mgcv's",
    "simultaneous": "simultaneous coverage at least 92% for each curve",
    "failed": "no failed fit",
}


def band_row(design: Design, options: argparse.Namespace) -> Row:
    peer_covered, peer_width = run_mgcv(mgcv_bands, design, options).swapaxes(0, 1)
    peer_cells: list[object] = [
        percent(peer_covered.mean()),
        percent(peer_covered.mean(axis=0).min()),
        np.isnan(peer_width).any(axis=(1, 2)).sum(),
    ]
    if options.peers_only:
        return Row(peer_cells, [])

    nowhere = np.zeros(peer_covered.shape[1:])
    failure = Bands(nowhere, nowhere + np.nan, nowhere, nowhere[:, 0])
    measure = partial(our_bands, design, centers(design, design.population(), weighted=True))
    samples = run_ours(measure, failure, design.label, options)
    ours = Bands(*map(np.array, zip(*samples, strict=True)))

    by_point = ours.covered.mean(axis=0)
    term, position = np.unravel_index(by_point.argmin(), by_point.shape)
    simultaneous = ours.curve_covered.mean(axis=0).min()
    widths = ours.width.mean(axis=(1, 2))
    pairs = pd.DataFrame({"ours": widths[: len(peer_width)], "mgcv": peer_width.mean(axis=(1, 2))})
    ours_mean, peer_mean = pairs.dropna().mean()
    failed = np.isnan(widths).sum()
    cells = [
        percent(by_point.mean()),
        percent(by_point.min()),
        f"{list(design.curves)[term]}, {POSITIONS[position]:.0%}",
        percent(by_point[:, [0, -1]].mean()),
        percent(ours.population_covered.mean()),
        percent(simultaneous),
        number(ours_mean / peer_mean, ".2f"),
        failed,
    ]
    targets = {
        "average": 0.93 <= by_point.mean() <= 0.97,
        "worst": by_point.min() >= 0.88,
        "width": ours_mean <= 1.4 * peer_mean,
        "simultaneous": simultaneous >= 0.92,
        "failed": failed == 0,
    }
    return Row(cells + peer_cells, missed(targets))


RATE_HEADER = ["Effect: size", "Effect: power", "Linearity: size", "Linearity: power"]
TEST_HEADER = ["Linear term", *RATE_HEADER, "Failed"]
PEER_TEST_HEADER = ["mgcv effect: size, power", "mgcv linearity: size, power", "mgcv failed"]
TEST_TARGETS = {
    "linear": "intervals for the linear term cover 93–97%",
    "effect": "the test of no effect rejects 3–7.5% of true nulls",
    "linearity": "the test of linearity rejects 3–7.5% of true nulls",
    "failed": "no failed fit",
}


def rejections(p_values: Array) -> Array:
    return np.where(np.isnan(p_values), FAILED_REJECTIONS, p_values < LEVEL)


def tests_row(base: Design, options: argparse.Namespace) -> Row:
    design = with_test_terms(base)
    peer_cells: list[object] = ["–"] * len(PEER_TEST_HEADER)
    shared = options.samples
    if design.n <= LARGEST_PEER_TEST:
        peer = run_mgcv(mgcv_tests, design, options)
        shared, rates = len(peer), [percent(rate) for rate in rejections(peer).mean(axis=0)]
        peer_cells = [", ".join(rates[:2]), ", ".join(rates[2:]), np.isnan(peer).any(axis=1).sum()]
    if options.peers_only:
        return Row(peer_cells, [])

    failure = Tests(np.full(4, np.nan), False)
    samples = run_ours(partial(our_tests, design), failure, design.label, options)
    p_values = np.array([sample.p_values for sample in samples])
    linear = float(np.mean([sample.linear_covered for sample in samples]))
    rejected = rejections(p_values)
    sizes, powers = rejected[:, ::2].mean(axis=0), rejected[:shared, 1::2].mean(axis=0)
    failed = np.isnan(p_values).any(axis=1).sum()
    cells = [*map(percent, [linear, sizes[0], powers[0], sizes[1], powers[1]]), failed]
    targets = {
        "linear": 0.93 <= linear <= 0.97,
        "effect": 0.03 <= sizes[0] <= 0.075,
        "linearity": 0.03 <= sizes[1] <= 0.075,
        "failed": failed == 0,
    }
    return Row(cells + peer_cells, missed(targets))


PARTS = {
    "bands": ("Coverage of 95% bands", band_row, BAND_HEADER, PEER_BAND_HEADER, BAND_TARGETS),
    "tests": ("Linear terms and 5% tests", tests_row, TEST_HEADER, PEER_TEST_HEADER, TEST_TARGETS),
}


def run_part(part: str, designs: list[Design], options: argparse.Namespace) -> None:
    title, make_row, header, peer_header, targets = PARTS[part]
    rows = {
        design.label: make_row(design, options)
        for design in tqdm(designs, desc=part, leave=False, disable=None)
    }
    if options.peers_only:
        lines = [[label, *row.cells] for label, row in rows.items()]
        harness.print_table(f"{title} (%)", ["Design", *peer_header], lines)
        return
    lines = [[label, *row.cells, ", ".join(row.missed)] for label, row in rows.items()]
    harness.print_table(f"{title} (%)", ["Design", *header, *peer_header, "Missed"], lines)
    outcomes = []
    for name, wording in targets.items():
        count = sum(name not in row.missed for row in rows.values())
        outcomes.append((wording, f"in {count} of {len(rows)} designs", count == len(rows)))
    harness.print_targets(f"{title}: targets", outcomes)


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="keep names that contain this")
    parser.add_argument(
        "--samples", type=harness.positive, default=500, help="per design (default 500)"
    )
    parser.add_argument(
        "--peer-samples", type=harness.positive, default=100, help="for mgcv (default 100)"
    )
    harness.add_peer_options(parser)
    options = parser.parse_args()

    designs = {design.label: design for design in coverage_designs()}
    chosen = [designs[label] for label in harness.select(list(designs), options.only)]
    error = np.sqrt(LEVEL * (1 - LEVEL) / options.samples)
    print(
        f"{options.samples} samples per design, of which mgcv fits "
        f"{min(options.samples, options.peer_samples)}. Over all samples a rate near 5% or 95% has "
        f"a Monte Carlo error of {percent(error)} points."
    )
    for part in options.parts:
        run_part(part, chosen, options)


if __name__ == "__main__":
    main()
