"""A Gaussian, gamma or inverse Gaussian response whose dispersion φ is a second predictor.

With the unit deviance d and the variance weight w, minus the log density is

    wd/(2φ) + ½·log φ,      plus for the gamma what Stirling's formula misses at the shape w/φ.

The mean follows the responses, so that alone would make φ too small. Let v be the variance of a
row's fitted mean without that row, as a dispersion. Putting φ + v under the logarithm counts it
1 − h = φ/(φ + v) times in the score, where h is the row's leverage. Those are the equations of the
restricted likelihood (Smyth and Verbyla, 1999). The two predictors are orthogonal, so their
expected information has no cross term.
"""

from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from sbgam.families.builtin.parts import tools
from sbgam.families.density import Density
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.families.likelihood import Likelihood

# Each row counts as this share of one whose residual is of the average size, besides itself. That
# keeps the dispersion above zero where rows are fitted exactly.
FLOOR = 1e-8


def has_density(model: Quasilikelihood) -> bool:
    return model.power in (0, 2, 3) and not model.known_scale and model.parameter is None


def deviance_moments(model: Quasilikelihood, shape: np.ndarray) -> tuple[Any, Any]:
    """The mean of wd/φ, and half its variance, at the shape w/φ. Both are one for a χ²."""
    if model.power != 2:
        return 1.0, 1.0
    shape = np.clip(shape, 1e-100, 1e100)
    slope, bend = (tools.stirling_error(shape, order) for order in (1, 2))
    return 1 - 2 * shape * slope, 1 + 2 * shape**2 * bend


class DoubleGLM(Likelihood):
    """y has the columns response, w, v and 1 − h. A fit multiplies a row by w, so all is over w."""

    def __init__(self, model: Quasilikelihood, level: float, average: float) -> None:
        """`level` and `average` are a typical predictor of the mean, and a typical dispersion."""
        self.model, self.level, self.average = model, level, average
        self.predictors = {"mean": model.link, "dispersion": links.Log()}

    def _squares(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """d/φ."""
        model = self.model
        deviances = np.where(model.in_domain(eta[0]), model.deviances(eta[0], y[:, 0]), np.nan)
        return (deviances + FLOOR * self.average / y[:, 1]) * np.exp(-eta[1])

    def _shares(self, y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of d/φ, and half its variance, allowing for the leverage."""
        (_, weights, unknown, left), precision = y.T, np.exp(-eta[1])
        share = 1 / (1 + unknown * precision) + FLOOR
        moments = deviance_moments(self.model, weights * precision)
        expected, worth = ((share + (left + FLOOR) * (each - 1)) / weights for each in moments)
        return expected, worth

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        (_, weights, _, left), relative = y.T, eta[1] - np.log(self.average)
        volume = (1 + FLOOR) * relative / 2
        if self.model.power == 2:
            volume += (left + FLOOR) * tools.stirling_error(weights * np.exp(-eta[1]))
        return -self._squares(y, eta) / 2 - volume / weights - self.restriction(y, eta)

    def restriction(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """What v adds to minus the log density."""
        return np.log1p(y[:, 2] * np.exp(-eta[1])) / (2 * y[:, 1])

    def _gradient(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        score = self.model.score(eta[0], y[:, 0]) * np.exp(-eta[1])
        return np.array([score, (self._squares(y, eta) - self._shares(y, eta)[0]) / 2])

    def information(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        of_mean = self.model.information(eta[0]) * np.exp(-eta[1])
        return tools.symmetric([of_mean], [0, self._shares(y, eta)[1] / 2])

    def start(self, y: np.ndarray) -> np.ndarray:
        return np.array([self.level, np.log(self.average)])

    def _loss(self) -> Density:
        return _DoubleLoss(self)


class _DoubleLoss(Density):
    family: DoubleGLM
    restricted = True

    def start(self, mean: float, largest: float) -> np.ndarray:
        return self.family.start(np.empty(0))

    def curvature(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The expected one. The observed all but vanishes where the dispersion is too large."""
        return self.information(u, y)

    def restriction(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.family.restriction(y, u)

    def typical(self, levels: np.ndarray) -> np.ndarray:
        """The constant model takes the curves for noise, and would give a span another meaning."""
        return np.array([levels[0], np.log(self.family.average)])

    def separable(self, low: float, high: float) -> bool:
        return False
