"""The first passes over the rows: ranges, totals, and the bins of each covariate."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sbgam.columns.arrays import Sample
from sbgam.columns.indicators import Matrix
from sbgam.formula import SmoothTerm
from sbgam.passes.chunk import row_weights
from sbgam.passes.crossings import find_cells, points_of
from sbgam.passes.rows import Rows, ones
from sbgam.smoothing.bins import Bins, Distinct, EvenCells, Tally, further_cuts, tally
from sbgam.smoothing.kernels import Kernel
from sbgam.smoothing.lookup import Lookup
from sbgam.smoothing.warp import Warp
from sbgam.terms.cells import OneBin
from sbgam.terms.kinds import margin_options, multiplier, term_class
from sbgam.terms.margin import Margin, within_period
from sbgam.terms.protocol import Binning, Term

_MAX_REFINEMENTS = 12  # each narrows a crowded bin several hundred times
# The most distinct values that are kept exactly. More go into about half as many bins. Equal
# windows, which cannot follow crowded data, and terms with much detail get the larger number.
DISTINCT, _MANY_DISTINCT = 1024, 4096
# With more rows, cross-products are much quicker by pairs of bins. So a curve whose equal windows
# are chosen from the data then starts with the smaller number too.
_MANY_ROWS = 100_000


class Covariate(NamedTuple):
    """One margin of a term, as the first passes see it."""

    term: int
    margin: int
    options: SmoothTerm
    limit: int
    pooled: bool = False  # whether the rows of the other levels of its `by` factor count too
    fine: bool = False  # whether its term has outgrown the usual bins

    def read(self, sample: Sample) -> tuple[np.ndarray, np.ndarray | None]:
        """x and the weights, in the rows that the term applies to."""
        x, weights = points_of(sample, self.term, self.pooled)
        return within_period(x if x.ndim == 1 else x[:, self.margin], self.options), weights


def covariates_of(smooths: Sequence[SmoothTerm], fine: Collection[int] = ()) -> list[Covariate]:
    """Every margin, and then those of each `by` factor's levels together."""
    found, pooled = [], dict[tuple[str, float | None], Covariate]()
    for j, smooth in enumerate(smooths):
        for k, options in enumerate(margin_options(smooth)):
            limit = DISTINCT if options.adaptive and j not in fine else _MANY_DISTINCT
            found.append(Covariate(j, k, options, limit, fine=j in fine))
            if smooth.level is not None:
                pooled.setdefault(_pool(options), Covariate(j, k, options, DISTINCT, True))
    return [*found, *pooled.values()]


def _pool(options: SmoothTerm) -> tuple[str, float | None]:
    return options.variable, options.period


@dataclass(frozen=True)
class Extremes:
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, values: Matrix) -> "Extremes":
        if isinstance(values, np.ndarray):
            return cls(values.min(axis=0), values.max(axis=0))
        return cls(values.min(axis=0).toarray().ravel(), values.max(axis=0).toarray().ravel())

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class Survey(NamedTuple):
    """Sums are weighted by frequency times variance weight."""

    rows: int
    nobs: float  # rows counted by their frequency weights
    weight: float
    log_weight: float  # the sum over observations of the logs of their variance weights
    y_sum: float  # zero if the response has several columns
    y_range: Extremes
    not_binary: int
    offset_sum: np.ndarray  # by predictor
    offset_range: Extremes
    linear_sum: np.ndarray
    linear_range: Extremes
    sparse_chunks: int  # those whose linear columns are sparse: all of them, or none
    distinct: list[Distinct]  # by covariate
    multipliers: np.ndarray  # by term, the weight of its rows, and that times their squares


def _survey(sample: Sample, smooths: Sequence[SmoothTerm], wanted: list[Covariate]) -> Survey:
    weights, covariates = row_weights(sample), sample.covariates
    y = sample.y if sample.y.ndim == 1 else np.zeros(len(sample))
    w = ones(len(y)) if weights is None else weights
    counts = 1.0 if sample.freq_weights is None else sample.freq_weights
    offset = np.zeros(1) if covariates.offset is None else covariates.offset
    total, factors = w.sum(), map(multiplier, smooths, covariates.x, covariates.by)
    return Survey(
        len(y),
        float(len(y) if sample.freq_weights is None else sample.freq_weights.sum()),
        total,
        0.0 if sample.var_weights is None else float(np.sum(counts * np.log(sample.var_weights))),
        w @ y,
        Extremes.of(y),
        int(np.count_nonzero(y * (1 - y))),
        offset if covariates.offset is None else w @ offset,
        Extremes.of(offset),
        w @ covariates.linear,
        Extremes.of(covariates.linear),
        int(not isinstance(covariates.linear, np.ndarray)),
        [Distinct.of(*each.read(sample), each.limit) for each in wanted],
        np.array([[total] * 2 if z is None else _multiplier_sums(z, w) for z in factors]),
    )


def _multiplier_sums(z: np.ndarray, weights: np.ndarray) -> list[float]:
    rows = np.flatnonzero(z)
    z, weights = z[rows], weights[rows]
    return [weights.sum(), (weights * z) @ z]


def _summed_sums(sample: Sample, j: int) -> tuple[float, float, float, np.ndarray]:
    """The weight of a summed term's rows and entries, and its multipliers' squares and sums."""
    x, by, weights = sample.covariates.x[j], sample.covariates.by[j], row_weights(sample)
    weights, z = (
        (ones(len(x)) if weights is None else weights) * (1 if by is None else by),
        x[..., -1],
    )
    return weights.sum(), weights @ (z != 0).sum(axis=1), weights @ (z**2).sum(axis=1), weights @ z


