"""The linear block: the formula's linear columns, and every term's constant and straight lines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import MANY_INDICATORS, Matrix, weighted_products
from sbgam.passes.chunk import Chunk, slices
from sbgam.passes.rows import Rows
from sbgam.passes.survey import Survey
from sbgam.solver.matrices.arrowhead import factorize
from sbgam.solver.matrices.cholesky import Cholesky
from sbgam.terms import summation
from sbgam.terms.protocol import Term

_CANCELLED = 1e-7  # a smaller share of its entries is what rounding leaves of a sum of zero
_COLLINEAR = 1e-11  # the share of a column's sum of squares that the others must leave


@dataclass(frozen=True)
class Standardization:
    """How the formula's linear columns are centred and scaled to be of size one."""

    centre: np.ndarray
    spread: np.ndarray
    to_params: Matrix  # coefficients as the user sees them = to_params @ ours

    @classmethod
    def of(cls, totals: Survey, predictors: np.ndarray, sizes: np.ndarray) -> "Standardization":
        """`predictors` has that of each column, and `sizes` the size of each one's columns."""
        low, high = totals.linear_range.low, totals.linear_range.high
        centre, spread = np.zeros(len(low)), np.maximum(np.abs(low), np.abs(high))
        found = np.flatnonzero((low == high) & (spread > 0))
        constants = found[np.unique(predictors[found], return_index=True)[1]]
        varying = np.isin(predictors, predictors[constants]) & (low < high)
        centre[varying] = totals.linear_sum[varying] / totals.weight
        spread[varying] = (high - low)[varying]
        if totals.sparse_chunks:  # zeros must stay, and a column that reaches zero is of size one
            centre[(low <= 0) & (high >= 0)] = 0
        spread = np.where(spread > 0, spread, 1) / sizes[predictors]
        to_params = np.diag(1 / spread)
        for k in constants:
            to_params[k] -= (predictors == predictors[k]) * centre / spread / low[k]
        return cls(
            centre, spread, sparse.csr_array(to_params) if totals.sparse_chunks else to_params
        )

    def of_columns(self, kept: np.ndarray) -> "Standardization":
        return Standardization(self.centre[kept], self.spread[kept], self.to_params[kept][:, kept])

    def apply(self, linear: Matrix) -> Matrix:
        if isinstance(linear, np.ndarray):
            return (linear - self.centre) / self.spread
        entries = (linear.data - self.centre[linear.indices]) / self.spread[linear.indices]
        return sparse.csr_array((entries, linear.indices, linear.indptr), shape=linear.shape)


@dataclass(frozen=True)
class LinearBlock:
    """Its columns are the formula's, the constants of the `uncentred` terms, and the terms' lines.

    A fixed term is centred, and row j of `constants` gives, in these columns, the constant that
    term j has given up. Where the formula has no such constant, as in `s(x, by=z)` without `z`,
    a column is added for it, and is reported as part of the term. A term whose options say
    `centred` has no constant at all, and a row of zeros.
    """

    scaling: Standardization
    uncentred: tuple[int, ...]
    line_counts: tuple[int, ...]
    constants: np.ndarray
    intercepts: np.ndarray  # by predictor, the coefficients that come nearest to the constant one
    exact: tuple[bool, ...]  # whether each of those is that constant
    predictors: np.ndarray  # that of each column
    owners: tuple[str, ...]  # the term of each column
    shrinking_constants: dict[int, int]  # by term, the column of one that may vanish with it

    @property
    def to_params(self) -> Matrix:
        return self.scaling.to_params

    @property
    def has_constant(self) -> bool:
        return self.exact[0]

    @property
    def intercept(self) -> np.ndarray:
        """The coefficients that make every predictor nearly one."""
        return self.intercepts.sum(axis=0)

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def param_count(self) -> int:
        return self.to_params.shape[0]

    @cached_property
    def lines(self) -> list[slice]:
        """The columns of each term's straight lines."""
        return slices(self.line_counts, self.param_count + len(self.uncentred))

    def own_constant(self, j: int) -> list[int]:
        """The column of term j's constant, if it keeps one."""
        return [self.param_count + self.uncentred.index(j)] if j in self.uncentred else []

    def of_predictor(self, k: int, terms: list[int]) -> "LinearBlock":
        """The block of predictor k alone, which has the terms at these positions."""
        kept, shrinking = self.predictors == k, self.shrinking_constants.items()
        return LinearBlock(
            self.scaling.of_columns(np.flatnonzero(kept[: self.param_count])),
            tuple(terms.index(j) for j in self.uncentred if j in terms),
            tuple(self.line_counts[j] for j in terms),
            self.constants[terms][:, kept],
            self.intercepts[k : k + 1, kept],
            (self.exact[k],),
            0 * self.predictors[kept],
            tuple(compress(self.owners, kept)),
            {terms.index(j): int(kept[:column].sum()) for j, column in shrinking if j in terms},
        )


class _Column(NamedTuple):
    """A column that is zero outside `rows`."""

    rows: slice | np.ndarray
    values: np.ndarray | float


