"""Products of the margins' waves, and which of them matter.

Much of a region is near its edge, so the waves run further past the data than a curve's do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from sbgam.formula import SmoothTerm
from sbgam.smoothing.waves import Waves
from sbgam.terms.cells import Cells
from sbgam.terms.spectrum import order_of
from sbgam.terms.surfaces.effects import centred_axes, holds

# The length on which the waves of an interval are cosines, in units of its own. With many distinct
# points the edges are well known, and a shorter one gives more detail for the same cost.
STRETCH, _SHORT_STRETCH, _MANY_POINTS = 1.5, 1.25, 2000
# Products are kept inside an ellipse on whose rim the penalty is this large, for a gain of 4%,
# but which reaches no further than `HEADROOM` times the frequency that is halved.
_RIM_PENALTY, HEADROOM = 24.0, 1.8
# The half-axes that an ellipse may have, in half waves, and by the number of axes the least of
# them, which holds what the tests look at.
REACHES = (3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 23, 26, 31, 37, 44, 52, 62, 74, 88, 104, 124)
LEAST_REACH = {2: 5, 3: 4, 4: 3}
MOST_PRODUCTS = 1200
_PIECES_PER_WAVE, _PADDING = 16, 24  # a cubic spline is then within 4e-6 of the fastest wave
_BLOCK_ROWS = 4096  # of the points at which products are formed at once


def headroom(order: np.ndarray) -> float:
    """At this value of the order's parameter."""
    return min(_RIM_PENALTY ** (1 / float(order_of(order))), HEADROOM)


@dataclass(frozen=True)
class Cosines(Waves):
    """Cosines of an interval that has [0, 1] in its middle."""

    stretch: float = STRETCH

    @cached_property
    def frequencies(self) -> np.ndarray:
        return np.pi / self.stretch * np.arange(1, self.count + 1)

    def at(self, t: np.ndarray, deriv: int = 0) -> np.ndarray:
        phase = np.multiply.outer(t + (self.stretch - 1) / 2, self.frequencies)
        return np.cos(phase + np.pi / 2 * deriv) * (np.sqrt(2) * self.frequencies**deriv)


def axis_waves(count: int, periodic: bool, stretch: float) -> Waves:
    return Waves(count, True) if periodic else Cosines(count, False, stretch=stretch)


def stretches(cells: Cells) -> list[float]:
    """By axis, how many waves there are for each one that its range can tell apart."""
    stretch = STRETCH if len(cells.mass) < _MANY_POINTS else _SHORT_STRETCH
    return [1.0 if margin.periodic else stretch for margin in cells.lattice.margins]


def waves_within(cells: Cells, reach: np.ndarray) -> list[Waves]:
    """By axis, those with no more than `reach` half waves over its range."""
    return [
        axis_waves(2 * int(most / 2) if m.periodic else int(most * stretch), m.periodic, stretch)
        for m, most, stretch in zip(cells.lattice.margins, reach, stretches(cells), strict=True)
    ]


def ellipsoid(waves: Sequence[Waves], reach: np.ndarray, most: float = np.inf) -> np.ndarray:
    """(axis, product): the factors of the products within these half-axes.

    It stops short once it has found more than `most`.
    """
    choices, radii = np.zeros((0, 1), dtype=np.intp), np.zeros(1)
    for own, half_axis in zip(waves, reach, strict=True):
        radii = np.add.outer(radii, (np.append(0, own.frequencies / np.pi) / half_axis) ** 2)
        earlier, factors = np.nonzero(radii <= 1 + 1e-9)
        choices, radii = np.vstack([choices[:, earlier], factors]), radii[earlier, factors]
        if len(radii) > most:
            break
    return choices


