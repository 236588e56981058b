"""A shape as finitely many linear inequalities, which make it hold at every x.

Each function gives rows R such that a curve has the shape if R times its coefficients is nowhere
negative. That asks a little more than the shape does, by the square of the step between the rows.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from sbgam.smoothing.grid import Grid
from sbgam.smoothing.warp import Warp

# The order of the derivative that a shape speaks of, and that derivative's sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}

_NODES_PER_WAVE = 16  # a wave more adds half a period, so the fastest has 32 nodes a period
_NODES_PER_STEP = 6  # for each factor of e in the distance from one of the warp's steps
# Between two nodes a function dips by at most an eighth of its second difference. Twice that also
# covers its higher derivatives, and the cubic pieces by which waves are evaluated.
_MARGIN = 0.25
_PIECES = 12  # into which each cubic of a grid is cut; a linear function needs no cuts
_THIRDS = np.linspace(0, 1, 4)
# From a cubic's values at `_THIRDS` to its coefficients in the Bernstein basis.
_BERNSTEIN = np.array([[6, 0, 0, 0], [-5, 18, -9, 2], [2, -9, 18, -5], [0, 0, 0, 6]]) / 6


def sign_of(shape: Sequence[str], order: int) -> int:
    """The sign that the shape gives the derivative of this order, or zero if it gives none."""
    return sum(sign for own, sign in map(SHAPES.__getitem__, shape) if own == order)


def nodes(warp: Warp, waves: int) -> np.ndarray:
    """Values of x, from end to end, between which neither the waves nor the warp change much."""
    near = warp.centres[:, None] + warp.widths[:, None] * np.sinh(np.linspace(-30, 30, 1201))
    x = np.append(np.linspace(warp.low, warp.high, 257), near)
    x = np.unique(np.clip(x, warp.low, warp.high))
    steps = np.diff(np.arcsinh((x[:, None] - warp.centres) / warp.widths), axis=0)
    counts = np.hypot(
        _NODES_PER_WAVE * waves * np.diff(warp.position(x)),
        _NODES_PER_STEP * (steps**4).sum(axis=1) ** 0.25,  # a smooth maximum
    )
    counts = np.append(0, counts.cumsum())
    return np.interp(np.linspace(0, counts[-1], round(counts[-1]) + 1), counts, x)


def smooth_rows(
    shape: Sequence[str], x: np.ndarray, slopes: Callable[[np.ndarray], np.ndarray]
) -> sparse.csr_array:
    """For a curve that is smooth on the scale of the nodes x. `slopes` gives a row for each x."""
    table, rows = slopes(x), []
    if sign := sign_of(shape, 1):
        rows.append(sign * _with_margin(table))
    if sign := sign_of(shape, 2):
        bends = np.diff(table, axis=0) / np.diff(x)[:, None]
        # These belong to the middles of the steps, so a parabola carries them to the two ends.
        ends = [np.array([15, -10, 3]) / 8 @ three for three in (bends[:3], bends[:-4:-1])]
        rows.append(sign * _with_margin(bends, *ends))
    return sparse.csr_array(np.vstack(rows))


def _with_margin(
    values: np.ndarray, first: np.ndarray | None = None, last: np.ndarray | None = None
) -> np.ndarray:
    """Rows that keep a function positive between its `values`, and up to its two ends."""
    dips = _MARGIN * np.diff(values, 2, axis=0)
    first, last = values[0] if first is None else first, values[-1] if last is None else last
    inner = values - np.vstack([dips[0], dips, dips[-1]])
    return np.vstack([first, first - dips[0], inner, last - dips[-1], last])


def grid_rows(shape: Sequence[str], grid: Grid) -> sparse.csr_array:
    """For values at the grid points and then slopes there, each joined by the grid's cubics.

    A cubic is positive, increasing or convex if its Bernstein coefficients are. The slopes are
    held too: they are what is reported as the derivative, and they enter the likelihood.
    """

    def differences(order: int) -> sparse.csr_array:
        pieces = _PIECES if order < 2 else 1
        count = pieces * (len(grid) - 1)
        places = (np.arange(count)[:, None] + _THIRDS).ravel() / pieces
        table = grid.matrix(np.interp(places, np.arange(len(grid)), grid.points))
        own = np.diff(_BERNSTEIN, order, axis=0)
        return sparse.csr_array(sparse.kron(sparse.identity(count), own) @ table)

    rows = [
        sign * sparse.block_diag([differences(order), differences(order - 1)])
        for order, sign in map(SHAPES.__getitem__, shape)
    ]
    return sparse.csr_array(sparse.vstack(rows))