def _rows_of(by: np.ndarray | None) -> slice | np.ndarray:
    return np.flatnonzero(by) if by is not None and by.dtype == bool else slice(None)


def _multiplier(chunk: Chunk, j: int) -> _Column:
    """What multiplies a fixed term, scaled to be of size one."""
    x, by = chunk.sample.covariates.x[j], chunk.sample.covariates.by[j]
    rows, root = _rows_of(by), np.sqrt(chunk.slots.terms[j].square)
    if summation.is_summed(x):
        sums, sizes = x[rows, :, -1].sum(axis=1), np.abs(x[rows, :, -1]).sum(axis=1)
        return _Column(rows, sums * (np.abs(sums) > _CANCELLED * sizes) / root)
    return _Column(rows, (1.0 if by is None else by[rows]) / root)


def _lines(chunk: Chunk, j: int) -> list[_Column]:
    x, by = chunk.sample.covariates.x[j], chunk.sample.covariates.by[j]
    rows, term = _rows_of(by), chunk.slots.terms[j]
    if not (len(x := x[rows]) and term.straight):
        return [_Column(rows, 0.0) for _ in term.straight]
    if summation.is_summed(x):
        sums = summation.total(lambda points: np.column_stack(term.lines(points)), x)
        return [_Column(rows, line) for line in sums.T]
    return [_Column(rows, line if by is None else line * by[rows]) for line in term.lines(x)]


def _beside(linear: Matrix, columns: Sequence[_Column]) -> Matrix:
    """`linear` with more columns. Those of many levels make it sparse."""
    (count, width), partial = linear.shape, sum(type(c.rows) is not slice for c in columns)
    if not columns:
        return linear
    if isinstance(linear, np.ndarray) and partial < MANY_INDICATORS:
        whole = (np.zeros if partial else np.empty)((count, width + len(columns)), order="F")
        whole[:, :width] = linear
        for k, (rows, values) in enumerate(columns, width):
            whole[:, k][rows] = values
        return whole
    every = np.arange(count)
    places = [every[column.rows] for column in columns]
    entries = [np.broadcast_to(c.values, len(at)) for c, at in zip(columns, places, strict=True)]
    starts = np.cumsum([0, *map(len, places)])
    arrays = np.concatenate(entries), np.concatenate(places), starts
    added = sparse.csc_array(arrays, shape=(count, len(columns))).tocsr()
    return sparse.hstack([sparse.csr_array(linear), added], format="csr")


def with_lines(chunk: Chunk) -> Chunk:
    """A chunk that has only the formula's linear columns, with the terms' straight lines."""
    lined = [j for j, term in enumerate(chunk.slots.terms) if term.line_count]
    lines = [line for j in lined for line in _lines(chunk, j)]
    return replace(chunk, linear=_beside(chunk.linear, lines))


def with_block(chunk: Chunk, block: LinearBlock) -> Chunk:
    """A chunk that has its lines, with the whole block."""
    if (count := len(block.intercepts)) > 1:
        chunk = replace(chunk, predictors=block.predictors == np.arange(count)[:, None])
    if not block.uncentred:
        return chunk
    formula = chunk.linear[:, : block.param_count]
    constants = [_multiplier(chunk, j) for j in block.uncentred]
    return with_lines(replace(chunk, linear=_beside(formula, constants)))


def _gram(
    chunk: Chunk, count: int, varying: Sequence[int], response: Callable[[Chunk], np.ndarray]
) -> np.ndarray:
    """Of the chunk's columns, the lines that are not among them, the constants and a response.

    The constants are a one for each of `count` predictors, and the multipliers of the `varying`.
    """
    unlined = [j for j, term in enumerate(chunk.slots.terms) if not term.line_count]
    lines = [line for j in unlined if chunk.slots.terms[j].straight for line in _lines(chunk, j)]
    constants = [*[_Column(slice(None), 1.0)] * count, *(_multiplier(chunk, j) for j in varying)]
    constants.append(_Column(slice(None), response(chunk)))
    parts = chunk.linear, _beside(np.empty((len(chunk), 0)), [*lines, *constants])
    own, mixed, added = (
        weighted_products(parts[a], chunk.weight, parts[b]) for a, b in [(0, 0), (0, 1), (1, 1)]
    )
    return np.block([[own, mixed], [mixed.T, added]])


