"""The plain facts of a fit: its settings, its bandwidths and how it went."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

from statsmodels.genmod import families

from sbgam.backfitting.term import local_fits
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.fitting.estimate import Settings
from sbgam.fitting.joint.predictors import Predictors
from sbgam.fitting.part import Part
from sbgam.fitting.series.errors import Series
from sbgam.fitting.series.origin import Origin
from sbgam.fitting.signature import Signature, of_training
from sbgam.formula import Specification, Training
from sbgam.inference.analysis import Analysis
from sbgam.inference.baseline import baseline_hazard
from sbgam.inference.views import PredictorAnalysis
from sbgam.passes.errors.arma import Arma
from sbgam.passes.errors.serial import Serial

BACKFITTING, PENALISED = "smooth backfitting", "penalised basis"


@dataclass(frozen=True)
class Record:
    degree: int
    kernel: str
    estimators: list[str]  # by term, in words
    bandwidth_method: str | None  # this and `stabilize` are None if a saved file does not say
    stabilize: bool | None
    local_scoring: bool  # whether that found the fit, in place of Newton's method
    cov_type: str
    bandwidths: list[list[float]]  # by term and margin, as `span=` or `bw=` takes them
    spans: list[list[float]]  # as shares of each margin's range
    converged: bool
    history: dict[str, list[Any]]
    notes: list[str]  # the warnings that the fit gave
    rows: int  # with positive weight
    dropped: int
    has_constant: bool
    estimated_parameter: bool  # whether the family's alpha, precision or power was estimated
    rho: float | None = None  # the correlation of the errors one step apart
    arma: list[list[float]] | None = None  # their coefficients φ and θ, unless they are AR(1)
    estimated_rho: bool = False
    step: str | None = None  # the time over which the correlation is rho, as in "1 hour"
    estimated_scale: bool = False
    use_t: bool = False
    signature: Signature | None = None  # if None, it is computed from the rows

    @classmethod
    def of(cls, part: Part, settings: Settings) -> "Record":
        fit, problem, errors = part.fit, part.fit.problem, part.fit.problem.errors
        spans = [each.smoothing[: len(each.term.margins)].tolist() for each in fit.space.components]
        local = local_fits(fit.space)
        return cls(
            degree=problem.statement.degree,
            kernel=problem.statement.kernel.__name__,
            estimators=[BACKFITTING if j in local else PENALISED for j in range(len(spans))],
            bandwidth_method=settings.bandwidth_method,
            stabilize=problem.statement.stabilize,
            local_scoring=fit.models.top.local_scoring,
            cov_type=settings.covariance.kind,
            bandwidths=[
                [margin.bandwidth(span) for margin, span in zip(term.margins, own, strict=True)]
                for term, own in zip(problem.terms, spans, strict=True)
            ],
            spans=spans,
            converged=fit.failure is None,
            history=asdict(fit.models.top.history),
            notes=[trouble.message for trouble in part.troubles],
            rows=problem.totals.rows,
            dropped=part.training.dropped,
            has_constant=problem.block.has_constant,
            estimated_parameter=problem.model.parameter is not None,
            rho=float(errors.process.correlations[0]) if isinstance(errors, Serial) else None,
            arma=[own.tolist() for own in errors.coefficients]
            if isinstance(errors, Arma)
            else None,
            estimated_rho=errors.estimated,
            estimated_scale=problem.statement.scale is None and part.dispersion is None,
            use_t=settings.covariance.use_t,
            signature=part.signature,
        )

    def of_terms(self, terms: slice, has_constant: bool) -> "Record":
        """That of one predictor of a joint fit."""
        by_term = {key: getattr(self, key)[terms] for key in ("estimators", "bandwidths", "spans")}
        return replace(self, has_constant=has_constant, **by_term)


@dataclass(frozen=True)
class Joint:
    """The fit of all the predictors of a `Likelihood` together."""

    predictors: Predictors
    record: Record
    analysis: Analysis
    saved_baseline: Any = None

    @cached_property
    def baseline(self) -> Any:
        """A Cox model's baseline hazard, from its rows or its file; None for any other family."""
        if self.saved_baseline is not None or self.predictors.family._response != "survival":
            return self.saved_baseline
        return baseline_hazard(self.analysis)

    def fit(self, training: Training | None) -> "Fit":
        """The formula's own part, with those of the other predictors as its `parameters`."""
        predictors, family, fits = self.predictors, self.predictors.family, []
        sample = training and training.sample
        rows = sample and predictors.split(sample.covariates, sample.parameters)
        parts = zip(family.predictors.values(), predictors.specs, predictors.places, strict=True)
        for k, (link, spec, (columns, terms)) in enumerate(parts):
            own = training
            if k and training is not None:
                some = sample and rows and replace(sample, covariates=rows[k], parameters=())
                own = replace(training, spec=spec, sample=some or None, parameters={})
            record = self.record.of_terms(terms, "Intercept" in spec.linear_names)
            analysis = PredictorAnalysis(self.analysis, columns, terms)
            link_alone = Quasilikelihood(families.Gaussian(link, check_link=False))
            fits.append(Fit(spec, link_alone, record, analysis, own, joint=self))
        return replace(
            fits[0], parameters=dict(list(zip(family.predictors, fits, strict=True))[1:])
        )


@dataclass(frozen=True)
class Fit:
    """All that results are made from. One that was read from a file has no `training`."""

    spec: Specification
    model: Quasilikelihood
    record: Record
    analysis: Analysis
    training: Training | None = None
    # With a model of the dispersion, the weights in `training` have been divided by it.
    dispersion: "Fit | None" = None
    # For one predictor of a `Likelihood`, `model` holds its link and nothing more.
    joint: Joint | None = None
    parameters: Mapping[str, "Fit"] = field(default_factory=dict)  # the others, if it is the first
    origin: Origin | None = None  # of forecasts, if there are errors to carry forward

    @classmethod
    def of(cls, part: Part, settings: Settings) -> "Fit":
        record, model = Record.of(part, settings), part.fit.problem.model
        if part.predictors is not None:
            return Joint(part.predictors, record, part.analysis).fit(part.training)
        assert isinstance(model, Quasilikelihood)
        dispersion = part.dispersion and cls.of(part.dispersion, settings)
        return cls(part.training.spec, model, record, part.analysis, part.training, dispersion)

    @property
    def signature(self) -> Signature:
        """The checksums. They cost a pass over the rows, so fitting does not compute them."""
        if self.record.signature is not None:
            return self.record.signature
        assert self.training is not None
        return of_training(self.training, self.analysis.problem.rows)


def with_series(fit: Fit, series: Series | None, given: Training) -> Fit:
    """With the step of any correlated errors, and where their series end."""
    if series is None:
        return fit
    fit = replace(fit, record=replace(fit.record, step=series.step))
    if fit.joint is not None:
        return fit
    assert fit.training is not None and fit.training.sample is not None and given.sample is not None
    weighted = given.sample.var_weights is not None
    return replace(
        fit, origin=Origin(series.calendar, (fit.analysis, fit.training.sample), weighted)
    )
