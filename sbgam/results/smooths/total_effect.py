"""The effect of an exposure that is sustained over all the lags of a term, or over some of them.

It is the cumulative effect of a distributed lag model (Gasparrini, Armstrong and Kenward, 2010).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sbgam.formula import SmoothTerm
from sbgam.inference.intervals.bands import BandOptions, band
from sbgam.inference.layout import Layout, Piece, Target
from sbgam.results.smooths.curves import default_points, find_outside, read_points
from sbgam.results.smooths.methods import ComponentMethods
from sbgam.results.smooths.surfaces import read_pairs
from sbgam.terms.summation import Entries
from sbgam.terms.surfaces.region import mesh


@dataclass(frozen=True)
class Total:
    """Sums of term j over some of its matrices' columns, with the exposure the same in each.

    The exposure is the covariates that differ between rows or, if there are none, the multiplier.
    """

    layout: Layout
    j: int
    term: SmoothTerm
    columns: np.ndarray  # a mask

    @classmethod
    def of(cls, layout: Layout, j: int, term: SmoothTerm, lags: Any = None) -> "Total":
        if not term.summed:
            raise ValueError(
                f"{term.label} is not summed over the columns of a matrix, so it has no total. "
                "Use component()."
            )
        return cls(layout, j, term, _columns(term, lags))

    @property
    def margins(self) -> tuple[SmoothTerm, ...]:
        return self.term.margins or (self.term,)

    @property
    def exposures(self) -> list[int]:
        """The axes that are not lags."""
        return [k for k, margin in enumerate(self.margins) if not margin.lags]

    def read(self, x: Any) -> np.ndarray:
        """(point, exposure)."""
        margins = tuple(self.margins[k] for k in self.exposures)
        if len(margins) > 1:
            return read_pairs(replace(self.term, margins=margins), x)
        name = str(self.term.by)
        return read_points(margins[0] if margins else SmoothTerm(self.term.label, name, name), x)[
            :, None
        ]

    def default_points(self) -> np.ndarray:
        """Those of the term's grid that are near data; or a multiplier of one."""
        if not self.exposures:
            return np.ones((1, 1))
        grid = self.layout.grids[self.j]
        axes = grid.axes if self.term.margins else [grid]
        own = [default_points(self.margins[k], axes[k]) for k in self.exposures]
        return (points := mesh(*own))[self.near_data(points)]

    def near_data(self, points: np.ndarray) -> np.ndarray:
        """Whether each exposure is so at every lag."""
        entries, grid = Entries.of(self.rows(points)), self.layout.grids[self.j]
        return np.bincount(entries.rows, grid.outside(entries.points)) == 0

    def rows(self, points: np.ndarray) -> np.ndarray:
        """The x of rows that have these exposures at the chosen lags, and no others."""
        rows = np.empty((len(points), np.count_nonzero(self.columns), len(self.margins) + 1))
        rows[..., -1] = 1 if self.exposures else points
        for k, margin in enumerate(self.margins):
            own = np.compress(self.columns, margin.lags) if margin.lags else None
            rows[..., k] = points[:, self.exposures.index(k), None] if own is None else own
        return rows

    def target(self, points: np.ndarray, reference: np.ndarray | None, extend: bool) -> Target:
        rows = self.rows(points)
        if reference is not None:
            base = self.rows(reference)
            base[..., -1] *= -1
            rows = np.hstack([rows, np.repeat(base, len(rows), axis=0)])
        return Target(self.layout, [Piece(self.j, 0, rows)], extend=extend)


def _columns(term: SmoothTerm, lags: Any) -> np.ndarray:
    if lags is None:
        return np.ones(term.summed, dtype=bool)
    known = next((each.lags for each in term.margins or (term,) if each.lags), None)
    if known is None:
        raise ValueError(
            f"{term.label} has no matrix that is the same in every row. Leave out lags."
        )
    ends = np.array(lags if np.shape(lags) == (2,) else [np.nan] * 2, dtype=float)
    if not (columns := (ends[0] <= np.array(known)) & (np.array(known) <= ends[1])).any():
        raise ValueError(
            f"lags must be a pair (first, last) that takes in some of those from {min(known):g} to "
            f"{max(known):g}, not {lags!r}."
        )
    return columns


class TotalEffectMethods(ComponentMethods):
    """The results' sums over lags."""

    def total_effect(
        self,
        term: str | int,
        x: Any = None,
        *,
        reference: Any = None,
        lags: tuple[float, float] | None = None,
        alpha: float = 0.05,
        band: str = "bias-aware",
        simultaneous: bool = False,
        extrapolate: str = "constant",
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """The effect of an exposure x at every lag, on the scale of the predictor, with its band.

        It is the sum of this one term. Beside another exposure, a matrix `by` is taken as ones.

        Parameters
        ----------
        term : str or int
            A term of matrices, such as ``"s(lag):X"`` or ``"te(X, lag)"``.
        x : array_like, optional
            Values of the exposure X. By default, one for ``s(lag, by=X)``, which gives the sum of
            the coefficients; and otherwise the term's grid. Two exposures need two columns.
        reference : optional
            The exposure to compare with. By default it is zero for ``s(lag, by=X)``, and
            otherwise the effect is measured from its average over the data.
        lags : tuple, optional
            The first and the last lag to sum over. By default, all.
        alpha, band, simultaneous, extrapolate, n_boot, seed, n_jobs
            As in `component`.

        Returns
        -------
        DataFrame
            The columns of `component`. With a log link, their exponentials are relative risks.
        """
        options, j = BandOptions(band, alpha, simultaneous, n_boot, seed, n_jobs), self._one(term)
        total = Total.of(self._analysis.layout, j, self._spec.smooths[j], lags)
        table = self._total_table(total, x, reference, options, extrapolate)
        return table.set_axis(x.index) if isinstance(x, pd.Series | pd.DataFrame) else table

    def _total_table(
        self, total: Total, x: Any, reference: Any, options: BandOptions, extrapolate: str
    ) -> pd.DataFrame:
        term, layout = total.term, total.layout
        if not total.exposures and total.j not in layout.uncentred:
            raise ValueError(
                f"The rows of {term.by} have sums that the model's other terms determine, as when "
                f"they are all equal. So the data cannot show the level of {term.label}, nor its "
                "total. component() gives it less its mean."
            )
        whole = total.default_points()
        points = whole if x is None else total.read(x)
        base = None if reference is None else total.read(reference)
        if base is not None and (len(base) != 1 or np.isnan(base).any()):
            raise ValueError(f"reference must be one exposure, not {reference!r}.")
        known = ~np.isnan(points).any(axis=1)
        extend = extrapolate == "linear"
        (piece,) = total.target(points[known], base, extend).pieces
        cases = [(term, layout.grids[total.j], piece.x, None)]
        known[known] = ~find_outside(cases, extrapolate, len(piece.x))
        values = np.full((4, len(points)), np.nan)
        targets = [total.target(each, base, extend) for each in (points[known], whole)]
        values[:, known] = band(self._analysis, targets[0], options, targets[1])
        axes = [total.margins[k].axis for k in total.exposures]
        shown = [axis.decode(own) for axis, own in zip(axes, points.T, strict=False)] or [
            points[:, 0]
        ]
        names = ["x"] if len(shown) == 1 else [f"x{k + 1}" for k in range(len(shown))]
        names += ["estimate", "se", "ci_lower", "ci_upper"]
        return pd.DataFrame(dict(zip(names, [*shown, *values], strict=True)))