def identify(
    rows: Rows,
    terms: Sequence[Term],
    names: Sequence[str],
    owners: Sequence[str],
    predictors: np.ndarray,
    count: int,
    scaling: Standardization,
    select: bool,
    response: Callable[[Chunk], np.ndarray],
) -> tuple[LinearBlock, np.ndarray]:
    """The block, and its cross-products with itself and, in a last column, with `response`.

    `names`, `owners` and `predictors` describe the formula's linear columns.
    What may vanish has a prior, so it may be collinear with anything, and stands in for nothing.
    """
    fixed = [j for j, term in enumerate(terms) if not (term.levels or term.options.centred)]
    varying = [j for j in fixed if terms[j].options.by is not None or terms[j].options.summed]
    gram = rows.total(_gram, count, varying, response)
    straight = [term for term in terms for _ in term.straight]
    straight.sort(key=lambda term: not term.line_count)  # those in the block come first
    one = len(names) + len(straight)
    owned = [*predictors, *(term.predictor for term in straight), *range(count)]
    places = np.array([*owned, *(terms[j].predictor for j in varying)], dtype=int)
    gram[:-1, :-1] *= places == places[:, None]  # columns of different predictors do not meet
    # A factor's main effect may be there only because its curves need it.
    needs = {t.options.by: t.label.removesuffix(f"[{t.options.level}]") for t in straight}
    own = (f"{n} (for {needs[o]})" if o in needs else n for n, o in zip(names, owners, strict=True))
    described = [*own, *(f"The straight line in {term.label}" for term in straight)]
    free = {k: term for k, term in enumerate(straight, len(names)) if not term.shrinks(select)}
    checked = [*range(len(names)), *free]
    refuse_collinear(gram[np.ix_(checked, checked)], [described[k] for k in checked])

    lines = [k for k, term in free.items() if term.line_count]
    column = {j: one + terms[j].predictor for j in fixed}
    column |= {j: k for k, j in enumerate(varying, one + count)}
    wanted = [*range(one, one + count), *column.values()]
    left = _unexplained(gram, [*range(len(names)), *lines], wanted)
    uncentred, shrinking = list[int](), {}
    for k, j in enumerate(fixed, count):
        if left[k, k] > _COLLINEAR * gram[column[j], column[j]]:
            if j in varying and terms[j].options.level is None and terms[j].shrinks(select):
                shrinking[j] = len(names) + len(uncentred)
            uncentred.append(j)
            left -= np.outer(left[k], left[k] / left[k, k])

    basis = [*range(len(names)), *(column[j] for j in uncentred), *lines]
    first, counts = len(names) + len(uncentred), tuple(term.line_count for term in terms)
    solutions = np.zeros((len(wanted), first + sum(counts)))
    fits = factorize(gram[np.ix_(basis, basis)]).solve(gram[np.ix_(basis, wanted)])
    solutions[:, [*range(first), *(k + len(uncentred) for k in lines)]] = fits.T
    # A term that keeps a plain constant has a column of that over the root of its `square`.
    solutions[:, len(names) : first] *= [
        1 if j in varying else terms[j].square ** 0.5 for j in uncentred
    ]
    solutions[np.abs(solutions) < 1e-11 * np.abs(solutions).max(axis=1, initial=0)[:, None]] = 0
    constants = np.zeros((len(terms), solutions.shape[1]))
    roots = np.sqrt([terms[j].square if j in varying else 1.0 for j in fixed])
    constants[fixed] = solutions[count:] * roots[:, None]
    labels = [terms[j].label for j in uncentred] + [t.label for t in straight if t.line_count]
    exact = tuple(bool(left[k, k] <= _COLLINEAR * gram[one + k, one + k]) for k in range(count))
    columns = [*basis[:first], *range(len(names), len(names) + sum(counts))]
    block = LinearBlock(
        scaling,
        tuple(uncentred),
        counts,
        constants,
        solutions[:count],
        exact,
        places[columns],
        (*owners, *labels),
        shrinking,
    )
    return block, gram[np.ix_(columns, [*columns, -1])]


def _unexplained(gram: np.ndarray, basis: list[int], wanted: list[int]) -> np.ndarray:
    """The cross-products of the columns `wanted`, less their fit by the columns `basis`."""
    cross = gram[np.ix_(basis, wanted)]
    fits = factorize(gram[np.ix_(basis, basis)]).solve(cross)
    return gram[np.ix_(wanted, wanted)] - cross.T @ fits


def refuse_collinear(gram: np.ndarray, names: Sequence[str]) -> None:
    """Raise for the first column that the ones before it determine."""
    sizes = gram.diagonal()
    if sizes.all() and (sizes * factorize(gram).inverse_diagonal * _COLLINEAR < 0.01).all():
        return  # each column is far even from all the others
    factor = np.zeros_like(gram)
    for k, name in enumerate(names):
        column = gram[k:, k] - factor[k:, :k] @ factor[k, :k]
        if column[0] > _COLLINEAR * gram[k, k]:
            factor[k:, k] = column / np.sqrt(column[0])
            continue
        if gram[k, k] == 0:
            raise ValueError(
                f"{name} has the same value in every row used, so its effect cannot be "
                "estimated. Remove it from the formula."
            )
        size = np.abs(Cholesky(gram[:k, :k]).solve(gram[:k, k])) * np.sqrt(np.diag(gram)[:k])
        others = [names[m] for m in range(k) if size[m] > 1e-4 * size.max()]
        listed = ", ".join(others[:6]) + (", ..." if len(others) > 6 else "")
        raise ValueError(
            f"{name} is collinear with {listed}, so their effects cannot be told apart. "
            "Remove one of these terms."
        )
