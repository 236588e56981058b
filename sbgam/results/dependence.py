"""What results say about random terms and correlated errors."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sbgam.columns.spelling import listing
from sbgam.formula import SmoothTerm
from sbgam.inference.intervals.bands import BandOptions, band
from sbgam.inference.layout import Piece, Target
from sbgam.passes.chunk import row_weights
from sbgam.results.residuals import ResidualMethods
from sbgam.results.smooths.curves import default_points, find_outside, read_points
from sbgam.results.smooths.surfaces import level_surfaces
from sbgam.results.statistics import standard_errors

_BAND_COLUMNS = ("estimate", "se", "ci_lower", "ci_upper")


def effect_labels(term: SmoothTerm) -> list[str]:
    """A label for each effect that a level of a random term has."""
    return [f"{term.label} {name}" for name in term.columns] if term.columns[1:] else [term.label]


class DependenceMethods(ResidualMethods):
    """The results' attributes for random terms and correlated errors."""

    @property
    def rho(self) -> float | None:
        """The correlation of the errors one step apart; None if the model has none."""
        return self._record.rho

    @property
    def resid_whitened(self) -> pd.Series:
        """Pearson residuals with their serial correlation taken out, and their variance kept."""
        residuals, weights = self.resid_pearson, row_weights(self._training_rows()[0])
        if not (errors := self._analysis.problem.errors).correlated:
            return residuals
        values = residuals.to_numpy(copy=True)
        used = slice(None) if weights is None else weights > 0
        values[used] = errors.whiten(values[used])
        return pd.Series(values, index=residuals.index)

    @property
    def variance_components(self) -> pd.DataFrame:
        """By label, each random term's standard deviation `sd`, with a 95% interval.

        Factor curves also have a row for each part: the levels' means, slopes and bends.
        ``(1 + x | g)`` has a row for each of its effects.
        """
        return self._variance_table(0.05)

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        found, smooths = self._analysis.variance_components, self._spec.smooths
        return pd.DataFrame(
            [(np.sqrt(each.variance), *each.interval(alpha)) for each in found],
            index=[f"{smooths[each.term].label} {each.name}".rstrip() for each in found],
            columns=["sd", "ci_lower", "ci_upper"],
            dtype=float,
        )

    @property
    def random_correlations(self) -> pd.Series:
        """The correlation of each two effects of a term such as ``(1 + x | g)``.

        It is NaN where one of them has no variance.
        """
        found, random = {}, self._analysis.random
        for j, term in enumerate(self._spec.smooths):
            sds = [c.variance**0.5 for c in self._analysis.variance_components if c.term == j]
            for a, b in combinations(range(len(term.columns)), 2):
                assert random is not None
                first, second = (row / np.linalg.norm(row) for row in random.roots[j][[a, b]])
                name = f"{term.label} {term.columns[a]}, {term.columns[b]}"
                found[name] = np.clip(first @ second, -1, 1) if sds[a] * sds[b] else np.nan
        return pd.Series(found, name="correlation", dtype=float)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """By label, each level's predicted effect `estimate`, and `se`, the size of its error.

        For factor curves the effect is the mean of the level's curve; `component` has the curves.
        ``(1 + x | g)`` has a table for each effect, under its label in `variance_components`.
        """
        return {
            label: self._effects(j, k)
            for j, levels in enumerate(self._analysis.layout.levels)
            if levels
            for k, label in enumerate(effect_labels(self._spec.smooths[j]))
        }

    def _level_codes(self, j: int) -> np.ndarray:
        """A term that applies to one level of a `by` factor has only the groups within it."""
        random, count = self._analysis.random, self._analysis.layout.levels[j]
        assert random is not None
        whole = self._spec.smooths[j].level is None
        return np.arange(count) if whole else np.flatnonzero(random.observed(j))

    def _level_index(self, j: int) -> pd.Index:
        spec, levels = self._spec, list(self._spec.levels_of(j))
        names = [spec.variables[key].name for key in spec.sources[j].groups]
        if len(names) > 1:
            return pd.MultiIndex.from_tuples(levels, names=names)
        return pd.Index(levels, name=names[0], tupleize_cols=False)

    def _effects(self, j: int, column: int = 0) -> pd.DataFrame:
        analysis, codes = self._analysis, self._level_codes(j)
        basis = analysis.layout.bases[j]
        if basis.grid is None:
            mean = np.eye(basis.size)[column]
        else:
            mean = analysis.data_share[j] @ basis.matrix(basis.grid.points, 0, False)
        assert analysis.random is not None
        variances = analysis.random.level_variances(j, mean, analysis.covariance)
        estimates = analysis.estimate[analysis.layout.part(j)].reshape(-1, len(mean)) @ mean
        columns = {"estimate": estimates, "se": standard_errors(variances)}
        return pd.DataFrame(columns, index=self._level_index(j)).iloc[codes]

    def _refuse_random(self, j: int, what: str) -> None:
        if self._analysis.layout.levels[j]:
            raise ValueError(
                f"{self._spec.smooths[j].label} is a random term, which has no {what}. See "
                "variance_components, random_effects and test_significance."
            )

    def _level_code(self, j: int, level: Any) -> int:
        """A level may be given as itself, or as it is printed."""
        levels = self._spec.levels_of(j)
        if np.ndim(level) == 0 and level in levels:
            return levels.index(level)
        if str(level) in (shown := [str(own) for own in levels]):
            return shown.index(str(level))
        group = self._spec.smooths[j].group
        raise ValueError(f"{group} has no level {level!r}. Its levels are {listing(levels)}.")

    def _level_curves(
        self,
        j: int,
        signs: Mapping[int, float] | None,
        x: Any,
        deriv: int,
        options: BandOptions,
        extrapolate: str,
    ) -> pd.DataFrame:
        """Every level's curve in turn or, with `signs` by code, one sum of them."""
        term, layout = self._spec.smooths[j], self._analysis.layout
        if (grid := layout.grids[j]) is None:
            self._refuse_random(j, "curve")
        if term.margins:
            levels = pd.Series(self._level_index(j)).iloc[self._level_codes(j)]
            arguments = signs, levels, x, deriv, options, extrapolate
            return level_surfaces(self._analysis, term, j, *arguments)
        codes = self._level_codes(j) if signs is None else np.zeros(1, dtype=int)
        whole = default_points(term, grid)
        points = whole if x is None else read_points(term, x)
        known = ~np.isnan(points)
        known &= ~find_outside([(term, grid, points, None)], extrapolate, len(points))

        def target(at: np.ndarray) -> Target:
            levels, at = np.repeat(codes, len(at)), np.tile(at, len(codes))
            moving = ~(grid.outside(at) & (deriv > 0 and extrapolate == "constant"))
            pairs = ({0: 1.0} if signs is None else signs).items()
            pieces = [Piece(j, deriv, at, sign * moving, levels + code) for code, sign in pairs]
            return Target(layout, pieces, None, extrapolate == "linear" and not deriv)

        values = np.full((4, len(codes) * len(points)), np.nan)
        found = band(self._analysis, target(points[known]), options, target(whole))
        values[:, np.tile(known, len(codes))] = found
        table = pd.DataFrame(dict(zip(_BAND_COLUMNS, values, strict=True)))
        table.insert(0, "x", term.axis.decode(np.tile(points, len(codes))))
        if signs is None:
            table.insert(0, "level", self._level_index(j)[np.repeat(codes, len(points))])
        return table.set_axis(x.index) if signs and isinstance(x, pd.Series) else table
