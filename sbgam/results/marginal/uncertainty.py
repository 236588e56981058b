"""The covariance and the intervals of marginal effects, by the delta method.

To first order an effect is a linear combination of the fit's coefficients. One in which no curve
has a part is a contrast of `params`, and gets the same interval as in every other table. The rest
get bands, which allow for smoothing bias.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse, special

from sbgam.inference.intervals.bands import BandOptions, band
from sbgam.inference.layout import Layout, Normal, Piece, RandomPart, Target
from sbgam.results.statistics import GLMStatistics, standard_errors

_NEGLIGIBLE = 1e-4  # the share of an effect's variance below which a curve has no part in it


@dataclass(frozen=True)
class Combinations(Target):
    """Linear combinations of the linear coefficients and those of some terms."""

    matrix: np.ndarray = field(kw_only=True)  # a row for each, with a column for each coefficient
    added_variance: np.ndarray | float = field(kw_only=True, default=0.0)
    by_row = False

    @classmethod
    def of(
        cls,
        layout: Layout,
        terms: Sequence[int],
        matrix: np.ndarray,
        added_variance: np.ndarray | float = 0.0,
    ) -> "Combinations":
        """`terms` are in the order of the layout."""
        pieces = [Piece(j, 0, np.empty(0)) for j in terms]
        linear = matrix[:, layout.linear]
        return cls(layout, pieces, linear, matrix=matrix, added_variance=added_variance)

    def blocks(self, width: int = 0) -> Iterator[sparse.csr_array]:
        yield sparse.csr_array(self.matrix[:, self.columns])

    def unseen_variance(self, fit: Normal, random: RandomPart | None) -> np.ndarray:
        return np.zeros(len(self)) + self.added_variance

    def without_idle_random(self) -> Target:
        return self

    def value(self, vector: np.ndarray) -> np.ndarray:
        return self.matrix[:, self.columns] @ vector[self.columns]


@dataclass(frozen=True, eq=False)
class DeltaMethod:
    """Inference for effects, from their gradients in all the coefficients of the fit."""

    results: GLMStatistics
    gradients: np.ndarray
    sampled: tuple[int, ...]  # the random terms whose levels stand for a population

    @cached_property
    def _fixed_covariance(self) -> np.ndarray:
        analysis = self.results._analysis
        fixed = self.gradients[:, : analysis.layout.fixed_count]
        return fixed @ analysis.covariance @ fixed.T

    @cached_property
    def covariance(self) -> np.ndarray:
        """An average over levels also varies with the levels that happened to be sampled."""
        analysis, layout = self.results._analysis, self.results._analysis.layout
        if (random := analysis.random) is None:
            return self._fixed_covariance
        terms = sorted(range(len(layout.levels)), key=lambda j: layout.levels[j] > 0)
        whole = Combinations.of(layout, terms, self.gradients)
        covariance = whole.covariance(analysis.covariance, random)
        for j in self.sampled:
            by_level = self.gradients[:, layout.part(j)].reshape(len(whole), layout.levels[j], -1)
            responses = (by_level @ random.roots[j]).reshape(len(whole), -1)
            covariance += responses @ responses.T
        return covariance

    @property
    def se(self) -> np.ndarray:
        return standard_errors(self.covariance.diagonal(), self.results.scale)

    @cached_property
    def _by_curves(self) -> list[tuple[list[int], Combinations]]:
        """The effects, grouped by the fixed curves and surfaces that have a part in them."""
        analysis, layout = self.results._analysis, self.results._analysis.layout
        variances, curves = self.covariance.diagonal(), [list[int]() for _ in self.gradients]
        for j in (j for j, levels in enumerate(layout.levels) if not levels):
            part = layout.part(j)
            own = self.gradients[:, part]
            share = np.einsum("ij,ij->i", own @ analysis.pilot.covariance[part, part], own)
            # A dropped term has no variance in the fit, but its band still has a width.
            matters = own.any(axis=1) if j in layout.dropped else share > _NEGLIGIBLE * variances
            for k in np.flatnonzero(matters).tolist():
                curves[k].append(j)
        groups: dict[tuple[int, ...], list[int]] = {}
        for k, terms in enumerate(curves):
            groups.setdefault(tuple(terms), []).append(k)
        found = []
        for key, rows in groups.items():
            kept = Combinations.of(layout, key, self.gradients[rows])
            rest = variances[rows] - kept.variance(analysis.covariance)
            found.append((rows, Combinations.of(layout, key, kept.matrix, rest)))
        return found

    @cached_property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each effect's t statistic; infinite without `use_t`."""
        results, analysis = self.results, self.results._analysis
        df = np.full(len(self.gradients), np.inf)
        for rows, target in self._by_curves if results.use_t else ():
            if not target.pieces:
                df[rows] = results._contrast_df(target.matrix[:, analysis.layout.linear])
                continue
            df[rows] = min(analysis.band_df[piece.term] for piece in target.pieces)
            if analysis.level_df is not None:
                df[rows] = np.minimum(df[rows], analysis.level_df.of(target, self.se[rows] ** 2))
        return df

    def margins(self, alpha: float) -> np.ndarray:
        """Each interval's two ends, less the estimate."""
        margins = np.outer(special.stdtrit(self.df, alpha / 2) * self.se, [1, -1])
        for rows, target in self._by_curves:
            if target.pieces:
                found = band(self.results._analysis, target, BandOptions(alpha=alpha))
                margins[rows] = np.transpose([found.lower, found.upper]) - found.estimate[:, None]
        return margins
