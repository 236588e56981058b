"""The maximum smoothed quasilikelihood estimator, computed literally on the product grid.

This follows sections 2 and 3 of Yu, Park and Mammen (2008), and shares no code with sbgam. With
the integral in (3) as a trapezoid sum, SQ is an ordinary weighted quasilikelihood that has one
*cell* for each row and point of the product grid. Its cost grows exponentially with d.
"""

from dataclasses import dataclass

import numpy as np

# Constant factors are left out, as (2) divides them away.
KERNELS = {
    "epanechnikov": lambda u: 1 - u**2,
    "biweight": lambda u: (1 - u**2) ** 2,
    "triweight": lambda u: (1 - u**2) ** 3,
    "triangular": lambda u: 1 - np.abs(u),
}


@dataclass
class Curve:
    """η(x), times `by` if that is given. A factor has one curve per level, by its indicator."""

    x: np.ndarray
    bw: float
    gridsize: int
    by: np.ndarray | None = None
    period: float | None = None
    support: tuple[float, float] | None = None

    @property
    def multiplier(self):
        return np.ones(len(self.x)) if self.by is None else np.asarray(self.by, dtype=float)

    @property
    def grid(self):
        if self.period:
            return np.linspace(0, self.period, self.gridsize)[:-1]
        x = np.asarray(self.x)[self.multiplier != 0]
        return np.linspace(*(self.support or (x.min(), x.max())), self.gridsize)

    def window(self, kernel):
        """X − x and the boundary-corrected kernel (2) times dx, by row and grid point."""
        distance, dx = np.asarray(self.x)[:, None] - self.grid, np.ones(len(self.grid))
        if self.period:
            distance = (distance + self.period / 2) % self.period - self.period / 2
        else:
            dx[[0, -1]] = 0.5
        mass = KERNELS[kernel](np.clip(distance / self.bw, -1, 1)) * dx
        # The curve does not enter these rows, so any weights that sum to one will do.
        mass[self.multiplier == 0] = np.arange(len(dx)) == 0
        return distance, mass / mass.sum(axis=1, keepdims=True)


@dataclass
class Plane:
    """η(x, z): a local plane at each point of the product of two curves' grids, row by row."""

    first: Curve
    second: Curve

    @property
    def multiplier(self):
        return self.first.multiplier

    @property
    def grid(self):
        return np.array([(x, z) for x in self.first.grid for z in self.second.grid])

    def window(self, kernel):
        """The two distances, and the product kernel."""
        (x, across), (z, along) = self.first.window(kernel), self.second.window(kernel)
        x, z = np.broadcast_arrays(x[:, :, None], z[:, None, :])
        mass = across[:, :, None] * along[:, None, :]
        return np.reshape([x, z], (2, len(mass), -1)), mass.reshape(len(mass), -1)


@dataclass
class Fit:
    params: np.ndarray
    values: list[np.ndarray]  # each curve on its grid
    slopes: list[np.ndarray]  # empty for degree 0


def _cells(curves, n, degree, kernel):
    """Each cell's row and product kernel weight, and each curve's block of the design."""
    windows = [curve.window(kernel) for curve in curves]
    product = np.ones(n)
    for _, mass in windows:
        product = np.einsum("i...,ig->i...g", product, mass)
    rows, *points = np.nonzero(product)
    blocks = []
    for curve, (distance, _), point in zip(curves, windows, points, strict=True):
        level = np.eye(len(curve.grid))[point] * curve.multiplier[rows, None]
        distances = np.reshape(distance, (-1, n, len(curve.grid))) if degree else []
        blocks.append(np.hstack([level, *(level * each[rows] for each in distances)]))
    return rows, product[product != 0], blocks


def _q1(family, u, y):
    mu = family.link.inverse(u)
    return (y - mu) / (family.variance(mu) * family.link.deriv(mu))


def _q2(family, u, y):
    step = 1e-5 * np.abs(u).mean()
    return (_q1(family, u + step, y) - _q1(family, u - step, y)) / (2 * step)


def _maximize(family, design, y, weight, offset):
    """Solve F = 0 by Fisher scoring. Least squares picks one of the many uncentred solutions."""
    level = family.link(np.array([np.average(y, weights=weight)]))[0]
    theta = np.linalg.lstsq(design.T @ design, design.T @ np.full(len(y), level), rcond=1e-12)[0]
    for iteration in range(500):
        u = offset + design @ theta
        information = weight * family.weights(family.link.inverse(u))
        score = design.T @ (weight * _q1(family, u, y))
        step = np.linalg.lstsq((design.T * information) @ design, score, rcond=1e-12)[0]
        # Short first steps keep the predictor inside the link's domain.
        theta = theta + min(0.25 * (iteration + 1), 1) * step
        if np.abs(step).max() < 1e-10 * np.abs(theta).max():
            return theta
    raise RuntimeError("The literal solver did not converge.")


def solve(y, linear, curves, family, *, degree=1, kernel="epanechnikov", offset=0.0, weights=1.0):
    """Maximise SQ over `linear` coefficients and `curves`, under the norming constraints."""
    n, linear = len(y), np.asarray(linear, dtype=float)
    rows, kernel_weight, blocks = _cells(curves, n, degree, kernel)
    y, offset, weights = (np.broadcast_to(v, n)[rows] for v in (y, offset, weights))
    design, weight = np.hstack([linear[rows], *blocks]), weights * kernel_weight
    theta = _maximize(family, design, y, weight, offset)

    norming = -weight * _q2(family, offset + design @ theta, y)
    widths = [linear.shape[1], *(block.shape[1] for block in blocks)]
    params, *parts = np.split(theta, np.cumsum(widths)[:-1])
    fit = Fit(params, [], [])
    for curve, block, part in zip(curves, blocks, parts, strict=True):
        values, *slopes = part.reshape(-1, len(curve.grid))
        # A curve is made orthogonal to its multiplier if the linear terms can take the constant.
        by = curve.multiplier
        share = np.linalg.lstsq(linear, by, rcond=None)[0]
        if np.allclose(linear @ share, by):
            constant = (norming * by[rows]) @ (block @ part) / (norming @ by[rows] ** 2)
            values, fit.params = values - constant, fit.params + constant * share
        fit.values.append(values)
        fit.slopes.extend(slopes)
    return fit
