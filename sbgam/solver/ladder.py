"""One term's partial working residuals, smoothed at a whole ladder of spans at once.

The term's bins are pooled into groups of equal width on its scale t, so the cost does not depend
on n. A `Partial` holds all that is needed of the data.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbgam.smoothing.smoother import wrap
from sbgam.solver.linearize import Linearization
from sbgam.solver.terms import LINE_SPAN, Term, group

RUNG = 1.25  # the ratio of neighbouring spans
_GROUPS_PER_SPAN = 2.5
_WIDEST = 1.0  # short of the straight line


class Partial(NamedTuple):
    """By group: the working weight, the score, and the term's current curve."""

    weight: np.ndarray
    score: np.ndarray
    current: np.ndarray

    @property
    def response(self) -> np.ndarray:
        """The weight times the mean partial working residual."""
        return self.weight * self.current + self.score

    def gain(self, curve: np.ndarray) -> float:
        """How far the weighted residual sum of squares falls if the curve becomes `curve`."""
        move = curve - self.current
        return float(2 * move @ self.score - move**2 @ self.weight)


class Ladder:
    def __init__(self, term: Term, degree: int, resolution: int, floor: float) -> None:
        self.term, self.degree, self.resolution = term, degree, resolution
        self.groups = group(term.positions, resolution)
        self.x = self._mean(term.standardize(term.bins.values), term.bins.mass)
        self.t = self._mean(term.positions, term.bins.mass)
        self.distance, gap = self.x - self.x[:, None], self.t - self.t[:, None]
        if term.periodic:
            self.distance = gap = wrap(gap, 1)
        # Below the usual distance between neighbours, a smaller span changes nothing.
        least = max(floor, _GROUPS_PER_SPAN / resolution, float(np.median(np.diff(term.positions))))
        self.limited = least == _GROUPS_PER_SPAN / resolution
        top = max(0.5 if term.periodic else _WIDEST, least)
        self.spans = top / RUNG ** np.arange(int(np.log(top / least) / np.log(RUNG) + 1e-9) + 1)
        if not term.periodic:
            self.spans = np.concatenate([[LINE_SPAN], self.spans])
        self.half = half = term.ruler.half_widths(self.t[:, None], self.spans)
        self.kernels = term.kernel(gap[:, :, None] / half[:, None, :])  # (centre, group, span)

    def _mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = np.bincount(self.groups, weights)
        return np.bincount(self.groups, weights * values) / np.maximum(total, 1e-300)

    def partial(self, state: Linearization, j: int) -> Partial:
        own = state.products.own[j]
        score = np.bincount(self.groups, state.score.bins[j][:, 0])
        return Partial(np.bincount(self.groups, own), score, self._mean(state.at.levels[j], own))

    def fits(self, data: Partial) -> np.ndarray:
        """The local fit at each group, with a row per span."""
        columns = np.empty((len(self.t), 5, len(self.t)))
        columns[:, 0], columns[:, 1] = data.weight, data.response
        np.multiply(columns[:, :2], self.distance[:, None], out=columns[:, 2:4])
        np.multiply(columns[:, 2], self.distance, out=columns[:, 4])
        s0, t0, s1, t1, s2 = (columns @ self.kernels).transpose(1, 2, 0)
        lean = s1 / (s2 * (1 + 1e-10) + 1e-300) if self.degree else 0.0
        spread = s0 - lean * s1
        levels = np.where(
            spread > 1e-12 * data.weight.sum(), (t0 - lean * t1) / spread, data.current
        )
        if not self.term.averaged(self.degree):
            return levels
        slopes = (t1 - levels * s1) / (s2 * (1 + 1e-10) + 1e-300)
        total = np.einsum("cgs,sc->sg", self.shares, levels)
        return total + np.einsum("cgs,sc->sg", self.leaning, slopes)

    @cached_property
    def shares(self) -> np.ndarray:
        edges = np.concatenate([[0], (self.t[1:] + self.t[:-1]) / 2, [1]])
        shares = self.kernels * (np.diff(edges)[:, None] / self.half)[:, None, :]
        return shares / shares.sum(axis=0)

    @cached_property
    def leaning(self) -> np.ndarray:
        return self.shares * self.distance[:, :, None]

    def nearest_span(self, data: Partial, curve: np.ndarray) -> float:
        """The span whose fit comes nearest to `curve`, between rungs if that is nearer still."""
        distance = (self.fits(data) - curve) ** 2 @ data.weight
        best = int(np.argmin(distance))
        span = self.spans[best]
        if 0 < best < len(distance) - 1 and self.spans[best - 1] < LINE_SPAN:
            wider, middle, narrower = distance[best - 1 : best + 2]
            span *= RUNG ** ((narrower - wider) / (2 * (wider - 2 * middle + narrower)))
        return max(float(f"{span:.3g}"), self.spans[-1])