def _row_products(tables: Sequence[np.ndarray]) -> np.ndarray:
    """In each row, every product of an entry from each table, with the last running fastest."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), tables)


@dataclass(frozen=True)
class Products:
    """Factor 0 of an axis is the constant, and factor k its kth wave less `offsets`."""

    waves: tuple[Waves, ...]
    offsets: tuple[np.ndarray, ...]
    choices: np.ndarray  # (axis, product): the factors of each

    @classmethod
    def within(
        cls, cells: Cells, reach: np.ndarray, limits: Sequence[float], options: SmoothTerm
    ) -> "Products":
        """Those in an ellipse, slowest first, that go no further than `limits` along each axis.

        Where the term omits an effect, that effect's waves only multiply centred ones.
        """
        waves = waves_within(cells, np.minimum(reach, limits))
        offsets = [np.zeros(each.count) for each in waves]
        for k in centred_axes(options):
            margin = cells.lattice.margins[k]
            offsets[k] = margin.mass @ waves[k].at(margin.positions) / margin.mass.sum()
        choices = ellipsoid(waves, reach)
        found = cls(tuple(waves), tuple(offsets), choices[:, holds(options, choices)])
        speed = np.round(((found.frequencies / np.pi) ** 2).sum(axis=0), 6)
        return replace(found, choices=found.choices[:, np.argsort(speed, kind="stable")])

    def __len__(self) -> int:
        return self.choices.shape[1]

    @cached_property
    def frequencies(self) -> np.ndarray:
        """(axis, product)."""
        pairs = zip(self.waves, self.choices, strict=True)
        return np.array([np.append(0, waves.frequencies)[own] for waves, own in pairs])

    @property
    def stretches(self) -> list[float]:
        return [each.stretch if isinstance(each, Cosines) else 1.0 for each in self.waves]

    def factors(
        self, axis: int, t: np.ndarray, deriv: int = 0, variances: np.ndarray | None = None
    ) -> np.ndarray:
        table = self.waves[axis].at(t, deriv)
        if variances is not None:  # to second order, the mean over rows that are spread about t
            table *= np.exp(-np.outer(variances, self.waves[axis].frequencies ** 2) / 2)
        table -= 0 if deriv else self.offsets[axis]
        return np.column_stack([np.full(len(t), 1.0 - deriv), table])

    def at(self, t: np.ndarray, deriv: int = 0, variances: np.ndarray | None = None) -> np.ndarray:
        """A column for each product; for `deriv` k, its slope in the kth t.

        With the `variances` of cells, it is the mean over each one's rows.
        """
        table = np.ones((t.shape[1], len(self)))
        for first in range(0, len(table), _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            for k, own in enumerate(self.choices):
                spread = None if variances is None else variances[k, rows]
                table[rows] *= self.factors(k, t[k, rows], int(deriv == 1 + k), spread).take(
                    own, axis=1
                )
        return table

    @cached_property
    def _splines(self) -> list[np.ndarray]:
        """By axis, each factor's coefficients in a cubic B-spline with even knots."""
        splines = []
        for axis, waves in enumerate(self.waves):
            pieces = _PIECES_PER_WAVE * max(waves.count, LEAST_REACH[2])
            t = np.arange(-_PADDING, pieces + _PADDING + 1) / pieces
            splines.append(ndimage.spline_filter1d(self.factors(axis, t), axis=0))
        return splines

    def combine(self, coefficients: np.ndarray, t: np.ndarray) -> np.ndarray:
        """`at(t) @ coefficients`, without forming the products."""
        box = np.zeros([1 + each.count for each in self.waves])
        box[tuple(self.choices)] = coefficients
        if box.ndim == 2:  # a spline takes a time per point that is free of their number
            knots = self._splines[0] @ box @ self._splines[1].T
            at = t * (np.array(knots.shape)[:, None] - 2 * _PADDING - 1) + _PADDING
            return ndimage.map_coordinates(knots, at, prefilter=False, mode="nearest")
        total = np.empty(t.shape[1])
        for first in range(0, len(total), _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            tables = [self.factors(k, own[rows]) for k, own in enumerate(t)]
            near, far = _row_products(tables[:2]), _row_products(tables[2:])
            total[rows] = np.einsum("ik,ik->i", near @ box.reshape(near.shape[1], -1), far)
        return total

    def carry(self, earlier: "Products", coefficients: np.ndarray) -> np.ndarray:
        """The coefficients of other products, as those of these. A row is a level."""
        shape = np.maximum(self.choices.max(axis=1), earlier.choices.max(axis=1)) + 1
        box = np.zeros((*shape, len(coefficients)))
        box[tuple(earlier.choices)] = coefficients.T
        return box[tuple(self.choices)].T
