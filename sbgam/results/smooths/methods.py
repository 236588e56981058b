"""What results say about each smooth term: its curve, its band and its tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sbgam.inference.intervals.bands import BandOptions, asymptotic_variance
from sbgam.inference.joint_tests import joint_test
from sbgam.inference.layout import Piece, Target
from sbgam.passes.numerics import numerics
from sbgam.results.dependence import DependenceMethods
from sbgam.results.smooths.contrasts import contrast, curves_by_level
from sbgam.results.smooths.curves import curve_table, default_points, read_points
from sbgam.results.smooths.surfaces import (
    as_shown,
    column_names,
    plain_shape,
    points_near_data,
    read_pairs,
    read_slope,
    surface_table,
)
from sbgam.terms.basis import Basis


@dataclass(frozen=True)
class TermTest:
    """The outcome of a test of a smooth term.

    Attributes
    ----------
    null : str
        The hypothesis, in words.
    statistic : float
        The most significant of several nested χ² statistics. For a random term it is the restricted
        likelihood ratio.
    df : float
        Its degrees of freedom; for a random term, the number of its variances.
    pvalue : float
        It allows for the choice of statistic, so it is larger than the χ² distribution would give.
    """

    null: str
    statistic: float
    df: float
    pvalue: float


class ComponentMethods(DependenceMethods):
    """The results' tables and tests of smooth terms."""

    def _by_term(self, values: Any, name: str) -> pd.Series:
        labels = [term.label for term in self._spec.smooths]
        return pd.Series(values, index=labels, name=name, dtype=float, copy=True)

    @property
    def bandwidth(self) -> pd.Series:
        """The value that repeats each curve: as ``span=`` if it is adaptive, else as ``bw=``.

        A surface has one for each covariate.
        """
        bandwidths = self._record.bandwidths
        series = self._by_term([own[0] if own else np.nan for own in bandwidths], "bandwidth")
        pairs = [
            tuple(own) if own[1:] else one for own, one in zip(bandwidths, series, strict=True)
        ]
        return pd.Series(pairs, series.index, name=series.name) if pairs else series

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom. A straight line has one."""
        return self._by_term(self._analysis.edf, "edf")

    @property
    def concurvity(self) -> pd.Series:
        """The share of each fitted curve's variance that the other terms could mimic, 0 to 1."""
        return self._by_term(self._analysis.tests.concurvity, "concurvity")

    def _one(self, term: str | int) -> int:
        found = self._spec.select(term)
        if len(found) > 1:
            labels = ", ".join(repr(self._spec.smooths[j].label) for j in found)
            raise ValueError(f"{term!r} names {len(found)} curves. Choose one of {labels}.")
        return found[0]

    def _reported_terms(self) -> dict[str, tuple[Basis, np.ndarray]]:
        """By label, each fixed term's readout and its coefficients."""
        layout, vector = self._analysis.layout, self._analysis.estimate
        return {
            term.label: (layout.bases[j], vector[layout.part(j)])
            for j, term in enumerate(self._spec.smooths)
            if not layout.levels[j]
        }

    def _check_deriv(self, deriv: Any, j: int | None = None) -> int:
        """`j` is the term that it is asked of."""
        if j is not None and self._spec.smooths[j].margins:
            deriv = read_slope(self._spec.smooths[j], deriv)
        elif deriv not in (0, 1):
            raise ValueError(f"deriv must be 0 or 1, not {deriv!r}.")
        if deriv and not self._record.degree:
            raise ValueError("A fit with degree=0 estimates no derivative. Fit with degree=1.")
        return int(deriv)

    def component(
        self,
        term: str | int,
        x: Any = None,
        *,
        deriv: int | tuple[int, ...] = 0,
        alpha: float = 0.05,
        band: str = "bias-aware",
        simultaneous: bool = False,
        extrapolate: str = "constant",
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """One smooth term as a table, with its confidence band.

        Parameters
        ----------
        term : str or int
            A label such as ``"s(x)"`` or ``"s(x):g[a]"``, the bare variable, or a position.
        x : array_like, optional
            Values of the covariate as it stands inside ``s()``. By default, the term's grid.
            For a surface, a column for each; by default, the points of its grid near data.
        deriv : int or tuple
            1 for the derivative, in x's units (per day for dates). For a surface, (1, 0), (0, 1), …
        alpha : float
            The band has level 1 − alpha.
        band : str
            "bias-aware" allows for smoothing bias, so it is not symmetric about the estimate.
            With "asymptotic", `se` is the root of `asymptotic_variance`, and the limits allow for
            the bias too. "first-order" is the estimate ± z times that `se`, as in the paper's
            theorems, and covers too seldom. "bootstrap" refits the model.
        simultaneous : bool
            Cover the whole curve at once, not each point.
        extrapolate : str
            Outside the fitted range: "constant", "linear", "nan" or "raise".
        n_boot, seed, n_jobs : int
            The bootstrap's number of refits, its seed, and its number of joblib workers.

        Returns
        -------
        DataFrame
            The columns `x`, `estimate`, `se`, `ci_lower` and `ci_upper`. A surface has `x1`, `x2`,
            … in place of `x`. Random curves and surfaces come in turn, with their `level` first.
        """
        options = BandOptions(band, alpha, simultaneous, n_boot, seed, n_jobs)
        if self._analysis.layout.levels[j := self._one(term)]:
            return self._level_curves(j, None, x, self._check_deriv(deriv, j), options, extrapolate)
        return self._table({j: 1.0}, x, deriv, options, extrapolate)

    def _table(
        self,
        signs: dict[int, float],
        x: Any,
        deriv: Any,
        options: BandOptions,
        extrapolate: str,
        linear: np.ndarray | None = None,
    ) -> pd.DataFrame:
        smooths, j = self._spec.smooths, next(iter(signs))
        table, slope = (
            surface_table if smooths[j].margins else curve_table,
            self._check_deriv(deriv, j),
        )
        linear = None if slope else linear
        return table(self._analysis, smooths, signs, x, slope, options, extrapolate, linear)

    def difference(
        self,
        term: str,
        first: Any,
        second: Any,
        x: Any = None,
        *,
        deriv: int | tuple[int, ...] = 0,
        alpha: float = 0.05,
        band: str = "bias-aware",
        simultaneous: bool = False,
        extrapolate: str = "constant",
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """The difference between two levels' curves, on the scale of the predictor, with its band.

        This is the whole difference between the groups: their curves and the factor's main effect.

        Parameters
        ----------
        term : str
            A term ``s(x, by=g)``, or factor curves ``s(x, g, bs="fs")``, or its covariate.
        first, second
            Two levels of g. The result is the first less the second.
        x : array_like, optional
            Values of the covariate. By default they run over the range that both levels cover.
        deriv, alpha, band, simultaneous, extrapolate, n_boot, seed, n_jobs
            As in `component`.

        Returns
        -------
        DataFrame
            The columns of `component`.
        """
        options = BandOptions(band, alpha, simultaneous, n_boot, seed, n_jobs)
        if self._analysis.layout.levels[self._spec.select(term)[0]]:
            deriv = self._check_deriv(deriv, j := self._one(term))
            codes = {self._level_code(j, first): 1.0, self._level_code(j, second): -1.0}
            if len(codes) < 2:
                raise ValueError(f"Both levels are {first!r}. Choose two.")
            return self._level_curves(j, codes, x, deriv, options, extrapolate)
        signs, linear = contrast(self._spec, term, first, second)
        # A term that is summed over matrices has a share of the main effect in each column.
        columns = self._spec.smooths[next(iter(signs))].summed or 1
        return self._table(signs, x, deriv, options, extrapolate, linear / columns)

    def _points(self, term: str | int, x: Any) -> tuple[Target, np.ndarray, pd.Index]:
        """A curve at x, which of the points are inside its range, and x as an index."""
        j, layout = self._one(term), self._analysis.layout
        self._refuse_random(j, "asymptotic bias or variance")
        smooth, grid = self._spec.smooths[j], layout.grids[j]
        if smooth.margins:
            pairs = (
                as_shown(smooth, points_near_data(layout, [j]))
                if x is None
                else read_pairs(smooth, x)
            )
            inside = ~np.isnan(pairs).any(axis=1) & ~grid.outside(pairs)
            target = Target(layout, [Piece(j, 0, np.where(inside[:, None], pairs, grid.points[0]))])
            columns = [m.axis.decode(own) for m, own in zip(smooth.margins, pairs.T, strict=True)]
            return target, inside, pd.MultiIndex.from_arrays(columns, names=column_names(smooth))
        points = default_points(smooth, grid) if x is None else read_points(smooth, x)
        inside = ~np.isnan(points) & ~grid.outside(points)
        target = Target(layout, [Piece(j, 0, np.where(inside, points, grid.points[0]))])
        return target, inside, pd.Index(smooth.axis.decode(points), name="x")

    def asymptotic_variance(self, term: str | int, x: Any = None) -> pd.Series:
        """The variance of a curve from sample to sample, at this n and this smoothing.

        It is the paper's (19) before the limit is taken, so it holds at any bandwidth, at the
        edges, and for skewed or correlated covariates. As in the paper the covariates are random,
        so it includes the variance of the constant that centres the curve.

        Parameters
        ----------
        term : str or int
            The curve's label, covariate or position.
        x : array_like, optional
            Values of the covariate. By default, the term's grid.

        Returns
        -------
        Series
            Indexed by x. It is NaN only for an x that is missing or outside the fitted range.

        Raises
        ------
        ValueError
            For a surface, or in a model with random terms or correlated errors.
        """
        target, inside, index = self._points(term, x)
        values = np.where(inside, asymptotic_variance(self._analysis, target), np.nan)
        return pd.Series(values, index=index, name="variance")

    def asymptotic_bias(self, term: str | int, x: Any = None) -> pd.Series:
        """The smoothing bias of a curve or surface, at this n and this smoothing.

        It is the bias of the paper's Theorems 2 and 6 before the limit is taken: what the estimator
        would change in a lightly smoothed penalised fit, were that the truth.

        Parameters
        ----------
        term : str or int
            The term's label, covariate or position.
        x : array_like, optional
            Values of the covariate, or columns for a surface. By default, the term's grid.

        Returns
        -------
        Series
            Indexed by x. It is NaN only for an x that is missing or outside the fitted range.
        """
        target, inside, index = self._points(term, x)
        values = np.where(inside, target.value(self._analysis.asymptotic_bias), np.nan)
        return pd.Series(values, index=index, name="bias")

    @property
    def intercept_bias(self) -> float:
        """The intercept's bias at order h². It is zero for a local linear fit."""
        names, analysis = self._spec.linear_names, self._analysis
        if "Intercept" not in names:
            return 0.0
        return float(analysis.asymptotic_bias[analysis.layout.linear][names.index("Intercept")])

    def test_significance(self, term: str | int) -> TermTest:
        """Test that a curve or surface is zero everywhere, or that a random term has no variance.

        Parameters
        ----------
        term : str or int
            The term. ``"s(x):g"`` tests the curves of all the levels of g together. Beside a
            plain ``s(x)`` those are differences, so this tests that the levels' curves agree.

        Returns
        -------
        TermTest
        """
        found = self._spec.select(term)
        if len(found) > 1 and self._are_levels(found):
            return self._joint_curve_test(found, False, "is zero for every level")
        j = self._one(term)
        outcome = self._analysis.tests.significance[j].tolist()
        return TermTest(f"{self._spec.smooths[j].label} is zero", *outcome)

    def test_equality(self, term: str) -> TermTest:
        """Test that all the levels of ``s(x, by=g)`` have the same curve, up to a constant.

        The constants are the coefficients of g, which `wald_test_terms` tests. The curves are
        compared where all the levels have data. Surfaces are tested likewise.

        Parameters
        ----------
        term : str
            The term, such as ``"s(x):g"``, or its covariate. The formula may also have a plain
            ``s(x)``, random terms and correlated errors.

        Returns
        -------
        TermTest

        See Also
        --------
        difference : Where two levels differ, with a band.
        """
        curves, null = curves_by_level(self._spec, term), "is the same for every level"
        levels = self._spec.variables[str(self._spec.sources[curves[0]].by)].levels
        if len(curves) > 1:  # beside a plain s(x), the curves are differences from the first level
            return self._joint_curve_test(curves, len(curves) == len(levels), null)
        return replace(self.test_significance(curves[0]), null=f"{self._by_label(curves)} {null}")

    def _are_levels(self, curves: Sequence[int]) -> bool:
        """Whether these are the fixed curves of one `by` factor."""
        source = self._spec.sources[curves[0]]
        if source.level is None or source.groups:
            return False
        return list(curves) == curves_by_level(self._spec, self._spec.smooths[curves[0]].label)

    def _by_label(self, curves: Sequence[int]) -> str:
        first = self._spec.smooths[curves[0]]
        return first.label.removesuffix(f"[{first.level}]")

    def _joint_curve_test(self, curves: Sequence[int], equal: bool, null: str) -> TermTest:
        with numerics():
            sandwich = self.cov_type != "nonrobust"
            outcome = joint_test(self._analysis, curves, equal=equal, sandwich=sandwich)
        label = self._by_label(curves)
        if np.isnan(outcome.pvalue):
            raise ValueError(
                f"The curves of {label} cannot be tested together: the levels have no range of the "
                "covariate in common, or there are too few clusters. Use difference() for two."
            )
        return TermTest(f"{label} {null}", *map(float, outcome))

    def test_linearity(self, term: str | int) -> TermTest:
        """Test that a curve is a straight line; for a periodic curve, a constant.

        For a surface the null is a plane, and for `ti` a product of straight lines.

        Parameters
        ----------
        term : str or int
            The curve or surface.

        Returns
        -------
        TermTest
        """
        j = self._one(term)
        self._refuse_random(j, "test of linearity")
        smooth = self._spec.smooths[j]
        shape = "constant" if smooth.period else "a straight line"
        if smooth.margins:
            shape = plain_shape(smooth)
        return TermTest(f"{smooth.label} is {shape}", *self._analysis.tests.linearity[j].tolist())
