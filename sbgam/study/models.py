"""The four simulation models of section 5, and their extension to d covariates.

Both families have their canonical link, so the weight in the norming constraint (5) is the
variance b″(η) of the response. With m_k(x) = E[b″(η(X))^k | X_j = x] p_j(x), a component's
asymptotic variance inside the support is

    smooth backfitting, (19)    R(K) / (n h m₁(x))
    two-stage, section 4.2      R(K) m₃(x) / (n h m₂(x)²)

and the Cauchy–Schwarz inequality m₂² ≤ m₁ m₃ puts the second above the first.
"""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod import families

from sbgam.study import population
from sbgam.study.population import NODE_WEIGHTS, NODES, SUPPORT, Array

Centering = Literal["weighted", "mean"]

# ∫K² and ∫t²K of the Epanechnikov kernel.
_ROUGHNESS = 0.6
_SECOND_MOMENT = 0.2
# The paper prints no bandwidths. This multiple of the optimal ones reproduces its Table 1.
_TABLE_FACTOR = 1.2
# Section 5 gives this bandwidth to every covariate after the second.
_EXTRA_BANDWIDTH = 0.2


@dataclass(frozen=True)
class PaperModel:
    """Model (``response``, ``covariates``) of Yu, Park and Mammen (2008, section 5).

    The predictor is sin(πx₁) + (x₂ + sin(πx₂)) / 2 + 0.1 (x₃ + … + x_d) on [−1, 1]^d.
    Methods name a component by its column, ``"x1"``, or by its term, ``"s(x1)"``.

    Parameters
    ----------
    response : {1, 2}
        1 is Bernoulli with the logit link; 2 is Poisson with the log link.
    covariates : {1, 2}
        x₁ and x₂ are truncated normal, with correlation 0 (1) or 0.9 (2) before truncation.
    d : int
        The number of covariates. Those after the second are independent and uniform.

    Examples
    --------
    >>> model = PaperModel(2, 1)
    >>> model.sample(500, seed=0).columns.tolist()
    ['y', 'x1', 'x2']
    >>> round(model.intercept(), 3)
    0.776
    """

    response: int
    covariates: int
    d: int = 2

    def __post_init__(self) -> None:
        if self.response not in (1, 2):
            raise ValueError(
                f"response must be 1 (Bernoulli) or 2 (Poisson), not {self.response!r}."
            )
        if self.covariates not in (1, 2):
            raise ValueError(
                f"covariates must be 1 (independent) or 2 (correlated), not {self.covariates!r}."
            )
        if not isinstance(self.d, int | np.integer) or self.d < 2:
            raise ValueError(f"d must be a whole number of at least 2, not {self.d!r}.")

    @property
    def name(self) -> str:
        """The paper's label, such as ``"(1,2)"``."""
        return f"({self.response},{self.covariates})"

    @property
    def family(self) -> families.Family:
        """The statsmodels family of the response."""
        return families.Binomial() if self.response == 1 else families.Poisson()

    @property
    def columns(self) -> list[str]:
        """The names of the covariates."""
        return [f"x{number}" for number in range(1, self.d + 1)]

    def sample(self, n: int, *, seed: int | np.random.Generator) -> pd.DataFrame:
        """Draw ``n`` rows, with columns ``y, x1, …, xd``."""
        _check_size(n)
        rng = np.random.default_rng(seed)
        covariates = population.draw_covariates(rng, n, self.d, self._correlation)
        data = pd.DataFrame(covariates.T, columns=self.columns)
        mean = self.family.fitted(self.predictor(data))
        data.insert(0, "y", rng.binomial(1, mean) if self.response == 1 else rng.poisson(mean))
        return data

    def predictor(self, data: pd.DataFrame) -> Array:
        """Return the true linear predictor at each row of ``data``."""
        total = np.zeros(len(data))
        for index, column in enumerate(self.columns):
            total += population.curve(index, data[column].to_numpy(dtype=float))
        return total

    def component(self, term: str, x: ArrayLike, *, centering: Centering = "weighted") -> Array:
        """Return a true component at ``x``.

        ``centering="weighted"`` is the norming constraint (5), the target of smooth backfitting.
        ``"mean"`` gives the component mean zero, the target of the two-stage estimator.
        """
        index = self._index(term)
        return population.curve(index, np.asarray(x, dtype=float)) - self._center(index, centering)

    def intercept(self, *, centering: Centering = "weighted") -> float:
        """Return the true intercept that goes with the components under ``centering``."""
        return sum(self._center(index, centering) for index in range(self.d))

    def optimal_bandwidths(self, n: int) -> pd.Series:
        """Return the Epanechnikov half-widths that minimise the local linear asymptotic MISE.

        The error is weighted by the covariate's density. A straight line has no bias, so the
        optimum for x₃ and later covariates is infinite.
        """
        _check_size(n)
        curved = [_bandwidth_constant(self, index) * n**-0.2 for index in range(2)]
        return pd.Series(curved + [np.inf] * (self.d - 2), index=self.columns, name="bandwidth")

    def bandwidths(self, n: int) -> pd.Series:
        """Return the half-widths behind the paper's tables.

        They are 1.2 times the optimal ones for x₁ and x₂, and 0.2 for the rest.
        """
        return (_TABLE_FACTOR * self.optimal_bandwidths(n)).replace(np.inf, _EXTRA_BANDWIDTH)

    def formula(self, n: int, *, gridsize: int = 41) -> str:
        """Return the formula of the paper's fit to ``n`` rows, for :func:`sbgam.gam`."""
        return "y ~ " + " + ".join(
            f"s({column}, bw={bandwidth:.6g}, support=(-1, 1), gridsize={gridsize})"
            for column, bandwidth in self.bandwidths(n).items()
        )

    def asymptotic_bias(self, term: str, x: ArrayLike, *, n: int) -> Array:
        """Return Theorem 6's local linear bias at interior points, for ``bandwidths(n)``."""
        index = self._index(term)
        curvature = population.curvature(index, _points(x))
        return 0.5 * _SECOND_MOMENT * self.bandwidths(n).iloc[index] ** 2 * curvature

    def asymptotic_variance(
        self,
        term: str,
        x: ArrayLike,
        *,
        n: int,
        estimator: Literal["backfitting", "two-stage"] = "backfitting",
    ) -> Array:
        """Return a component's asymptotic variance at interior points, for ``bandwidths(n)``.

        It is (19) for ``"backfitting"`` and the formula of section 4.2 for ``"two-stage"``, in
        the units of the squared estimate. Both hold for either degree.
        """
        index, points = self._index(term), _points(x)
        factor = _ROUGHNESS / (n * self.bandwidths(n).iloc[index])
        if estimator == "backfitting":
            return factor / self._moment(1, index, points)
        if estimator == "two-stage":
            return factor * self._moment(3, index, points) / self._moment(2, index, points) ** 2
        raise ValueError(f"estimator must be 'backfitting' or 'two-stage', not {estimator!r}.")

    @property
    def _correlation(self) -> float:
        return 0.0 if self.covariates == 1 else 0.9

    def _index(self, term: str) -> int:
        for index, column in enumerate(self.columns):
            if term in (column, f"s({column})"):
                return index
        raise ValueError(f"The model has no term {term!r}; its covariates are x1 to x{self.d}.")

    def _center(self, index: int, centering: Centering) -> float:
        if centering not in ("weighted", "mean"):
            raise ValueError(f"centering must be 'weighted' or 'mean', not {centering!r}.")
        # The uniform covariates are exchangeable, so the first of them stands for all.
        return _weighted_mean(self, min(index, 2), 1 if centering == "weighted" else 0)

    def _moment(self, power: int, index: int, x: Array) -> Array:
        """Return m_k(x) of the module's docstring; power 0 gives the covariate's density."""
        derivative = self.family.link.inverse_deriv
        return population.marginal(
            lambda predictor: derivative(predictor) ** power, index, x, self.d, self._correlation
        )


