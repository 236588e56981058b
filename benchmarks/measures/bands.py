"""The coverage of 95% bands for curves, for the predictor, and for new responses.

A failed fit covers nothing. Ratios of width come from the samples that mgcv fits.
"""

import argparse
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from designs.design import Design
from harness import Array, number, percent
from measures.errors import simulated_problem
from measures.tables import Row, Table, each_sample, peer_count
from peers import mgcv_peer

POSITIONS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1])
CRITICAL_VALUE = stats.norm.isf(0.025)
AVERAGE_TARGET = "pointwise coverage 93–97% on average"


class Bands(NamedTuple):
    """One sample's bands. Arrays are (terms, points), and the last is (terms,)."""

    covered: Array
    width: Array
    population_covered: Array
    curve_covered: Array


def nominal(coverage: float | Array) -> np.bool_:
    return np.all((coverage >= 0.93) & (coverage <= 0.97))


def evaluation_points(design: Design, data: pd.DataFrame) -> pd.DataFrame:
    """Return rows at which to read the curves. Their other columns are the first row's."""
    points = data.iloc[[0] * len(POSITIONS)].reset_index(drop=True)
    for name in design.curves:
        points[name] = (
            np.quantile(data[name], POSITIONS) if design.points is None else design.points
        )
    return points


def true_curves(design: Design, points: pd.DataFrame) -> Array:
    return np.array([curve(points[name].to_numpy()) for name, curve in design.curves.items()])


def centers(design: Design, data: pd.DataFrame, *, weighted: bool) -> Array:
    """Return a column of the constants that centre the true curves over ``data``."""
    weights = design.working_weights(data) if weighted else None
    return np.average(true_curves(design, data), axis=1, weights=weights)[:, None]


def covers(band: Array, truth: Array) -> Array:
    return (band[0] <= truth) & (truth <= band[1])


def our_curves(population_centers: Array, design: Design, seed: int, index: int) -> Bands:
    data = design.sample(seed, index)
    points = evaluation_points(design, data)
    results = design.specification.fit(data)

    def limits(simultaneous: bool) -> Array:
        tables = [
            results.component(f"s({name})", points[name].to_numpy(), simultaneous=simultaneous)
            for name in design.curves
        ]
        return np.array([[table[end] for table in tables] for end in ("ci_lower", "ci_upper")])

    pointwise, truth = limits(False), true_curves(design, points)
    target = truth - centers(design, data, weighted=True)
    return Bands(
        covered=covers(pointwise, target),
        width=pointwise[1] - pointwise[0],
        population_covered=covers(pointwise, truth - population_centers),
        curve_covered=np.all(covers(limits(True), target), axis=1),
    )


def mgcv_curves(design: Design, options: argparse.Namespace) -> Array:
    """Return a (2, samples, terms, points) array: covered or not, then the width."""
    samples = [design.sample(options.seed, index) for index in range(peer_count(options))]
    splits = [(data, evaluation_points(design, data)) for data in samples]
    call = mgcv_peer.default_call(design.specification, samples[0].columns)
    labels = mgcv_peer.strings(f"s({name})" for name in design.curves)
    answers = mgcv_peer.ask(call, f"components({labels})", splits, options)
    bands = []
    for (data, points), answer in zip(splits, answers, strict=True):
        target = true_curves(design, points) - centers(design, data, weighted=False)
        estimate, se = (
            answer.get(name, np.full(target.size, np.nan)).reshape(target.shape)
            for name in ("estimate", "se")
        )
        bands.append([np.abs(estimate - target) <= CRITICAL_VALUE * se, 2 * CRITICAL_VALUE * se])
    return np.swapaxes(bands, 0, 1)


def width_ratio(ours: Array, theirs: Array) -> float:
    """Return the ratio of mean widths, over the samples that both methods could fit."""
    pairs = pd.DataFrame({"ours": ours[: len(theirs)], "theirs": theirs}).dropna()
    return pairs["ours"].mean() / pairs["theirs"].mean()


