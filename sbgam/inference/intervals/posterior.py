"""Joint draws of any linear function of the fit, from the posterior that the bands use.

That is the posterior of the less smoothed pilot fit, so that intervals made from the draws allow
for smoothing bias as the bands do. It is normal, or multivariate t if variances are estimated.
Simulating from it gives an interval for any function of the predictor (Wood, 2017, section 6.10).
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import sparse, special
from scipy.linalg import lapack

from sbgam.columns.indicators import dense
from sbgam.constraints.cone import Cone
from sbgam.inference.analysis import Analysis
from sbgam.inference.intervals.bands import BandOptions, standard_error
from sbgam.inference.layout import Layout, Normal, Piece, Target

_BATCH_CELLS = 2**21  # draws times coefficients that are held at once
_RIDGE = 1e-9  # of the variances, which centring has made singular, in the metric of a projection


def variance_factors(df: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Draws of a true variance over its estimate, ν/χ²: a row per uniform, a column per df."""
    # Few distinct values save time, and three decimals of 1/ν are plenty.
    inverses, columns = np.unique(np.round(1 / df, 3), return_inverse=True)
    with np.errstate(all="ignore"):
        factors = 1 / (inverses * special.chdtri(1 / inverses, uniforms[:, None]))
    return np.where(inverses > 0, factors, 1.0)[:, columns]


def _root(covariance: np.ndarray) -> np.ndarray:
    """A matrix R for which RR′ is the covariance, which may be singular."""
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    factor, pivots, rank, _ = lapack.dpstrf(covariance / sd / sd[:, None], tol=1e-14, lower=True)
    root = np.zeros_like(covariance)
    root[pivots - 1, :rank] = np.tril(factor)[:, :rank]
    return sd[:, None] * root


def _posterior(analysis: Analysis, options: BandOptions) -> Normal:
    mean, covariance = analysis.pilot
    if options.band == "bootstrap":  # the refits stand in for the part that comes from the noise
        refits = analysis.draws(options.n_boot, options.seed, options.n_jobs).pilots
        bias = dense(covariance) - dense(analysis.sampling_covariances[1])
        covariance = np.atleast_2d(np.cov(refits)) + bias
    elif options.band != "bias-aware":
        raise ValueError(
            f"band={options.band!r} has a variance at each point, but no joint distribution to "
            "draw from. Leave out band=."
        )
    return Normal(mean, dense(covariance))


def _with_shapes(layout: Layout, fixed: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Each draw's nearest point at which the curves have their shapes (Lin and Dunson, 2014)."""
    shaped = [j for j in range(len(layout.bases)) if layout.shape(j) and j not in layout.dropped]
    if not shaped or not np.isfinite(fixed).all():
        return fixed
    rows = sparse.block_diag([layout.bases[j].shape_rows(layout.shape(j)) for j in shaped])
    cone = Cone(np.r_[tuple(layout.part(j) for j in shaped)], sparse.csr_array(rows))
    metric = covariance + _RIDGE * np.diag(covariance.diagonal())
    return np.array([cone.project(draw, metric.__matmul__).vector for draw in fixed])


def _coefficients(
    analysis: Analysis, fit: Normal, factors: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Batches of draws of all the coefficients, with their variances times `factors`."""
    layout, random, root = analysis.layout, analysis.random, _root(dense(fit.covariance))
    count, step = layout.fixed_count, max(_BATCH_CELLS // layout.size, 1)
    for first in range(0, len(factors), step):
        spread = np.sqrt(factors[first : first + step, None])
        fixed = fit.mean[:count] + spread * (rng.standard_normal((len(spread), count)) @ root.T)
        fixed = _with_shapes(layout, fixed, dense(fit.covariance))
        if random is None:
            yield fixed
        else:
            errors = (fixed - fit.mean[:count]) @ random.loading.T
            errors += spread * random.draw_noise(len(spread), rng)
            yield np.hstack([fixed, fit.mean[count:] + errors])


def _unseen(
    analysis: Analysis,
    target: Target,
    new_levels: Mapping[int, np.ndarray],
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws of what the data say nothing about: new levels, and curves past their ends."""
    layout, total = analysis.layout, np.zeros((size, len(target)))
    for piece in target.pieces:
        if piece.levels is None:
            alone = Target(layout, [piece], extend=target.extend)
            sd = np.sqrt(alone.unseen_variance(analysis.pilot, None))
            total[:, sd > 0] += rng.standard_normal((size, 1)) * sd[sd > 0]
        elif piece.term in new_levels and analysis.random is not None:
            new, root = piece.levels < 0, analysis.random.roots[piece.term]
            labels, codes = np.unique(new_levels[piece.term][new], return_inverse=True)
            columns = layout.bases[piece.term].matrix(piece.x[new], 0, target.extend) @ root
            for column in columns.T * np.broadcast_to(piece.factor, len(new))[new]:
                total[:, new] += rng.standard_normal((size, len(labels)))[:, codes] * column
    return total


def _skew(analysis: Analysis, target: Target) -> np.ndarray:
    """The posterior's mean less its mode, as a constant for each curve, where events are few.

    If the information grows as exp(t·u), the mean lies below the mode by t/2 times the variance,
    averaged with that weight (Lindley, 1980). Without this, totals of counts would be too high.
    """
    layout, (mean, covariance), total = analysis.layout, analysis.pilot, np.zeros(len(target))
    for piece in target.pieces if analysis.tilt else ():
        if piece.levels is None and np.any(piece.factor):
            curve = Target(layout, [Piece(piece.term, 0, layout.grids[piece.term].points)])
            with np.errstate(divide="ignore"):
                logs = np.log(analysis.data_share[piece.term]) + analysis.tilt * curve.value(mean)
            variance = special.softmax(logs) @ curve.variance(covariance)
            total -= analysis.tilt / 2 * variance * np.square(piece.factor * 1.0)
    return total


def _band_df(analysis: Analysis, target: Target, options: BandOptions) -> float:
    """The degrees of freedom of the quantities' bands; of a typical one, if they differ."""
    df = min((analysis.band_df[piece.term] for piece in target.pieces), default=options.linear_df)
    if analysis.level_df is not None and len(target):
        variances = standard_error(analysis, target) ** 2
        df = min(df, 1 / np.mean(1 / analysis.level_df.of(target, variances)))
    return df


def draw_target(
    analysis: Analysis,
    target: Target,
    options: BandOptions,
    new_levels: Mapping[int, np.ndarray],
    uniforms: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A row of the quantities for each of `uniforms`, which decide the draws' variances.

    By random term, `new_levels` numbers each row's label, so that rows at one new level share
    its effect.
    """
    target, fit = target.without_idle_random(), _posterior(analysis, options)
    factors = variance_factors(np.array([_band_df(analysis, target, options)]), uniforms)
    matrix = sparse.csr_array(sparse.vstack(list(target.blocks())))
    batches = _coefficients(analysis, fit, factors[:, 0], rng)
    draws = np.vstack([batch[:, target.columns] @ matrix.T for batch in batches])
    draws += np.sqrt(factors) * _unseen(analysis, target, new_levels, len(uniforms), rng)
    return draws + _skew(analysis, target)
