"""Plots of curves, tested through the data that they draw."""

import io
import pickle
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import sbgam

matplotlib.use("agg")
NAMES = ["$x^$", "<b>", "_hidden", "a_b & 5%"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(1), 400
    frame = pd.DataFrame({name: rng.random(n) for name in "xvw"})
    frame["z"], frame["g"] = rng.normal(size=n), rng.choice(NAMES, n)
    frame["k"] = rng.choice(list("abcde"), n)
    frame["y"] = np.sin(5 * frame.x) + frame.v + rng.normal(0, 0.4, n)
    frame["sick"] = np.where(rng.random(n) < special.expit(frame.y - 0.5), "yes", "no")
    return frame


@pytest.fixture(scope="module")
def fit(data):
    return sbgam.gam("y ~ s(x, span=0.2) + s(v, span=0.4) + z", data).fit()


def drawn(ax, name):
    return [artist for artist in ax.get_children() if artist.get_gid() == name]


def assert_shows(ax, table, position=0):
    line = drawn(ax, "estimate")[position]
    assert_allclose(line.get_xdata(), table.x)
    assert_allclose(line.get_ydata(), table.estimate)
    outline = drawn(ax, "band")[position].get_paths()[0].vertices[: 2 * len(table), 1]
    assert_allclose(outline, np.r_[table.ci_lower, table.ci_upper[::-1]])


def rug(ax, position=0):
    return np.array([tick[0, 0] for tick in drawn(ax, "rug")[position].get_segments()])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"deriv": 1},
        {"alpha": 0.2, "band": "asymptotic", "simultaneous": True},
        {"band": "bootstrap", "n_boot": 10, "seed": 3},
    ],
)
def test_panels_show_the_component_tables(fit, options):
    figure = fit.plot(**options)
    assert isinstance(figure, Figure)
    assert pyplot.get_fignums() == [figure.number]
    for ax, name in zip(figure.axes, "xv", strict=True):
        assert_shows(ax, fit.component(name, **options))
        assert ax.get_xlabel() == name
        assert ax.get_ylabel() == "slope of " * options.get("deriv", 0) + f"s({name})"


def test_terms_are_drawn_in_the_order_given(fit):
    assert [ax.get_xlabel() for ax in fit.plot(terms=["s(v)", 0, "v"]).axes] == ["v", "x"]
    (ax,) = fit.plot(terms="v", band=None, rug=False).axes
    assert len(drawn(ax, "estimate")) == 1
    assert not ax.collections


def test_plot_partial_adds_to_the_given_axes(fit):
    figure = Figure()
    ax = figure.subfigures(2)[0].subplots()
    assert fit.plot_partial("x", ax) is figure
    fit.plot_partial("v", ax=ax)
    assert not pyplot.get_fignums()
    assert_shows(ax, fit.component("v"), 1)
    assert len({line.get_color() for line in drawn(ax, "estimate")}) == 2
    assert ax.get_ylim()[1] > fit.component("x").ci_upper.max()


def test_rug_and_partial_residuals_come_from_rows_with_weight(data):
    weights = (data.x < 0.4) | (data.x > 0.6)
    results = sbgam.gam("y ~ s(x, span=0.3)", data, var_weights=1.0 * weights).fit()
    (ax,) = results.plot(residuals=True).axes
    partial = results.predict(which="terms")["s(x)"] + results.resid_working
    assert_allclose(drawn(ax, "residuals")[0].get_offsets(), np.c_[data.x, partial][weights])
    assert np.isin(rug(ax), data.x[weights]).all()
    assert np.abs(data.x[weights].to_numpy()[:, None] - rug(ax)).min(axis=1).max() < 0.003


def test_a_wild_residual_is_marked_at_the_edge(data):
    wild = data.assign(y=data.y.mask(data.index == 7, 60.0))
    (ax,) = sbgam.gam("y ~ s(x, span=0.4)", wild).fit().plot(residuals=True).axes
    assert ax.get_ylim()[1] < 15
    ((x, y),) = ax.collections[ax.collections.index(drawn(ax, "residuals")[0]) + 1].get_offsets()
    assert x == data.x[7]
    assert 0.8 * ax.get_ylim()[1] < y < ax.get_ylim()[1]


def test_mean_scale_holds_the_rest_of_each_level_at_its_average(data):
    formula = "sick ~ s(x, by=g, span=0.5) + g + z"
    results = sbgam.gam(formula, data, family=sm.families.Binomial()).fit()
    (ax,) = results.plot(which="mean").axes
    assert ax.get_ylabel() == "P(sick = yes)"
    for position, level in enumerate(NAMES):
        name = f"s(x):g[{level}]"
        rest = results.predict(which="terms").drop(columns=name).sum(axis=1)[data.g == level]
        table = results.component(name)
        assert_shows(ax, special.expit(table + rest.mean()).assign(x=table.x), position)


