"""Confidence bands for any linear function of the fit.

"bias-aware"   A less smoothed pilot fit, plus and minus a multiple of its own standard error.
               The pilot is the estimate less its estimated bias, so its variance includes that of
               the correction. The band is widened, where needed, to contain much of the one that
               ignores the bias: the estimate plus and minus that multiple of its standard error.
"asymptotic"   Robust bias correction (Calonico, Cattaneo and Farrell, 2018), for the curve as the
               paper norms it. The standard error is the root of the asymptotic variance. The limits
               are found as in the first, with the variance of the norming added to the pilot's.
"first-order"  The estimate plus and minus z times that standard error. It ignores the bias.
"bootstrap"    As the first, with the pilot's spread taken from bootstrap refits.
"""

import numbers
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sbgam.inference.analysis import Analysis
from sbgam.inference.intervals.asymptotic import Sampling, Tabulated, acting
from sbgam.inference.layout import Layout, Normal, Target
from sbgam.inference.restrictions.dropped import pilot_for
from sbgam.inference.restrictions.shaped import obey_shapes
from sbgam.passes.numerics import numerics
from sbgam.solver.matrices.low_rank import Symmetric

BANDS = ("bias-aware", "asymptotic", "first-order", "bootstrap")
_SIMULATIONS = 5000
_JOINT_ROWS = 1000  # the most quantities whose whole covariance is formed
_LEAST_TILT = 1e-6
_MOST_SKEW = 0.3  # of the side with fewer events, where the likelihood ratio has no bound


@dataclass(frozen=True)
class BandOptions:
    band: str = "bias-aware"
    alpha: float = 0.05
    simultaneous: bool = False
    n_boot: int = 400
    seed: int = 0
    n_jobs: int | None = None
    linear_df: float = np.inf  # for a quantity in which no term has a part

    def __post_init__(self) -> None:
        if self.band not in BANDS:
            raise ValueError(
                f"band must be one of {', '.join(map(repr, BANDS))}, not {self.band!r}."
            )
        check_alpha(self.alpha)
        if not isinstance(self.n_boot, numbers.Integral) or self.n_boot < 10:
            raise ValueError(f"n_boot must be an integer of 10 or more, not {self.n_boot!r}.")


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")


class Band(NamedTuple):
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def band(
    analysis: Analysis, target: Target, options: BandOptions, whole: Target | None = None
) -> Band:
    """The band for `target`. A simultaneous one holds over `whole`, by default the target."""
    target = target.without_idle_random()
    whole = target if whole is None else whole
    free = _free_band(analysis, target, whole, options)
    if not any(target.layout.shape(piece.term) for piece in target.pieces):
        return free
    lower, upper = obey_shapes(
        target,
        np.array(free[2:]),
        lambda other: np.array(_free_band(analysis, other, whole, options)[2:]),
    )
    return free._replace(
        lower=np.minimum(lower, free.estimate), upper=np.maximum(upper, free.estimate)
    )


def _free_band(analysis: Analysis, target: Target, whole: Target, options: BandOptions) -> Band:
    with numerics():
        if options.band == "bootstrap":
            found = _bootstrap(analysis, target, whole, options)
        elif options.band == "bias-aware":
            found = _bias_aware(analysis, target, whole, options)
        else:
            theory = _theory(analysis, target)
            if options.band == "first-order" or not isinstance(theory, Sampling):
                return _first_order(analysis, target, whole, options)
            found = _bias_corrected(analysis, theory, target, whole, options)
    return _tempered(found, target, analysis.tilt)


def _tempered(band: Band, target: Target, tilt: float) -> Band:
    """Skew a band as the likelihood ratio does where events are few.

    A standard error holds the information at the estimate. But information grows as exp(tilt·u),
    so that above the overall level the likelihood ratio gives about asinh of the distance. On
    the other side, its series adds a sixth of the distance's square.
    """
    if target.origin is None or not target.pieces or abs(tilt) < _LEAST_TILT:
        return band
    level = np.maximum(tilt * band.estimate, tilt * target.origin)
    beyond = tilt * (band.upper if tilt > 0 else band.lower) - level
    end = (level + np.minimum(beyond, np.arcsinh(beyond))) / tilt
    short = tilt * (band.estimate - (band.lower if tilt > 0 else band.upper))
    other = band.estimate - short * (1 + np.minimum(short / 6, _MOST_SKEW)) / tilt
    return Band(band.estimate, band.se, *((other, end) if tilt > 0 else (end, other)))


