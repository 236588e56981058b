"""Models that release 0.1.0 accepted: every kind of term, expression, family and covariance.

Later releases must still fit them, and must read the files that 0.1.0 wrote for them. Add nothing
here that 0.1.0 refused.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import sbgam

F, links = sm.families, sm.families.links
NAMES = {
    "np": np,
    "pd": pd,
    "special": special,
    "shift": 2,
    "knots": np.array([1.0]),
    "codes": {"a": 1.0, "b": 0.0, "c": 3.0},
}
SMALL = "span=0.5, gridsize=5"  # which keeps the files small

# By name: the formula, the model's options and the fit's.
CASES = {
    "automatic": ("y ~ s(x)", {}, {}),
    "equal_windows": ("y ~ s(x, adaptive=False, gridsize=9) + z", {"kernel": "biweight"}, {}),
    "paper": (
        "answer ~ s(x, bw=0.8, gridsize=7, support=(-1, 1))",
        {"family": F.Binomial()},
        {"stabilize": False},
    ),
    "plugin": ("y ~ s(x, adaptive=False, gridsize=9)", {}, {"bandwidth_method": "plugin"}),
    "local_constant": (
        f"y ~ s(hour, period=24, bw=5, gridsize=9) + s(x, {SMALL})",
        {"degree": 0, "offset": "z"},
        {},
    ),
    "by_level": (f"y ~ s(x, by=g, {SMALL})", {"var_weights": "w"}, {"cov_type": "HC1"}),
    "by_difference": (f"y ~ g + s(x, {SMALL}) + s(x, by=g, {SMALL})", {}, {"cov_type": "HC0"}),
    "by_number": (f"y ~ s(x, by=w, {SMALL}) + z + s(hour, by=z, {SMALL})", {}, {}),
    "dates": (
        f"y ~ s(day, {SMALL}) + s(day, period='7D', {SMALL}) + s(wait, bw='40h', gridsize=5)",
        {},
        {},
    ),
    "date_parts": ("y ~ day.dt.hour + day.dt.strftime('%a') + wait + day", {}, {}),
    "transforms": (
        f"y ~ s(center(z), {SMALL}) + standardize(x) + bs(w, knots=knots) + cc(hour, df=3,"
        " constraints='center')",
        {},
        {},
    ),
    "tensor": ("y ~ 0 + te(cr(x, df=3), cr(z, df=3))", {}, {}),
    "contrasts": (
        "y ~ C(k, Sum) + C(g, Treatment('b')) * x + C(hour > 11) + C(grade, Poly) + flag",
        {},
        {},
    ),
    "functions": (
        f"y ~ s(np.log(x + shift), {SMALL}) + special.expit(3 * z) + np.where(w > 1, w, 0)"
        " + g.map(codes):z + pd.cut(z, [-inf, 0, inf]) + abs(z) + np.clip(hour, 3, 20)",
        {},
        {},
    ),
    "integers": ("y ~ I(small ** 2) + I(small ** -1) + I(hour // 6) + I(hour % 2 == 0)", {}, {}),
    "members": (
        "y ~ gappy.fillna(0) + gappy.isna() + g.isin(['a']) + w.clip(1, 2) + I(x - x.mean())"
        " + Q('unit price') + I(z / z.std())",
        {},
        {},
    ),
    "alpha": (
        f"count ~ s(x, {SMALL}) + g",
        {"family": F.NegativeBinomial(alpha=1), "exposure": "w"},
        {"estimate_alpha": True},
    ),
    "clusters": (
        f"answer ~ s(x, {SMALL})",
        {"family": F.Binomial(links.Probit())},
        {"cov_type": "cluster", "cov_kwds": {"groups": "hour"}},
    ),
    "trials": (f"k + I(4 - k) ~ s(x, {SMALL})", {"family": F.Binomial(links.CLogLog())}, {}),
    "quasi_poisson": ("count ~ x", {"family": F.Poisson(), "freq_weights": "k"}, {"scale": "X2"}),
    "gamma": (f"np.exp(y) ~ s(x, {SMALL})", {"family": F.Gamma(links.Log())}, {"scale": "dev"}),
    "tweedie": (f"count ~ s(x, {SMALL})", {"family": F.Tweedie(var_power=1.5)}, {}),
    "arrays": (None, {"span": 0.5, "gridsize": 5}, {}),
}


def make_data(n=240):
    rng = np.random.default_rng(5)
    x, z, hour = rng.uniform(-1, 1, n), rng.uniform(-1, 1, n), rng.integers(24, size=n)
    signal = np.sin(3 * x) + z**2 + np.cos(hour * np.pi / 12) / 2
    columns = {
        "x": x,
        "z": z,
        "w": rng.uniform(0.5, 2, n),
        "k": rng.integers(4, size=n),
        "g": rng.choice(list("abc"), n),
        "hour": hour,
        "small": rng.integers(1, 120, n).astype("int8"),
        "flag": rng.random(n) < 0.4,
        "grade": rng.choice(["low", "mid", "top"], n),
        "gappy": np.where(np.arange(n) % 4 == 1, np.nan, rng.normal(size=n)),
        "unit price": rng.uniform(1, 5, n),
        "steps": np.arange(n),
        "hours": rng.integers(100, size=n),
        "y": signal + rng.normal(0, 0.3, n),
        "count": rng.negative_binomial(3, 3 / (3 + 2 * np.exp(signal))),
        "answer": np.where(rng.logistic(signal) > 0, "yes", "no"),
    }
    return with_types(pd.DataFrame(columns))


def with_types(plain):
    """Add the columns that JSON cannot hold."""
    first = pd.Timestamp("2021-03-01", tz="Europe/Paris")
    return plain.assign(
        day=first + pd.to_timedelta(7 * plain.steps, unit="h"),
        wait=pd.to_timedelta(plain.hours, unit="h"),
        small=plain.small.astype("int8"),
        gappy=plain.gappy.astype(float),
        grade=pd.Categorical(plain.grade, ["low", "mid", "top"], ordered=True),
    )


def fit(name, data):
    formula, model, options = CASES[name]
    if formula is None:
        return sbgam.SBGAM(data.y, data[["x", "z"]], data[["w"]], **model).fit(**options)
    return sbgam.gam(formula, data, eval_env=NAMES, **model).fit(**options)
