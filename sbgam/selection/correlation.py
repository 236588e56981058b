"""Whether a curve's detail is better explained by errors that are correlated along its covariate.

A curve's partial residuals are averaged in each of its bins. If the errors are independent, those
means are the curve plus white noise of a known size. Where a quick look at their spectrum leaves
room for doubt, the curve is fitted to them again with a dispersion of their own, once with
independent errors and once with AR(1) errors, and the two values of the criterion are compared.
Both fits may have local bandwidths, so that fine detail in one place is not taken for correlation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, special
from statsmodels.genmod import families

from sbgam.columns.arrays import Covariates, Sample
from sbgam.families.glm.closed_forms import quasilikelihood
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.errors.serial import Autoregression, Lags
from sbgam.passes.rows import MemoryRows
from sbgam.selection.degrees import Degrees, stated_degrees
from sbgam.selection.restricted import Restricted, dispersion_range
from sbgam.selection.search import Selection, search
from sbgam.solver.linearize import linearize
from sbgam.solver.problem import prepare
from sbgam.terms.margin import median

_LEAST_BINS = 30  # fewer values are a factor in all but name, and show no spectrum
_REACH = 1.5  # a curve absorbs the waves up to about this multiple of its edf
_DOUBT = 3.0  # the z of the quick look above which the curve is fitted again
_DETAILED = 40  # so is a curve with this many edf, which may have absorbed the signs
_LEVEL = 5e-4  # of each test, so that twenty curves of independent rows seldom give a warning
_LEAST_INFLATION = 1.6  # of the variance of a long mean, below which the errors hardly matter
_TIED = 1.5  # the mean number of rows in a bin from which they can speak for its variance
# Scatter between values is noise if it is spread along the whole covariate. If its typical square
# is under this share of its mean square, it is the effect of a few values.
_SPREAD_OUT = 0.3
_NOISELESS = 1e-8  # below this share of the variance, the errors are those of the arithmetic
_SLIGHT = 1e4  # and below this multiple of that, those of a smooth fit to exact values
_SEPARATED = 0.1  # with less than this share of a known dispersion, the rows are predicted exactly
_SPARE_EDF = (
    10  # a refit may have this many more than twice those of the curve, which bounds its cost
)
_HALFWAY = 40  # the number of values at which their scatter is followed halfway
_MEDIAN_SQUARE = special.chdtri(1, 0.5)


class Correlation(NamedTuple):
    term: int
    inflation: float  # of the variance of a long mean
    edf: float  # of the curve, once that is allowed for
    tied: bool  # whether it is only among rows with the same value


class _Refit(NamedTuple):
    criterion: float
    edf: float
    rho: float
    dispersion: float
    innovations: np.ndarray


def undeclared_correlation(
    selection: Selection, chosen: Sequence[int], stated: Mapping[int, Degrees]
) -> tuple[dict[int, Degrees], list[Correlation]]:
    """Limits on the degrees of freedom, and the correlation that calls for them.

    It looks at the terms whose spans were `chosen`. A `stated` limit is left as it is.
    """
    if selection.space.problem.errors.correlated:
        return {}, []
    chosen = [j for j in chosen if not (j in stated and stated[j].exact)]
    if halved := {j: d for j, d in interpolation_limits(selection).items() if j in chosen}:
        selection = search(selection.space.problem, {**halved, **stated})
    found = [
        each._replace(tied=each.tied or bool(halved)) for each in correlations(selection, chosen)
    ]
    limits = {c.term: Degrees(c.edf, False) for c in found if c.edf < selection.edf[c.term]}
    return {j: each for j, each in (halved | limits).items() if j not in stated}, found


def interpolation_limits(selection: Selection) -> dict[int, Degrees]:
    """Limits that leave half the distinct rows as residuals, if the curves pass through them.

    That happens to copies of rows, which seem to show that there is no noise. Each curve has then
    taken a share of it, and its partial residuals can no longer tell.
    """
    problem = selection.space.problem
    counts = [0 if term.levels else len(term.mass) for term in problem.terms]
    distinct = max([_LEAST_BINS, *counts])
    curves = [j for j, count in enumerate(counts) if 2 * count > distinct]
    exact = selection.residuals.pearson < _SLIGHT * _NOISELESS * problem.null_pearson
    edf = min(sum(selection.edf), problem.totals.rows)  # any more is rounding error
    copied = problem.nobs > _TIED * distinct and abs(edf / distinct - 1) < 0.2
    if not (exact and copied and len(curves) > 1):
        return {}
    return dict.fromkeys(curves, Degrees(distinct / (2 * len(curves)), False))


def correlations(selection: Selection, chosen: Sequence[int]) -> list[Correlation]:
    """The curves, among those whose smoothing was chosen, that have correlated errors."""
    problem = selection.space.problem
    curves = [
        j
        for j, term in enumerate(problem.terms)
        if len(term.margins) == 1 and not term.levels and len(term.mass) >= _LEAST_BINS
        if j in chosen and not term.options.summed
        if not term.margins[0].crowded(term.margins[0].warp)
    ]
    if any(problem.statement.levels):
        curves = [j for j in curves if not _describes_levels(selection, j)]
    if not curves:
        return []
    found = (_examine(selection, j) for j in curves)
    return [each for each in found if each is not None]


def _bins_by_level(chunk: Chunk, j: int, random: list[int]) -> list[np.ndarray]:
    """For each random term, the sums by level of the powers 0, 1 and 2 of curve j's bin."""
    located, terms = chunk.within(j), chunk.slots.terms
    inside = (located.codes < len(terms[j].mass)) & (located.times(np.ones(len(chunk))) != 0)
    powers = [inside * located.codes.astype(float) ** power for power in range(3)]
    return [
        np.array([np.bincount(chunk.levels(k), each, terms[k].levels) for each in powers])
        for k in random
    ]


