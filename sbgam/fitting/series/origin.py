"""The origin of a forecast: what the residuals say about the errors that follow each series."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbgam.columns.arrays import Sample
from sbgam.columns.indicators import scale_rows
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.fitting.series.calendar import Calendar
from sbgam.inference.analysis import Analysis
from sbgam.inference.layout import Target, pieces_of
from sbgam.passes.errors.kalman import Process
from sbgam.passes.errors.serial import Errors, Serial
from sbgam.passes.rows import weighted_rows

NUDGE = 1e-4  # of the errors' parameters, in standard errors and in their own units
_UNDETERMINED = 1e-8  # the share of the most information below which a direction has none


class LastStates(NamedTuple):
    """For each series, the predictions of its next r Pearson residuals.

    The first process is the estimated one. Each other has the errors' parameters nudged along one
    axis of their covariance, which shows how much a forecast depends on them.
    """

    processes: list[Process]
    values: np.ndarray  # (processes, series, r)
    covariances: np.ndarray  # (series, r, r), for errors of variance one
    loading: sparse.csr_array  # how fast each state falls as each coefficient rises


def all_columns(target: Target, block: sparse.csr_array) -> sparse.csr_array:
    """A block of a target's matrix, with a column for every coefficient."""
    arrays = block.data, target.columns[block.indices], block.indptr
    return sparse.csr_array(arrays, shape=(block.shape[0], target.layout.size))


@dataclass(frozen=True, eq=False)
class Origin:
    """The states are computed when they are first asked for, or read from a file."""

    calendar: Calendar
    source: LastStates | tuple[Analysis, Sample]  # whose weights any dispersion has divided
    weighted: bool  # whether the rows were given variance weights or trials

    @cached_property
    def states(self) -> LastStates:
        return self.source if isinstance(self.source, LastStates) else _last_states(*self.source)


def _last_states(analysis: Analysis, sample: Sample) -> LastStates:
    errors, model, layout = analysis.problem.errors, analysis.problem.model, analysis.layout
    assert isinstance(errors, Serial) and isinstance(model, Quasilikelihood)
    sample = weighted_rows(sample)
    u = layout.predictor(analysis.estimate, sample.covariates)
    mu, weights = model.mean(u), 1.0 if sample.var_weights is None else sample.var_weights
    root = np.sqrt(weights / np.maximum(model.variance(mu), 1e-300))
    residuals, every = root * (sample.y - mu), [errors]
    if errors.estimated:
        axes = _principal_errors(errors, residuals)
        every += [errors.at(errors.coordinates + NUDGE * axis) for axis in axes]
    shares, covariances = errors.filter.last_states()
    values = np.array([each.filter.last_states()[0] @ residuals for each in every])

    recent = np.unique(shares.indices)
    rows = sample.covariates[recent]
    target = Target(layout, pieces_of(rows), rows.linear)
    design = all_columns(target, sparse.csr_array(sparse.vstack(list(target.blocks()))))
    loading = shares[:, recent] @ scale_rows(design, (root * model.mean_slope(u))[recent])
    processes = [each.process for each in every]
    return LastStates(processes, values.reshape(-1, *covariances.shape[:2]), covariances, loading)


def _principal_errors(errors: Errors, residuals: np.ndarray) -> np.ndarray:
    """The principal axes of the coordinates' covariance, each a standard error long.

    Their likelihood is a sum of squares (Ansley, 1979), so its Jacobian gives the information.
    """

    def scaled(z: np.ndarray) -> np.ndarray:
        own = errors.at(z)
        return own.whiten(residuals) * np.exp(own.log_determinant / len(residuals) / 2)

    z = errors.coordinates
    here = scaled(z)
    slopes = np.array([scaled(z + step) - here for step in NUDGE * np.eye(len(z))]) / NUDGE
    values, axes = np.linalg.eigh(np.nan_to_num(slopes @ slopes.T, posinf=0, neginf=0))
    known = values > _UNDETERMINED * values.max()
    return (axes[:, known] * np.sqrt(np.mean(here**2) / values[known])).T
