"""Whether a significant test rests on a few rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sbgam.inference.robust.whitened import WhitenedRows
from sbgam.passes.chunk import Predictor
from sbgam.passes.design import DesignMatrix

FEW = 5
# Of 250 rows with normal errors, the five that push a statistic most give about a third of its
# variance. So they stand out if they give over half, and if there are at least that many rows.
_MOST, _LEAST_ROWS = 0.5, 250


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


def pushes(
    rows: WhitenedRows,
    design: DesignMatrix,
    loading: np.ndarray,
    fits: Sequence[tuple[Predictor, Predictor]],
) -> list[Pushes]:
    """Each pair of `fits` is a null model, and that plus the departure that its test found."""
    found, random = [], rows.random(design) if len(loading) else None
    for null, other in fits:
        residuals = rows.residuals_about(null) / rows.counts  # of one observation of each row
        shares = residuals * rows.whiten(rows.evaluate(other) - rows.evaluate(null))
        top = np.argpartition(-shares, min(FEW, len(rows)) - 1)[:FEW]
        top = top[np.argsort(-shares[top])]
        columns = rows.fixed(design, top) + (0 if random is None else random[top] @ loading)
        scores = columns * residuals[top, None]
        found.append(Pushes(len(rows), rows.counts @ shares**2, shares[top], scores))
    return found
