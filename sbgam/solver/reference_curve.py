"""A reference estimate of one curve, against which bandwidths are judged.

The curve is taken to be a straight line plus a random function whose second derivative is white
noise. The noise's size is weighed by its restricted likelihood (REML), and the reference is the
posterior mean. Under this model, the bandwidth whose kernel fit lies nearest to the reference is
the one with the least expected squared error.
"""

from typing import NamedTuple

import numpy as np

from sbgam.solver.ladder import Ladder, Partial

POWER = 2.0
LOW = 0.02
TEMP = 2.0
_STEP = 0.5  # between the logarithms of the prior variances that are weighed


class Reference(NamedTuple):
    curve: np.ndarray
    edf: float


def prior_basis(ladder: Ladder) -> np.ndarray:
    """Functions at the groups whose coefficients are independent and equally variable."""
    t = ladder.t
    k = np.arange(1, min(ladder.resolution * 3 // 8, 2 * len(t)) + 1)
    if ladder.term.periodic:
        waves = (k + 1) // 2
        return np.sin(np.pi * (2 * np.outer(t, waves) + k % 2 / 2)) / waves**POWER
    # Where t is not x, it is itself the simplest bend.
    return np.column_stack([2 * t, np.sin(np.pi * np.outer(t, k)) / k**POWER])


def reference(
    ladder: Ladder, data: Partial, pearson: float, df: float | None, inflation: float
) -> Reference:
    """`pearson` is the current residual sum of squares, and `df` its degrees of freedom without
    this term; None if the dispersion is known to be one. The noise is taken to be `inflation`
    times what they imply."""
    weight, basis = data.weight, prior_basis(ladder)
    fixed = np.ones((len(weight), 1))
    if not ladder.term.periodic:
        fixed = np.column_stack([fixed, ladder.x - weight @ ladder.x / weight.sum()])
    fixed /= np.sqrt(weight @ fixed**2 + 1e-300)
    line = fixed @ (data.response @ fixed)
    basis -= fixed @ ((fixed.T * weight) @ basis)
    strengths, directions = np.linalg.eigh((basis.T * weight) @ basis)
    if not strengths[-1] > 1e-14 * weight.sum():
        return Reference(line, 1.0)
    kept = strengths > 1e-13 * strengths[-1]
    strengths, basis = strengths[kept], basis @ directions[:, kept]
    signal = (data.response - weight * line) @ basis

    variances = np.exp(np.arange(np.log(LOW / strengths[-1]), np.log(1e3 / strengths[0]), _STEP))
    ratios = np.outer(variances, strengths)
    shrink = ratios / (1 + ratios)
    explained = shrink @ (signal**2 / strengths)
    if df is None:
        misfit = -explained
    else:
        total = max(pearson - data.gain(line), explained[-1], 1e-300)
        misfit = df * np.log(np.maximum(1 - explained / total, 1e-3 * pearson / total + 1e-14))
    deviance = misfit / inflation + np.log1p(ratios).sum(axis=1)
    posterior = np.exp((deviance.min() - deviance) / TEMP)
    mean_shrink = posterior @ shrink / posterior.sum()
    if np.argmin(deviance) == 0:
        return Reference(line, 1.0)
    return Reference(line + basis @ (mean_shrink * signal / strengths), 1 + mean_shrink.sum())
