"""The scale t in [0, 1] on which windows have equal width and grid points equal spacing.

The paper's smoother has t linear in x. The adaptive one mixes in the distribution function,

    t(x) = m·ECDF(x) + (1 − m)·(x − a)/(b − a),

so that windows widen where x is sparse. Where x is spread evenly the ranks would add only noise, so
m is then near zero. Only the kernel sees t: the local polynomial stays in x, and straight lines
stay exact. A *span* is a half-width on this scale.
"""

from dataclasses import dataclass

import numpy as np

from sbgam.smoothing.bins import Bins
from sbgam.smoothing.grid import Grid

_RANK_SHARE = 0.55  # the greatest m
_UNEVEN = 0.15  # the root mean square gap between the two scales at which m is half of that


@dataclass(frozen=True)
class Ruler:
    """A piecewise linear, increasing map from the knots `x` to the knots `t`."""

    x: np.ndarray
    t: np.ndarray
    periodic: bool = False

    @classmethod
    def even(cls, low: float, high: float, *, periodic: bool = False) -> "Ruler":
        return cls(np.array([low, high], dtype=float), np.array([0.0, 1.0]), periodic)

    @classmethod
    def adaptive(cls, bins: Bins, low: float, high: float, share: float | None = None) -> "Ruler":
        x = bins.values
        rank = (np.cumsum(bins.mass) - bins.mass / 2) / bins.mass.sum()
        if share is None:
            unevenness = np.average((rank - (x - low) / (high - low)) ** 2, weights=bins.mass)
            share = _RANK_SHARE * unevenness / (unevenness + _UNEVEN**2)
        if low < x[0]:
            x, rank = np.concatenate([[low], x]), np.concatenate([[0.0], rank])
        if high > x[-1]:
            x, rank = np.concatenate([x, [high]]), np.concatenate([rank, [1.0]])
        t = share * rank + (1 - share) * (x - low) / (high - low)
        return cls(x, (t - t[0]) / (t[-1] - t[0]))

    @property
    def length(self) -> float:
        return float(self.x[-1] - self.x[0])

    def position(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.x, self.t)

    def value(self, t: np.ndarray) -> np.ndarray:
        return np.interp(t, self.t, self.x)

    def grid(self, size: int, *, skip_gaps: bool) -> tuple[Grid, np.ndarray, np.ndarray]:
        """A grid of `size` points with both ends, its positions t, and its trapezoid weights.

        With `skip_gaps`, a point inside a stretch without data that is wider than the spacing
        moves to the nearer end of that stretch, where it joins any other and keeps its weight.
        """
        t = np.linspace(0, 1, size)
        if self.periodic:
            return Grid(self.value(t[:-1]), self.length), t[:-1], np.ones(size - 1)
        weights = np.ones(size)
        weights[[0, -1]] = 0.5
        if skip_gaps:
            right = np.clip(np.searchsorted(self.t, t), 1, len(self.t) - 1)
            before, after = self.t[right - 1], self.t[right]
            # The margins settle exact ties the same way in any units.
            nearer = np.where(t - before < after - t + 1e-9, before, after)
            t = np.where(after - before > t[1] + 1e-9, nearer, t)
        x = self.value(t)
        apart = (np.diff(t) > 1e-8) & (np.diff(x) > 0)
        starts = np.flatnonzero(np.concatenate([[True], apart]))
        return Grid(x[starts]), t[starts], np.add.reduceat(weights, starts)
