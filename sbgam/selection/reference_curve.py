"""A reference estimate of one curve, against which bandwidths are judged.

The curve is taken to be a straight line plus a random function. In a basis that is orthonormal
under the data's weights, smoothest function first, each candidate prior gives the k-th coefficient
a variance `ratio[k]` times that of its noise. There are two families of candidates: one falls as a
power of k, as a smoothing spline's does, and one like a Gaussian, for curves that are smoother.
Each is weighed by its restricted likelihood (REML), and the reference is the posterior mean. The
bandwidth whose kernel fit lies nearest to it is then the one with the least expected error.

Rows that share a value of x often share more, as repeated visits of one patient do, so the noise
between groups may exceed that within them. Whether such scatter belongs to the curve depends on
what the model is for. So there are two references: one follows it, and one takes it for noise.

The priors' constants were set on the simulations of the accuracy benchmark, where the error
changes by about 1% over a wide range of them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from sbgam.selection.ladder import Ladder, Partial

_POWER = 3  # a wave of frequency k has amplitude k⁻³, as under a quintic spline's prior
_GAUSSIAN_ODDS = 3.7  # over cutoff^1.5, a Gaussian candidate's prior weight; the others have one
_SCATTERS = np.array([1.0, 2, 4, 8, 16])  # noise between groups, over that within them
_SCATTER_EVIDENCE = 4.0  # the fall in deviance that a scatter above one must bring
_SCATTER_GROUPS = 20  # with fewer groups, scatter cannot be told from the curve


class Reference(NamedTuple):
    curves: np.ndarray  # (reference, group)
    edf: float


def _waves(ladder: Ladder) -> np.ndarray:
    t = ladder.t
    k = np.arange(1, min(ladder.resolution * 3 // 8, 2 * len(t)) + 1)
    if ladder.term.periodic:
        cycles = (k + 1) // 2
        return np.sin(np.pi * (2 * np.outer(t, cycles) + k % 2 / 2)) / cycles**_POWER
    # Where t is not x, it is itself the simplest bend.
    return np.column_stack([2 * t, np.sin(np.pi * np.outer(t, k)) / k**_POWER])


@cache
def _gaussian_ratios(size: int, groups: int) -> tuple[np.ndarray, np.ndarray]:
    # A cutoff near the number of groups would be scatter by another name.
    cutoffs = 1.5 ** np.arange(1, np.log(min(size + 2, max(groups / 4, 4))) / np.log(1.5))
    shapes = np.exp(-((np.arange(size) / cutoffs[:, None]) ** 2))
    heights = np.exp(np.arange(-0.7, 12))
    ratios = np.multiply.outer(heights, shapes).reshape(-1, size)
    return ratios, np.tile(_GAUSSIAN_ODDS / cutoffs**1.5, len(heights))


def _candidates(strengths: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's ratios and its prior weight. The first is all but a straight line."""
    logs = np.arange(np.log(0.02 / strengths[0]), np.log(1e3 / strengths[-1]), 0.5)
    gaussian, odds = _gaussian_ratios(len(strengths), groups)
    ratios = np.vstack([np.outer(np.exp(logs), strengths), gaussian])
    return ratios, np.append(np.ones(len(logs)), odds)


def reference(ladder: Ladder, data: Partial, pearson: float, df: float | None) -> Reference:
    """`pearson` is the current residual sum of squares, and `df` its degrees of freedom without
    this term; None if the dispersion is known to be one."""
    weight, basis = data.weight, _waves(ladder)
    fixed = np.ones((len(weight), 1))
    if not ladder.term.periodic:
        fixed = np.column_stack([fixed, ladder.x - weight @ ladder.x / weight.sum()])
    fixed /= np.sqrt(weight @ fixed**2 + 1e-300)
    line = fixed @ (data.response @ fixed)
    basis -= fixed @ ((fixed.T * weight) @ basis)
    gram = (basis.T * weight) @ basis
    if not 1e-14 * weight.sum() < np.trace(gram) < np.inf:
        return Reference(np.array([line, line]), 1.0)
    strengths, directions = np.linalg.eigh(gram)
    kept = np.flatnonzero(strengths > 1e-15 * strengths[-1])[::-1]
    basis = basis @ directions[:, kept] / np.sqrt(strengths[kept])
    bent = data.response - weight * line
    signal = bent @ basis

    ratios, prior = _candidates(strengths[kept], len(weight))
    shrink = ratios / (1 + ratios)
    precision = 1 / np.maximum(weight, 1e-300)
    between = max(bent**2 @ precision, signal @ signal) - shrink @ signal**2
    scatter = _SCATTERS[: len(_SCATTERS) if len(weight) >= _SCATTER_GROUPS else 1, None]
    misfit = between / scatter
    if df is not None:
        within = max(pearson - data.score**2 @ precision, 1e-3 * pearson, 1e-300)
        misfit = df * np.log(within + np.maximum(misfit, 1e-14 * between[0]))
    deviance = misfit + np.log1p(ratios).sum(axis=1)  # (scatter, candidate)
    deviance += (len(weight) - fixed.shape[1]) * np.log(scatter) + _SCATTER_EVIDENCE * (scatter > 1)

    chosen = deviance[[0, np.argmin(deviance.min(axis=1))]]
    posterior = prior * np.exp((chosen.min(axis=1, keepdims=True) - chosen) / 2)
    mean_shrink = posterior @ shrink / posterior.sum(axis=1, keepdims=True)
    # Where no candidate is more probable than the first, the curve is the straight line itself.
    mean_shrink[np.argmin(chosen - 2 * np.log(np.minimum(prior, 1)), axis=1) == 0] = 0
    edf = np.exp(np.log1p(mean_shrink.sum(axis=1)).mean())
    return Reference(line + (mean_shrink * signal) @ basis.T, float(edf))
