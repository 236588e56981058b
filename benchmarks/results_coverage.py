"""Coverage of marginal effects and of intervals for a new response, and the size of compare's test.

The true marginal effects are those at each sample's own covariates, as the standard errors are
conditional on them. A new response is drawn for each of the first rows of the sample.
"""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import sbgam
from harness import (
    attempt,
    make_parser,
    parallel_map,
    positive,
    print_table,
    print_targets,
)

LOG = families.links.Log()
# Each family, and how to draw a response with a given mean.
FAMILIES: dict[str, tuple[Any, Any]] = {
    "gaussian": (families.Gaussian(), lambda rng, mu: rng.normal(mu, 0.7)),
    "gamma": (families.Gamma(LOG), lambda rng, mu: rng.gamma(3, mu / 3)),
    "tweedie": (
        families.Tweedie(LOG, 1.5),
        lambda rng, mu: rng.gamma(rng.poisson(4 * np.sqrt(mu)), np.sqrt(mu) / 4),
    ),
    "poisson": (families.Poisson(), lambda rng, mu: rng.poisson(mu)),
    "binary": (families.Binomial(), lambda rng, mu: rng.binomial(1, mu)),
}
DISCRETE = ("poisson", "binary")
FORMULA = "y ~ s(x) + s(np.log(w)) + s(v) + z + g"
COLUMNS = ["g[T.b]", "z", "x", "w", "v"]
# The larger model of each true null hypothesis; the smaller is FORMULA.
LARGER = {
    "add a curve": f"{FORMULA} + s(noise)",
    "add a number": f"{FORMULA} + noise",
    "bend a line": FORMULA.replace("+ z", "+ s(z)"),
    "a curve per level": FORMULA.replace("s(v)", "s(v, by=g)"),
}
NEW_ROWS = 50


def predictor(data: pd.DataFrame) -> pd.Series:
    curves = 0.7 * np.sin(5 * data.x) + 0.4 * np.tanh(2 * np.log(data.w)) + (data.v - 0.5) ** 2
    return 0.3 + curves + 0.3 * data.z + 0.4 * data.b


def true_effects(data: pd.DataFrame, family: Any) -> list[float]:
    def mean(**columns: Any) -> float:
        return family.link.inverse(predictor(data.assign(**columns))).mean()

    slopes = [
        (mean(**{name: data[name] + 1e-6}) - mean(**{name: data[name] - 1e-6})) / 2e-6
        for name in COLUMNS[1:]
    ]
    return [mean(b=1) - mean(b=0), *slopes]


def one_sample(name: str, n: int, seed: tuple[int, int]) -> dict[str, Any]:
    rng, (family, draw) = np.random.default_rng(seed), FAMILIES[name]
    data = pd.DataFrame({column: rng.random(n) for column in ("x", "v", "noise")})
    data["w"], data["z"] = rng.lognormal(0, 0.5, n), rng.normal(size=n)
    data["b"] = rng.integers(2, size=n)
    data["g"] = np.where(data.b, "b", "a")
    mu = family.link.inverse(predictor(data).to_numpy())
    data["y"] = draw(rng, mu)
    fit, found = sbgam.gam(FORMULA, data, family=family).fit(), {}

    centre = data[["x", "w", "v", "z", "b"]].mean().to_frame().T
    for at, rows in (("overall", data), ("mean", centre)):
        low, high = fit.get_margeff(at).summary_frame().loc[COLUMNS].to_numpy()[:, -2:].T
        truth = true_effects(rows, family)
        found[at] = (low <= truth) & (truth <= high)
    low, high = fit.get_prediction(data[:NEW_ROWS]).conf_int(obs=True).to_numpy().T
    new = draw(rng, mu[:NEW_ROWS])
    found["new"] = ((low <= new) & (new <= high)).mean()
    larger = [sbgam.gam(formula, data, family=family).fit() for formula in LARGER.values()]
    found["size"] = [sbgam.compare(fit, each, test=True).pvalue.iloc[1] < 0.05 for each in larger]
    return found


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--samples", type=positive, default=400, help="per family (default 400)")
    parser.add_argument("--rows", type=positive, default=500, help="per sample (default 500)")
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    options = parser.parse_args()

    means: dict[str, dict[str, Any]] = {}
    for name in options.families:
        tasks = [
            (one_sample, name, options.rows, (options.seed, k)) for k in range(options.samples)
        ]
        runs = parallel_map(attempt, tasks, workers=options.workers, label=name)
        done = [run for run in runs if run is not None]
        means[name] = {key: np.mean([run[key] for run in done], axis=0) for key in done[0]}
        means[name]["failed"] = len(runs) - len(done)

    for key, title, header in [
        ("overall", "Coverage of average marginal effects", COLUMNS),
        ("mean", "Coverage of marginal effects at the mean", COLUMNS),
        ("size", "True nulls that compare rejects at 5%", list(LARGER)),
    ]:
        rows = [[name, *(f"{v:.1%}" for v in found[key])] for name, found in means.items()]
        print_table(title, ["Family", *header], rows)
    targets = []
    for name, found in means.items():
        effects, new = found["overall"].mean(), found["new"]
        wanted, met = ("93–97%", 0.93 <= new <= 0.97)
        if name in DISCRETE:
            wanted, met = ("at least 95%", new >= 0.95)
        targets += [
            (f"{name}: average effects 93–97%", f"{effects:.1%}", 0.93 <= effects <= 0.97),
            (f"{name}: new responses {wanted}", f"{new:.1%}", met),
            (f"{name}: no failed sample", found["failed"], not found["failed"]),
        ]
    print_targets("Targets", targets)


if __name__ == "__main__":
    main()
