"""Whether a significant test of a term rests on a few outlying rows.

The test's score is a sum over the rows. If five of them give over half of its variance, the test is
repeated without them, and the summary reports the result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.inference.robust.whitened import WhitenedRows
from sbgam.passes.chunk import Chunk
from sbgam.passes.design import DesignMatrix
from sbgam.passes.survey import Extremes
from sbgam.solver.linearize import Linearization

FEW = 5
# Of 250 rows with normal errors, the five that push a statistic most give about a third of its
# variance. So they stand out if they give over half, and if there are at least that many rows.
_MOST, _LEAST_ROWS = 0.5, 250
_BLOCK_CELLS = 2**17  # rows times findings that are evaluated together
_SAMPLE = 12_000  # rows; with normal errors, a third as many outweigh the bound on any five


@dataclass(frozen=True)
class Pushes:
    """The rows' contributions to one test's score. Those of two chunks can be added."""

    count: int
    squares: float
    largest: np.ndarray  # the `FEW` largest shares, falling
    scores: np.ndarray  # of their rows against the fixed columns, if those were asked for

    def __add__(self, other: "Pushes") -> "Pushes":
        largest = np.append(self.largest, other.largest)
        kept = np.argsort(-largest)[:FEW]
        scores = np.vstack([self.scores, other.scores])[kept]
        return Pushes(self.count + other.count, self.squares + other.squares, largest[kept], scores)

    @property
    def stand_out(self) -> bool:
        own = np.maximum(self.largest, 0)
        return self.count >= _LEAST_ROWS and own @ own > _MOST * self.squares


class Finding(NamedTuple):
    """A significant test, in the solver's coefficients."""

    term: int
    fits: np.ndarray  # two columns: the null model, and the departure from it that was found


class _Bounds(NamedTuple):
    """For each statistic, on the sum of its rows' squared shares and on the largest of them."""

    least_total: np.ndarray
    sizes: Extremes


def _bounds(
    chunk: Chunk,
    model: Quasilikelihood,
    design: DesignMatrix,
    vector: np.ndarray,
    fits: np.ndarray,
    step: int,
) -> _Bounds:
    """`fits` has columns for the moves from `vector` to the null models, then the departures."""
    u, some = design.predictor(vector).at(chunk), slice(None, None, step)
    _, scores, weights = model.working(u, chunk.y)
    counts = chunk.sample.freq_weights
    each = chunk.weight if counts is None else chunk.weight / counts
    scores, weights = each * scores, each * weights
    moves, departures = np.split(design.reach(chunk, fits), 2)
    sizes = (np.abs(scores).max() + weights.max() * moves) * departures
    moves, departures = np.split(design.times(chunk, fits, some), 2, axis=1)
    squares = ((scores[some, None] - weights[some, None] * moves) * departures) ** 2
    totals = squares.sum(axis=0) if counts is None else counts[some] @ squares
    return _Bounds(totals, Extremes.of(sizes[None]))


def may_stand_out(state: Linearization, findings: Sequence[Finding]) -> np.ndarray:
    """A quick screen for large data: False where no five rows could outweigh a sample of the rest.

    The levels of a factor are not screened, since each looks only at its own rows.
    """
    problem, found = state.space.problem, np.ones(len(findings), dtype=bool)
    step, statement = problem.totals.rows // _SAMPLE, problem.statement
    whole = [k for k, (j, _) in enumerate(findings) if problem.terms[j].options.level is None]
    if step < 4 or not whole or statement.errors.correlated or any(statement.levels):
        return found
    nulls, departures = np.transpose([findings[k].fits for k in whole], (2, 0, 1))
    fits = np.vstack([nulls - state.vector, departures]).T.copy()
    arguments = problem.model, state.space.design, state.vector, fits, step
    total, sizes = problem.rows.total(_bounds, *arguments)
    found[whole] = ~(FEW * sizes.high**2 < _MOST * total)
    return found


def pushes(
    rows: WhitenedRows,
    design: DesignMatrix,
    findings: Sequence[Finding],
    loading: np.ndarray | None = None,
) -> list[Pushes]:
    """For each finding, the rows' contributions. With `loading`, also the largest ones' scores."""
    count, found, covariates = design.fixed_count, [], rows.chunks[0].sample.covariates
    random = rows.random(design) if design.size > count else None
    working = rows.predictor - (0 if covariates.offset is None else covariates.offset)
    for (_, fits), (own, null, departure) in zip(
        findings, _values(rows, design, findings), strict=True
    ):
        residuals = rows.residuals[own] + rows.whiten(working[own] - null, own)
        departure = rows.whiten(departure, own)
        if random is not None:
            levels = (random @ fits[count:])[own]
            residuals, departure = residuals - levels[:, 0], departure + levels[:, 1]
        residuals /= rows.counts[own]  # of one observation of each row
        shares = residuals * departure
        top = _largest(shares) if len(shares) else np.empty(0, dtype=int)
        scores = np.empty((len(top), 0))
        if loading is not None:
            chosen = np.arange(len(rows))[own][top]
            scores = rows.fixed(design, chosen)
            scores += 0 if random is None else random[chosen] @ loading
            scores *= residuals[top, None]
        found.append(Pushes(len(shares), (rows.counts[own] * shares) @ shares, shares[top], scores))
    return found


def _values(
    rows: WhitenedRows, design: DesignMatrix, findings: Sequence[Finding]
) -> Iterator[tuple[slice | np.ndarray, np.ndarray, np.ndarray]]:
    """For each finding, the rows that its term applies to and its two fits there."""
    (chunk,) = rows.chunks

    def multiplier(finding: Finding) -> np.ndarray | None:
        return None if rows.errors.correlated else chunk.sample.covariates.by[finding.term]

    for _, alike in groupby(findings, lambda each: id(multiplier(each))):
        while some := list(islice(alike, max(_BLOCK_CELLS // len(chunk), 1))):
            own = slice(None) if (by := multiplier(some[0])) is None else np.flatnonzero(by)
            values = design.times(chunk, np.hstack([each.fits for each in some]), own).T
            yield from ((own, null, rest) for null, rest in values.reshape(len(some), 2, -1))


def _largest(shares: np.ndarray) -> np.ndarray:
    """The rows of the `FEW` largest, falling. A sample shows which need no sorting."""
    floor = np.sort(shares[:: -(-len(shares) // _LEAST_ROWS)])[-min(FEW, len(shares))]
    rows = np.flatnonzero(~(shares < floor))
    return rows[np.argsort(-shares[rows])[:FEW]]
