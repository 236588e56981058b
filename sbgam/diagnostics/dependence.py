"""Whether the correlated errors that the model declares suit the data."""

from collections.abc import Iterator

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from sbgam.columns.arrays import Sample
from sbgam.diagnostics.case import Case, check
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.formula.model_options import DISPERSION
from sbgam.inference.goodness import Fitted
from sbgam.passes.errors.arma import Arma
from sbgam.passes.errors.serial import MAX_RHO, Serial
from sbgam.solver.matrices.cholesky import IndefiniteError

_LAGS = (3, 12, 30)  # as far as three tests look: the last reaches a day of hours, or a month
_CLEARLY = 1e-3  # the p-value below which correlation is not put down to chance
# With many rows, any flaw is clear. It matters if one correlation, or the sum of some, is this big.
_ONE_LAG, _ALL_LAGS = 0.1, 0.25
_FAR_OFF = 2.0  # a deviance, as a multiple of the constant model's


@check(EstimationWarning)
def _random_walk(case: Case) -> Iterator[str]:
    errors = case.fit.problem.errors
    if not (isinstance(errors, Serial) and errors.estimated):
        return
    own = errors.partials[: errors.p] if isinstance(errors, Arma) else errors.process.ar
    if 1 - np.abs(own).max(initial=0) < 2 * (1 - MAX_RHO):
        name = "a partial autocorrelation" if isinstance(errors, Arma) else "rho"
        yield (
            f"The estimate of {name} is at its limit, {max(own, key=abs):.4f}: the errors wander "
            "like a random walk, so the level and any trend are hardly determined. Model the "
            "differences."
        )


@check(ConvergenceWarning)
def _runaway(case: Case) -> Iterator[str]:
    """Outside least squares, the equations with correlated errors need not have a root."""
    problem, analysis = case.fit.problem, case.analysis
    if not problem.errors.correlated or problem.model.quadratic:
        return
    if not isinstance(problem.model, Quasilikelihood):  # other deviances can be negative
        return
    if analysis.goodness.deviance < _FAR_OFF * analysis.goodness.null_deviance + 1e-8:
        return
    message = (
        "With these errors the fit has run away from the data: its deviance is far above that of a "
        "constant. Check the model of the mean and any offset or exposure, add a random effect for "
        "each series, or leave out errors= and fit with cov_type='HAC'."
    )
    try:
        _ = analysis.edf
    except IndefiniteError:  # it has gone so far that there are no results to return
        raise ValueError(message) from None
    yield message


def _pearson_residuals(sample: Sample, fitted: Fitted) -> np.ndarray:
    u, model = fitted.layout.predictor(fitted.vector, sample.covariates), fitted.model
    _, score, information = model.working(u, sample.y)
    weights = 1.0 if sample.var_weights is None else sample.var_weights
    return score * np.sqrt(weights / np.maximum(information, 1e-300))


def _autocorrelations(values: np.ndarray, previous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each lag within the series, with standard errors that allow for unequal variances."""
    rows = earlier = np.arange(len(values))
    variance, found = np.mean(values**2), []
    for _ in range(_LAGS[-1]):
        has_one = previous[earlier] != earlier
        rows, earlier = rows[has_one], previous[earlier[has_one]]
        if not (products := values[rows] * values[earlier]).any():
            break
        found.append(np.array([products.sum(), np.linalg.norm(products)]) / len(rows) / variance)
    correlations, errors = np.reshape(found, (-1, 2)).T
    return correlations, errors


@check(EstimationWarning)
def _correlation_left(case: Case) -> Iterator[str]:
    """Box and Pierce's (1970) test on the whitened residuals, in Lobato and others' (2001) form."""
    problem, errors = case.fit.problem, case.fit.problem.errors
    robust = case.settings.covariance.kind in ("cluster", "HAC")
    if not isinstance(errors, Serial) or robust or problem.statement.response == DISPERSION:
        return
    residuals = problem.statement.samples.total(_pearson_residuals, case.analysis.fitted)
    correlations, se = _autocorrelations(errors.whiten(residuals), errors.lags.previous)
    # Fitting gives independent errors correlations of up to edf / (n − edf), mostly negative.
    fitted = problem.nobs / max(case.analysis.df_resid, 1) - 1
    excess = np.sign(correlations) * np.maximum(np.abs(correlations) - fitted, 0)
    tests = [special.chdtrc(len(se[:k]), np.sum((excess[:k] / se[:k]) ** 2)) for k in _LAGS]
    if not min(tests) * len(tests) < _CLEARLY:
        return
    clear = np.abs(excess) * (np.abs(excess) > 2 * se)
    if clear.max() > _ONE_LAG or np.cumsum(excess).max() > _ALL_LAGS:
        lag = int(np.argmax(np.abs(excess) / se))
        name, cure = _name_and_cure(errors)
        yield (
            f"The residuals are still correlated once {name} is taken out: by "
            f"{correlations[lag]:.2f} at lag {lag + 1} (p < {_CLEARLY}). Bands and tests may be "
            f"wrong. See plot_diagnostics(). {cure} any trend or season that is "
            "missing, or fit with cov_type='HAC', or 'cluster' for many series."
        )


def _name_and_cure(errors: Serial) -> tuple[str, str]:
    if isinstance(errors, Arma):
        name = f"ARMA({errors.p}, {len(errors.partials) - errors.p})"
        return name, "Raise the order, add" if errors.lags.whole else "Add"
    first = "Use" if errors.estimated else "Let rho be estimated, use"
    return "AR(1)", f"{first} errors=sbgam.ARMA(time, order=(1, 1)) or a higher order, add"