def _multiple(
    analysis: Analysis, whole: Target, covariance: Symmetric, options: BandOptions
) -> float:
    """The number of standard errors, were they known."""
    pointwise = -special.ndtri(options.alpha / 2)
    if not options.simultaneous:
        return pointwise
    return max(pointwise, _joint_multiple(analysis, whole, covariance, options.alpha))


def _pilot(
    analysis: Analysis, target: Target, whole: Target, options: BandOptions, se: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pilot's values, their standard errors, and the multiple of those that a band takes."""
    pilot = pilot_for(target, analysis.pilot, analysis.readmitted)
    df = min((analysis.band_df[piece.term] for piece in target.pieces), default=options.linear_df)
    if analysis.level_df is not None:
        df = np.minimum(df, analysis.level_df.of(target, se**2))
    z = _multiple(analysis, whole, pilot.covariance, options)
    multiple = np.where(df < np.inf, -special.stdtrit(df, special.ndtr(-z)), z)
    return target.value(pilot.mean), standard_error(analysis, target, pilot), multiple


def _bias_aware(analysis: Analysis, target: Target, whole: Target, options: BandOptions) -> Band:
    estimate, se = target.value(analysis.estimate), standard_error(analysis, target)
    centre, spread, multiple = _pilot(analysis, target, whole, options, se)
    return _hull(analysis, target, estimate, se, multiple * se, centre, multiple * spread)


def _bias_corrected(
    analysis: Analysis, theory: Sampling, target: Target, whole: Target, options: BandOptions
) -> Band:
    estimate, se = target.value(analysis.estimate), np.sqrt(theory.variance(target))
    centre, spread, multiple = _pilot(analysis, target, whole, options, se)
    radius = multiple * np.sqrt(spread**2 + theory.norming_variance(target))
    return _hull(analysis, target, estimate, se, multiple * se, centre, radius)


def _first_order(analysis: Analysis, target: Target, whole: Target, options: BandOptions) -> Band:
    theory, estimate = _theory(analysis, target), target.value(analysis.estimate)
    se = np.sqrt(asymptotic_variance(analysis, target))
    radius = se * _multiple(analysis, whole, (theory or analysis).covariance, options)
    return Band(estimate, se, estimate - radius, estimate + radius)


def standard_error(analysis: Analysis, target: Target, fit: Normal | None = None) -> np.ndarray:
    """Of the estimate, or of another `fit` such as the pilot."""
    fit = fit or Normal(analysis.estimate, analysis.covariance)
    random = analysis.random if target.is_random else None
    variance = target.variance(fit.covariance, random) + target.unseen_variance(fit, random)
    return np.sqrt(np.maximum(variance, 0))


def _root(target: Target, covariance: Symmetric) -> np.ndarray:
    return np.sqrt(np.maximum(target.variance(covariance), 0))


def _hull(
    analysis: Analysis,
    target: Target,
    estimate: np.ndarray,
    se: np.ndarray,
    own: np.ndarray,
    centre: np.ndarray,
    radius: np.ndarray,
) -> Band:
    """The pilot's band, widened to hold a share of the estimate's `own` radius."""
    kept, blend = analysis.band_kept, analysis.band_blend * bool(target.pieces)

    def farther(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gap = np.abs(first - second) / 2
        return np.maximum(first, second) + np.nan_to_num(np.hypot(gap, blend * own) - gap)

    lower = -farther(kept * own - estimate, radius - centre)
    return Band(estimate, se, lower, farther(estimate + kept * own, centre + radius))


def _theory(analysis: Analysis, target: Target) -> Sampling | Tabulated | None:
    """What gives the asymptotic variance of `target`; None if only linear terms enter it."""
    if not (pieces := acting(target)):
        return None
    theory = analysis.asymptotic_variance
    if theory is not None and all(theory.applies[piece.term] for piece in pieces):
        return theory
    if any(analysis.layout.levels):
        cause = "this model has a random term"
    elif any(np.ndim(piece.x) == 2 for piece in pieces):
        cause = "a surface enters here"
    else:
        cause = "this model has correlated errors, or sums this term over a matrix"
    raise ValueError(
        "The paper's asymptotic variance is for curves of one covariate and independent rows, not "
        f"for surfaces, random terms or correlated errors, and {cause}. Use band='bias-aware', "
        "the default, whose limits and `se` allow for that."
    )


def asymptotic_variance(analysis: Analysis, target: Target) -> np.ndarray:
    if (theory := _theory(analysis, target)) is not None:
        return theory.variance(target)
    if target.linear is None:
        return np.zeros(len(target))
    return Target(target.layout, [], target.linear).variance(analysis.covariance)


def _largest_deviation(whole: Target, deviations: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each column of `deviations`, the largest standardised deviation over the quantities."""
    largest, done = np.zeros(deviations.shape[1]), 0
    for block in whole.blocks(deviations.shape[1]):
        rows = np.maximum(scale[done : done + block.shape[0], None], 1e-300)
        full = block.nnz > block.shape[0] * block.shape[1] / 10  # BLAS is then the quicker
        values = (block.toarray() if full else block) @ deviations
        largest = np.maximum(largest, np.abs(values / rows).max(axis=0, initial=0))
        done += block.shape[0]
    return largest


def _joint_multiple(
    analysis: Analysis, whole: Target, covariance: Symmetric, alpha: float
) -> float:
    if not whole.is_random:
        own = covariance[np.ix_(whole.columns, whole.columns)]
        return _simulated_multiple(whole, own, _root(whole, covariance), alpha)
    if not 0 < len(whole) <= _JOINT_ROWS:  # Šidák's bound, which holds at any correlation
        return float(-special.ndtri(-np.expm1(np.log1p(-alpha) / max(len(whole), 1)) / 2))
    # Rows at new levels count as independent, which errs on the wide side.
    assert analysis.random is not None
    own = whole.covariance(covariance, analysis.random)
    own += np.diag(whole.unseen_variance(analysis.pilot, analysis.random))
    each = Target(Layout(len(own), (), ()), [], np.eye(len(own)))
    return _simulated_multiple(each, own, np.sqrt(np.maximum(own.diagonal(), 0)), alpha)


def _simulated_multiple(whole: Target, own: np.ndarray, se: np.ndarray, alpha: float) -> float:
    """`own` is the covariance of the target's columns, and `se` has its quantities' errors."""
    if not np.isfinite(own).all():
        return np.nan
    size = np.sqrt(np.maximum(np.diag(own), 1e-300))
    values, vectors = np.linalg.eigh(own / size / size[:, None])
    # The symmetric root is unique, so the fixed draws give the same band on any machine.
    root = size[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    count = int(np.clip(20 / alpha, _SIMULATIONS, 10 * _SIMULATIONS))
    normals = np.random.default_rng(0).standard_normal((len(own), count))
    largest = _largest_deviation(whole, root @ normals, se)
    return float(np.quantile(largest, 1 - alpha))


def _bootstrap(analysis: Analysis, target: Target, whole: Target, options: BandOptions) -> Band:
    draws = analysis.draws(options.n_boot, options.seed, options.n_jobs)
    if draws.failed:
        warnings.warn(
            f"{draws.failed} of {options.n_boot} bootstrap fits did not converge, so are left out.",
            ConvergenceWarning,
            stacklevel=6,
        )

    def spread(replicates: np.ndarray, fit: Normal, noise: Symmetric) -> list[np.ndarray]:
        """The standard error, and the radius that holds the stated share of the replicates."""
        deviations = replicates - replicates.mean(axis=1, keepdims=True)
        covariance, level = np.atleast_2d(np.cov(deviations)), 1 - options.alpha
        se = _root(target, covariance)
        if options.simultaneous:
            scale = _root(whole, covariance)
            largest = _largest_deviation(whole, deviations[whole.columns], scale)
            radius = np.quantile(largest, level) * se
        else:
            own, blocks = deviations[target.columns], target.blocks(deviations.shape[1])
            radius = np.concatenate([np.quantile(np.abs(b @ own), level, axis=1) for b in blocks])
        # Reweighting shows neither the smoothing bias nor what lies where there are no rows.
        unseen = np.maximum(standard_error(analysis, target, fit) ** 2 - target.variance(noise), 0)
        multiple = special.ndtri(options.alpha / 2)
        return [np.sqrt(se**2 + unseen), np.sqrt(radius**2 + multiple**2 * unseen)]

    fit = Normal(analysis.estimate, analysis.covariance)
    pilot = pilot_for(target, analysis.pilot, analysis.readmitted)
    own, of_pilot = analysis.sampling_covariances
    (se, radius), centre = spread(draws.estimates, fit, own), target.value(pilot.mean)
    pilot_radius = spread(draws.pilots, pilot, of_pilot)[1]
    return _hull(analysis, target, target.value(fit.mean), se, radius, centre, pilot_radius)
