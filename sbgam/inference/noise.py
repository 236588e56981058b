"""The covariance B of the scores, which is the middle of the sandwich H⁻¹BH⁻¹.

It comes from the family's variance function, or is estimated from the residuals: row by row (White,
1980; MacKinnon and White, 1985), by cluster (Liang and Zeger, 1986), or over a window of lags
(Newey and West, 1987).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sbgam.columns.indicators import dense
from sbgam.inference.reduction import Reduced
from sbgam.inference.robust.dependence import Clusters, Dependence, LagWindow
from sbgam.inference.robust.leverage import Hat, restored
from sbgam.inference.robust.whitened import RowModel, WhitenedRows, over_rows
from sbgam.passes.chunk import Chunk
from sbgam.passes.design import DesignMatrix, Gram
from sbgam.passes.errors.serial import RowWeights
from sbgam.passes.rows import MemoryRows
from sbgam.solver.matrices.cholesky import Cholesky
from sbgam.solver.problem import Problem

_LEAST_LEFT = 1e-6  # of one less a leverage; below it the residual is rounding error


class Covariance(NamedTuple):
    """What `cov_type`, `cov_kwds` and `use_t` ask for."""

    kind: str = "nonrobust"
    dependence: Dependence | None = None
    use_correction: bool = False  # for the degrees of freedom
    use_t: bool = False
    # With two-way clusters, `dependence` is the factor with the fewer clusters, and this the other.
    crossed: Clusters | None = None

    @property
    def groups(self) -> np.ndarray | None:
        """Of each row with weight: the cluster or the block of time that a bootstrap reweights."""
        if self.crossed is not None:
            raise ValueError(
                "The bootstrap reweights independent clusters, so it cannot allow for two-way "
                "clusters. Use band='bias-aware'."
            )
        return None if self.dependence is None else self.dependence.groups

    def joins_rows(self, problem: Problem) -> bool:
        """Whether any two rows may be correlated. Clusters of one row each allow none."""
        return self.dependence is not None and self.dependence.count < problem.totals.rows


def level_pairs(problem: Problem, j: int, groups: np.ndarray) -> int:
    """The number of pairs of a group and a level of random term j that share a row."""
    assert isinstance(problem.rows, MemoryRows)
    levels = np.concatenate([chunk.levels(j) for chunk in problem.rows.chunks])
    return len(np.unique(levels.astype(np.int64) * (groups.max() + 1) + groups))


@dataclass(frozen=True)
class Noise:
    """Estimates the covariance of a fit's scores, in the way that `options` asks for."""

    options: Covariance
    fit: Reduced
    row_model: RowModel
    scale: float
    edf: np.ndarray
    df_resid: float

    @property
    def model_based(self) -> bool:
        return self.options.kind == "nonrobust"

    @property
    def problem(self) -> Problem:
        return self.fit.space.problem

    @property
    def units(self) -> float:
        """The number of independent rows, clusters or windows of time."""
        dependence, problem = self.options.dependence, self.problem
        if isinstance(dependence, LagWindow):
            return dependence.count * problem.nobs / problem.totals.rows
        return problem.nobs if dependence is None else dependence.count

    @cached_property
    def one_way(self) -> list[tuple[int, "Noise"]]:
        """The sandwiches of one factor each, and the signs with which they add up to this one.

        Two-way clusters give each factor's, less that of the cells in which the two meet (Cameron,
        Gelbach and Miller, 2011).
        """
        first, second = self.options.dependence, self.options.crossed
        if not isinstance(first, Clusters) or second is None:
            return [(1, self)]
        return [
            (sign, replace(self, options=self.options._replace(dependence=each, crossed=None)))
            for sign, each in ((1, first), (1, second), (-1, first.cells_with(second)))
        ]

    @cached_property
    def _nested(self) -> list[int]:
        """The random terms whose every level lies in one cluster.

        Their effects are a part of a cluster's error like any other, so the sandwich measures them.
        """
        dependence, problem = self.options.dependence, self.problem
        if not isinstance(dependence, Clusters):
            return []
        one = np.zeros_like(dependence.groups)
        return [
            j
            for j, term in enumerate(problem.terms)
            if term.levels
            and term.structure is None
            and level_pairs(problem, j, dependence.groups) == level_pairs(problem, j, one)
        ]

    def loading(self, reduced: Reduced) -> np.ndarray:
        """`Reduced.loading`, but zero for the random terms that the sandwich itself measures."""
        if not self._nested:
            return reduced.loading
        loading = reduced.loading.copy()
        for j in self._nested:
            loading[reduced.space.positions[j].ravel() - reduced.count] = 0
        return loading

    def level_covariance(self, reduced: Reduced, scale: float | None = None) -> np.ndarray:
        """What the other random terms add to the scores' covariance, according to the model."""
        loading, precision = self.loading(reduced), reduced.space.precision[reduced.count :]
        scale = self.scale if scale is None else scale
        return scale * (loading.T * precision) @ reduced.links.times(loading)

    @property
    def lost_to_fit(self) -> float:
        """n / (n − edf): how many times too small the squared residuals are, on average."""
        left = self.df_resid + self.edf[self._nested].sum()
        return self.problem.nobs / left if left > 1e-6 else np.nan

    @property
    def lost_to_levels(self) -> float:
        """As `lost_to_fit`, counting only the degrees of freedom of the random terms."""
        terms, nobs = self.problem.terms, self.problem.nobs
        own = [j for j, term in enumerate(terms) if term.levels and j not in self._nested]
        return nobs / (nobs - self.edf[own].sum()) if self.df_resid > 1e-6 else np.nan

    @property
    def correction(self) -> float:
        """The small-sample factor that statsmodels applies with `use_correction`."""
        dependence, factor = self.options.dependence, self.lost_to_fit
        if not self.options.use_correction:
            return 1.0
        if isinstance(dependence, Clusters):
            factor *= (1 - 1 / self.problem.nobs) / (1 - 1 / dependence.count)
        return factor

    @cached_property
    def _hat(self) -> Hat | None:
        return Hat.of(self.fit) if self.options.kind == "HC3" else None

    def covariance(self, reduced: Reduced, *, unbiased: bool = False) -> np.ndarray:
        """The covariance of the scores of the fixed coefficients.

        If `unbiased`, each cluster's or window's residuals are corrected for its own leverage (Bell
        and McCaffrey, 2002), in place of statsmodels' one factor for all. That matters for curves,
        which follow a cluster much more closely than a line does.
        """
        if self.model_based:
            return self.scale * dense(reduced.information)
        if self.options.crossed is not None:
            parts = (
                sign * each.covariance(reduced, unbiased=unbiased) for sign, each in self.one_way
            )
            metric = dense(reduced.information) + np.diag(reduced.precision)
            return without_negative_variances(np.sum(list(parts), axis=0), metric)
        problem, dependence = self.problem, self.options.dependence
        factor, design, loading = self.correction, reduced.space.design, self.loading(reduced)
        plain = problem.model.count == 1 and problem.model.by_rows and not problem.errors.correlated
        if dependence is None and plain:
            own = self._by_rows(reduced)
        elif dependence is not None and unbiased:
            factor, rows = self.lost_to_levels, self._rows
            own = rows.score_covariance(
                rows.columns(design, loading), self.restored_residuals, reduced.count
            )
        else:
            arguments = self._hat, design, loading
            own = over_rows(problem, self.row_model, dependence, _score_covariance, *arguments)
        return factor * own + self.level_covariance(reduced)

    @property
    def _rows(self) -> WhitenedRows:
        rows = self.problem.rows
        assert isinstance(rows, MemoryRows)
        return WhitenedRows.of(rows.chunks, self.row_model, self.options.dependence)

    def partners(self, scores: np.ndarray) -> np.ndarray:
        """For each row, the weighted sum of `scores` over the rows that it may depend on."""
        rows, found = self._rows, np.empty(len(scores))
        for some, _, near in rows.pooled(lambda some: np.ones((len(some), 1)), scores, 1):
            found[some] = near[:, 0]
        return found / np.sqrt(rows.counts)

    @cached_property
    def restored_residuals(self) -> np.ndarray:
        """The residuals, corrected for the leverage of each cluster or window."""
        rows, fit = self._rows, self.fit
        columns = rows.columns(fit.space.design, self.loading(fit))
        fits = rows.columns(fit.space.design, fit.loading) if self._nested else columns
        return restored(rows, rows.residuals, columns, fits, fit.sensitivity)

    def _by_rows(self, reduced: Reduced) -> np.ndarray:
        loading, design = reduced.loading, reduced.space.design
        gram = self.problem.rows.total(_squared_scores, self.row_model, self._hat, design)
        if gram.random is None or gram.border is None:
            return dense(gram.fixed)
        mixed = loading.T @ gram.border
        return dense(gram.fixed) + mixed + mixed.T + loading.T @ (gram.random @ loading)

    def prior_variances(self, reduced: Reduced, covariance: np.ndarray | None) -> np.ndarray:
        """The diagonal of φP, through which the smoothing bias enters the sandwich.

        A penalty is relative to the noise against which it was chosen. With a robust `covariance`
        of the scores, that noise is not φ but, term by term, the ratio of its sandwich variance to
        the model's.
        """
        scales, precision = np.full(reduced.count, self.scale), reduced.precision
        if not self.model_based and covariance is not None:
            inverse, space = reduced.inverse, reduced.space
            # Only dependence can cancel noise. Otherwise the residuals are too small to judge by.
            least = 0.0 if self.options.joins_rows(self.problem) else self.scale
            actual, assumed = (
                precision * np.einsum("ij,ij->i", inverse @ middle, dense(inverse))
                for middle in (covariance, reduced.information)
            )
            for term, own in zip(space.problem.terms, space.positions, strict=True):
                if not term.levels and assumed[own].sum() > 0:
                    scales[own] = max(actual[own].sum() / assumed[own].sum(), least)
        return scales * precision