def test_a_decreasing_link_keeps_the_band_around_the_curve(data):
    results = sbgam.gam("np.exp(y) ~ s(v, span=0.5)", data, family=sm.families.Gamma()).fit()
    table = results.component("v")
    means = 1 / (table + results.params["Intercept"])
    expected = means.assign(x=table.x, ci_lower=means.ci_upper, ci_upper=means.ci_lower)
    assert_shows(results.plot(which="mean").axes[0], expected)


def test_levels_share_a_panel_and_their_names_stay_text(data):
    frame = data.rename(columns={"x": "$a^$"})
    results = sbgam.gam("y ~ s(Q('$a^$'), by=g, span=0.4) + g", frame).fit()
    figure = results.plot()
    (ax,) = figure.axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == NAMES
    assert ax.get_xlabel() == "$a^$"
    for position, level in enumerate(NAMES):
        shift = results.params.get(f"g[T.{level}]", 0)
        line = drawn(ax, "estimate")[position].get_ydata()
        assert_allclose(line, results.component(position).estimate + shift)
        assert np.isin(rug(ax, position), data.x[data.g == level]).all()
    figure.savefig(io.BytesIO())  # these names are not valid mathtext, so it would raise
    ax.legend()
    figure.savefig(io.BytesIO())


def test_many_levels_get_panels_on_equal_axes(data):
    results = sbgam.gam("y ~ s(x, by=k, span=0.5) + k", data).fit()
    axes = results.plot().axes
    assert [ax.get_ylabel() for ax in axes] == [f"s(x):k[{level}]" for level in "abcde"]
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) == 1
    assert [ax.get_title() for ax in results.plot(which="mean").axes][-1] == "k = e"
    assert len(drawn(results.plot_partial("x").axes[0], "estimate")) == 5


@pytest.mark.filterwarnings("ignore:.*outside the range")
def test_coefficients_and_differences_are_labelled_and_never_means(data):
    formula = "y ~ s(x, span=0.5) + s(x, by=k, span=0.5) + k + s(w, by=z, span=0.5)"
    results = sbgam.gam(formula, data).fit()
    common, differences, coefficient = results.plot(which="mean").axes
    assert common.get_ylabel() == "mean y"
    assert differences.get_ylabel() == "s(x):k, difference from a"
    assert coefficient.get_ylabel() == "coefficient of z"
    x = results.component("s(x):k[b]").x
    assert_shows(differences, results.difference("x", "b", "a", x))
    assert_shows(coefficient, results.component("s(w):z"))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_are_drawn_as_dates(data, zone):
    when = pd.Timestamp("2021-03-01 01:00", tz=zone) + pd.to_timedelta(10 * data.x, "h")
    results = sbgam.gam("y ~ s(t, span=0.3)", data.assign(t=when)).fit()
    (ax,), table = results.plot().axes, results.component("t")
    assert_shows(ax, table.assign(x=dates.date2num(table.x)))
    assert_allclose(rug(ax)[0], dates.date2num(when.min()), rtol=1e-12)
    assert {"04:00", "10:00"} <= {text.get_text() for text in ax.get_xticklabels()}


def test_durations_are_drawn_in_a_named_unit(data):
    frame = data.assign(wait=pd.to_timedelta(90 * data.x, "min"))
    results = sbgam.gam("y ~ s(wait, span=0.3)", frame).fit()
    (ax,), table = results.plot().axes, results.component("wait")
    assert ax.get_xlabel() == "wait (minutes)"
    assert_shows(ax, table.assign(x=table.x / pd.Timedelta(minutes=1)))


def test_a_periodic_curve_is_drawn_over_one_period(data):
    results = sbgam.gam("y ~ s(h, period=24, bw=5)", data.assign(h=100 * data.x - 30)).fit()
    (ax,) = results.plot(residuals=True).axes
    assert_shows(ax, results.component("h"))
    assert ax.get_xlim() == (0, 24)
    for x in rug(ax), drawn(ax, "residuals")[0].get_offsets()[:, 0]:
        assert 0 <= x.min() < x.max() < 24


