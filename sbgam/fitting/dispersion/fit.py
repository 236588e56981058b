"""The fit of a model with `dispersion=`, and what it refuses."""

from dataclasses import replace

from statsmodels.tools.sm_exceptions import EstimationWarning

from sbgam.backfitting.term import local_fits
from sbgam.columns.arrays import Sample
from sbgam.families.glm.double import FLOOR, has_density
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.fitting.dispersion import rows
from sbgam.fitting.dispersion.in_turn import fit_in_turn
from sbgam.fitting.dispersion.jointly import contradicts_density, fit_jointly
from sbgam.fitting.estimate import Estimate, Settings
from sbgam.fitting.part import Part, Trouble
from sbgam.fitting.run import run
from sbgam.fitting.signature import of_training
from sbgam.formula import Specification, Training
from sbgam.formula.model_options import DISPERSION
from sbgam.inference.goodness import Fitted
from sbgam.inference.noise import Covariance
from sbgam.solver.problem import Statement, prepare


def fit_dispersion(
    statement: Statement, settings: Settings, training: Training, scale: float | str | None
) -> Part:
    """`scale` is the user's argument. With it the model is a quasi-likelihood."""
    assert isinstance(statement.model, Quasilikelihood)
    kind, spec = _residual_kind(statement.model, scale), training.parameters[DISPERSION]
    first = run(prepare(statement), settings)
    average, settings = _refuse_no_spread(first), replace(settings, start="constant")
    both = None
    if kind == "likelihood" and _shares_density(first, spec, settings):
        both = fit_jointly(first, training, average, settings)
    if both is None or both.mean.failure or contradicts_density(both.dispersion):
        both = fit_in_turn(first, spec, kind, average, settings)
    mean, dispersion, residuals = both
    if dispersion.failure and not mean.failure:
        mean = replace(mean, failure="the model of the dispersion did not")

    # Pearson's scale makes its standard errors hold whatever the kurtosis of the errors.
    analysis, sample = dispersion.analysis("X2", settings.covariance), training.sample
    exact = statement.samples.total(_count_below, analysis.fitted, 100 * FLOOR * average)
    own_rows = replace(training, spec=spec, sample=sample and residuals(sample), parameters={})
    return Part(
        mean,
        mean.analysis(1.0, settings.covariance, analysis.nobs - analysis.df_resid),
        replace(training, sample=sample and rows.weighted(sample, analysis.fitted)),
        (),
        Part(dispersion, analysis, own_rows, _exact_rows(exact)),
        of_training(training, first.problem.rows),
    )


def _shares_density(first: Estimate, spec: Specification, settings: Settings) -> bool:
    """Whether the rows are independent, and no term has the paper's windows or bandwidth rules."""
    problem = first.problem
    dependent = problem.errors.correlated or settings.covariance.joins_rows(problem)
    plain = problem.statement.degree and all(term.adaptive for term in spec.smooths)
    windows = local_fits(first.space) or not plain or settings.bandwidth_method != "reml"
    return not (dependent or windows)


def _count_below(sample: Sample, fitted: Fitted, floor: float) -> int:
    return int((rows.dispersions(sample, fitted) < floor).sum())


def _residual_kind(model: Quasilikelihood, scale: float | str | None) -> str:
    """The squared residuals to model: "X2", "dev", or those of the family's "likelihood"."""
    name = type(model.family).__name__
    if model.beta:
        raise ValueError(
            "The beta's precision shapes its whole likelihood rather than scaling it, so it cannot "
            "follow a formula. Use the quasi-binomial, which has the same variance: "
            "family=sm.families.Binomial() with fit(scale='X2')."
        )
    if scale is None and model.known_scale:
        raise ValueError(
            f"The {name} family's scale is fixed at 1, so there is no dispersion to model. To "
            "model the overdispersion of a quasi-likelihood, fit with scale='X2'."
        )
    if scale is None:
        return "likelihood" if has_density(model) else "X2"
    if not isinstance(scale, str):
        raise ValueError(f"scale={scale!r} fixes the dispersion, which dispersion= is to model.")
    return "dev" if scale.lower() == "dev" else "X2"


def _exact_rows(count: int) -> list[Trouble]:
    message = (
        f"The dispersion falls to zero in {count:,} of the rows, which the mean fits exactly. "
        "Their standard errors and the likelihood mean little. Merge their level with another, "
        "or simplify the dispersion's formula."
    )
    return [Trouble(message, EstimationWarning)] if count else []


def _refuse_no_spread(fit: Estimate) -> float:
    """The dispersion of a fit that takes it as constant, if there is one to model."""
    problem, analysis = fit.problem, fit.analysis("X2", Covariance())
    if problem.binary:
        raise ValueError(
            "The variance of a response that is 0 or 1 follows from its mean, so there is no "
            "dispersion to model. Leave out dispersion=."
        )
    if not analysis.scale * analysis.df_resid > 1e-20 * problem.null_pearson > 0:
        raise ValueError(
            "The model of the mean fits every row exactly, so there is no dispersion to model. "
            "Use more rows or fewer terms, or leave out dispersion=."
        )
    return analysis.scale
