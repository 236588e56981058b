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