def test_a_weekly_curve_peaks_on_the_right_day(data):
    when = pd.Timestamp("2022-01-01") + pd.to_timedelta(200 * data.x, "D")
    frame = pd.DataFrame({"t": when, "y": (when.dt.day_name() == "Monday") + 0.05 * data.z})
    (ax,) = sbgam.gam("y ~ s(t, period=7, bw=1)", frame).fit().plot().axes
    x, y = drawn(ax, "estimate")[0].get_data()
    assert ax.get_xticklabels()[int(x[y.argmax()])].get_text() == "Mon"


@pytest.mark.parametrize(
    ("make", "scale"),
    [
        (lambda d: np.exp(2.5 * d.z), "log"),
        (lambda d: np.exp(2.5 * d.z) * (d.w > 0.6), "asinh"),
        (lambda d: np.exp(9 * d.x**3), "log"),
        (lambda d: -np.exp(2.5 * d.z), "asinh"),
        (lambda d: (1000 + d.z).mask(d.index == 0, 1e7), "asinh"),
    ],
)
def test_a_skewed_covariate_is_spread_over_the_panel(data, make, scale):
    results = sbgam.gam("y ~ s(u, span=0.4)", data.assign(u=make(data))).fit()
    (ax,) = results.plot().axes
    assert ax.get_xlabel() == f"u ({scale} scale)"
    assert_shows(ax, results.component("u", drawn(ax, "estimate")[0].get_xdata()))
    ends = ax.xaxis.get_transform().transform([*make(data).quantile([0.05, 0.95]), *ax.get_xlim()])
    assert ends[1] - ends[0] > 0.15 * (ends[3] - ends[2])
    assert sum(ax.get_xlim()[0] <= tick <= ax.get_xlim()[1] for tick in ax.get_xticks()) >= 3
    assert pickle.loads(pickle.dumps(ax.figure)).axes[0].get_xlim() == ax.get_xlim()
    (ax,) = results.plot(xscale="linear").axes
    assert (ax.get_xscale(), ax.get_xlabel()) == ("linear", "u")


def test_what_is_drawn_does_not_grow_with_the_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(50_000), "y": rng.normal(size=50_000)})
    results = sbgam.gam("y ~ s(x, bw=0.3)", frame).fit()
    first, second = (results.plot(residuals=True).axes[0] for _ in range(2))
    points = drawn(first, "residuals")[0].get_offsets()
    assert len(points) <= 2000
    assert len(rug(first)) <= 401
    assert_allclose(points, drawn(second, "residuals")[0].get_offsets())


def test_twelve_panels_and_a_long_name_do_not_overlap():
    names = [f"x{j}" for j in range(11)] + ["a_very_long_name_" * 6]
    frame = pd.DataFrame(np.random.default_rng(0).random((100, 13)), columns=["y", *names])
    figure = sbgam.gam("y ~ " + "+".join(f"s({x}, bw=2)" for x in names), frame).fit().plot()
    figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 12


