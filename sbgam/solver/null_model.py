"""The model with a constant alone in each predictor. It gives a fit its start and its scales."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbgam.columns.arrays import Sample
from sbgam.families.loss import Loss
from sbgam.passes.chunk import Chunk, Slots
from sbgam.passes.rows import Rows, ones
from sbgam.passes.survey import Survey
from sbgam.solver.glm import fit_glm

LIMITED_PRECISION = 10.0**-2  # of the normal prior on a constant that the data may send to infinity
_ROUGH = 1e-4  # the tolerance for a general likelihood, whose scoring converges only linearly


class NullModel(NamedTuple):
    levels: np.ndarray  # by predictor
    information: np.ndarray  # the total working weight of each
    loss: float
    pearson: float
    unit: float  # the spread of the first one's working residuals

    @property
    def relative(self) -> np.ndarray:
        """The information in each predictor over that in the first."""
        return self.information / self.information[0]


def _with_constants(sample: Sample, sizes: np.ndarray) -> Chunk:
    chunk = Chunk.of(sample, Slots(()), ones(len(sample))[:, None] * sizes)
    return chunk if len(sizes) == 1 else replace(chunk, predictors=np.eye(len(sizes), dtype=bool))


def _information(chunk: Chunk, model: Loss, levels: np.ndarray) -> np.ndarray:
    weights = model.information(chunk.base(levels), chunk.y) @ chunk.weight
    return np.atleast_2d(weights).diagonal()


def fit_null(samples: Rows, model: Loss, totals: Survey, *near: np.ndarray) -> NullModel:
    """`near` are levels to start from."""
    offsets, responses = totals.offset_range, totals.y_range
    levels = model.start(totals.y_sum / totals.weight, float(max(-responses.low, responses.high)))
    shifts = (totals.offset_sum / totals.weight, offsets.low, offsets.high)
    starts = [*near, *(levels - shift for shift in shifts)]
    rows = samples.map(_with_constants, np.ones(model.count))
    if model.has_dispersion:
        magnitude = abs(levels[0]) + (model.radius or 0) + max(-offsets.low, offsets.high)
        levels, sums, _ = fit_glm(rows, model, starts, tolerance=1e-11 * magnitude + 1e-300)
        information = sums.information.diagonal()
        unit = max(np.sqrt(sums.pearson / information[0]), 1e-7 * magnitude) or 1.0
    else:
        # Each constant is measured in the standard error that one observation would give it.
        sizes = np.sqrt(totals.weight / rows.total(_information, model, starts[0]))
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
        ridge = np.isin(range(model.count), model.limited) * LIMITED_PRECISION * sizes**2
        ridge += totals.weight * (not model.by_rows)  # a partial likelihood is flat in its constant
        scaled = samples.map(_with_constants, sizes)
        starts = [start / sizes for start in starts]
        levels, sums, _ = fit_glm(scaled, model, starts, tolerance=_ROUGH, ridge=ridge)
        levels = levels * sizes
        information = rows.total(_information, model, model.typical(levels))
        unit = np.sqrt(totals.weight / information[0])
    if not ((information > 0).all() and np.isfinite(information.sum() + sums.pearson)):
        raise ValueError(
            "The response or the offset is too large or too small to compute with. Rescale it."
        )
    return NullModel(levels, information, sums.loss, sums.pearson, unit)