def curve_row(design: Design, options: argparse.Namespace) -> Row:
    peer_cells: dict[str, object] = {}
    if peer_count(options):
        peer_covered, peer_width = mgcv_curves(design, options)
        peer_cells = {
            "mgcv average": percent(peer_covered.mean()),
            "mgcv worst": percent(peer_covered.mean(axis=0).min()),
            "mgcv failed": np.isnan(peer_width).any(axis=(1, 2)).sum(),
        }
    if options.peers_only:
        return Row(peer_cells, {})

    nowhere = np.zeros((len(design.curves), len(POSITIONS)))
    failure = Bands(nowhere, nowhere + np.nan, nowhere, nowhere[:, 0])
    measure = partial(our_curves, centers(design, design.population(), weighted=True))
    samples = [sample or failure for sample in each_sample(measure, design, options)]
    ours = Bands(*map(np.array, zip(*samples, strict=True)))

    by_point = ours.covered.mean(axis=0)
    term, point = np.unravel_index(by_point.argmin(), by_point.shape)
    place = f"{POSITIONS[point]:.0%}" if design.points is None else f"{design.points[point]:.3g}"
    simultaneous = ours.curve_covered.mean(axis=0).min()
    widths = ours.width.mean(axis=(1, 2))
    cells = {
        "Average": percent(by_point.mean()),
        "Worst": percent(by_point.min()),
        "Worst at": f"{list(design.curves)[term]}, {place}",
        "Edges": percent(by_point[:, [0, -1]].mean()),
        "Population": percent(ours.population_covered.mean()),
        "Simultaneous": percent(simultaneous),
        "Failed": np.isnan(widths).sum(),
    }
    met = {
        "average": nominal(by_point.mean()),
        "worst": by_point.min() >= 0.90,
        "simultaneous": simultaneous >= 0.92,
        "failed": cells["Failed"] == 0,
    }
    if peer_cells:
        ratio = width_ratio(widths, peer_width.mean(axis=(1, 2)))
        cells["Width ÷ mgcv"], met["width"] = number(ratio, ".2f"), ratio <= 1.4
    return Row(cells | peer_cells, met)


def our_predictor(design: Design, seed: int, index: int) -> tuple[float, float]:
    """Return the share of rows at which the band covers, and its mean width on the link scale."""
    model, data = design.specification, design.sample(seed, index)
    exclusion = {"exclude": list(model.random)} if model.random else {}
    limits = model.fit(data).get_prediction(data, **exclusion).conf_int()
    band = model.family.link(np.asarray(limits).T)
    return covers(band, design.population_predictor(data)).mean(), np.mean(band[1] - band[0])


def predictor_row(design: Design, options: argparse.Namespace) -> Row:
    cells: dict[str, object] = {}
    met = {}
    if not options.peers_only:
        samples = each_sample(our_predictor, design, options)
        covered, widths = np.transpose([sample or (0, np.nan) for sample in samples])
        error = number(100 * pd.Series(covered).sem(), ".1f")
        cells = {"Average": f"{percent(covered.mean())} ± {error}", "Failed": samples.count(None)}
        met = {"average": nominal(covered.mean()), "failed": None not in samples}
    if peer_count(options):
        problem = simulated_problem(design, options.seed, peer_count(options))
        truth = np.array([design.population_predictor(rows) for _, rows in problem.splits])
        for name, answers in problem.mgcv_answers(options).items():
            estimate, se = (
                np.array([answer.get(key, truth[0] + np.nan) for answer in answers])
                for key in ("population", "se")
            )
            cells[name] = percent(np.mean(np.abs(estimate - truth) <= CRITICAL_VALUE * se))
            if not options.peers_only:
                ratio = width_ratio(widths, 2 * CRITICAL_VALUE * se.mean(axis=1))
                cells[f"Width ÷ {name}"] = number(ratio, ".2f")
    return Row(cells, met)


def by_thirds(rows: pd.DataFrame, covered: Array) -> Array:
    thirds = pd.qcut(rows["x1"], 3, labels=False).to_numpy()
    return np.bincount(thirds, covered) / np.bincount(thirds)


def new_responses(design: Design, seed: int, index: int) -> tuple[pd.DataFrame, Array]:
    """Return a sample, and a second draw of the response at its rows."""
    data = design.sample(seed, index)
    return data, design.response(np.random.default_rng([seed, index]), design.mean(data), data)


def our_intervals(design: Design, seed: int, index: int) -> Array:
    data, new = new_responses(design, seed, index)
    limits = design.specification.fit(data).get_prediction(data).conf_int(obs=True)
    return by_thirds(data, covers(np.asarray(limits).T, new))


def interval_row(design: Design, options: argparse.Namespace) -> Row:
    if options.peers_only:
        return Row({}, {})
    samples = each_sample(our_intervals, design, options)
    thirds = np.mean([np.zeros(3) if sample is None else sample for sample in samples], axis=0)
    failed = sum(sample is None for sample in samples)
    cells = dict(zip(["Low x1", "Middle x1", "High x1"], map(percent, thirds), strict=True))
    return Row(cells | {"Failed": failed}, {"thirds": nominal(thirds), "failed": failed == 0})


CURVE_BANDS = Table(
    "Coverage of 95% bands for curves (%)",
    curve_row,
    {
        "average": AVERAGE_TARGET,
        "worst": "at least 90% at every point, edges included",
        "width": "on average at most 1.4 times as wide as mgcv's",
        "simultaneous": "simultaneous coverage at least 92% for each curve",
        "failed": "no failed fit",
    },
)
PREDICTOR_BANDS = Table(
    "Coverage of 95% bands for the predictor, over the rows (%)",
    predictor_row,
    {"average": AVERAGE_TARGET, "failed": "no failed fit"},
)
NEW_ROW_INTERVALS = Table(
    "Coverage of 95% intervals for new rows (%)",
    interval_row,
    {"thirds": "93–97% in each third of x1", "failed": "no failed fit"},
)
