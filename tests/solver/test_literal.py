"""Fits with `stabilize=False` against the literal product-grid solver, on seeded random cases."""

import numpy as np
import patsy
import pytest
from builders import FAMILIES, simulate
from literal import KERNELS, Curve, solve
from numpy.testing import assert_allclose

import sbgam

pytestmark = pytest.mark.filterwarnings("error")

# The linear terms, and the covariate and options of each smooth.
MODELS = {
    "one": ("1", [("x1", {})]),
    "two": ("z + g", [("x1", {}), ("x2", {})]),
    "three": ("z", [("x1", {}), ("x2", {}), ("x3", {})]),
    "support": ("1", [("x1", {"support": (-0.05, 1.1)}), ("x3", {})]),
    "periodic": ("z", [("hour", {"period": 24}), ("x1", {})]),
    "factor": ("g", [("x1", {"by": "g"}), ("x3", {})]),
    "periodic factor": ("g", [("hour", {"by": "g", "period": 24})]),
    "factor beside common": ("g", [("x1", {}), ("x1", {"by": "g"})]),
    "numeric": ("1", [("x1", {}), ("x3", {"by": "z"})]),
    "numeric beside linear": ("z", [("x1", {}), ("x3", {"by": "z"})]),
    "numeric beside common": ("1", [("x1", {}), ("x1", {"by": "z"})]),
    "periodic numeric": ("1", [("hour", {"by": "z", "period": 24}), ("x1", {})]),
}


def describe(model, data, rng):
    """The formula and the literal solver's curves, with random bandwidths and grids."""
    linear, smooths = MODELS[model]
    terms, curves = [linear], []
    for name, options in smooths:
        bw = rng.uniform(0.3, 0.45) * options.get("period", 1)
        options = {"bw": bw, "gridsize": int(rng.integers(5, 10)), **options}
        terms.append(f"s({name}, {', '.join(f'{k}={v}' for k, v in options.items())})")
        by = options.pop("by", None)
        if by == "g":
            levels = "b" if model == "factor beside common" else "ab"
            curves += [Curve(data[name], by=data.g == level, **options) for level in levels]
        else:
            curves.append(Curve(data[name], by=by and data[by], **options))
    return "y ~ " + " + ".join(terms), patsy.dmatrix(linear, data), curves


def check(family_name, model, degree, *, trials=10):
    rng = np.random.default_rng([degree, *(family_name + model).encode()])
    family, kernel = FAMILIES[family_name], str(rng.choice(list(KERNELS)))
    data = simulate(family, 250, seed=rng, trials=trials)
    formula, linear, curves = describe(model, data, rng)
    extras = {"offset": "o", "freq_weights": "f", "var_weights": "w"}
    extras = {key: data[column] for key, column in extras.items() if rng.random() < 0.5}
    options = {"family": family, "degree": degree, "kernel": kernel}

    results = sbgam.gam(formula, data, **options, **extras).fit(stabilize=False)
    weights = extras.get("freq_weights", 1) * extras.get("var_weights", 1)
    exact = solve(
        data.y, linear, curves, offset=extras.get("offset", 0), weights=weights, **options
    )

    # Some links make the whole predictor small, and then the tolerance shrinks with it.
    close = {"rtol": 0, "atol": 1e-6 * min(np.ptp(family.link(data.mu.to_numpy())), 1)}
    assert results.converged
    assert_allclose(results.params, exact.params, **close)
    for deriv, expected in enumerate([exact.values, exact.slopes][: degree + 1]):
        for term, curve, values in zip(results.edf.index, curves, expected, strict=True):
            table = results.component(term, curve.grid, deriv=deriv, band="asymptotic")
            assert_allclose(table.estimate, values, **close)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_and_link(family, degree):
    check(family, "two", degree)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("family", ["Gaussian-Identity", "Binomial-Probit"])
@pytest.mark.parametrize("model", [name for name in MODELS if name != "two"])
def test_every_kind_of_term(model, family, degree):
    check(family, model, degree)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("link", ["Logit", "CLogLog"])
@pytest.mark.parametrize("model", ["one", "three", "periodic"])
def test_binary_responses(model, link, degree):
    check(f"Binomial-{link}", model, degree, trials=1)
