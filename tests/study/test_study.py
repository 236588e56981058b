"""The paper's simulation models and the two-stage estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats
from statsmodels.genmod import families

from sbgam.study import PAPER_MODELS, PaperModel, fit_two_stage

GRID = np.linspace(-1, 1, 41)
each_model = pytest.mark.parametrize("model", PAPER_MODELS, ids=lambda model: model.name)


def two_stage(model, data, **options):
    settings = {"family": model.family, "bandwidths": model.bandwidths(len(data)), "knots": 4}
    return fit_two_stage(data["y"], data[model.columns], **settings | options)


def test_samples_are_seeded_and_lie_in_the_support():
    model = PaperModel(1, 2, d=4)
    data = model.sample(200, seed=1)
    assert data.columns.tolist() == ["y", "x1", "x2", "x3", "x4"]
    assert data[model.columns].abs().max().max() <= 1
    assert set(data["y"]) == {0, 1}
    assert_frame_equal(data, model.sample(200, seed=1))
    assert not data.equals(model.sample(200, seed=2))


@pytest.mark.parametrize(("covariates", "printed"), [(1, 0.0), (2, 0.682)])
def test_correlation_after_truncation_is_as_printed(covariates, printed):
    data = PaperModel(1, covariates).sample(200_000, seed=0)
    assert data["x1"].corr(data["x2"]) == pytest.approx(printed, abs=0.01)


@pytest.mark.parametrize(
    ("model", "first", "second", "intercept"),
    [
        (PaperModel(1, 1), 0, 0, 0),
        (PaperModel(1, 2), 0, 0, 0),
        (PaperModel(2, 1), 0.4533, 0.3230, 0.7763),
        (PaperModel(2, 2), 0.5874, 0.4536, 1.0410),
    ],
)
def test_components_have_the_printed_constants(model, first, second, intercept):
    wave = np.sin(np.pi * GRID)
    assert_allclose(model.component("x1", GRID), wave - first, atol=5e-5)
    assert_allclose(model.component("s(x2)", GRID), (GRID + wave) / 2 - second, atol=5e-5)
    assert model.intercept() == pytest.approx(intercept, abs=1e-4)


@pytest.mark.parametrize("model", [*PAPER_MODELS, PaperModel(2, 2, d=5)], ids=repr)
@pytest.mark.parametrize("centering", ["weighted", "mean"])
def test_components_are_centred_and_add_up_to_the_predictor(model, centering):
    data = model.sample(200_000, seed=0)
    mean = model.family.fitted(model.predictor(data))
    weights = model.family.weights(mean) if centering == "weighted" else 1
    parts = [model.component(name, data[name], centering=centering) for name in model.columns]
    total = model.intercept(centering=centering) + sum(parts)
    assert np.abs(total - model.predictor(data)).max() < 1e-12
    for values in (*(weights * part for part in parts), data["y"] - mean):
        assert abs(values.mean()) < 4 * stats.sem(values)


def test_extra_poisson_components_are_centred_by_the_langevin_function():
    # Under weights exp(η), a uniform covariate with slope b has mean coth(b) − 1/b.
    center = 0.1 * (1 / np.tanh(0.1) - 10)
    assert PaperModel(2, 2, d=10).component("x7", 0.0) == pytest.approx(-center, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "expected"),
    list(
        zip(
            PAPER_MODELS,
            [(0.428, 0.565), (0.317, 0.408), (0.438, 0.579), (0.340, 0.441)],
            strict=True,
        )
    ),
)
def test_bandwidths_are_those_that_reproduce_table_one(model, expected):
    assert_allclose(model.bandwidths(500), expected, atol=5e-4)
    assert_allclose(model.bandwidths(500), 1.2 * model.optimal_bandwidths(500))
    assert_allclose(model.bandwidths(500 * 32), model.bandwidths(500) / 2)


def test_formula_spells_out_the_papers_smoother():
    model = PaperModel(1, 1, d=3)
    first, second, _ = model.bandwidths(500)
    assert model.formula(500, gridsize=21) == (
        f"y ~ s(x1, bw={first:.6g}, support=(-1, 1), gridsize=21)"
        f" + s(x2, bw={second:.6g}, support=(-1, 1), gridsize=21)"
        " + s(x3, bw=0.2, support=(-1, 1), gridsize=21)"
    )


def test_asymptotic_formulas_match_closed_forms_for_independent_poisson():
    model, n, x = PaperModel(2, 1), 500, np.array([-0.5, 0.0, 0.3])
    covariate, h = stats.truncnorm(-1, 1), model.bandwidths(n)["x1"]
    first, second, third = (
        covariate.expect(lambda u, k=k: np.exp(k * (u + np.sin(np.pi * u)) / 2)) for k in (1, 2, 3)
    )
    common = 0.6 / (n * h * covariate.pdf(x) * np.exp(np.sin(np.pi * x)))
    assert_allclose(model.asymptotic_variance("x1", x, n=n), common / first)
    assert_allclose(
        model.asymptotic_variance("x1", x, n=n, estimator="two-stage"), common * third / second**2
    )
    assert_allclose(
        model.asymptotic_bias("x1", x, n=n), -0.1 * (h * np.pi) ** 2 * np.sin(np.pi * x)
    )


@pytest.mark.parametrize("model", [*PAPER_MODELS, PaperModel(1, 2, d=5)], ids=repr)
def test_two_stage_variance_is_never_below_that_of_backfitting(model):
    for term in model.columns:
        rival = model.asymptotic_variance(term, GRID, n=500, estimator="two-stage")
        assert (rival > model.asymptotic_variance(term, GRID, n=500)).all()


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("response", [1, 2])
def test_two_stage_matches_a_literal_version(response, degree):
    model = PaperModel(response, 1)
    data = model.sample(400, seed=0)
    y, link, widths = data["y"].to_numpy(), model.family.link, model.bandwidths(400)

    def spline(x, coefficients):
        hinges = [np.maximum(x - knot, 0) ** 3 for knot in (-1 / 3, 1 / 3)]
        return coefficients @ np.array([x, x**2, x**3, *hinges])

    def residuals(theta):
        predictor = theta[0] + spline(data["x1"], theta[1:6]) + spline(data["x2"], theta[6:])
        return y - link.inverse(predictor)

    theta = optimize.least_squares(residuals, np.zeros(11), method="lm", ftol=1e-14).x
    x, rest = data["x1"].to_numpy(), theta[0] + spline(data["x2"], theta[6:])
    expected = spline(GRID, theta[1:6])
    for index, point in enumerate(GRID):
        root = np.sqrt(np.maximum(1 - ((x - point) / widths["x1"]) ** 2, 0))
        local = rest + expected[index]
        jacobian = np.vander(x - point, degree + 1) * (root * link.inverse_deriv(local))[:, None]
        expected[index] += np.linalg.lstsq(jacobian, root * (y - link.inverse(local)), None)[0][-1]
    expected -= np.interp(x, GRID, expected).mean()

    fit = two_stage(model, data, degree=degree)
    assert fit.converged
    assert_allclose(fit.components["x1"], expected, atol=1e-3)


def test_local_linear_two_stage_is_exact_on_straight_lines():
    data = PaperModel(1, 2).sample(300, seed=0)
    x = data[["x1", "x2"]]
    y = 1 + 2 * x["x1"] - x["x2"]
    fit = fit_two_stage(y, x, family=families.Gaussian(), bandwidths=[0.4, 0.4], knots=2)
    assert fit.intercept == pytest.approx(y.mean())
    assert_allclose(fit.components["x1"], 2 * (GRID - x["x1"].mean()), atol=1e-8)
    assert_allclose(fit.first_stage["x2"], x["x2"].mean() - GRID, atol=1e-8)


@each_model
def test_two_stage_approaches_the_mean_zero_components(model):
    n, inside = 30_000, GRID[4:-4]
    fit = two_stage(model, model.sample(n, seed=0), knots=6)
    for term in model.columns:
        center = model.component(term, inside, centering="mean")
        center += model.asymptotic_bias(term, inside, n=n)
        sd = np.sqrt(model.asymptotic_variance(term, inside, n=n, estimator="two-stage"))
        assert np.sqrt(np.mean(((fit.components[term].iloc[4:-4] - center) / sd) ** 2)) < 3


@each_model
@pytest.mark.filterwarnings("error")
def test_two_stage_diverges_without_warnings_in_tiny_samples(model):
    fits = [two_stage(model, model.sample(25, seed=seed)) for seed in range(10)]
    assert not any(np.isinf(fit.components.to_numpy()).any() for fit in fits)
    assert any(not fit.components.abs().le(10).all(axis=None) for fit in fits)


def test_two_stage_gives_nan_only_where_the_window_is_empty():
    model = PaperModel(2, 1)
    data = model.sample(2000, seed=0).query("abs(x1) > 0.22")
    curve = two_stage(model, data, bandwidths=[0.1, 0.3], degree=0).components["x1"]
    assert_allclose(curve.index[curve.isna()], [-0.1, -0.05, 0, 0.05, 0.1], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: PaperModel(3, 1), "response must be"),
        (lambda model: PaperModel(1, 0), "covariates must be"),
        (lambda model: PaperModel(1, 1, d=1), "at least 2"),
        (lambda model: model.sample(0, seed=0), "n must be"),
        (lambda model: model.component("x3", GRID), "no term 'x3'"),
        (lambda model: model.intercept(centering="median"), "not 'median'"),
        (lambda model: model.asymptotic_variance("x1", [1.5], n=100), "holds 1.5"),
        (lambda model: model.asymptotic_variance("x1", [0], n=100, estimator="hm"), "not 'hm'"),
        (lambda model: two_stage(model, model.sample(50, seed=0), degree=2), "degree must be"),
        (lambda model: two_stage(model, model.sample(50, seed=0), bandwidths=[1]), "2 positive"),
        (lambda model: two_stage(model, model.sample(50, seed=0), support=(0, 1)), "outside"),
        (lambda model: two_stage(model, model.sample(50, seed=0).assign(y=np.nan)), "finite"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(PaperModel(1, 1))
