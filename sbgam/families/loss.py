"""What a fit sees of a family: minus the log-likelihood of each row, in K predictors.

With one predictor, u and the score have a value for each row, and so has the information. With
several, u and the score have the shape (K, rows), and the information (K, K, rows). There are two
adapters: `Quasilikelihood` for statsmodels' families, and `Density` for a `Likelihood`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from scipy import sparse


class Coupling(Protocol):
    """A′A, which the information of a likelihood that is no sum over rows has less than its own."""

    def rows(self, product: Callable[[sparse.csr_array], np.ndarray]) -> np.ndarray:
        """AX, for the X that `product(B)` multiplies a sparse B by."""

    def times(self, values: np.ndarray) -> np.ndarray:
        """A′A times a value for each row."""


class Loss(ABC):
    family: Any
    count = 1  # K
    quadratic = False  # whether it is exactly quadratic in u
    canonical = False  # whether the observed information is known to equal the expected
    radius: float | None = None  # roughly how far from the real line the score is analytic
    known_scale = True  # whether the dispersion is one, unless the user says otherwise
    has_dispersion = False  # whether a dispersion may divide it, as in a quasilikelihood
    by_rows = True  # whether it is a sum over the rows; otherwise they must be one chunk
    binomial = False  # whether a response is a share of trials, which its variance weight counts
    observed_errors = False  # whether a model without smooths takes its errors from `curvature`
    restricted = False  # whether it has a `restriction`
    stabilizer = 1.0  # the strength of the paper's stabiliser, in observations
    limited: tuple[int, ...] = ()  # the predictors whose constant the data may send to infinity
    holds_limits = True  # whether those constants get a weak prior
    priors: Mapping[int, float] = {}  # by predictor, a precision for each linear column's effect
    parameter: Any = None  # the `FamilyParameter` that is being estimated, if there is one

    @abstractmethod
    def loss(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Up to a function of y alone. It is NaN where u is outside the domain."""

    @abstractmethod
    def score(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Minus its gradient in u, which is q₁ in the paper."""

    @abstractmethod
    def information(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The working weights: its expected Hessian, or a stand-in that is never negative."""

    @abstractmethod
    def curvature(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Its Hessian, the observed information, which is −q₂ in the paper."""

    @abstractmethod
    def start(self, mean: float, largest: float) -> np.ndarray:
        """A value of each predictor, for responses with this mean and this largest size."""

    @abstractmethod
    def deviances(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each row's share of the deviance."""

    def restriction(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The part of the loss that stands for the log determinant of a restricted likelihood."""
        raise NotImplementedError

    def typical(self, levels: np.ndarray) -> np.ndarray:
        """The predictors whose information sets the penalties, from the constant model's."""
        return levels

    def pearson_squares(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each row's share of Pearson's statistic, if the family has one."""
        return np.full(len(y), np.nan)

    def response_problem(self, low: float, high: float) -> str | None:
        """Say what is wrong with a response that runs from `low` to `high`, if anything."""
        return None

    def separable(self, low: float, high: float) -> bool:
        """Whether a term might fit some such responses perfectly, and so run to infinity."""
        return True

    def loss_and_score(self, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a pass that needs no weights."""
        return self.working(u, y)[:2] if self.canonical else (self.loss(u, y), self.score(u, y))

    def working(self, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`loss`, `score` and `information`, which may share their work."""
        return self.loss(u, y), self.score(u, y), self.information(u, y)

    def coupling(self, u: np.ndarray, y: np.ndarray) -> Coupling | None:
        """It is None if the loss is a sum over the rows."""
        return None

    def pearson(self, weight: np.ndarray, score: np.ndarray, information: np.ndarray) -> float:
        """The weighted sum of the squared working residuals, taking each predictor by itself."""
        own = information if self.count == 1 else np.einsum("kkn->kn", information)
        return float(np.sum((score**2 / np.maximum(own, 1e-300)) @ weight))

    def information_slope(self, u: np.ndarray, y: np.ndarray, unit: Any) -> np.ndarray:
        """The derivative of `information` in u, whose natural size is `unit`.

        With several predictors, the first axis says in which. It is zero beside the domain's edge.
        """
        step = 1e-6 * (np.reshape(unit, (-1, 1) if self.count > 1 else ()) + np.abs(u))
        moves = np.eye(self.count)[:, :, None] * step if self.count > 1 else step[None]
        rises = np.array([self.information(u + m, y) - self.information(u - m, y) for m in moves])
        slopes = rises / (2 * step[:, None, None]) if self.count > 1 else rises[0] / (2 * step)
        return np.nan_to_num(slopes)

    @property
    def domain(self) -> str:
        """What limits the values of u, for a message."""
        return f"the {type(self.family).__name__} family"

    @property
    def edge(self) -> str:
        """For the message of a fit that cannot leave the edge of the domain."""
        return f"the edge of {self.domain}'s domain; try another family"
