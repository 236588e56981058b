"""The scale t of a curve, chosen among a few by the restricted likelihood of that curve alone.

Ranks suit a curve whose detail follows its data, x itself one that is equally wiggly everywhere,
and a logarithm one that is steep at an end, as growth and infant mortality are. The choice is made
from the residuals of the straight lines, so it is the same whatever spans the formula gives.
"""

import numpy as np

from sbgam.smoothing.kernels import Kernel
from sbgam.smoothing.warp import Warp
from sbgam.smoothing.waves import Waves
from sbgam.terms import spectrum
from sbgam.terms.margin import Margin
from sbgam.terms.protocol import Residuals

# How far a scale must lower the criterion to displace the ranks. Set on the accuracy benchmark.
_EVEN_HANDICAP, _LOG_HANDICAP = 1.0, 20.0
_STEEP = 3.0  # a logarithm is tried if the last few bins differ from the next by this many errors
_WAVES = 26, 60  # the least and the most that a scale is judged with
_END = 0.1  # and if this share of the range, at that end, holds at least half its share of the rows
_STRAY, _SEVERAL = 2.5, 4  # in standard deviations, and in rows
_OUTLIERS = 0.25  # with more of the sum of squares in stray rows, the data cannot choose
_POWER = 4.5  # of the frequency, that stands in for the penalty at any span
_STRENGTHS = np.exp(np.arange(-26.0, 6, 0.5))  # of the penalty on the slowest wave


def best_warp(margin: Margin, kernel: Kernel, residuals: Residuals) -> Warp:
    warp, bins = margin.warp, margin.bins
    candidates, (residuals, clipped) = [(warp, 0.0)], _winsorized(residuals)
    for end, direction in (warp.low, 1), (warp.high, -1):
        near = bins.mass[np.abs(bins.values - end) <= _END * warp.length].sum() / bins.mass.sum()
        if near >= _END / 2 and _steepness(residuals, direction) > _STEEP:
            candidates.append((Warp.logarithmic(warp, end), _LOG_HANDICAP))
    if warp.share and not margin.crowded(Warp(warp.low, warp.high)):
        candidates.append((Warp(warp.low, warp.high), _EVEN_HANDICAP))
    if len(candidates) == 1 or len(bins) < _WAVES[0] // 2 or clipped > _OUTLIERS:
        return warp
    span = spectrum.scan(margin, kernel, residuals.scores, residuals.noise) or np.inf
    waves = Waves(int(np.clip(spectrum.HEADROOM / span, *_WAVES)), False)
    line = margin.standardize(bins.values)
    fits = [_fit(line, waves, each.position(bins.values), residuals) for each, _ in candidates]
    values = [value + handicap for (value, _), (_, handicap) in zip(fits, candidates, strict=True)]
    best = int(np.argmin(np.nan_to_num(values, nan=np.inf)))
    # A curve with more detail than these waves would favour any scale that shows a part of it.
    missed = best and spectrum.scan(margin, kernel, fits[best][1], residuals.noise)
    return warp if missed else candidates[best][0]


def _winsorized(residuals: Residuals) -> tuple[Residuals, float]:
    """With stray rows drawn in, and the share of the sum of squares that this removes.

    A bin of several rows is left alone, and so is any if a known dispersion vouches for it.
    """
    scores, weights, pearson, count, (least, _) = residuals
    if least:
        return residuals, 0.0
    limit = _STRAY * np.sqrt(pearson / count * weights)
    limit[weights > _SEVERAL * weights.sum() / count] = np.inf
    kept = np.clip(scores, -limit, limit)
    removed = np.sum((scores**2 - kept**2) / np.maximum(weights, 1e-300))
    return residuals._replace(scores=kept, pearson=pearson - removed), removed / pearson


def _steepness(residuals: Residuals, direction: int) -> float:
    """The largest z for the first 1, 2, 4, … bins from an end against the next twice as many."""
    scores, weights = (sums[::direction].cumsum() for sums in residuals[:2])
    counts = 2 ** np.arange(max(int(np.log2(len(scores) / 12)), 0) + 1)
    near, far = weights[counts - 1], weights[3 * counts - 1] - weights[counts - 1]
    gaps = scores[counts - 1] / near - (scores[3 * counts - 1] - scores[counts - 1]) / far
    return (np.abs(gaps) / np.sqrt(residuals.noise / weights[-1] * (1 / near + 1 / far))).max()


def _fit(
    line: np.ndarray, waves: Waves, t: np.ndarray, residuals: Residuals
) -> tuple[float, np.ndarray]:
    """The least criterion on one scale, and the scores that its fit leaves."""
    scores, weights, pearson, count, dispersion_range = residuals
    lines = np.array([np.ones(len(t)), line - weights @ line / weights.sum()])
    lines /= np.sqrt(np.maximum(lines**2 @ weights, 1e-300))[:, None]  # now orthonormal
    table = waves.at(t)
    table -= lines.T @ ((lines * weights) @ table)
    table *= (waves.frequencies / np.pi) ** (-_POWER / 2)
    values, vectors = np.linalg.eigh((table.T * weights) @ table)
    effects = scores @ table @ vectors
    values, penalties = np.maximum(values, 0), _STRENGTHS[:, None] * weights.sum()
    left = pearson - (effects**2 / (values + penalties)).sum(axis=1)
    left = np.maximum(left, 1e-9 * pearson)
    dispersion = np.clip(left / count, *dispersion_range)
    volume = np.log1p(values / penalties).sum(axis=1)
    criteria = left / dispersion + count * np.log(dispersion) + volume
    best = np.argmin(criteria)
    fitted = table @ (vectors @ (effects / (values + penalties[best]))) + lines @ scores @ lines
    return float(criteria[best]), scores - weights * fitted
