"""The results of inference, each computed when it is first asked for, or read from a file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.inference.covariance import Resmoothing, sandwich, with_parameter
from sbgam.inference.goodness import Fitted, Goodness, goodness, log_likelihood, whitened_pearson
from sbgam.inference.hypotheses import TermTests, test_terms
from sbgam.inference.intervals.asymptotic import Sampling, Tabulated
from sbgam.inference.intervals.bootstrap import Draws, bootstrap
from sbgam.inference.layout import Layout, Normal, RandomPart
from sbgam.inference.mixed.random_terms import RandomTerms, VarianceComponent
from sbgam.inference.mixed.satterthwaite import LevelDegrees
from sbgam.inference.noise import Covariance, Noise
from sbgam.inference.reporting import Reporter, data_share
from sbgam.inference.restrictions.dropped import readmit
from sbgam.inference.restrictions.shaped import held_covariance
from sbgam.inference.robust.dependence import Clusters
from sbgam.inference.robust.leverage import leverages
from sbgam.inference.robust.precision import term_df
from sbgam.inference.robust.whitened import RowModel
from sbgam.inference.working import WorkingModels, lazy
from sbgam.solver.matrices.low_rank import Symmetric
from sbgam.solver.problem import Problem

# A pilot's prior is rougher than the curve, and so overstates its bias. This share of it is
# counted; set on the coverage benchmark.
_PILOT_BIAS = 0.4
# What a saved model keeps.
SAVED = (
    *("estimate", "covariance", "random", "pilot", "asymptotic_variance", "asymptotic_bias"),
    *("data_share", "edf", "tests", "variance_components", "goodness", "readmitted"),
    *("nobs", "scale", "llf", "reference_df", "band_df", "null_level", "tilt"),
    *("band_kept", "band_blend"),
)


class Theory(NamedTuple):
    """The functions that give a fit's asymptotic variance and bias."""

    variance: Callable[["Analysis"], Sampling | None]
    bias: Callable[["Analysis"], np.ndarray]


@dataclass(frozen=True)
class Source:
    """The fit, with its rows, and how its variance is to be estimated."""

    models: WorkingModels
    scale: float | str  # a number, "X2", "dev", or "likelihood" for that of an estimated power
    covariance: Covariance
    theory: Theory
    dispersion_edf: float = 0.0  # of a model of the dispersion, which has divided the weights