@cache
def _weighted_mean(model: PaperModel, index: int, power: int) -> float:
    weights = NODE_WEIGHTS * model._moment(power, index, NODES)
    return float(np.average(population.curve(index, NODES), weights=weights))


@cache
def _bandwidth_constant(model: PaperModel, index: int) -> float:
    """Return the δ for which h = δ n^(−1/5) minimises ∫ (bias² + variance) p_j."""
    mass = NODE_WEIGHTS * model._moment(0, index, NODES)
    variance = _ROUGHNESS * mass @ (1 / model._moment(1, index, NODES))
    bias = _SECOND_MOMENT**2 * mass @ population.curvature(index, NODES) ** 2
    return float((variance / bias) ** 0.2)


def _check_size(n: int) -> None:
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a positive whole number, not {n!r}.")


def _points(x: ArrayLike) -> Array:
    points = np.asarray(x, dtype=float).ravel()
    outside = points[~((points >= SUPPORT[0]) & (points <= SUPPORT[1]))]
    if outside.size:
        raise ValueError(f"x must lie in the support [-1, 1], but it holds {outside[0]}.")
    return points


#: Models (1,1), (2,1), (1,2) and (2,2), in the order of the paper's tables.
PAPER_MODELS = (PaperModel(1, 1), PaperModel(2, 1), PaperModel(1, 2), PaperModel(2, 2))
