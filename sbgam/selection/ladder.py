"""One term's partial working residuals, smoothed at a whole ladder of spans at once.

The term's bins are pooled into groups of equal width on its scale t, so the cost does not depend
on n. A `Partial` holds all that is needed of the data.
"""

from typing import NamedTuple

import numpy as np

from sbgam.smoothing.smoother import wrap
from sbgam.solver.linearize import Linearization
from sbgam.terms.curve import LINE_SPAN, Term, group

RESOLUTIONS = (64, 192, 576)  # numbers of groups; the later ones only for very wiggly curves
_RUNG = 1.25  # the ratio of neighbouring spans
_GROUPS_PER_SPAN = 2.5
_FINE_RUNGS = 9  # a finer ladder reaches back into the one before it, and no further


class Partial(NamedTuple):
    """By group: the working weight, the score, and the term's current curve."""

    weight: np.ndarray
    score: np.ndarray
    current: np.ndarray

    @property
    def response(self) -> np.ndarray:
        """The weight times the mean partial working residual."""
        return self.weight * self.current + self.score


def _neighbours(t: np.ndarray, span: float) -> np.ndarray:
    """For each group, equally many others, among them all within `span` of it round a circle."""
    own = np.arange(len(t))
    side = np.max(np.searchsorted(np.append(t, t + 1), t + span) - own - 1)
    return (own[:, None] + np.arange(min(2 * side + 1, len(t))) - side) % len(t)


class Ladder:
    def __init__(self, term: Term, degree: int, resolution: int, floor: float) -> None:
        self.term, self.degree, self.resolution = term, degree, resolution
        self.groups = group(term.positions, resolution)
        self.mass = np.bincount(self.groups, term.bins.mass)
        self.x = self.pool(term.standardize(term.bins.values))
        self.t = self.pool(term.positions)

        # Once windows no longer reach the neighbouring value, a smaller span changes nothing.
        reach = float(np.median(np.diff(term.positions))) / (2 if term.averaged(degree) else 1)
        least = max(floor, reach, _GROUPS_PER_SPAN / resolution)
        self.limited = least == _GROUPS_PER_SPAN / resolution
        count = int(np.log(max((0.5 if term.periodic else 1.0) / least, 1)) / np.log(_RUNG)) + 1
        first = resolution == RESOLUTIONS[0]
        self.spans = least * _RUNG ** np.arange(count if first else _FINE_RUNGS)
        if first and not term.periodic:
            self.spans = np.append(self.spans, LINE_SPAN)

        self.near = _neighbours(self.t, self.spans[-1])
        self.distance, gap = (v[self.near] - v[:, None] for v in (self.x, self.t))
        if term.periodic:
            self.distance = gap = wrap(gap, 1)
        self.kernels = term.kernel(gap[:, :, None] / self.spans)  # (centre, neighbour, span)
        extents = np.diff(np.concatenate([[0], (self.t[1:] + self.t[:-1]) / 2, [1]]))
        self.extents = extents[self.near][:, None]

    def pool(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each group's mean of values that are given by bin."""
        weights = self.term.bins.mass if weights is None else weights
        total = np.bincount(self.groups, weights)
        return np.bincount(self.groups, weights * values) / np.maximum(total, 1e-300)

    def partial(self, state: Linearization, j: int, reach: float) -> Partial:
        """The linearisation holds within about `reach`, so no group may ask to move further."""
        own = state.products.own[j]
        score = np.bincount(self.groups, state.score.bins[j][:, 0])
        weight = np.maximum(np.bincount(self.groups, own), np.abs(score) / reach)
        return Partial(weight, score, self.pool(state.at.levels[j], own))

    def fits(self, data: Partial) -> np.ndarray:
        """The fitted curve at each group, with a column per span."""
        columns = np.empty((len(self.t), 5, self.near.shape[1]))
        columns[:, 0], columns[:, 1] = data.weight[self.near], data.response[self.near]
        np.multiply(columns[:, :2], self.distance[:, None], out=columns[:, 2:4])
        np.multiply(columns[:, 2], self.distance, out=columns[:, 4])
        s0, t0, s1, t1, s2 = (columns @ self.kernels).transpose(1, 0, 2)
        s2 = s2 * (1 + 1e-10) + 1e-300
        lean = s1 / s2 if self.degree else 0.0
        spread = s0 - lean * s1
        usable = spread > 1e-12 * data.weight.sum()
        levels = np.where(usable, (t0 - lean * t1) / spread, data.current[:, None])
        if not self.term.averaged(self.degree):
            return levels
        # The kernel is symmetric, so the same table gives the windows that reach each group.
        lines = ((levels * s1 - t1) / s2).take(self.near, axis=0)
        lines *= self.distance[:, :, None]
        lines += levels.take(self.near, axis=0)
        lines *= self.kernels
        return (self.extents @ lines / (self.extents @ self.kernels))[:, 0]

    def nearest_spans(self, data: Partial, curves: np.ndarray) -> np.ndarray:
        """For each curve, the span whose fit comes nearest to it."""
        fits = self.fits(data)
        # Every row counts alike, except where the predictor hardly moves the mean.
        weight = np.minimum(self.mass / self.mass.sum(), 10 * data.weight / data.weight.sum())
        return np.array([self._lowest(weight @ (fits - c[:, None]) ** 2) for c in curves])

    def _lowest(self, distance: np.ndarray) -> float:
        """The best rung, or the bottom of the parabola through it and its neighbours."""
        best = int(np.argmin(distance))
        span = self.spans[best]
        if 0 < best < len(distance) - 1 and self.spans[best + 1] < LINE_SPAN:
            narrower, middle, wider = distance[best - 1 : best + 2]
            span *= _RUNG ** ((narrower - wider) / (2 * (wider - 2 * middle + narrower)))
        return float(span)

    def cramps(self, span: float) -> bool:
        """Whether the groups are too coarse to say that no smaller span than this is better."""
        margin = 1.01 if self.resolution == RESOLUTIONS[-1] else _RUNG**2
        return self.limited and span < margin * self.spans[0]
