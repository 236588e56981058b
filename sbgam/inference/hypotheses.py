"""Tests that a curve is zero, or is a straight line, and a measure of concurvity.

A test built on the chosen bandwidth would reject too often, because the bandwidth was chosen to
fit the same noise. These tests do not use it. Each takes a fixed basis for the term, smoothest
function first, and the score for that basis with the other terms projected out. The first k
functions give a χ² statistic for each k of a fixed ladder. The statistic reported is the most
significant of them, and the p-value allows exactly for having picked it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from sbgam.inference.noise import Noise
from sbgam.passes.products import slices
from sbgam.solver.linearize import Linearization
from sbgam.solver.matrices import Cholesky
from sbgam.solver.problem import Problem
from sbgam.terms.curve import Term

_RUNGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192])
_CELLS = 200  # of the grid on which the ladder's joint distribution is integrated


class Outcome(NamedTuple):
    statistic: float
    df: float
    pvalue: float


_UNTESTABLE = Outcome(np.nan, np.nan, np.nan)


def _basis(term: Term, own: np.ndarray, size: int) -> np.ndarray:
    """Up to `size` centred functions of the term's bins. The first is x, unless it is periodic."""
    t = term.positions
    size = min(size, len(t) - 1)
    if term.periodic:
        k = np.arange(size + size % 2)
        table = np.cos(np.pi * (2 * np.outer(t, k // 2 + 1) - k % 2 / 2))
    else:
        x, v = term.standardize(term.bins.values), 2 * t - 1
        first = [x, v**2, v**3]
        covariance = np.cov(x, v, aweights=term.bins.mass, ddof=0)
        if covariance[0, 1] ** 2 < 0.95 * covariance[0, 0] * covariance[1, 1]:
            first.insert(1, v)  # for a skewed x, the simplest bend is its own ranks
        waves = np.cos(np.pi * np.outer(t, np.arange(4, size + 4 - len(first))))
        table = np.column_stack([*first, waves])[:, :size]
    return table - own @ table / max(own.sum(), 1e-300)


def _basis_size(problem: Problem, term: Term, edf: float, groups: int | None) -> int:
    count = problem.nobs * term.bins.mass.sum() / problem.totals.weight
    if problem.binary:
        count *= 4 * problem.observation  # few events are few observations
    size = np.clip(np.sqrt(count) / 1.5, 3, 24)
    # A null term never has this many edf, so the wider basis does not disturb the level.
    size = min(2 * edf, _RUNGS[-1]) if edf > 12 else size
    return int(size if groups is None else min(size, max(groups // 4, 1)))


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
        return _UNTESTABLE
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
    problem: Problem,
    state: Linearization,
    noise: Noise,
    edf: np.ndarray,
    df_resid: float,
    groups: int | None,
) -> TermTests:
    """`df_resid` is that of the estimated dispersion or covariance; infinite if it is known."""
    terms, design = problem.terms, problem.design
    tables = [
        _basis(term, own, _basis_size(problem, term, df, groups))
        for term, own, df in zip(terms, state.products.own, edf, strict=True)
    ]
    gram, curves = state.expand(tables, diagonal=True)
    residual, middle = state.score.against(tables)[:, 0], noise.covariance(tables)
    parts = slices([table.shape[1] for table in tables], design.linear_count)
    columns = [list(range(part.start, part.stop)) for part in parts]
    # The other curves enter as offsets, with enough of their bases to absorb their errors.
    room = max(problem.nobs / 4 / max(len(terms), 1), 1)
    absorbing = [c[: int(min(1.5 * df + 2, room))] for c, df in zip(columns, edf, strict=True)]

    result = TermTests(np.empty((len(terms), 3)), np.empty((len(terms), 3)), np.empty(len(terms)))
    for j, term in enumerate(terms):
        level = [len(design.standardize) + design.carriers.index(j)] if j in design.carriers else []
        others = [k for k in range(design.linear_count) if k not in level]
        others += [k for m, c in enumerate(absorbing) if m != j for k in c]
        tested = level + columns[j]
        used = others + tested
        factor = Cholesky(gram[np.ix_(others, others)])
        projection = np.hstack([-factor.solve(gram[np.ix_(others, tested)]).T, np.eye(len(tested))])
        left = projection @ gram[np.ix_(used, tested)]
        response = residual + curves[:, j] + gram[:, level] @ state.at.beta[level]
        score = projection @ response[used]
        covariance = projection @ middle[np.ix_(used, used)] @ projection.T

        kept = _independent(left, np.diag(gram)[tested])
        result.significance[j] = _ladder_test(
            score[kept], covariance[np.ix_(kept, kept)], term.periodic and not level, df_resid
        )
        straight = len(level) + (not term.periodic)  # the only periodic line is a constant
        line, bends = [k for k in kept if k < straight], [k for k in kept if k >= straight]
        beyond = np.eye(len(tested))[bends]
        beyond[:, line] = -Cholesky(left[np.ix_(line, line)]).solve(left[np.ix_(line, bends)]).T
        result.linearity[j] = _ladder_test(
            beyond @ score, beyond @ covariance @ beyond.T, term.periodic, df_resid
        )

        shared = curves[others, j] @ factor.solve(curves[others, j])
        size = state.products.own[j] @ state.at.levels[j] ** 2
        result.concurvity[j] = np.clip(shared / size, 0, 1) if size > 0 else 0.0
    return result