def _describes_levels(selection: Selection, j: int) -> bool:
    """Whether the covariate stays in one bin within the levels of a random term.

    That term is then the model for the bins' errors, and leaves little of them in the residuals.
    """
    problem = selection.space.problem
    random = [k for k, term in enumerate(problem.terms) if term.levels]
    for rows, sums, squares in problem.rows.total(_bins_by_level, j, random):
        if (squares - sums**2 / np.maximum(rows, 1)).sum() < rows.sum() / 4:
            return True
    return False


def _examine(selection: Selection, j: int) -> Correlation | None:
    sums = selection.residuals
    score, weights, squares, rows = sums.scores[j], sums.weights[j], sums.squares[j], sums.counts[j]
    space, problem, count = selection.space, selection.space.problem, len(score)
    term, least = problem.terms[j], _NOISELESS * problem.null_pearson / problem.nobs
    # Copies of a row have no noise between them, and curves can then pass through every one.
    dispersion, tied = max(squares / weights.sum(), least), rows / count > _TIED
    if not (weights.min() > 0 and (tied or dispersion > least)):
        return None
    if sums.pearson / problem.nobs < _SEPARATED * dispersion_range(problem)[0]:
        return None
    means = (
        space.components[j].basis_matrix @ selection.vector[space.design.parts[j]] + score / weights
    )
    scatter = _scatter(term.points, means, dispersion / weights) if tied else 1.0
    # This quick look is a median, which runs low for skewed responses, so the refit has the say.
    chance = special.chdtrc(count / 4, count / 4 * scatter)
    scattered = chance < (0.05 if scatter > _LEAST_INFLATION else 0.005)
    edf = selection.edf[j]
    if not scattered and edf < _DETAILED and _falling(score / np.sqrt(weights), edf) < _DOUBT:
        return None

    white, serial = _refits(selection, j, means, weights)
    evidence = max(white.criterion - serial.criterion, 0) / _clustering(serial.innovations)
    significant = serial.rho > 0 and special.chdtrc(1, evidence) / 2 < _LEVEL
    fit = serial if significant else white
    scatter, df = fit.dispersion / dispersion, count - fit.edf
    scattered = scattered and special.chdtrc(df, df * scatter) < _LEVEL
    inflation = (1 + fit.rho) / (1 - fit.rho) * (scatter if scattered else 1.0)
    typical = np.median(fit.innovations**2) / _MEDIAN_SQUARE
    few = fit is white and typical < _SPREAD_OUT * np.mean(fit.innovations**2)
    if inflation < _LEAST_INFLATION or few:
        return None
    if fit.edf > max(_DETAILED, edf / 2) or fit.dispersion < _SLIGHT * least:
        return None  # the detail is there whatever the errors are
    if fit is serial or not (term.margins[0].bins.exact or problem.nobs > problem.totals.rows):
        return Correlation(j, inflation, fit.edf, False)
    # Scatter between a few values may as well be a real effect of each, so the curve goes part way.
    return Correlation(j, inflation, edf * (fit.edf / edf) ** (count / (count + _HALFWAY)), True)


