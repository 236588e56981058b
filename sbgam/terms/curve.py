"""Smooth terms and chunks of rows, as the solver sees them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbgam.columns.arrays import Sample
from sbgam.formula import SmoothTerm
from sbgam.smoothing.bins import Bins
from sbgam.smoothing.kernels import Kernel
from sbgam.smoothing.ruler import Ruler
from sbgam.smoothing.smoother import Smoother, Windows

LINE_SPAN = 1e6  # a kernel this wide is flat, and the local line is one straight line
PAIR_BINS = 64  # coarse bins per term in the two-way histograms
POINTS_PER_SPAN = 6


def points_for(span: float, per_span: float = POINTS_PER_SPAN) -> int:
    """A grid size, counting both ends, that puts `per_span` points in each half-window."""
    return max(int(per_span / span + 1.999), 4)


@dataclass(frozen=True)
class Term:
    """One curve: its options, and what is known of its covariate."""

    options: SmoothTerm
    bins: Bins
    ruler: Ruler
    kernel: Kernel
    square: float  # the mean square of a numeric `by`, and otherwise 1

    @property
    def label(self) -> str:
        return self.options.label

    @property
    def periodic(self) -> bool:
        return self.ruler.periodic

    @property
    def given_span(self) -> float | None:
        bw = self.options.bw
        span = self.options.span if bw is None else bw / self.ruler.length
        return None if span is None else min(span, LINE_SPAN)

    def bandwidth(self, span: float) -> float:
        """`span` as the user would give it: as `span=` if adaptive, and otherwise as `bw=`."""
        given = self.options.span if self.options.bw is None else self.options.bw
        if given is not None:
            return given
        return span if self.options.adaptive else span * self.ruler.length

    def gridsize(self, span: float) -> int:
        """The number of points at which the curve is reported."""
        least = 21 if self.options.adaptive else 41
        return self.options.gridsize or max(least, points_for(span))

    def averaged(self, degree: int) -> bool:
        """Whether the curve is the mean of its local polynomials. Constants would gain nothing."""
        return self.options.adaptive and degree > 0

    def windows(self, span: float, gridsize: int) -> Windows:
        skip_gaps = self.options.adaptive and self.options.gridsize is None
        grid = self.ruler.grid(gridsize, skip_gaps=skip_gaps)
        return Windows(self.ruler, self.kernel, span, *grid)

    def smoother(self, span: float, degree: int) -> Smoother:
        windows, bins, outlet = self.windows(span, self.gridsize(span)), self.bins, None
        if self.averaged(degree):
            # An averaged curve can be read anywhere, so wide windows need only a few centres.
            outlet = windows.grid
            if self.options.gridsize is None and points_for(span) < self.gridsize(span):
                windows = self.windows(span, points_for(span))
        return Smoother.build(windows, bins.values, bins.mass, degree, outlet)

    @cached_property
    def positions(self) -> np.ndarray:
        """t of each bin."""
        return self.ruler.position(self.bins.values)

    @cached_property
    def centre(self) -> float:
        return float(np.average(self.bins.values, weights=self.bins.mass))

    def standardize(self, x: np.ndarray) -> np.ndarray:
        """The term's straight line, centred and scaled to be of size one."""
        return (x - self.centre) / (self.ruler.length * np.sqrt(self.square))

    @cached_property
    def coarse(self) -> np.ndarray:
        """Each bin's coarse bin, and last the coarse bin of rows outside the term."""
        bins = self.bins
        t = Ruler.adaptive(bins, bins.low, bins.high, 0.5).position(bins.values)
        return np.append(group(t, PAIR_BINS), PAIR_BINS)


def group(t: np.ndarray, count: int) -> np.ndarray:
    """Number increasing positions in [0, 1] by at most `count` groups of equal width."""
    if len(t) <= count:
        return np.arange(len(t))
    cell = np.minimum((t * count + 1e-7).astype(int), count - 1)
    return np.cumsum(np.diff(cell, prepend=cell[0]) > 0)


@dataclass(frozen=True)
class Chunk:
    """Rows ready for a pass.

    `codes` are bin numbers. A row outside a term, as one of another level of a `by` factor is,
    has the code `len(bins)`, and every table has a last entry of zero for it.
    """

    sample: Sample = field(repr=False)
    weight: np.ndarray  # frequency times variance weight
    linear: np.ndarray  # centred and scaled
    codes: list[np.ndarray]
    x: list[np.ndarray]  # within one period, if periodic
    remainders: list[np.ndarray | None]  # x less its bin's value, as a share of the term's range
    factors: list[np.ndarray | None]  # numeric `by` variables

    def __len__(self) -> int:
        return len(self.sample)

    @property
    def y(self) -> np.ndarray:
        return self.sample.y

    def base(self, beta: np.ndarray) -> np.ndarray:
        """The predictor without the curves."""
        offset = self.sample.covariates.offset
        linear = self.linear[:, 0] * beta[0] if len(beta) == 1 else self.linear @ beta
        return linear if offset is None else linear + offset

    def times(self, j: int, values: np.ndarray) -> np.ndarray:
        """`values` times term j's numeric `by`, if it has one."""
        factor = self.factors[j]
        return values if factor is None else (values.T * factor).T

    def by_bin(self, j: int, term: Term, values: np.ndarray) -> np.ndarray:
        """Add up one value per row by term j's bins."""
        return np.bincount(self.codes[j], values, len(term.bins) + 1)[:-1]


def padded(table: np.ndarray) -> np.ndarray:
    """A table with a row per bin, and the row of zeros for rows outside the term."""
    return np.concatenate([table, np.zeros((1, *table.shape[1:]))])


class Predictor(NamedTuple):
    """An additive predictor, with each curve given by its level and slope in every bin.

    The slope carries a row from its bin's value to its own x, which keeps straight lines exact.
    """

    beta: np.ndarray
    levels: list[np.ndarray]
    slopes: list[np.ndarray]

    def curve(self, chunk: Chunk, j: int, term: Term) -> np.ndarray:
        codes, remainder = chunk.codes[j], chunk.remainders[j]
        value = padded(self.levels[j]).take(codes)
        if remainder is not None:
            rise = padded(self.slopes[j] * term.ruler.length).take(codes)
            rise *= remainder
            value += rise
        return chunk.times(j, value)

    def at(self, chunk: Chunk, terms: tuple[Term, ...]) -> np.ndarray:
        u = chunk.base(self.beta)
        for j, term in enumerate(terms):
            u += self.curve(chunk, j, term)
        return u

    def halfway(self, other: "Predictor") -> "Predictor":
        return Predictor(
            (self.beta + other.beta) / 2,
            [(a + b) / 2 for a, b in zip(self.levels, other.levels, strict=True)],
            [(a + b) / 2 for a, b in zip(self.slopes, other.slopes, strict=True)],
        )
