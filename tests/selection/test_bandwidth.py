"""The choice of bandwidths from the data."""

import numpy as np
import pytest
from builders import FAMILIES
from statsmodels.tools.sm_exceptions import EstimationWarning

import sbgam
from sbgam.study import PaperModel

pytestmark = pytest.mark.filterwarnings("error")


def sine(periods, n, seed=0, sd=0.5):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    truth = np.sin(2 * np.pi * periods * x)
    return {"x": x, "y": truth + rng.normal(0, sd, n)}, truth


def error(formula, data, truth, **options):
    return np.mean((sbgam.gam(formula, data, **options).fit().fittedvalues - truth) ** 2)


@pytest.mark.parametrize(("periods", "n"), [(1, 200), (4, 500), (12, 1500)])
@pytest.mark.parametrize(("automatic", "option"), [("", "span"), (", adaptive=False", "bw")])
def test_the_choice_is_nearly_as_good_as_the_best_fixed_one(periods, n, automatic, option):
    samples = [sine(periods, n, seed) for seed in range(3 if n > 1000 else 8)]

    def total(text):
        return sum(error(f"y ~ s(x{text})", *sample) for sample in samples)

    best = min(total(f", {option}={share / periods}") for share in (0.11, 0.16, 0.23))
    assert total(automatic) < 1.25 * best


def test_a_straight_line_is_usually_found():
    rng, edf = np.random.default_rng(0), []
    for _ in range(30):
        x = rng.normal(size=300)
        edf.append(sbgam.gam("y ~ s(x)", {"x": x, "y": x + rng.normal(size=300)}).fit().edf.iloc[0])
    assert np.median(edf) == pytest.approx(1) and np.mean(edf) < 1.8


def test_overdispersion_is_not_taken_for_signal():
    rng = np.random.default_rng(0)
    data = {"x": rng.uniform(size=1000), "y": rng.negative_binomial(0.5, 0.05, 1000)}
    assert sbgam.gam("y ~ s(x)", data, family=FAMILIES["Poisson-Log"]).fit().edf.iloc[0] < 4


def test_scatter_between_tied_values_is_not_interpolated():
    rng = np.random.default_rng(0)
    x = rng.integers(40, size=4000)
    y = x / 20 + rng.normal(0, 0.25, 40)[x] + rng.normal(size=4000)
    results = sbgam.gam("y ~ s(x)", {"x": x, "y": y}).fit()
    assert results.edf.iloc[0] < 15 and "Rows with the same x share" in str(results.summary())


def test_more_detail_than_the_search_can_follow_gives_a_warning():
    data, truth = sine(110, 20_000)
    with pytest.warns(EstimationWarning, match=r"s\(x\) has more detail"):
        assert error("y ~ s(x)", data, truth) < 0.05


def test_the_plug_in_rule_finds_the_asymptotically_best_bandwidth():
    model, n = PaperModel(2, 1), 5000
    formula = "y ~ s(x1, adaptive=False) + s(x2, adaptive=False)"
    gam = sbgam.gam(formula, model.sample(n, seed=0), family=model.family)
    ratios = gam.fit(bandwidth_method="plugin").bandwidth / model.optimal_bandwidths(n).to_numpy()
    assert ratios.between(0.75, 1.33).all()


@pytest.mark.parametrize("n", [100, 300])
def test_copies_of_rows_are_not_interpolated(n):
    data, truth = sine(1, n)
    data |= {"z": np.random.default_rng(1).normal(size=n)}
    results = sbgam.gam("y ~ s(x) + s(z)", data, freq_weights=np.full(n, 8)).fit()
    assert np.std(results.fittedvalues - truth) < 0.25  # half the noise


def test_a_very_smooth_curve_on_many_rows_gets_nearly_the_best_span():
    samples = [sine(1, 60_000, seed) for seed in range(3)]
    best = min(sum(error(f"y ~ s(x, span={h})", *s) for s in samples) for h in (0.07, 0.09, 0.11))
    assert sum(error("y ~ s(x)", *sample) for sample in samples) < 1.15 * best
