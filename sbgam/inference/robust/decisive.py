"""Whether a significant test rests on a few rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbgam.inference.robust.whitened import RowModel, WhitenedRows
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix
from sbgam.passes.survey import Extremes
from sbgam.solver.problem import Problem

FEW = 5
# Of 250 rows with normal errors, the five that push a statistic most give about a third of its
# variance. So they stand out if they give over half, and if there are at least that many rows.
_MOST, _LEAST_ROWS = 0.5, 250
_SAMPLE = 12_000  # rows; with normal errors, a third as many outweigh the bound on any five


@dataclass(frozen=True)
class Pushes:
    """The rows' shares of one statistic. Those of two chunks can be added."""

    count: int
    squares: float
    largest: np.ndarray  # the `FEW` largest shares, falling
    scores: np.ndarray  # of their rows, against the fixed columns

    def __add__(self, other: "Pushes") -> "Pushes":
        largest = np.append(self.largest, other.largest)
        kept = np.argsort(-largest)[:FEW]
        scores = np.vstack([self.scores, other.scores])[kept]
        return Pushes(self.count + other.count, self.squares + other.squares, largest[kept], scores)

    @property
    def stand_out(self) -> bool:
        own = np.maximum(self.largest, 0)
        return self.count >= _LEAST_ROWS and own @ own > _MOST * self.squares


class _Bounds(NamedTuple):
    """For each statistic, on the sum of its rows' squared shares and on the largest of them."""

    least_total: np.ndarray
    sizes: Extremes


def _bounds(
    chunk: Chunk, model: RowModel, fits: Sequence[tuple[Predictor, Predictor]], step: int
) -> _Bounds:
    family, u = model.fitted.model, model.weighted_at.at(chunk)
    information = np.maximum(family.information(u), 1e-300)
    scores, weights = chunk.weight * family.score(u, chunk.y), chunk.weight * information
    if (counts := chunk.sample.freq_weights) is not None:
        scores, weights = scores / counts, weights / counts
    score, weight = np.abs(scores).max(), weights.max()
    sizes = [
        (score + weight * null.gap(model.weighted_at, chunk)) * departure.gap(None, chunk)
        for null, departure in fits
    ]
    some = np.arange(0, len(chunk), step)
    few, totals = chunk[some], []
    for null, departure in fits:
        shares = (scores[some] + weights[some] * (u[some] - null.at(few))) * departure.at(
            few, False
        )
        totals.append(shares @ (shares if counts is None else shares * counts[some]))
    return _Bounds(np.array(totals), Extremes.of(np.array([sizes])))


def may_stand_out(
    problem: Problem, model: RowModel, fits: Sequence[tuple[Predictor, Predictor]]
) -> np.ndarray:
    """False where a sample of many rows outweighs any few, which saves looking at them all."""
    step, statement = problem.totals.rows // _SAMPLE, problem.statement
    if step < 4 or statement.lags is not None or any(statement.levels):
        return np.ones(len(fits), dtype=bool)
    total, sizes = problem.rows.total(_bounds, model, fits, step)
    return ~(FEW * sizes.high**2 < _MOST * total)


def pushes(
    rows: WhitenedRows,
    design: DesignMatrix,
    loading: np.ndarray,
    fits: Sequence[tuple[Predictor, Predictor]],
) -> list[Pushes]:
    """Each pair of `fits` is a null model, and the departure from it that its test found."""
    found, tops, sizes = [], [], []
    for null, departure in fits:
        residuals = rows.residuals_about(null) / rows.counts  # of one observation of each row
        shares = residuals * rows.whiten(rows.evaluate(departure, offset=False))
        top = _largest(shares)
        tops.append(top)
        sizes.append(residuals[top])
        found.append((len(rows), (rows.counts * shares) @ shares, shares[top]))
    chosen = np.concatenate(tops)
    columns = rows.fixed(design, chosen)
    if len(loading):
        columns += rows.random(design)[chosen] @ loading
    scores = np.split(columns * np.concatenate(sizes)[:, None], len(fits))
    return [Pushes(*sums, own) for sums, own in zip(found, scores, strict=True)]


def _largest(shares: np.ndarray) -> np.ndarray:
    """The rows of the `FEW` largest, falling. A sample shows which need no sorting."""
    floor = np.sort(shares[:: -(-len(shares) // _LEAST_ROWS)])[-min(FEW, len(shares))]
    rows = np.flatnonzero(~(shares < floor))
    return rows[np.argsort(-shares[rows])[:FEW]]
