"""The Kalman filter, against the dense correlation matrix of statsmodels' autocorrelations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tsa.arima_process import arma_acf

from sbgam.passes.errors import kalman
from sbgam.passes.errors.arma import Arma
from sbgam.passes.errors.serial import Lags

COUNT = 77


@pytest.mark.parametrize(
    ("p", "coordinates"), [(1, [2, 1]), (0, [0.5]), (2, [1, -0.4]), (2, [2, -1, 0.3, 0.5, -0.2])]
)
def test_whitens_shuffled_series_with_gaps(p, coordinates, monkeypatch):
    monkeypatch.setattr(kalman, "_STRIP_CELLS", 4 * COUNT)
    rng = np.random.default_rng(0)
    gaps = np.append(np.inf, rng.choice([1, 2, 5, np.inf], COUNT - 1, p=[0.7, 0.15, 0.1, 0.05]))
    order = rng.permutation(COUNT)
    errors = Arma(Lags.of(order, gaps), p, np.tanh(coordinates))
    back, (ar, ma) = np.argsort(order), errors.coefficients
    times = np.cumsum(np.where(np.isinf(gaps), 1, gaps)).astype(int)[back]
    series = np.cumsum(np.isinf(gaps))[back]
    acf = arma_acf(np.append(1, -ar), np.append(1, ma), 1000)
    correlation = acf[np.abs(times[:, None] - times)] * (series[:, None] == series)

    whitening = errors.whiten(np.eye(COUNT))
    assert_allclose(whitening @ correlation @ whitening.T, np.eye(COUNT), atol=1e-10)
    assert errors.log_determinant == pytest.approx(np.linalg.slogdet(correlation)[1])
    columns = (rng.random((COUNT, 9)) < 0.1) * rng.normal(size=9)
    found = errors.filter.precision_times(sparse.csr_array(columns)).toarray()
    assert_allclose(found, np.linalg.solve(correlation, columns), atol=1e-10)
    assert errors.square_inflation == pytest.approx(2 * acf @ acf - 1)
    squares = errors.of_squares().log_determinant
    assert squares == pytest.approx(np.linalg.slogdet(correlation**2)[1])


def test_a_process_too_near_singular_has_no_likelihood():
    lags = Lags.of(np.arange(COUNT), np.append(np.inf, np.ones(COUNT - 1)))
    assert Arma(lags, 4, np.array([1, -1, 1, -1]) * 0.9999).log_determinant == np.inf
