"""Everything that is inferred from one fit, each part computed when it is first asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np

from sbgam.inference import asymptotic
from sbgam.inference.bootstrap import Draws, bootstrap
from sbgam.inference.covariance import centring_drift, curve_scores, effective_df, sandwich
from sbgam.inference.goodness import Fitted, Goodness, goodness, log_likelihood
from sbgam.inference.hypotheses import TermTests, test_terms
from sbgam.inference.layout import Layout, Normal, read_out
from sbgam.inference.noise import Noise, RowNoise, cluster_noise, row_noise
from sbgam.inference.pilot import pilot_space
from sbgam.passes.numerics import numerics
from sbgam.passes.products import Marginals
from sbgam.solver.integrals import integrate
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.matrices import Cholesky
from sbgam.solver.space import Space

T = TypeVar("T")

# What a saved model keeps, with the type that each array or tuple of arrays is rebuilt as.
SAVED: dict[str, Callable[..., Any]] = {
    "estimate": np.asarray,
    "covariance": np.asarray,
    "pilot": Normal,
    "asymptotic_variance": np.asarray,
    "asymptotic_bias": np.asarray,
    "data_share": np.asarray,
    "edf": np.asarray,
    "tests": TermTests,
    "goodness": Goodness,
    "nobs": float,
    "scale": float,
    "llf": float,
    "reference_df": float,
}


def _lazy(method: Callable[[Any], T]) -> "cached_property[T]":
    @wraps(method)
    def compute(self: Any) -> T:
        with numerics():
            return method(self)

    return cached_property(compute)


@dataclass(frozen=True)
class Source:
    """The fit, with its rows, and how its variance is to be estimated."""

    space: Space
    vector: np.ndarray
    scale: float | str  # a number, "X2" or "dev"
    cov_type: str
    groups: np.ndarray | None = None
    use_correction: bool = True


class Analysis:
    """Vectors and covariances follow `layout`. A restored analysis has only what is in `SAVED`."""

    def __init__(self, layout: Layout, source: Source | None) -> None:
        self.layout = layout
        self._source = source
        self._draws: dict[tuple[int, int], Draws] = {}

    @classmethod
    def restore(cls, layout: Layout, values: Mapping[str, Any]) -> "Analysis":
        analysis = cls(layout, None)
        vars(analysis).update({name: values[name] for name in SAVED})
        return analysis

    @property
    def source(self) -> Source:
        if self._source is None:
            raise ValueError(
                "This needs the training data, which a saved model does not hold. Fit it again."
            )
        return self._source

    @property
    def _space(self) -> Space:
        return self.source.space

    @_lazy
    def estimate(self) -> np.ndarray:
        return read_out(self._space, self.source.vector)

    @property
    def fitted(self) -> Fitted:
        return Fitted(self._space.problem.model, self.layout, self.estimate)

    @_lazy
    def nobs(self) -> float:
        return self._space.problem.nobs

    @_lazy
    def _state(self) -> Linearization:
        return linearize(self._space.problem, self._space.predictor(self.source.vector))

    @_lazy
    def _inverse(self) -> np.ndarray:
        space, sums = self._space, self._state.products
        if not space.smoothers and self.source.cov_type != "nonrobust":
            # A GLM's sandwich in statsmodels has the observed information as its bread.
            sums = integrate(space, self.source.vector, 1e-10, pairs=True).products or sums
        return Cholesky(space.matrix(sums)).inverse()

    @_lazy
    def _curve_scores(self) -> np.ndarray:
        return curve_scores(self._space, self._state)

    @_lazy
    def edf(self) -> np.ndarray:
        return effective_df(self._space, self._inverse, self._curve_scores)

    @property
    def df_resid(self) -> float:
        return self.nobs - self.layout.linear_count - float(self.edf.sum())

    @_lazy
    def goodness(self) -> Goodness:
        return goodness(self._space.problem, self.fitted)

    @_lazy
    def scale(self) -> float:
        scale = self.source.scale
        if not isinstance(scale, str):
            return scale
        total = self.goodness.pearson if scale == "X2" else self.goodness.deviance
        return total / self.df_resid if self.df_resid > 1e-6 else np.nan

    @_lazy
    def llf(self) -> float:
        problem, deviance = self._space.problem, self.goodness.deviance
        if problem.model.quadratic:
            # As in statsmodels, least squares uses the maximum likelihood estimate of the variance.
            return log_likelihood(problem, None, deviance / self.nobs) - self.nobs / 2
        if problem.model.known_scale:
            return (0.0 if problem.binary else log_likelihood(problem, None, 1.0)) - deviance / 2
        return log_likelihood(problem, self.fitted, self.scale)

    @property
    def _group_count(self) -> int | None:
        groups = self.source.groups
        return None if groups is None else int(groups.max()) + 1

    @_lazy
    def reference_df(self) -> float:
        """The degrees of freedom with which variances are estimated: infinite if they are known."""
        if self._group_count is not None:
            return self._group_count - 1.0
        known = self.source.cov_type == "nonrobust" and not isinstance(self.source.scale, str)
        return np.inf if known else max(self.df_resid, 1.0)

    @_lazy
    def _noise(self) -> Noise:
        source, problem = self.source, self._space.problem
        if source.cov_type == "nonrobust":
            return RowNoise(self._state.products, self.scale)
        if source.cov_type == "HC0":
            return row_noise(problem, self.fitted, 1.0)
        per_df = 1 / self.df_resid if self.df_resid > 1e-6 else np.nan
        if source.groups is None:
            return row_noise(problem, self.fitted, self.nobs * per_df)
        count = source.groups.max() + 1
        factor = count / (count - 1) * (self.nobs - 1) * per_df if source.use_correction else 1.0
        return cluster_noise(problem, self.fitted, source.groups, factor)

    @_lazy
    def _drift(self) -> Marginals | None:
        return centring_drift(self._space.problem, self._state.at)

    @_lazy
    def covariance(self) -> np.ndarray:
        return sandwich(self._space, self._inverse, self._state, self._noise, self._drift)

    @_lazy
    def _pilot_fit(self) -> tuple[Space, Cholesky, np.ndarray]:
        space = pilot_space(self._space)
        matrix, right = self._state.equations(space)
        factor = Cholesky(matrix)
        return space, factor, factor.solve(right)

    @_lazy
    def pilot(self) -> Normal:
        if not self.layout.grids:
            return Normal(self.estimate, self.covariance)
        space, factor, vector = self._pilot_fit
        covariance = sandwich(space, factor.inverse(), self._state, self._noise, self._drift)
        return Normal(read_out(space, vector), covariance)

    @_lazy
    def asymptotic_variance(self) -> np.ndarray:
        return asymptotic.variance(self._space, self._state, self._noise)

    @_lazy
    def theorem_bias(self) -> np.ndarray:
        space, _, vector = self._pilot_fit
        return asymptotic.bias(self._space, space, vector)

    @_lazy
    def asymptotic_bias(self) -> np.ndarray:
        """The theorems' bias, except for averaged curves, in which that cancels."""
        space, vector = self._space, self.source.vector
        averaged = [j for j, smoother in enumerate(space.smoothers) if smoother.averaged]
        result = np.zeros(self.layout.size)
        if len(averaged) < len(space.smoothers):
            result += self.theorem_bias
        if averaged:
            left = asymptotic.resmoothing_bias(space, vector, self._inverse, self._curve_scores)
            for part in map(self.layout.part, averaged):
                result[part] = left[part]
        return result

    @_lazy
    def data_share(self) -> np.ndarray:
        """The share of each term's data that lies nearest to each of its grid points."""
        shares = np.zeros(self.layout.size)
        for j, (term, grid) in enumerate(
            zip(self._space.problem.terms, self.layout.grids, strict=True)
        ):
            nearest = np.searchsorted((grid.knots[1:] + grid.knots[:-1]) / 2, term.bins.values)
            mass = np.bincount(nearest % len(grid), term.bins.mass, len(grid))
            shares[self.layout.part(j)] = mass / mass.sum()
        return shares

    def mean_square(self, j: int, squares: np.ndarray) -> float:
        """The mean over term j's data of a vector of squares in the layout."""
        part = self.layout.part(j)
        share = self.data_share[part]
        return float(share[share > 0] @ squares[part][share > 0])

    @_lazy
    def tests(self) -> TermTests:
        problem, groups = self._space.problem, self._group_count
        return test_terms(problem, self._state, self._noise, self.edf, self.reference_df, groups)

    def draws(self, count: int, seed: int, n_jobs: int | None) -> Draws:
        if (count, seed) not in self._draws:
            source, pilot = self.source, self._pilot_fit[0]
            self._draws[count, seed] = bootstrap(
                source.space, source.vector, pilot, source.groups, count, seed, n_jobs
            )
        return self._draws[count, seed]
