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
_EVEN_HANDICAP, _LOG_HANDICAP = -1.0, 5.0
_CROWDED = 0.1  # x itself is not tried if nine tenths of the rows lie in this share of its range
_DETAILED = 0.2  # nor a logarithm of evenly spread x, unless the curve needs a span below this
_WAVES = 26, 60  # the least and the most that a scale is judged with
_POWER = 4.5  # of the frequency, that stands in for the penalty at any span
_STRENGTHS = np.exp(np.arange(-26.0, 6, 0.5))  # of the penalty on the slowest wave


def best_warp(margin: Margin, kernel: Kernel, residuals: Residuals) -> Warp:
    warp, bins = margin.warp, margin.bins
    span = spectrum.scan(margin, kernel, residuals.scores, residuals.noise) or np.inf
    if len(bins) < _WAVES[0] // 2 or not (warp.share or span < _DETAILED):
        return warp
    candidates = [(warp, 0.0)]
    candidates += [(Warp.logarithmic(warp, end), _LOG_HANDICAP) for end in (warp.low, warp.high)]
    if warp.share and margin.bulk(Warp(warp.low, warp.high)) > _CROWDED:
        candidates.append((Warp(warp.low, warp.high), _EVEN_HANDICAP))
    waves = Waves(int(np.clip(spectrum.HEADROOM / span, *_WAVES)), False)
    lines = np.column_stack([np.ones(len(bins)), margin.standardize(bins.values)])
    values = [
        _criterion(lines, waves, each.position(bins.values), residuals) + handicap
        for each, handicap in candidates
    ]
    return candidates[int(np.argmin(np.nan_to_num(values, nan=np.inf)))][0]


def _criterion(lines: np.ndarray, waves: Waves, t: np.ndarray, residuals: Residuals) -> float:
    scores, weights, pearson, count, dispersion_range = residuals
    table = waves.at(t) * (waves.frequencies / np.pi) ** (-_POWER / 2)
    weighted = lines.T * weights
    table -= lines @ np.linalg.lstsq(weighted @ lines, weighted @ table, rcond=None)[0]
    values, vectors = np.linalg.eigh((table.T * weights) @ table)
    values, penalties = np.maximum(values, 0), _STRENGTHS[:, None] * weights.sum()
    left = pearson - ((scores @ table @ vectors) ** 2 / (values + penalties)).sum(axis=1)
    left = np.maximum(left, 1e-9 * pearson)
    dispersion = np.clip(left / count, *dispersion_range)
    volume = np.log1p(values / penalties).sum(axis=1)
    return float(np.min(left / dispersion + count * np.log(dispersion) + volume))
