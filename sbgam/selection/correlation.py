"""Whether a curve's detail is better explained by errors that are correlated along its covariate.

A curve's partial residuals are averaged in each of its bins. If the errors are independent, those
means are the curve plus white noise of a known size. Where a quick look at their spectrum leaves
room for doubt, the curve is fitted to them again with AR(1) errors and a dispersion of their own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, special
from statsmodels.genmod import families

from sbgam.columns.arrays import Covariates, Sample
from sbgam.families.quasilikelihood import Quasilikelihood, quasilikelihood
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.rows import MemoryRows
from sbgam.passes.serial import Lags
from sbgam.selection.restricted import Restricted
from sbgam.selection.search import Selection, search
from sbgam.solver.linearize import linearize
from sbgam.solver.problem import prepare

_LEAST_BINS = 50  # fewer values are a factor in all but name, and show no spectrum
_REACH = 1.5  # a curve absorbs the waves up to about this multiple of its edf
_DOUBT = 1.0  # the z of the quick look above which the curve is fitted again
_LEVEL = 5e-4  # of each test, so that twenty curves of independent rows seldom give a warning
_LEAST_INFLATION = 1.6  # of the variance of a long mean, below which the errors hardly matter


class Correlation(NamedTuple):
    term: int
    inflation: float  # of the variance of a long mean
    edf: float  # of the curve, once that is allowed for
    tied: bool  # whether many rows share each value


def _by_bin(chunk: Chunk, model: Quasilikelihood, at: Predictor) -> tuple[list[np.ndarray], ...]:
    """The sums of the scores, of their variances and of their squares, and the count of rows."""
    u, counts = at.at(chunk), chunk.sample.freq_weights
    score, information = chunk.weight * model.score(u, chunk.y), chunk.weight * model.information(u)
    rows = np.ones(len(u))
    squares = score**2 if counts is None else score**2 / np.minimum(counts, 1)
    return tuple(
        chunk.by_bin(*each) for each in [(score,), (information, 2), (squares, 2), (rows, 0)]
    )


def correlations(selection: Selection) -> list[Correlation]:
    """The curves, among those whose smoothing was chosen, that have correlated errors."""
    space, problem = selection.space, selection.space.problem
    curves = [
        j
        for j, term in enumerate(problem.terms)
        if len(term.margins) == 1 and not term.levels and len(term.mass) >= _LEAST_BINS
        if term.margins[0].given_span is None and term.options.df is None
    ]
    if not curves:
        return []
    sums = problem.rows.total(_by_bin, problem.model, space.predictor(selection.vector))
    found = (_examine(selection, j, *(each[j] for each in sums)) for j in curves)
    return [each for each in found if each is not None]


def _examine(
    selection: Selection,
    j: int,
    score: np.ndarray,
    information: np.ndarray,
    squares: np.ndarray,
    rows: np.ndarray,
) -> Correlation | None:
    problem, count = selection.space.problem, len(score)
    if (
        not information.min() > 0
        or squares.sum() < 1e-9 * problem.information * problem.null_pearson / problem.nobs
    ):
        return None  # what is left is not noise, but rounding or the width of a bin
    first = min(int(_REACH * selection.edf[j]) + 1, count // 2)
    powers = fft.dct(score / np.sqrt(information), norm="ortho")[first:] ** 2
    tilt = np.cos(np.pi * np.arange(first, count) / count)
    tilt -= tilt.mean()
    falling = powers @ tilt / powers.mean() / np.sqrt(2 * tilt @ tilt)
    # A mean of several rows should vary as those rows say it does. Few bins may decide that.
    shares = squares / information
    scatter = powers.mean() / shares.mean()
    df = len(powers) * shares.mean() ** 2 / np.mean(shares**2)
    scattered = rows.mean() > 1.5 and special.chdtrc(df, df * scatter) < _LEVEL
    if falling < _DOUBT and not (scattered and scatter > _LEAST_INFLATION):
        return None

    means = selection.space.components[j].table @ selection.vector[selection.space.design.parts[j]]
    edf, rho, evidence = _refit(selection, j, means + score / information, information)
    serial = rho > 0 and special.chdtrc(1, evidence) / 2 < _LEVEL
    inflation = ((1 + rho) / (1 - rho) if serial else 1.0) * (scatter if scattered else 1.0)
    tied = problem.terms[j].margins[0].bins.exact and rows.mean() > 1.5
    return Correlation(j, inflation, edf, bool(tied)) if inflation > _LEAST_INFLATION else None


def _refit(
    selection: Selection, j: int, means: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float]:
    """With AR(1) errors: the curve's edf, ρ, and the criterion's fall from ρ = 0."""
    problem, count = selection.space.problem, len(means)
    term, gaps = problem.terms[j], np.append(np.inf, np.ones(count - 1))
    options = replace(term.options, by=None, level=None, shape=(), shrink=False)
    covariates = Covariates(np.ones((count, 1)), (term.points,), (None,), None)
    statement = replace(
        problem.statement,
        samples=MemoryRows([Sample(covariates, means, weights / weights.mean(), None)]),
        linear_names=("Intercept",),
        linear_terms=("Intercept",),
        smooths=(options,),
        levels=(0,),
        model=quasilikelihood(families.Gaussian()),
        scale=None,
        select=False,
        lags=Lags.of(np.arange(count), gaps),
        rho=None,
    )
    serial = prepare(statement, fine=[0])
    white = replace(serial, statement=replace(statement, lags=None))
    fits = search(white, {}, start=[selection.space.amounts[j][:1]]), search(serial, {})
    values = [Restricted(linearize(f.space, f.vector)).at(f.space.amounts[0]).value for f in fits]
    return fits[1].edf[0], fits[1].space.problem.rho, max(values[0] - values[1], 0.0)
