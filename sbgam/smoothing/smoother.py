"""One term's windows: which grid points each value of x reaches, and with what weight.

A row with value x gives grid point g the weight K(x, g): the base kernel times the trapezoid
weight, divided by the sum over g. That is the boundary-corrected kernel (2), and it sums to
exactly one. Grid point g holds a local polynomial Σₖ θ[g, k]·φₖ, with φₖ = ((x − g)/width[g])ᵏ.

Tables are banded. Their shape is (window, bin): `index` names the grid point of each entry.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbgam.smoothing.bins import Bins
from sbgam.smoothing.grid import Grid
from sbgam.smoothing.kernels import Kernel
from sbgam.smoothing.ruler import Ruler

# A value this close to the edge of a window, relative to its width, is outside it in any units.
_EDGE = 1 - 1e-10


def wrap(distance: np.ndarray, period: float) -> np.ndarray:
    """The shorter way round a circle."""
    return distance - period * np.round(distance / period)


@dataclass(frozen=True)
class Smoother:
    grid: Grid
    positions: np.ndarray  # t of each grid point
    span: float
    degree: int
    index: np.ndarray
    weights: np.ndarray
    basis: np.ndarray  # (degree + 1, window, bin)
    width: np.ndarray  # the spread of the data in each grid point's window, in x's units

    @classmethod
    def build(
        cls,
        bins: Bins,
        ruler: Ruler,
        kernel: Kernel,
        *,
        span: float,
        degree: int,
        gridsize: int,
        skip_gaps: bool,
    ) -> "Smoother":
        grid, positions, trapezoid = ruler.grid(gridsize, skip_gaps=skip_gaps)
        size, t = len(grid), ruler.position(bins.values)
        if grid.period is None:
            first = np.searchsorted(positions, t - span, side="right")
            reach = max(int((np.searchsorted(positions, t + span) - first).max()), 1)
            index = np.minimum(first, size - reach) + np.arange(reach)[:, None]
            gap, distance = t - positions[index], bins.values - grid.points[index]
            spacing = np.diff(grid.points, prepend=-np.inf, append=np.inf)
            nearest = np.minimum(spacing[:-1], spacing[1:])
        else:
            reach = min(int(2 * min(span, 1) * size) + 1, size)
            first = np.floor((t - min(span, 0.5)) * size).astype(int) + 1
            index = (first + np.arange(reach)[:, None]) % size
            gap = wrap(t - positions[index], 1)
            distance, nearest = gap * grid.period, np.full(size, grid.period / size)
        weights = kernel(gap / span) * trapezoid[index] * (np.abs(gap) < span * _EDGE)
        weights /= np.maximum(weights.sum(axis=0), np.finfo(float).tiny)
        distance = np.where(weights > 0, distance, 0)

        mass = weights * bins.mass
        square = np.bincount(index.ravel(), (mass * (distance / ruler.length) ** 2).ravel(), size)
        square /= np.maximum(np.bincount(index.ravel(), mass.ravel(), size), np.finfo(float).tiny)
        # An Epanechnikov window over evenly spread data has half-width √5 times this root.
        width = np.maximum(ruler.length * np.sqrt(5 * square), nearest)
        basis = np.ones((degree + 1, *index.shape))
        for k in range(degree):
            basis[k + 1] = basis[k] * distance / width[index]
        return cls(grid, positions, span, degree, index, weights, basis, width)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of θ."""
        return len(self.grid), self.degree + 1

    @property
    def size(self) -> int:
        return len(self.grid) * (self.degree + 1)

    def local_values(self, theta: np.ndarray) -> np.ndarray:
        """Each grid point's polynomial, at each value of x in its window."""
        return np.einsum("kwb,kwb->wb", theta.T.take(self.index, axis=1), self.basis)

    def mean_slope(self, theta: np.ndarray) -> np.ndarray:
        """The kernel-weighted mean of the local slopes at each value of x."""
        if self.degree == 0:
            return np.zeros(self.index.shape[1])
        return np.einsum("wb,wb->b", self.weights, (theta[:, 1] / self.width)[self.index])

    def collect(self, entries: np.ndarray) -> np.ndarray:
        """Add a banded table up by grid point."""
        return np.bincount(self.index.ravel(), entries.ravel(), len(self.grid))

    def project(self, entries: np.ndarray) -> np.ndarray:
        """Σ entries·φₖ for each grid point, in the shape of θ."""
        return np.stack([self.collect(entries * phi) for phi in self.basis], axis=1)

    def blocks(self, entries: np.ndarray) -> np.ndarray:
        """The block-diagonal matrix of Σ entries·φφ′, which is M of (13)."""
        size, order = self.shape
        moments = self.project(entries)
        if self.degree:
            top = entries * self.basis[-1]
            higher = [self.collect(top * phi) for phi in self.basis[1:]]
            moments = np.column_stack([moments, *higher])
        matrix = np.zeros((size, order, size, order))
        powers = np.add.outer(np.arange(order), np.arange(order))
        matrix[np.arange(size), :, np.arange(size)] = moments[:, powers]
        return matrix.reshape(self.size, self.size)

    def dense(self, entries: np.ndarray) -> np.ndarray:
        """entries·φₖ with a row per bin and a column per element of θ."""
        bins, order = self.index.shape[1], self.degree + 1
        table = np.zeros(bins * self.size)
        place = np.arange(bins) * self.size + self.index * order
        for k, phi in enumerate(self.basis):
            table[place + k] = entries * phi
        return table.reshape(bins, self.size)

    @cached_property
    def table(self) -> np.ndarray:
        """Maps θ to the kernel-weighted mean of the local polynomials at each bin."""
        return self.dense(self.weights)

    def line(self, level: float, slope: float) -> np.ndarray:
        """θ of the straight line level + slope·x."""
        return self.curve(level + slope * self.grid.points, np.full(len(self.grid), slope))

    def curve(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """θ with the given values and slopes at the grid points."""
        theta = np.zeros(self.shape)
        theta[:, 0] = values
        if self.degree:
            theta[:, 1] = slopes * self.width
        return theta

    def derivative(self, theta: np.ndarray, order: int) -> np.ndarray:
        """The local polynomials' derivative at their grid points, in x's units."""
        return theta[:, order] * np.prod(np.arange(1, order + 1)) / self.width**order