@pytest.mark.parametrize("source", ["saved model", "Dask frame"])
def test_without_rows_a_density_strip_replaces_the_rug(data, source, tmp_path):
    frame, formula = data[["x", "y"]].assign(x=data.x**2), "y ~ s(x, bw=0.3)"
    if source == "saved model":
        sbgam.gam(formula, frame).fit().save(tmp_path / "fit")
        results = sbgam.load(tmp_path / "fit")
    else:
        lazy = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2)
        results = sbgam.gam(formula, lazy).fit()
    for needs_rows in ({"residuals": True}, {"which": "mean"}):
        with pytest.raises(ValueError, match=f"{next(iter(needs_rows))}=.*{source}"):
            results.plot(**needs_rows)
    with pytest.raises(ValueError, match=source):
        results.plot_diagnostics()
    (ax,) = results.plot().axes
    assert_shows(ax, results.component("x"))
    assert not drawn(ax, "rug")
    opacity = drawn(ax, "density")[0].get_facecolors()[:, 3]
    assert opacity[:3].mean() > 1.3 * opacity[-3:].mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "z"}, r"smooth terms are s\(x\), s\(v\)"),
        ({"terms": []}, "terms is empty"),
        ({"which": "response"}, "'linear' or 'mean'"),
        ({"xscale": "log"}, "'auto' or 'linear'"),
        ({"band": "wide"}, "band must be"),
        ({"alpha": 5}, "alpha must"),
        ({"deriv": 2}, "deriv must"),
        ({"deriv": 1, "residuals": True}, "deriv=1 and residuals=True"),
    ],
)
def test_bad_options_are_named_and_leave_no_figure(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.plot(**options)
    assert not pyplot.get_fignums()


def test_a_model_without_smooths_has_no_curves_to_plot(data):
    with pytest.raises(ValueError, match="no smooth terms"):
        sbgam.gam("y ~ x", data).fit().plot()


def test_all_adds_factors_and_linear_terms(data, tmp_path):
    results = sbgam.gam("y ~ s(x, span=0.3) + g + z + bs(v, df=4) + z:w", data).fit()
    figure = results.plot(terms="all", residuals=True)
    figure.savefig(io.BytesIO())
    _, factor, line, basis, product = figure.axes
    rows = [f"g[T.{level}]" for level in NAMES[1:]]
    assert [text.get_text() for text in factor.get_xticklabels()] == NAMES
    assert_allclose(drawn(factor, "estimate")[0].get_ydata(), [0, *results.params[rows]])
    bars = np.array(drawn(factor, "band")[0].get_segments())[1:, :, 1]
    assert_allclose(bars, results.conf_int().loc[rows])
    x, y = drawn(line, "estimate")[0].get_data()
    assert_allclose(y, results.params.z * (x - data.z.mean()))
    share = results.predict(which="terms")["bs(v, df=4)"].set_axis(data.v)
    x, y = drawn(basis, "estimate")[0].get_data()
    assert_allclose(y, share[x] - share.mean())
    assert_allclose(drawn(product, "estimate")[0].get_ydata(), results.params["z:w"])
    results.save(tmp_path / "fit")
    assert len(sbgam.load(tmp_path / "fit").plot(terms="all").axes) == 5


def test_a_factor_alone_shows_its_group_means(data):
    results = sbgam.gam("I(y > 1) ~ C(k, Sum)", data, family=sm.families.Binomial()).fit()
    (ax,) = results.plot(terms="all", which="mean").axes
    means = (data.y > 1).groupby(data.k).mean()
    assert_allclose(drawn(ax, "estimate")[0].get_ydata(), means, rtol=1e-5)


def test_a_straight_line_keeps_a_straight_axis(data):
    results = sbgam.gam("y ~ s(u, span=1e6)", data.assign(u=np.exp(2.5 * data.z))).fit()
    assert results.plot().axes[0].get_xscale() == "linear"


def test_the_figure_names_its_band(fit):
    assert fit.plot().get_supxlabel() == "95% pointwise confidence band (bias-aware)"
    assert not fit.plot(band=None).get_supxlabel()
    (note,) = fit.plot_partial("x", alpha=0.1, simultaneous=True).axes[0].texts
    assert note.get_text().startswith("90% simultaneous")


@pytest.mark.parametrize(("style", "paper"), [("default", 1), ("dark_background", 0)])
def test_marks_contrast_with_the_background(fit, style, paper):
    with pyplot.style.context(style):
        ax, checks = fit.plot(residuals=True).axes[0], fit.plot_diagnostics().axes
    points = [*drawn(ax, "residuals"), *drawn(checks[0], "residuals"), *drawn(checks[1], "rows")]
    for colors in [drawn(ax, "rug")[0].get_colors(), *(p.get_facecolors() for p in points)]:
        assert np.abs(colors[:, :3] - paper).min() > 0.8


def test_pyplot_is_imported_late_and_a_notebook_shows_each_figure_once():
    pytest.importorskip("matplotlib_inline")
    script = """
import sys, numpy as np, sbgam
assert "matplotlib.pyplot" not in sys.modules
x = np.linspace(0, 1, 50)
fit = sbgam.gam("y ~ s(x, bw=0.5)", {"x": x, "y": np.sin(40 * x)}).fit()

from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config
from matplotlib.figure import Figure
config = Config(HistoryManager=Config(enabled=False))
shell, shown = InteractiveShell.instance(config=config, user_ns={"fit": fit}), []
shell.enable_gui = lambda gui: None
shell.enable_matplotlib("inline")
shell.display_formatter.formatters["image/png"].for_type(Figure, shown.append)
for cell in ["fit.plot()", "figure = fit.plot()", "figure", "fit.plot();"]:
    shell.run_cell(cell, store_history=True).raise_error()
    assert len(shown) == 1, (cell, len(shown))
    shown.clear()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_a_cyclic_basis_is_shown_over_the_range_of_its_data():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(2003, 2013, 198), [2003, 2013])
    data = {"x": x, "y": np.cos(0.2 * np.pi * (x - 2005)) + rng.normal(0, 0.2, 200)}
    results = sbgam.gam("y ~ s(x, bs='cc')", data).fit()
    table = results.component("x")
    assert table.x.iloc[[0, -1]].tolist() == pytest.approx([2003, 2013])
    assert table.x[table.estimate.idxmax()] == pytest.approx(2005, abs=0.4)
    assert results.plot(residuals=True).axes[0].get_xlim() == pytest.approx((2003, 2013))