def without_negative_variances(covariance: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The matrix with its negative eigenvalues set to zero (Cameron, Gelbach and Miller, 2011).

    They are taken relative to `metric`, so that the coefficients' units and coding do not matter.
    """
    if not np.isfinite(covariance).all():
        return covariance
    root = np.tril(Cholesky(metric).factor)
    half = linalg.solve_triangular(root, covariance, lower=True)
    values, vectors = np.linalg.eigh(linalg.solve_triangular(root, half.T, lower=True))
    negative = root @ vectors[:, values < 0]
    return covariance - (negative * values[values < 0]) @ negative.T


def _residuals(rows: WhitenedRows, hat: Hat | None) -> np.ndarray:
    """With `hat`, the leave-one-out residuals of HC3."""
    if hat is None:
        return rows.residuals
    return rows.residuals / np.maximum(1 - hat.diagonal(rows) / rows.counts, _LEAST_LEFT)


def _score_covariance(
    rows: WhitenedRows, hat: Hat | None, design: DesignMatrix, loading: np.ndarray
) -> np.ndarray:
    columns = rows.columns(design, loading)
    return rows.score_covariance(columns, _residuals(rows, hat), design.fixed_count)


def _squared_scores(chunk: Chunk, model: RowModel, hat: Hat | None, design: DesignMatrix) -> Gram:
    rows = WhitenedRows([chunk], model)
    return design.gram(chunk, RowWeights((rows.root * _residuals(rows, hat)) ** 2 / rows.counts))
