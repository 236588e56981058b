"""Check the asymptotic bands, variance and bias that a fit reports, against repeated samples.

automatic  The smoothing is chosen from each sample: coverage of both bands, and both moments.
fixed      The two moments at given bandwidths, from narrow to wider than the range.
rules      The error of the paper's estimator under each rule for its bandwidths.

Each sample draws new covariates, and the truth is normed in the population, as in the paper. Curves
are read at 41 points: evenly over the support in the paper's models, and otherwise at the quantiles
from 2% to 98%. "Inside" leaves out four points at each end.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import harness
import sbgam
from designs.copula import DESIGNS, FEWER, TERMS, Design
from harness import Array, number, percent

INSIDE = slice(4, -4)
ESTIMATORS: dict[str, dict[str, Any]] = {
    "penalised": {},
    "local linear": {"adaptive": False},
    "local constant": {"adaptive": False, "degree": 0},
}


def fit(design: Design, data: pd.DataFrame, estimator: str, smoothing: str, rule: str) -> Any:
    formula = "y ~ " + " + ".join(f"s({term}{design.options}{smoothing})" for term in TERMS)
    model = sbgam.gam(formula, data, family=design.family, **ESTIMATORS[estimator])
    return harness.converged(model.fit(bandwidth_method=rule))


def measure(design: Design, data: pd.DataFrame, estimator: str, smoothing: str) -> Array:
    """By quantity, term and point: the error, what the fit reports, and whether bands cover."""
    results, found = fit(design, data, estimator, smoothing, "reml"), []
    for term, x, truth in zip(TERMS, design.points, design.truth, strict=True):
        bands = [results.component(term, x, band=name) for name in ("asymptotic", "first-order")]
        moments = results.asymptotic_bias(term, x), results.asymptotic_variance(term, x)
        covered = ((band.ci_lower < truth) & (truth < band.ci_upper) for band in bands)
        found.append([bands[0].estimate - truth, *moments, *covered])
    return np.array(found, dtype=float).swapaxes(0, 1)


def rule_error(design: Design, data: pd.DataFrame, estimator: str, rule: str) -> Array:
    """The mean squared error, the largest error, and whether the fit warned."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        results = fit(design, data, estimator, "", rule)
    pairs = zip(TERMS, design.points, strict=True)
    curves = [results.component(term, x, band="first-order").estimate for term, x in pairs]
    errors = np.array(curves) - design.truth
    return np.array([np.mean(errors**2), np.abs(errors).max(), bool(said)])


def one_sample(function: Callable[..., Array], design: Design, seed: Any, *arguments: str) -> Any:
    return harness.attempt(function, design, design.sample(np.random.default_rng(seed)), *arguments)


def simulate(
    function: Callable[..., Array], design: Design, options: argparse.Namespace, *arguments: str
) -> tuple[Array, int]:
    """The results of the fits that succeeded, and the number that failed."""
    design.truth  # noqa: B018  (once, and not in every worker)
    seeds = ([options.seed, design.n, index] for index in range(options.samples))
    tasks = [(function, design, seed, *arguments) for seed in seeds]
    found = harness.parallel_map(one_sample, tasks, workers=options.workers, label=design.label)
    kept = [each for each in found if each is not None]
    return np.array(kept), len(found) - len(kept)


def moments(found: Array) -> list[str]:
    """Reported over true sd inside; the true bias over the sd; the reported bias's slope on it."""
    errors, biases, variances = found[:, 0], found[:, 1], found[:, 2]
    sd, bias = errors.std(axis=0, ddof=1), errors.mean(axis=0)
    ratios = (np.sqrt(np.nanmean(variances, axis=0)) / sd)[:, INSIDE]
    # The simulated bias has noise of its own, which would flatten the slope.
    square = np.sum(bias**2 - sd**2 / len(found))
    slope = np.sum(np.nanmean(biases, axis=0) * bias) / square
    size = np.sqrt(max(square, 0) / np.sum(sd**2))
    spread = f"{np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f})"
    return [spread, number(size, ".2f"), number(slope if size > 0.2 else np.nan, ".2f")]


MOMENTS = ["Reported ÷ true sd inside: median (range)", "True bias ÷ sd", "Slope of the bias"]


def show_automatic(designs: list[Design], options: argparse.Namespace) -> None:
    for estimator in options.estimators:
        rows = []
        for design in designs:
            found, failed = simulate(measure, design, options, estimator, "")
            shares = found[:, 3:].mean(axis=0)
            coverage = [f"{percent(each.mean())}, {100 * each.min():.0f}" for each in shares]
            rows.append([design.label, *coverage, *moments(found), failed])
        header = ["Design", "Asymptotic: average, worst", "First-order", *MOMENTS, "Failed"]
        harness.print_table(f"Automatic smoothing, {estimator}", header, rows)


def show_fixed(designs: list[Design], options: argparse.Namespace) -> None:
    for estimator in options.estimators:
        rows = []
        for design in designs:
            for share in (0.15, 0.4, 2.0):
                width = share * np.ptp(design.points)
                smoothing = f", span={share}" if estimator == "penalised" else f", bw={width:.3g}"
                found, failed = simulate(measure, design, options, estimator, smoothing)
                rows.append([design.label, smoothing[2:], *moments(found), failed])
        header = ["Design", "Smoothing", *MOMENTS, "Failed"]
        harness.print_table(f"Given smoothing, {estimator}", header, rows)


def show_rules(designs: list[Design], options: argparse.Namespace) -> None:
    rules, rows = ("reml", "plugin", "pls"), []
    for design in designs:
        base, _ = simulate(rule_error, design, options, "penalised", "reml")
        runs = [simulate(rule_error, design, options, "local linear", rule) for rule in rules]
        cells = [
            f"{squares.mean() / base[:, 0].mean():.2f}, {largest.max():.1f}, {warned.sum():.0f}"
            for squares, largest, warned in (found.T for found, _ in runs)
        ]
        rows.append([design.label, f"{base[:, 1].max():.1f}", *cells, sum(n for _, n in runs)])
    title = "Local lines: squared error over the penalised fit's, largest error, warnings"
    harness.print_table(title, ["Design", "Penalised fit's largest", *rules, "Failed"], rows)


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    parts: dict[str, harness.Part] = {
        "automatic": [(show_automatic, DESIGNS)],
        "fixed": [(show_fixed, FEWER)],
        "rules": [(show_rules, FEWER)],
    }
    harness.run_parts(parser, parts, samples=200)


if __name__ == "__main__":
    main()
