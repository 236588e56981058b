"""Compare the accuracy of default fits with mgcv's (REML) and pyGAM's (gridsearch).

Real data are scored by five-fold held-out deviance per row. Simulations are scored by the mean
squared error of the linear predictor at the sample's rows. A ratio compares two methods' total
losses over the folds or samples that both could fit, and a failed fit misses the target.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from tqdm import tqdm

import harness
import mgcv_peer
import pygam_peer
from designs import Array, Design, accuracy_designs, further_designs
from harness import number
from real_data import FURTHER_SETS, MAIN_SETS, RealSet
from specification import Specification

FOLDS = 5
# Each group's title, and the most that any one ratio to mgcv may be.
GROUPS = {
    "real": ("Real data: held-out deviance", 1.10),
    "further": ("Further real data: held-out deviance", 1.10),
    "simulated": ("Simulations: squared error of the predictor", 1.25),
    "further-simulated": ("Further simulations: squared error of the predictor", 1.25),
}


@dataclass(frozen=True)
class Problem:
    """``count`` pairs of training and test rows, and the loss of means predicted for test rows."""

    name: str
    model: Specification
    count: int
    split: Callable[[int], mgcv_peer.Split]
    loss: Callable[[pd.DataFrame, Array], float]


def real_problem(real: RealSet, seed: int) -> Problem:
    model, data = real.load()
    fold = np.random.default_rng(seed).permutation(len(data)) % FOLDS

    def deviance(test: pd.DataFrame, mean: Array) -> float:
        return model.family.deviance(test["y"].to_numpy(), mean) / len(test)

    return Problem(real.name, model, FOLDS, lambda i: (data[fold != i], data[fold == i]), deviance)


def simulated_problem(design: Design, seed: int, samples: int) -> Problem:
    def split(index: int) -> mgcv_peer.Split:
        data = design.sample(seed, index)
        return data, data

    return Problem(design.label, design.specification, samples, split, design.squared_error)


def score(problem: Problem, test: pd.DataFrame, mean: Array | None) -> float:
    """Return the loss, or NaN for a fit that failed or predicted something that is not finite."""
    return np.nan if mean is None or not np.isfinite(mean).all() else problem.loss(test, mean)


def mgcv_losses(problem: Problem, indices: list[int]) -> list[float]:
    splits = [problem.split(index) for index in indices]
    means = mgcv_peer.predict(problem.model, splits)
    return [score(problem, test, mean) for (_, test), mean in zip(splits, means, strict=True)]


def python_loss(method: str, problem: Problem, index: int) -> float:
    model, (train, test) = problem.model, problem.split(index)

    def predict() -> Array:
        if method == "sbgam":
            return np.asarray(model.fit(train).predict(test))
        return pygam_peer.predict(model, pygam_peer.fit(model, train), test)

    return score(problem, test, harness.attempt(predict))


def losses(method: str, problem: Problem, options: argparse.Namespace) -> Array:
    """Return a method's loss on each fold or sample."""

    def compute() -> list[float]:
        workers, label = options.workers, f"{method}: {problem.name}"
        if method == "mgcv":
            batch = partial(mgcv_losses, problem)
            return harness.parallel_batches(batch, problem.count, workers=workers, label=label)
        tasks = [(method, problem, index) for index in range(problem.count)]
        return harness.parallel_map(python_loss, tasks, workers=workers, label=label)

    key = ("accuracy", method, problem.name, "seed", options.seed, "samples", problem.count)
    return np.array(harness.cached(None if method == "sbgam" else options.cache, key, compute))


def ratio_to_mgcv(loss: pd.DataFrame, method: str) -> tuple[float, float]:
    """Return the ratio of total losses and its standard error, from the paired differences."""
    pairs = loss[[method, "mgcv"]].dropna()
    if pairs.empty:
        return np.nan, np.nan
    ratio = pairs[method].sum() / pairs["mgcv"].sum()
    return ratio, (pairs[method] - ratio * pairs["mgcv"]).sem() / pairs["mgcv"].mean()


def report(title: str, limit: float, results: dict[str, pd.DataFrame], methods: list[str]) -> None:
    compared = [method for method in methods if method != "mgcv"]
    rows, ratios = [], []
    for name, loss in results.items():
        pairs = [ratio_to_mgcv(loss, method) for method in compared]
        ratios.append([ratio for ratio, _ in pairs])
        rows.append(
            [
                name,
                *(number(loss[method].mean(), ".4g") for method in methods),
                *(f"{number(ratio, '.4g')} ± {number(error, '.2g')}" for ratio, error in pairs),
                " / ".join(str(loss[method].isna().sum()) for method in methods),
            ]
        )
    overall = np.exp(np.log(ratios).mean(axis=0))
    # One wild extrapolation can decide a geometric mean, so the median stands beside it.
    for label, figures in [("geometric mean", overall), ("median", np.median(ratios, axis=0))]:
        rows.append([label, *[""] * len(methods), *(number(x, ".4g") for x in figures), ""])
    header = [*methods, *(f"{method} ÷ mgcv" for method in compared)]
    harness.print_table(title, ["Data", *header, "Failed: " + " / ".join(methods)], rows)
    if "sbgam" in methods:
        ours = compared.index("sbgam")
        worst = np.max(ratios, axis=0)[ours]
        failed = sum(loss["sbgam"].isna().sum() for loss in results.values())
        targets = [
            ("geometric mean ratio at most 1.00", number(overall[ours]), overall[ours] <= 1),
            (f"no ratio above {limit:.2f}", number(worst), worst <= limit),
            ("no failed fit", failed, failed == 0),
        ]
        harness.print_targets(f"{title}: targets", targets)


def main() -> None:
    parser = harness.make_parser(__doc__)
    parser.add_argument("--groups", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="keep names that contain this")
    parser.add_argument(
        "--samples", type=harness.positive, default=100, help="per simulation (default 100)"
    )
    parser.add_argument("--skip-pygam", action="store_true", help="leave out the slowest peer")
    harness.add_peer_options(parser)
    options = parser.parse_args()

    methods = ["mgcv"] if options.skip_pygam else ["mgcv", "pyGAM"]
    if not options.peers_only:
        methods.insert(0, "sbgam")
    problems = {
        "real": [real_problem(real, options.seed) for real in MAIN_SETS],
        "further": [real_problem(real, options.seed) for real in FURTHER_SETS],
        "simulated": [
            simulated_problem(design, options.seed, options.samples)
            for design in accuracy_designs()
        ],
        "further-simulated": [
            simulated_problem(design, options.seed, options.samples) for design in further_designs()
        ],
    }
    names = [problem.name for group in options.groups for problem in problems[group]]
    chosen = harness.select(names, options.only)
    for group in options.groups:
        kept = [problem for problem in problems[group] if problem.name in chosen]
        results = {
            problem.name: pd.DataFrame({name: losses(name, problem, options) for name in methods})
            for problem in tqdm(kept, desc=group, leave=False, disable=None)
        }
        if results:
            report(*GROUPS[group], results, methods)


if __name__ == "__main__":
    main()
