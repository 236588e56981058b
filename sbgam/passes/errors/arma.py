"""ARMA errors: eₜ = φ₁eₜ₋₁ + … + φₚeₜ₋ₚ + εₜ + θ₁εₜ₋₁ + … + θ_q εₜ₋_q, scaled to variance one.

Their coordinates are the arctanh of each polynomial's partial autocorrelations. Any values of
those give a stationary and invertible process (Jones, 1980; Monahan, 1984).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from sbgam.passes.errors.kalman import Filter, Process
from sbgam.passes.errors.serial import LIMIT, Errors, Lags, RowWeights, Serial

_MOST_SQUARED = 4  # the greatest r whose squares, with r(r + 1)/2 states, are filtered
_SLOW_UNDER_NOISE = 0.95, 0.8  # φ and −θ of a second start


def _levinson(partials: np.ndarray, lags: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of an autoregression, and its correlations from lag 0 to `lags` or more."""
    ar, correlations, variance = np.empty(0), np.ones(1), 1.0
    for partial in partials:
        following = ar @ correlations[:0:-1] + partial * variance
        ar, variance = np.append(ar - partial * ar[::-1], partial), variance * (1 - partial**2)
        correlations = np.append(correlations, following)
    while len(correlations) <= lags:
        correlations = np.append(correlations, ar @ correlations[::-1][: len(ar)])
    return ar, correlations


class Filtered(Serial):
    """Errors that the Kalman filter whitens."""

    @cached_property
    def log_determinant(self) -> float:  # type: ignore[override]
        return self.filter.log_determinant

    @property
    def square_inflation(self) -> float:  # type: ignore[override]
        own = np.outer(self.process.correlations, self.process.correlations)
        return float(1 + 2 * linalg.solve_discrete_lyapunov(self.process.companion, own)[0, 0])

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return self.filter @ values

    @property
    def whitening(self) -> Filter:
        return self.filter

    def weights(self, own: np.ndarray) -> RowWeights:
        return RowWeights(own, filter=self.filter)

    def of_squares(self) -> Errors:
        if len(self.process.ar) > _MOST_SQUARED:
            raise ValueError(
                f"dispersion= takes ARMA errors whose orders are at most {_MOST_SQUARED}, since "
                "the squares of others are too slow to whiten. Lower the order."
            )
        return Known(self.lags, self.process.of_squares())


class Known(Filtered):
    """Errors with a given correlation."""

    def __init__(self, lags: Lags, process: Process) -> None:
        self.lags, self.process = lags, process


@dataclass(frozen=True, eq=False)
class Arma(Filtered):
    """ARMA errors whose coefficients are estimated.

    Unless the gaps are whole steps, the order is (1, 1) and −φ ≤ θ ≤ 0. That is AR(1) plus white
    noise, which has a meaning at any gap. The second partial autocorrelation is then −θ/φ.
    """

    lags: Lags
    p: int
    partials: np.ndarray  # the first p are those of the autoregression
    estimated = True

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """φ and θ."""
        ar, ma = (_levinson(own)[0] for own in np.split(self.partials, [self.p]))
        return ar, -ma if self.lags.whole else -ma * ar

    @cached_property
    def process(self) -> Process:  # type: ignore[override]
        ar, ma = self.coefficients
        size, weights = max(len(ar), len(ma)), np.append(1, ma)
        # The moving average of a pure autoregression has a moving average of its covariances.
        pure = _levinson(self.partials[: self.p], size + len(ma))[1]
        around = pure[np.abs(np.arange(-len(ma), size + len(ma) + 1))]
        covariances = np.convolve(around, np.correlate(weights, weights, "full"), "valid")
        return Process(np.pad(ar, (0, size - len(ar))), covariances[1:] / covariances[0])

    @property
    def starts(self) -> list[Errors]:
        """From independence, the likelihood can lead away from slow errors under much noise."""
        if self.partials.any() or not 0 < self.p < len(self.partials):
            return [self]
        partials = self.partials.copy()
        partials[[0, self.p]] = _SLOW_UNDER_NOISE
        return [self, replace(self, partials=partials)]

    @property
    def coordinates(self) -> np.ndarray:
        return np.arctanh(self.partials)

    @property
    def bounds(self) -> tuple[float, float]:
        return -LIMIT * self.lags.whole, LIMIT

    def at(self, coordinates: np.ndarray | float) -> Self:
        return replace(self, partials=np.tanh(np.broadcast_to(coordinates, len(self.partials))))
