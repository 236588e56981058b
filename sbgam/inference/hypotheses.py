"""Tests that a curve is zero, or is a straight line, and a measure of concurvity.

A test built on the chosen bandwidth would reject too often, because the bandwidth was chosen to
fit the same noise. These tests do not use it. Each takes a fixed basis for the term, its waves
from the slowest, and the score for that basis with the other terms projected out. The first k
functions give a χ² statistic for each k of a fixed ladder. The statistic reported is the most
significant of them, and the p-value allows exactly for having picked it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from sbgam.inference.noise import Noise
from sbgam.inference.reduction import Reduced
from sbgam.solver.matrices import Cholesky

_RUNGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192])
_CELLS = 200  # of the grid on which the ladder's joint distribution is integrated


class Outcome(NamedTuple):
    statistic: float
    df: float
    pvalue: float


UNTESTABLE = Outcome(np.nan, np.nan, np.nan)


def smallest_p_level(level: float, rungs: np.ndarray) -> float:
    """The chance that some partial sum of squared normals, at `rungs`, has a p-value of `level`."""
    if len(rungs) == 1 or not 1e-13 < level < 1 - 1e-9:
        return min(level * len(rungs), 1.0)
    limits = special.chdtri(rungs, level)
    step = limits[-1] / _CELLS
    cells = np.arange(_CELLS + 1) * step
    edges = np.maximum(cells - step / 2, 0)
    added = np.diff(rungs, prepend=0)
    tails = {df: special.chdtrc(df, np.append(edges, edges[-1] + step)) for df in set(added)}
    total, mass = level, -np.diff(tails[added[0]])
    for df, below, limit in zip(added[1:], limits[:-1], limits[1:], strict=True):
        mass *= np.clip((below - edges) / np.diff(edges, append=edges[-1] + step), 0, 1)
        total += mass @ np.interp(limit - cells, edges, tails[df][:-1])
        mass = np.convolve(mass, -np.diff(tails[df]))[: _CELLS + 1]
    return float(min(total, 1.0))


def _ladder_test(
    score: np.ndarray, covariance: np.ndarray, paired: bool, df_resid: float
) -> Outcome:
    if not len(score) or not np.isfinite(covariance).all() or np.diag(covariance).min() <= 0:
        return UNTESTABLE
    z = solve_triangular(Cholesky(covariance).factor, score, lower=True, check_finite=False)
    rungs = _RUNGS[(len(z) * 0.85 > _RUNGS) & ((_RUNGS % 2 == 0) | (not paired))]
    rungs = np.append(rungs, len(z))
    sums = np.cumsum(z**2)[rungs - 1]
    if np.isfinite(df_resid):
        levels = special.fdtrc(rungs, df_resid, sums / rungs)
    else:
        levels = special.chdtrc(rungs, sums)
    best = np.argmin(levels) if levels.min() > 0 else np.argmax((sums - rungs) / np.sqrt(rungs))
    return Outcome(sums[best], rungs[best], smallest_p_level(levels[best], rungs))


def _independent(gram: np.ndarray, sizes: np.ndarray) -> list[int]:
    """The columns, in order, that keep a share of their `sizes` after the earlier ones."""
    gram, kept = gram.copy(), []
    for k in range(len(gram)):
        if gram[k, k] > 1e-7 * sizes[k]:
            kept.append(k)
            gram -= np.outer(gram[k], gram[k] / gram[k, k])
    return kept


class TermTests(NamedTuple):
    significance: np.ndarray  # (term, field of Outcome)
    linearity: np.ndarray
    concurvity: np.ndarray


def test_terms(
    reduced: Reduced, noise: Noise, edf: np.ndarray, reference_df: float, curves: np.ndarray
) -> TermTests:
    """The tests of the fixed terms; NaN for a random one.

    `reduced` has every term as a prior with a pilot's smoothing, so that the others leave little
    bias behind. `curves` are its coefficients at the fit's own smoothing. `reference_df` is that of
    the estimated dispersion or covariance; infinite if it is known.
    """
    space, block, count = reduced.space, reduced.space.problem.block, len(edf)
    inverse, precision, state = reduced.inverse, reduced.precision, reduced.state
    base = state.unpenalized(space)
    fit = inverse @ reduced.reduce(state.score + state.weights.gram @ (state.vector - base))
    fit += base[: reduced.count]
    middle = None if noise.model_based else noise.covariance(reduced)
    groups = noise.options.group_count

    result = TermTests(np.full((count, 3), np.nan), np.full((count, 3), np.nan), np.zeros(count))
    for j, component in enumerate(space.components):
        if component.term.levels:
            continue
        ladder, level = component.ladder(edf[j]), block.own_constant(j)
        columns = ladder.columns[: None if groups is None else max(groups // 4, 1 + ladder.paired)]
        tested = np.append(level, space.positions[j][0][columns]).astype(int)
        # Row k of the projection gives the score of column k less its fit by all the untested.
        own = Cholesky(inverse[np.ix_(tested, tested)]).inverse()
        score, left = own @ fit[tested], own - np.diag(precision[tested])
        covariance = noise.scale * left
        if middle is not None:
            projection = own @ inverse[tested]
            projection[:, tested] = np.eye(len(tested))
            others = precision.copy()
            others[tested] = 0
            covariance = projection @ (middle + noise.scale * np.diag(others)) @ projection.T

        sizes = reduced.information.diagonal()[tested] + 1e-6 * precision[tested]
        kept = _independent(left, sizes)
        result.significance[j] = _ladder_test(
            score[kept], covariance[np.ix_(kept, kept)], ladder.paired and not level, reference_df
        )
        straight = len(level) + ladder.straight  # the only periodic line is a constant
        line, bends = [k for k in kept if k < straight], [k for k in kept if k >= straight]
        beyond = np.eye(len(tested))[bends]
        beyond[:, line] = -Cholesky(left[np.ix_(line, line)]).solve(left[np.ix_(line, bends)]).T
        result.linearity[j] = _ladder_test(
            beyond @ score, beyond @ covariance @ beyond.T, ladder.paired, reference_df
        )
        result.concurvity[j] = _concurvity(reduced, j, curves)
    return result


def _concurvity(reduced: Reduced, j: int, curves: np.ndarray) -> float:
    """The share of a term's variance about its mean that the other terms could take over."""
    space, information = reduced.space, reduced.information
    own = space.positions[j][0]
    curve, constant = curves[own], space.problem.block.constants[j]
    mean = constant @ information[space.linear][:, own] @ curve
    size = curve @ information[np.ix_(own, own)] @ curve
    size -= mean**2 / (constant @ information[space.linear, space.linear] @ constant)
    left = curve @ Cholesky(reduced.inverse[np.ix_(own, own)]).solve(curve)
    left -= reduced.precision[own] @ curve**2
    return float(np.clip(1 - left / size, 0, 1)) if size > 0 else 0.0