def _summed_sizes(rows: Rows, j: int, options: SmoothTerm) -> tuple[float, float]:
    """As `Survey.multipliers`. Where all rows share the lags, only the spread of those counts."""
    count, mass, squares, sums = rows.total(_summed_sums, j)
    if squares and all(each.lags for each in margin_options(options)):
        if (spread := squares - sums @ sums / count) < 1e-13 * squares:
            raise ValueError(f"{options.label} is the same in every row used. Remove the term.")
        return mass, spread
    return mass, squares


def survey(rows: Rows, smooths: Sequence[SmoothTerm], wanted: list[Covariate]) -> Survey:
    return rows.total(_survey, smooths, wanted)


def _tallies(
    sample: Sample, wanted: list[Covariate], cells: dict[int, EvenCells | Lookup]
) -> list[Tally]:
    return [tally(*wanted[k].read(sample), cells[k]) for k in cells]


def _find_bins(rows: Rows, wanted: list[Covariate], found: list[Distinct]) -> list[Bins]:
    bins = {k: Bins.from_distinct(f) for k, f in enumerate(found) if f.complete}
    cells: dict[int, EvenCells | Lookup] = {
        k: EvenCells(f.values[0], f.values[1], f.limit // 2)
        for k, f in enumerate(found)
        if not f.complete
    }
    for _ in range(_MAX_REFINEMENTS):
        if not cells:
            break
        for k, sums in zip(list(cells), rows.total(_tallies, wanted, cells), strict=True):
            own = cells.pop(k)
            bins[k] = Bins.from_tally(sums, own)
            if len(more := further_cuts(sums, found[k].limit // 2)):
                cells[k] = Lookup(np.sort(np.concatenate([own.cuts, more])))
    return [bins[k] for k in range(len(wanted))]


def _starts_coarse(covariate: Covariate, smooths: Sequence[SmoothTerm], rows: int) -> bool:
    term = smooths[covariate.term]
    return rows > _MANY_ROWS and not (covariate.fine or term.margins or term.bw or term.span)


def _products(sample: Sample, j: int) -> np.ndarray:
    x, weights = sample.covariates.x[j], row_weights(sample)
    return (x.T if weights is None else x.T * weights) @ x


def describe_terms(
    rows: Rows,
    smooths: Sequence[SmoothTerm],
    levels: Sequence[int],
    wanted: list[Covariate],
    totals: Survey,
    kernel: Kernel,
    degree: int,
    warps: Mapping[tuple[str, int], Warp],
    predictors: Sequence[int],
    information: np.ndarray,
) -> tuple[Term, ...]:
    """`predictors` has that of each term, and `information` that of each over the first's."""
    for each, found in zip(wanted, totals.distinct, strict=True):
        line = np.inf in (each.options.span, each.options.bw) and each.options.level is not None
        if found.complete and len(found.values) < (2 if line else 3):
            _refuse_few_values(smooths[each.term], each.options, len(found.values))
    margins, pooled = [list[Margin]() for _ in smooths], {}
    distinct = [
        replace(found, limit=DISTINCT) if _starts_coarse(each, smooths, totals.rows) else found
        for each, found in zip(wanted, totals.distinct, strict=True)
    ]
    for each, found_bins in zip(wanted, _find_bins(rows, wanted, distinct), strict=True):
        if each.pooled:
            pooled[_pool(each.options)] = Margin.of(each.options, found_bins)
        else:
            margin = Margin.of(each.options, found_bins)
            warp = warps.get((smooths[each.term].label, each.margin), margin.warp)
            margins[each.term].append(replace(margin, warp=warp))
    everywhere = [
        () if options.level is None else tuple(pooled[_pool(m.options)] for m in own)
        for options, own in zip(smooths, margins, strict=True)
    ]
    counts = [totals.rows * (options.summed or 1) for options in smooths]
    fine = {each.term for each in wanted if each.fine}
    cells, terms = find_cells(rows, counts, margins, everywhere, fine), []
    for j, (options, own) in enumerate(zip(smooths, margins, strict=True)):
        mass, weight = _summed_sizes(rows, j, options) if options.summed else totals.multipliers[j]
        if options.summed and not degree:
            raise ValueError(
                f"{options.label} is summed over a matrix, which local constants cannot be. Fit "
                "with degree=1."
            )
        if not weight:
            raise ValueError(f"{options.label} is zero in every row used. Remove the term.")
        bins: tuple[Binning, Binning | None]
        if len(own) == 1:
            bins = own[0], next(iter(everywhere[j]), None)
        elif options.columns:
            bins = OneBin(np.array([mass]), rows.total(_products, j) / mass), None
        else:
            bins = cells[j] if own else (OneBin(np.array([mass])), None)
        weight *= information[predictors[j]]
        arguments = kernel, degree, weight, weight / mass, levels[j], bins[1], predictors[j]
        terms.append(term_class(options, degree)(options, tuple(own), bins[0], *arguments))
    return tuple(terms)


def _refuse_few_values(term: SmoothTerm, margin: SmoothTerm, count: int) -> None:
    if term.level is not None:
        remedy = f"Merge the level {term.level!r} with another, or leave its rows out."
    elif term.summed:
        remedy = "Give each column of the matrix a term of its own."
    elif term.margins:
        other = ", ".join(each.variable for each in term.margins if each is not margin)
        remedy = f"Write s({other}{f', by=C({margin.variable})' * (count - 1)}) in its place."
    elif count == 2:
        remedy = f"Write it as the linear term {margin.variable}, which fits two values exactly."
    else:
        remedy = "Remove the term."
    values = "value" if count == 1 else "values"
    raise ValueError(
        f"{term.label} needs at least 3 distinct values of {margin.name}, but its rows have "
        f"{count} distinct {values}. {remedy}"
    )
