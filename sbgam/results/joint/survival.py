"""Survival curves of a Cox model, with limits made for the log of the cumulative hazard.

Their variance is that of the baseline at known coefficients, plus that which the coefficients cause
(Tsiatis, 1981). With curves, the limits also allow for smoothing bias, as the bands do.
"""

from typing import Any

import numpy as np
from scipy import sparse, special

from sbgam.inference.analysis import Analysis
from sbgam.inference.intervals.bands import standard_error
from sbgam.inference.layout import Target
from sbgam.results.marginal.uncertainty import Combinations

_CELLS = 2**21  # times by coefficients that are held at once


def survival_curves(
    analysis: Analysis,
    baseline: Any,
    target: Target,
    u: np.ndarray,
    strata: np.ndarray,
    times: np.ndarray,
    alpha: float | None,
) -> np.ndarray:
    """Of shape (1 or 3, rows, times): the estimates, and with `alpha` their two limits."""
    found = np.empty((1 if alpha is None else 3, len(u), len(times)))
    for stratum in np.unique(strata):
        hazard, variance, slopes = baseline.at(stratum, times)
        rows, begun = np.flatnonzero(strata == stratum), hazard > 0
        with np.errstate(divide="ignore"):
            found[:, rows] = np.log(hazard) + (u[rows, None] - baseline.level)
        if alpha is not None and begun.any():
            spread = variance[begun] / hazard[begun] ** 2, slopes[begun] / hazard[begun, None]
            margins = _margins(analysis, target, rows, *spread, alpha)
            found[np.ix_(np.array([2, 1]), rows, begun)] += margins
    return np.exp(-np.exp(found))


def _margins(
    analysis: Analysis,
    target: Target,
    rows: np.ndarray,
    variance: np.ndarray,
    slopes: np.ndarray,
    alpha: float,
) -> np.ndarray:
    """The limits of the log cumulative hazard, less its estimate, by row and time."""
    layout, pilot = analysis.layout, analysis.pilot
    terms = sorted(range(len(layout.levels)), key=lambda j: layout.levels[j] > 0)
    design = sparse.csr_array(sparse.vstack(list(target.blocks())))
    unseen, found = target.unseen_variance(pilot, analysis.random), []
    for some in np.array_split(rows, min(len(rows) * slopes.size // _CELLS + 1, len(rows))):
        gradients = (design[some].toarray()[:, None] - slopes).reshape(-1, layout.size)
        added = (unseen[some, None] + variance).ravel()
        logs = Combinations.of(layout, terms, gradients, added)
        shift = logs.value(pilot.mean - analysis.estimate)
        radius = -special.stdtrit(analysis.reference_df, alpha / 2) * standard_error(
            analysis, logs, pilot
        )
        ends = np.minimum(shift - radius, 0), np.maximum(shift + radius, 0)
        found.append(np.reshape(ends, (2, len(some), -1)))
    return np.concatenate(found, axis=1)
