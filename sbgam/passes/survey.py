"""The first passes over the rows: ranges, totals, and the bins of each covariate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbgam.columns.arrays import Sample
from sbgam.formula import SmoothTerm
from sbgam.passes.rows import Rows
from sbgam.smoothing.bins import Bins, Distinct, Tally, further_cuts, split, tally
from sbgam.smoothing.kernels import Kernel
from sbgam.smoothing.lookup import Lookup
from sbgam.smoothing.ruler import Ruler
from sbgam.terms.curve import Term

_MAX_REFINEMENTS = 12  # each narrows a crowded bin several hundred times


def _distinct_limit(options: SmoothTerm) -> int:
    """The most distinct values that are kept exactly. More go into about half as many bins."""
    return 1024 if options.adaptive else 4096


@dataclass(frozen=True)
class Extremes:
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Extremes":
        return cls(values.min(axis=0), values.max(axis=0))

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class Survey(NamedTuple):
    """Sums are weighted by frequency times variance weight."""

    rows: int
    nobs: float  # rows counted by their frequency weights
    weight: float
    y_sum: float
    y_range: Extremes
    not_binary: int
    offset_sum: float
    offset_range: Extremes
    linear_sum: np.ndarray
    linear_range: Extremes
    distinct: list[Distinct]
    by_squares: np.ndarray


def row_weights(sample: Sample) -> np.ndarray | None:
    var, freq = sample.var_weights, sample.freq_weights
    if var is None or freq is None:
        return freq if var is None else var
    return var * freq


def covariate(sample: Sample, j: int, options: SmoothTerm) -> np.ndarray:
    x = sample.covariates.x[j]
    return x if options.period is None else x % options.period


def _active(sample: Sample, j: int, options: SmoothTerm) -> tuple[np.ndarray, np.ndarray | None]:
    """x and the weights, in the rows that term j applies to."""
    x, weights, by = covariate(sample, j, options), row_weights(sample), sample.covariates.by[j]
    if by is None:
        return x, weights
    inside = by != 0
    return x[inside], None if weights is None else weights[inside]


def _survey(sample: Sample, smooths: Sequence[SmoothTerm]) -> Survey:
    weights, y, covariates = row_weights(sample), sample.y, sample.covariates
    w = np.ones(len(y)) if weights is None else weights
    offset = np.zeros(1) if covariates.offset is None else covariates.offset
    return Survey(
        len(y),
        float(len(y) if sample.freq_weights is None else sample.freq_weights.sum()),
        w.sum(),
        w @ y,
        Extremes.of(y),
        int(np.count_nonzero(y * (1 - y))),
        (w * offset).sum(),
        Extremes.of(offset),
        w @ covariates.linear,
        Extremes.of(covariates.linear),
        [Distinct.of(*_active(sample, j, s), _distinct_limit(s)) for j, s in enumerate(smooths)],
        np.array([w.sum() if by is None else (w * by) @ by for by in covariates.by]),
    )


def survey(rows: Rows, smooths: Sequence[SmoothTerm]) -> Survey:
    return rows.total(_survey, smooths)


def _tallies(
    sample: Sample, smooths: Sequence[SmoothTerm], cells: dict[int, Lookup]
) -> list[Tally]:
    return [tally(*_active(sample, j, smooths[j]), cells[j]) for j in cells]


def _find_bins(rows: Rows, smooths: Sequence[SmoothTerm], found: list[Distinct]) -> list[Bins]:
    bins = {j: Bins.from_distinct(f) for j, f in enumerate(found) if f.complete}
    cuts = {
        j: split(f.values[0], f.values[1], f.limit // 2)
        for j, f in enumerate(found)
        if not f.complete
    }
    for _ in range(_MAX_REFINEMENTS):
        if not cuts:
            break
        lookups = {j: Lookup(each) for j, each in cuts.items()}
        for j, cells in zip(lookups, rows.total(_tallies, smooths, lookups), strict=True):
            bins[j] = Bins.from_tally(cells)
            more = further_cuts(cells, found[j].limit // 2)
            if len(more):
                cuts[j] = np.sort(np.concatenate([cuts[j], more]))
            else:
                del cuts[j]
    return [bins[j] for j in range(len(smooths))]


def describe_terms(
    rows: Rows, smooths: Sequence[SmoothTerm], totals: Survey, kernel: Kernel
) -> tuple[Term, ...]:
    for options, found in zip(smooths, totals.distinct, strict=True):
        if found.complete and len(found.values) < 3:
            _refuse_few_values(options, len(found.values))
    terms = []
    all_bins = _find_bins(rows, smooths, totals.distinct)
    for options, bins, squares in zip(smooths, all_bins, totals.by_squares, strict=True):
        low, high = options.support or (bins.low, bins.high)
        if options.period is not None:
            ruler = Ruler.even(0, options.period, periodic=True)
        elif options.adaptive:
            ruler = Ruler.adaptive(bins, low, high)
        else:
            ruler = Ruler.even(low, high)
        terms.append(Term(options, bins, ruler, kernel, squares / bins.mass.sum()))
    return tuple(terms)


def _refuse_few_values(options: SmoothTerm, count: int) -> None:
    if options.level is not None:
        remedy = f"Merge the level {options.level!r} with another, or leave its rows out."
    elif count == 2:
        remedy = f"Write it as the linear term {options.variable}, which fits two values exactly."
    else:
        remedy = "Remove the term."
    values = "value" if count == 1 else "values"
    raise ValueError(
        f"{options.label} needs at least 3 distinct values of {options.name}, but its rows have "
        f"{count} distinct {values}. {remedy}"
    )