def _clustering(innovations: np.ndarray) -> float:
    """The factor by which unequal spread inflates the evidence for ρ: the sandwich of its score.

    It is large where big errors come together, as in a noisy stretch or at a jump that was missed.
    """
    squares = innovations**2
    return max(float(np.mean(squares[1:] * squares[:-1]) / np.mean(squares) ** 2), 1.0)


def _falling(residuals: np.ndarray, edf: float) -> float:
    """z for a spectrum that falls with the frequency, beyond the waves that the curve absorbs."""
    count = len(residuals)
    first = min(int(_REACH * edf) + 1, count // 2)
    powers = fft.dct(residuals, norm="ortho")[first:] ** 2
    tilt = np.cos(np.pi * np.arange(first, count) / count)
    tilt -= tilt.mean()
    return powers @ tilt / powers.mean() / np.sqrt(2 * tilt @ tilt)


def _scatter(x: np.ndarray, means: np.ndarray, variances: np.ndarray) -> float:
    """How far a typical mean lies off the line through its neighbours, as a ratio of variances."""
    after = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    gaps = means[1:-1] - (1 - after) * means[:-2] - after * means[2:]
    expected = variances[1:-1] + (1 - after) ** 2 * variances[:-2] + after**2 * variances[2:]
    return median(gaps**2 / expected) / _MEDIAN_SQUARE


def _refits(selection: Selection, j: int, means: np.ndarray, weights: np.ndarray) -> list[_Refit]:
    """The curve fitted to the means of its bins, with independent errors and with AR(1) errors."""
    problem, count = selection.space.problem, len(means)
    term, lags = problem.terms[j], Lags.of(np.arange(count), np.append(np.inf, np.ones(count - 1)))
    options = replace(
        term.options,
        by=None,
        level=None,
        shape=(),
        shrink=False,
        max_df=2 * selection.edf[j] + _SPARE_EDF,
    )
    covariates = Covariates(np.ones((count, 1)), (term.points,), (None,), None)
    statement = replace(
        problem.statement,
        samples=MemoryRows([Sample(covariates, means, weights, None)]),
        linear_names=("Intercept",),
        linear_terms=("Intercept",),
        smooths=(options,),
        levels=(0,),
        model=quasilikelihood(families.Gaussian()),
        scale=None,
        select=False,
        counts=(),
        warps={(options.label, 0): term.margins[0].warp},
        errors=Autoregression(lags),
    )
    serial, refits = prepare(statement, fine=[0]), []
    white = replace(serial, errors=Autoregression(lags, estimated=False))
    for each in white, serial:
        fit = search(each, stated_degrees(each.terms))
        space, model = fit.space, fit.space.problem.errors
        rho = np.tanh(model.coordinates.item())
        point = Restricted(linearize(space, fit.vector)).at(space.smoothing[0])
        errors = space.problem.rows.total(_errors, space.predictor(fit.vector))
        refits.append(_Refit(point.value, fit.edf[0], rho, point.dispersion, model.whiten(errors)))
    return refits


def _errors(chunk: Chunk, at: Predictor) -> np.ndarray:
    return np.sqrt(chunk.weight) * (chunk.y - at.at(chunk))