class Analysis:
    """Vectors and covariances follow `layout`. A restored analysis has only what is in `SAVED`."""

    # The share of the estimate's own band that is always kept, and that over which it is blended
    # with the pilot's so as to meet without a corner. Set on the coverage benchmark.
    band_kept, band_blend = 0.6, 0.1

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
    def models(self) -> WorkingModels:
        return self.source.models

    @property
    def problem(self) -> Problem:
        return self.models.space.problem

    @lazy
    def estimate(self) -> np.ndarray:
        return self.models.reporter.vector(self.models.top.vector)

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.problem.model, self.layout, self.estimate)

    @lazy
    def nobs(self) -> float:
        return self.problem.nobs

    @lazy
    def null_level(self) -> float:
        return float(self.problem.null.levels[0])

    @lazy
    def tilt(self) -> float:
        """How fast the log of the information grows with the predictor, where events are few."""
        model, totals = self.problem.model, self.problem.totals
        if not (
            isinstance(model, Quasilikelihood) and model.radius and self.problem.separation_ridge
        ):
            return 0.0
        around = model.link(np.array([totals.y_sum / totals.weight])) + np.array([-0.5, 0.5])
        return float(np.nan_to_num(np.diff(np.log(model.mean_slope(around)))[0]))

    @lazy
    def resmoothing(self) -> Resmoothing:
        return Resmoothing(self.models.reduced, self.models.tangent)

    @lazy
    def edf(self) -> np.ndarray:
        return self.resmoothing.edf

    @property
    def df_resid(self) -> float:
        return self.nobs - self.layout.linear_count - float(self.edf.sum())

    @lazy
    def goodness(self) -> Goodness:
        return goodness(self.problem, self.fitted)

    @lazy
    def _squares(self) -> float:
        """The sum that estimates the dispersion."""
        if self.problem.errors.correlated:
            return whitened_pearson(self.problem, self.fitted)
        return self.goodness.deviance if self.source.scale == "dev" else self.goodness.pearson

    @lazy
    def scale(self) -> float:
        if not isinstance(self.source.scale, str):
            return self.source.scale
        if self.source.scale == "likelihood":
            # Unlike Pearson's, it is not shrunk by rows whose mean is near zero. It allows for the
            # penalised degrees of freedom already, but not for the linear coefficients.
            parameter, left = self.problem.model.parameter, self.nobs - self.layout.linear_count
            return parameter.dispersion(parameter.point) * self.nobs / max(left, 1)
        return self._squares / self.df_resid if self.df_resid > 1e-6 else np.nan

    @lazy
    def llf(self) -> float:
        problem = self.problem
        if not isinstance(problem.model, Quasilikelihood):
            return -self.goodness.deviance / 2
        if self.source.dispersion_edf and not problem.model.quadratic and problem.model.known_scale:
            return np.nan  # a quasi-likelihood
        if problem.model.quadratic:
            # As in statsmodels, least squares uses the maximum likelihood estimate of the variance.
            scale = 1.0 if self.source.dispersion_edf else self._squares / self.nobs
            squares = self._squares if self.source.dispersion_edf else self.nobs
            volume = self.nobs * np.log(2 * np.pi * scale) - problem.totals.log_weight
            return float(-(volume + squares + problem.errors.log_determinant) / 2)
        if problem.model.known_scale and not problem.model.beta:
            saturated = 0.0 if problem.binary else log_likelihood(problem, None, 1.0)
            return saturated - self.goodness.deviance / 2
        return log_likelihood(problem, self.fitted, self.scale)

    @lazy
    def reference_df(self) -> float:
        """The degrees of freedom with which variances are estimated: infinite if they are known."""
        options = self.source.covariance
        if isinstance(options.dependence, Clusters):
            return options.dependence.count - 1.0
        if self.source.dispersion_edf:  # each variance rests on that share of the rows
            return max(self.df_resid / max(self.source.dispersion_edf, 1.0), 1.0)
        known = options.kind == "nonrobust" and not isinstance(self.source.scale, str)
        known &= getattr(self.problem.model.parameter, "orthogonal", True)
        return np.inf if known else max(self.df_resid, 1.0)

    @lazy
    def band_df(self) -> np.ndarray:
        """By term, those of its variance at a point."""
        if self.source.covariance.dependence is None:
            return np.full(len(self.edf), self.reference_df)
        return term_df(self.models.prior_pilot, self.noise)

    @lazy
    def noise(self) -> Noise:
        options, fit = self.source.covariance, self.models.reduced
        rows = RowModel.of(self.fitted, fit.state)
        return Noise(options, fit, rows, self.scale, self.edf, self.df_resid)

    @lazy
    def leverage(self) -> np.ndarray:
        """Of each row with weight. With AR(1) errors, it is that of the row's innovation."""
        return leverages(self.models.reduced, self.noise.row_model)

    @lazy
    def drifting(self) -> Reporter:
        return self.models.reporter.drifting(self.models.reduced, self.models.state)

    @lazy
    def covariance(self) -> Symmetric:
        models, problem = self.models, self.problem
        # statsmodels uses the observed information in a GLM's sandwich, and for other likelihoods.
        observed = problem.model.observed_errors or not self.noise.model_based
        parametric = not problem.terms and not problem.errors.correlated
        reduced = models.observed if observed and parametric else models.reduced
        own = with_parameter(sandwich(reduced, self.noise), reduced, self.noise, models.state)
        return self.drifting.covariance(held_covariance(own, models.tangent))

    @lazy
    def random(self) -> RandomPart | None:
        return self.models.reporter.random_part(self.models.reduced, self.scale)

    @lazy
    def _pilot_drifting(self) -> Reporter:
        models, space = self.models, self.models.pilot.space
        if space.memory is models.space.memory:  # it has the fit's own tables
            return self.drifting
        return Reporter.of(space, models.state).drifting(models.pilot, models.state)

    @lazy
    def pilot(self) -> Normal:
        models = self.models
        if not self.layout.bases:
            return Normal(self.estimate, self.covariance)
        mean = Reporter.of(models.pilot.space, models.state).vector(models.pilot_vector)
        own = sandwich(models.pilot, self.noise, for_bands=True, bias=_PILOT_BIAS)
        own = with_parameter(own, models.pilot, self.noise, models.state)
        own = held_covariance(own, models.pilot_tangent)
        return Normal(mean, self._pilot_drifting.covariance(own))

    @lazy
    def readmitted(self) -> dict[int, Normal]:
        """By position, what the data say of each dropped term."""
        if not self.layout.dropped:
            return {}
        return readmit(self.layout.dropped, self.models.pilot, self.noise, self._pilot_drifting)

    @lazy
    def sampling_covariances(self) -> list[Symmetric]:
        """The parts of the estimate's covariance, and of the pilot's, that come from the noise."""
        fits = (self.models.reduced, self.drifting), (self.models.pilot, self._pilot_drifting)
        return [
            reporter.covariance(fit.inverse @ self.noise.covariance(fit) @ fit.inverse)
            for fit, reporter in fits
        ]

    @lazy
    def sampling_covariance(self) -> Symmetric:
        """`covariance` without the priors' part, which stands for the smoothing bias."""
        reduced = self.models.reduced
        if not reduced.precision.any():
            return self.covariance
        own = sandwich(reduced, self.noise, bias=0.0)
        own = with_parameter(own, reduced, self.noise, self.models.state)
        return self.drifting.covariance(held_covariance(own, self.models.tangent))

    @lazy
    def asymptotic_variance(self) -> Sampling | Tabulated | None:
        return self.source.theory.variance(self)

    @lazy
    def asymptotic_bias(self) -> np.ndarray:
        return self.source.theory.bias(self)

    @lazy
    def data_share(self) -> list[np.ndarray]:
        """By term, the share of its data that lies nearest to each of its grid points."""
        return list(map(data_share, self.models.space.components))

    def mean_square(self, j: int, squares: np.ndarray) -> float:
        """The mean over term j's data of squares that are given at its grid points."""
        share = self.data_share[j]
        return float(share[share > 0] @ squares[share > 0])

    @lazy
    def tests(self) -> TermTests:
        models = self.models
        curves = models.top.vector if models.priors is models.state else models.priors.solve()
        df = np.full(len(self.edf), self.reference_df)
        if self.level_df is not None:
            df = np.minimum(df, self.level_df.by_term(self.data_share))
        tests = test_terms(models.prior_pilot, self.noise, self.edf, df, curves)
        tests.concurvity[list(self.layout.dropped)] = 0
        if any(self.layout.levels):
            for j, outcome in RandomTerms(models).tests().items():
                tests.significance[j], tests.concurvity[j] = outcome, np.nan
        return tests

    @lazy
    def variance_components(self) -> list[VarianceComponent]:
        if not any(self.layout.levels):
            return []
        return RandomTerms(self.models).variance_components(self.scale)

    @lazy
    def level_df(self) -> LevelDegrees | None:
        if self.random is None:
            return None
        fit = Normal(self.estimate, self.covariance)
        return LevelDegrees(self.layout, fit, self.random, self.variance_components)

    def draws(self, count: int, seed: int, n_jobs: int | None) -> Draws:
        if (count, seed) not in self._draws:
            models, groups = self.models, self.source.covariance.groups
            self._draws[count, seed] = bootstrap(
                models.solver,
                models.space,
                models.top.vector,
                models.pilot.space,
                groups,
                count,
                seed,
                n_jobs,
            )
        return self._draws[count, seed]
