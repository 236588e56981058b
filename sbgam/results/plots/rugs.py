"""Where the data lie, along the foot of a panel. Each is one artist whose size does not grow."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array

from sbgam.results.plots.abscissa import Abscissa

HEIGHT = 0.03  # as a share of the panel's
_CELLS = 400  # about as many ticks as can be told apart


def _heights(row: int) -> tuple[float, float]:
    """The gap below keeps a rug's tick from looking like one of the axis' own."""
    return (row + 0.25) * HEIGHT, (row + 1.1) * HEIGHT


def draw_rug(
    ax: Axes, abscissa: Abscissa, x: np.ndarray, weights: np.ndarray, row: int, color: Any
) -> None:
    """A tick at one value in each occupied cell of the axis, darker where it stands for more."""
    cells = np.clip((abscissa.positions(x) * _CELLS).astype(int), 0, _CELLS)
    mass, values = np.bincount(cells, weights, _CELLS + 1), np.full(_CELLS + 1, np.inf)
    np.minimum.at(values, cells, x)
    at, mass = abscissa.coordinates(values[mass > 0]), mass[mass > 0]
    # The reference is a quantile, so that one heavy tie does not fade all the other ticks.
    darkness = np.minimum(np.sqrt(mass / np.quantile(mass, 0.9)), 1)
    ticks = LineCollection(
        [[(value, height) for height in _heights(row)] for value in at],
        colors=to_rgba_array(color, 0.3 + 0.6 * darkness),
        linewidths=0.6 + 3 * np.minimum(mass / mass.sum(), 0.4),  # heavy ties stand out
        transform=ax.get_xaxis_transform(),
        gid="rug",
    )
    ax.add_collection(ticks, autolim=False)


def draw_strip(
    ax: Axes, abscissa: Abscissa, knots: np.ndarray, shares: np.ndarray, row: int, color: Any
) -> None:
    """Shade the stretch nearest to each knot by the density of the data there."""
    edges = np.concatenate([knots[:1], (knots[1:] + knots[:-1]) / 2, knots[-1:]])
    density = shares / np.maximum(np.diff(abscissa.positions(edges)), 1 / _CELLS)
    at, (low, high) = abscissa.coordinates(edges), _heights(row)
    darkness = np.minimum(np.sqrt(density / np.quantile(density[density > 0], 0.9)), 1)
    strip = PolyCollection(
        [[(a, low), (b, low), (b, high), (a, high)] for a, b in pairwise(at)],
        facecolors=to_rgba_array(color, 0.7 * darkness),
        linewidths=0,
        antialiaseds=False,
        transform=ax.get_xaxis_transform(),
        gid="density",
    )
    ax.add_collection(strip, autolim=False)
