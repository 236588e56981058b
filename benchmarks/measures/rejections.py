"""How often 5% tests reject. A failed fit rejects a true null and misses a false one."""

import argparse
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from designs.design import Design
from designs.ordinary import BEND, LINE, LINEAR, NULL, with_test_terms
from harness import Array, percent
from measures.errors import simulated_problem
from measures.tables import Row, Table, each_sample, peer_count
from peers import mgcv_peer

LEVEL, SMALL_LEVEL = 0.05, 0.001
# For each test, a term on which its null is true and then one on which it is false.
HYPOTHESES = {
    "Effect: size": ("significance", f"s({NULL})"),
    "Effect: power": ("significance", f"s({LINE})"),
    "Linearity: size": ("linearity", f"s({LINE})"),
    "Linearity: power": ("linearity", f"s({BEND})"),
}
# What a failed fit is taken to have done on those four, in that order.
FAILED_REJECTIONS = np.array([True, False, True, False])
LARGEST_PEER_TEST = 500


def p_values(results: Any, hypotheses: Sequence[tuple[str, str]]) -> list[float]:
    tests = {
        "significance": lambda term: results.test_significance(term).pvalue,
        "linearity": lambda term: results.test_linearity(term).pvalue,
        "coefficient": lambda term: results.pvalues[term],
    }
    return [tests[test](term) for test, term in hypotheses]


def peer_p_values(answers: Sequence[dict[str, Array]], term: str) -> Array:
    return np.array([answer.get(f"p {term.replace(' ', '')}", [np.nan])[0] for answer in answers])


def our_tests(design: Design, seed: int, index: int) -> tuple[list[float], bool]:
    """Return the four p-values, and whether the linear term's interval covered."""
    results = design.specification.fit(design.sample(seed, index))
    lower, upper = results.conf_int().loc[LINEAR]
    return p_values(results, list(HYPOTHESES.values())), lower <= design.slopes[LINEAR] <= upper


def mgcv_tests(design: Design, options: argparse.Namespace) -> Array:
    samples = [design.sample(options.seed, index) for index in range(peer_count(options))]
    splits = [(data, data.head(2)) for data in samples]
    answers = {
        test: mgcv_peer.ask(
            mgcv_peer.default_call(design.specification, split=split),
            "predictions()",
            splits,
            options,
        )
        for test, split in [("significance", ()), ("linearity", (LINE, BEND))]
    }
    return np.transpose([peer_p_values(answers[test], term) for test, term in HYPOTHESES.values()])


def rejections(values: Array) -> Array:
    return np.where(np.isnan(values), FAILED_REJECTIONS, values < LEVEL)


def power_row(base: Design, options: argparse.Namespace) -> Row:
    design = with_test_terms(base)
    peer_cells: dict[str, object] = {}
    shared = options.samples
    if peer_count(options) and design.n <= LARGEST_PEER_TEST:
        peer = mgcv_tests(design, options)
        shared, rates = len(peer), [percent(rate) for rate in rejections(peer).mean(axis=0)]
        peer_cells = {
            "mgcv effect: size, power": ", ".join(rates[:2]),
            "mgcv linearity: size, power": ", ".join(rates[2:]),
            "mgcv failed": np.isnan(peer).any(axis=1).sum(),
        }
    if options.peers_only:
        return Row(peer_cells, {})

    samples = [item or ([np.nan] * 4, False) for item in each_sample(our_tests, design, options)]
    values, covered = map(np.array, zip(*samples, strict=True))
    rejected = rejections(values)
    sizes, powers = rejected[:, ::2].mean(axis=0), rejected[:shared, 1::2].mean(axis=0)
    failed = np.isnan(values).any(axis=1).sum()
    shares = map(percent, [covered.mean(), sizes[0], powers[0], sizes[1], powers[1]])
    cells = dict(zip(["Linear term", *HYPOTHESES], shares, strict=True))
    met = {
        "linear": 0.93 <= covered.mean() <= 0.97,
        "effect": 0.03 <= sizes[0] <= 0.075,
        "linearity": 0.03 <= sizes[1] <= 0.075,
        "failed": failed == 0,
    }
    return Row(cells | {"Failed": failed} | peer_cells, met)


def warned(caught: Sequence[warnings.WarningMessage], word: str) -> bool:
    return any(word in str(warning.message) for warning in caught)


def our_nulls(design: Design, seed: int, index: int) -> tuple[list[float], bool]:
    """Return the p-values of the design's true nulls, and whether a warning spoke of clusters."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = p_values(design.specification.fit(design.sample(seed, index)), design.nulls)
    return values, warned(caught, "cluster")


def size_row(least: float, design: Design, options: argparse.Namespace) -> Row:
    cells: dict[str, object] = {}
    met = {}
    if not options.peers_only:
        failure = ([np.nan] * len(design.nulls), False)
        samples = [sample or failure for sample in each_sample(our_nulls, design, options)]
        values, excused = map(np.array, zip(*samples, strict=True))
        sizes = np.mean(~(values >= LEVEL), axis=0)
        for (test, term), size in zip(design.nulls, sizes, strict=True):
            cells[f"{term}: {test}"] = percent(size)
        cells["Most at 0.1%"] = percent(np.mean(values < SMALL_LEVEL, axis=0).max())
        cells["Failed"] = np.isnan(values).any(axis=1).sum()
        if excused.any():
            cells["Warned of clusters"] = percent(excused.mean())
        held = np.all((least <= sizes) & (sizes <= 0.075))
        met = {"size": held or excused.all(), "failed": cells["Failed"] == 0}
    # mgcv has no robust tests, so it stands only beside those that rest on the model.
    cov_type = design.specification.fit_options.get("cov_type", "nonrobust")
    if peer_count(options) and cov_type == "nonrobust":
        problem = simulated_problem(design, options.seed, peer_count(options))
        terms = [term for test, term in design.nulls if test == "significance"]
        for name, answers in problem.mgcv_answers(options).items():
            rates = [np.mean(~(peer_p_values(answers, term) >= LEVEL)) for term in terms]
            cells[name] = ", ".join(map(percent, rates))
    return Row(cells, met)


def size_table(least: float) -> Table:
    """Return the table of the designs' true nulls, of which at least this share should go."""
    targets = {
        "size": f"each test rejects {100 * least:g}–7.5%, unless every fit warns of its clusters",
        "failed": "no failed fit",
    }
    return Table("True nulls rejected by 5% tests (%)", partial(size_row, least), targets)


SIZE_AND_POWER = Table(
    "Linear terms and 5% tests (%)",
    power_row,
    {
        "linear": "intervals for the linear term cover 93–97%",
        "effect": "the test of no effect rejects 3–7.5% of true nulls",
        "linearity": "the test of linearity rejects 3–7.5% of true nulls",
        "failed": "no failed fit",
    },
)
