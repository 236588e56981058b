"""A curve between its grid points, and beyond them.

Between points the curve is the cubic Hermite interpolant whose slope at each point is the secant
through its two neighbours (Catmull–Rom). It is linear in the grid values, exact for straight
lines, and does not overshoot where the spacing changes abruptly, as a cubic spline would.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sbgam.smoothing.lookup import Lookup


@dataclass(frozen=True)
class Grid:
    """Increasing points. A periodic grid starts at zero and leaves out the end of the period."""

    points: np.ndarray
    period: float | None = None

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def knots(self) -> np.ndarray:
        """The points, with both ends even when periodic."""
        return self.points if self.period is None else np.append(self.points, self.period)

    def outside(self, x: np.ndarray) -> np.ndarray:
        if self.period is not None:
            return np.zeros(len(x), dtype=bool)
        slack = 1e-12 * max(abs(self.points[0]), abs(self.points[-1]))
        return (x < self.points[0] - slack) | (x > self.points[-1] + slack)

    def clip(self, x: np.ndarray) -> np.ndarray:
        """The nearest points of the range, or the same points within one period."""
        return np.clip(x, *self.points[[0, -1]]) if self.period is None else x % self.period

    def beyond(self, x: np.ndarray) -> np.ndarray:
        """A column that says how far each x lies past the range."""
        return np.where(self.outside(x), x - self.clip(x), 0.0)[:, None]

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The position of the point that is nearest to each x."""
        return np.searchsorted((self.knots[1:] + self.knots[:-1]) / 2, self.clip(x)) % len(self)

    @cached_property
    def _stencils(self) -> tuple[np.ndarray, np.ndarray]:
        """For each interval, the four points it uses and their cubics' coefficients.

        Shapes: (intervals, point) and (power, intervals, point).
        """
        width = np.diff(self.knots)
        columns = np.arange(len(width))[:, None] + np.arange(-1, 3)
        first, rise = np.array([0.0, 1, 0, 0]), np.array([0.0, -1, 1, 0])
        left = np.outer(width / (np.roll(width, 1) + width), [-1, 0, 1, 0])
        right = np.outer(width / (np.roll(width, -1) + width), [0, -1, 0, 1])
        if self.period is not None:
            columns %= len(self)
        else:
            columns = np.clip(columns, 0, len(self) - 1)
            if len(width) == 1:
                left[0] = right[0] = rise
            else:  # an end interval is a parabola
                left[0], right[-1] = 2 * rise - right[0], 2 * rise - left[-1]
        constant = np.broadcast_to(first, left.shape)
        return columns, np.stack(
            [constant, left, 3 * rise - 2 * left - right, left + right - 2 * rise]
        )

    @cached_property
    def _intervals(self) -> Lookup:
        return Lookup(self.knots[1:-1])

    def _locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.period is not None:
            x = x % self.period
        interval = self._intervals(x)
        return interval, (x - self.knots.take(interval)) / np.diff(self.knots).take(interval)

    def interpolate(self, values: np.ndarray, x: np.ndarray, *, extend: bool = False) -> np.ndarray:
        """The curve at x. Past an end it is constant, or with `extend` follows its tangent."""
        columns, cubics = self._stencils
        interval, share = self._locate(x)
        pieces = np.einsum("kip,ip->ik", cubics, values[columns], order="C")
        return _cubic(pieces.take(interval, axis=0).T, share, extend)

    def carry(self, values: np.ndarray, other: "Grid") -> np.ndarray:
        """Values at these points, joined by straight lines and read at those of `other`."""
        return np.interp(other.points, self.points, values, period=self.period)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative at each point of the curves whose values are the columns of `values`."""
        columns, c = self._stencils
        width = np.diff(self.knots)[:, None]
        slopes = np.einsum("ip,ipv->iv", c[1] / width, values[columns])
        last = (c[1, -1] + 2 * c[2, -1] + 3 * c[3, -1]) / width[-1] @ values[columns[-1]]
        return np.vstack([slopes, last])[: len(self)]

    def matrix(self, x: np.ndarray, *, extend: bool = False) -> sparse.csr_array:
        """`interpolate` as a matrix with four entries a row."""
        columns, cubics = self._stencils
        interval, share = self._locate(x)
        return self._rows(_cubic(cubics[:, interval], share[:, None], extend), columns[interval])

    def slope_matrix(self, x: np.ndarray) -> sparse.csr_array:
        """As `matrix`, for the derivative at points within the grid."""
        columns, cubics = self._stencils
        interval, share = self._locate(x)
        c, s = cubics[:, interval] / np.diff(self.knots)[interval, None], share[:, None]
        return self._rows(c[1] + s * (2 * c[2] + 3 * s * c[3]), columns[interval])

    def _rows(self, entries: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        arrays = entries.ravel(), columns.ravel(), np.arange(0, entries.size + 1, 4)
        return sparse.csr_array(arrays, shape=(len(entries), len(self)))


def _cubic(c: np.ndarray, share: np.ndarray, extend: bool) -> np.ndarray:
    s = np.clip(share, 0, 1)
    value = s * c[3]
    for k in (2, 1):
        value += c[k]
        value *= s
    value += c[0]
    if extend:
        value += (share - s) * (c[1] + s * (2 * c[2] + 3 * s * c[3]))
    return value
