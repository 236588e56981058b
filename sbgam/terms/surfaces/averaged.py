"""The default surface: the mean of local planes, on scales that follow the data.

Like the default curve it is held wave by wave: its plane, which is in the linear block, plus
products of the margins' waves, each with the penalty that gives its gain. An axis whose main effect
belongs to another term has neither its line nor its own waves here. In `ti` that holds for all.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sbgam.formula import SmoothTerm
from sbgam.terms.cells import CELLS_PER_SPAN, Cells
from sbgam.terms.kinds import register
from sbgam.terms.margin import Margin, points_for
from sbgam.terms.protocol import (
    Calibration,
    Component,
)
from sbgam.terms.scan import Plan
from sbgam.terms.spectrum import given_order, halved
from sbgam.terms.surfaces.effects import free_lines, holds, number
from sbgam.terms.surfaces.region import MOST_POINTS, Region
from sbgam.terms.surfaces.sheets import Sheet, WaveSheet
from sbgam.terms.surfaces.tensor import (
    HEADROOM,
    LEAST_REACH,
    MOST_PRODUCTS,
    REACHES,
    Products,
    ellipsoid,
    headroom,
    stretches,
    waves_within,
)
from sbgam.terms.wave_term import Spectrum, WaveTerm

_ROWS_PER_WAVE = 3  # with fewer along an axis, a surface cannot be told from the noise
# Few points cannot show what many products do: a table has at most this many each, or the least.
_PRODUCTS_PER_CELL, _LEAST_PRODUCTS = 2.5, 300
# By the number of axes, the least and the most points along each of the grid that is reported.
_GRID_POINTS, _POINTS_PER_SPAN = {2: (25, MOST_POINTS), 3: (13, 21), 4: (7, 9)}, 2
# A test looks at this many products an axis, or at twice the edf if that passes `_NULL_EDF` each.
_TESTED, _NULL_EDF, _MOST_TESTED = 8, 15, 200
_MOST_DF = MOST_PRODUCTS // 2  # that may be asked for; the waves that run past the data add few
# By the number of axes, the waves along each that a scan looks at, and the spans that it tries.
_SCAN_SIZES = {2: (32, 11), 3: (12, 6), 4: (7, 4)}


@register
@dataclass(frozen=True)
class Surface(WaveTerm):
    kinds, basis_class, panel = ("surface", "interaction"), WaveSheet, "map"
    widest_span, pilot_share, pilot_widest = 20.0, 0.95, 0.45

    bins: Cells = field(repr=False)

    @classmethod
    def serves(cls, options: SmoothTerm, degree: int) -> bool:
        if not degree:
            reason = (
                "has more than two covariates, which local constants cannot smooth. "
                "Fit with degree=1."
                if len(options.margins) > 2
                else "leaves a main effect to another term, which local constants cannot do. "
                "Fit with degree=1, or let one surface hold both main effects."
            )
            raise ValueError(f"{options.label} {reason}")
        if len(options.margins) > 2:
            _refuse_oversize(options)
        return True

    @property
    def positions(self) -> np.ndarray:
        return self.bins.positions

    @property
    def line_places(self) -> tuple[int, ...]:
        return self.straight

    @cached_property
    def straight(self) -> tuple[int, ...]:
        """The lines and products of lines that it holds freely, by their `effects.number`."""
        return tuple(map(number, free_lines(self.options)))

    def lines(self, x: np.ndarray) -> list[np.ndarray]:
        return [
            math.prod(self.margins[k].standardize(x[:, k]) for k in own) / self.square**0.5
            for own in free_lines(self.options)
        ]

    @property
    def chooses_kernel(self) -> bool:
        return given_order(self.margins) is None

    def least_span(self, margin: Margin, calibration: Calibration) -> float:
        rows = self.mass.sum() * calibration.information / calibration.observation
        waves = min(rows / _ROWS_PER_WAVE, REACHES[-1] / HEADROOM)
        if margin.options.max_df is not None and self.options.df is None:
            waves = min(waves, margin.options.max_df + 1)  # as many as a basis of that size has
        return min(float(f"{halved(self.kernel, waves):.2g}"), 1.0)

    @cached_property
    def wave_limits(self) -> list[float]:
        """By axis, the most half waves that its distinct values, or its cells, can show."""
        pairs = zip(self.margins, self.bins.sides, strict=True)
        return [max(min(round(1.5 / m.spacing, 6), side / 2), 4) for m, side in pairs]

    def _needed(self, smoothing: np.ndarray) -> np.ndarray:
        """The half-axes of the ellipse of products that matter at these parameters."""
        needed = headroom(smoothing[self.axes]) * halved(self.kernel, smoothing[: self.axes])
        return np.clip(needed, self.least_reach, REACHES[-1])

    @property
    def least_reach(self) -> int:
        return LEAST_REACH[self.axes]

    @cached_property
    def crowding(self) -> float:
        """How many products there are for each one that its range can tell apart."""
        return float(np.prod(stretches(self.bins)))

    def product_count(self, reach: np.ndarray) -> float:
        """About how many products an ellipse holds."""
        if self.axes > 2:  # the volume would miss the many products on the faces
            return self.exact_count(reach)
        return np.pi / 4 * self.crowding * np.minimum(reach, self.wave_limits).prod()

    def exact_count(self, reach: np.ndarray) -> int:
        waves = waves_within(self.bins, np.minimum(reach, self.wave_limits))
        return ellipsoid(waves, reach, MOST_PRODUCTS).shape[1]

    @property
    def most_products(self) -> float:
        return min(max(_PRODUCTS_PER_CELL * len(self.mass), _LEAST_PRODUCTS), MOST_PRODUCTS)

    def _half_axes(self, smoothing: np.ndarray) -> np.ndarray:
        """Those half-axes, rounded up to a ladder. Too large an ellipse keeps its shape."""
        needed = self._needed(smoothing)
        ladder = np.array(REACHES[REACHES.index(self.least_reach) :])
        while not self._has_room(reach := ladder[np.searchsorted(ladder, needed)]):
            needed = needed * 0.98
        return reach

    def _has_room(self, reach: np.ndarray) -> bool:
        return self.product_count(reach) <= self.most_products

    def reach(
        self, smoothing: np.ndarray, calibration: Calibration, earlier: Spectrum | None
    ) -> tuple[np.ndarray, bool]:
        reach = self._half_axes(smoothing)
        cramped = bool((reach < self._needed(smoothing)).any())
        if earlier is None or not self.shares_bins(earlier):
            return reach, cramped
        both = np.maximum(reach, earlier.reach)
        return (both, cramped) if self._has_room(both) else (reach, True)

    def in_waves(
        self,
        smoothing: np.ndarray,
        calibration: Calibration,
        reach: tuple[np.ndarray, bool],
        earlier: Spectrum | None,
    ) -> Spectrum:
        products = Products.within(self.bins, reach[0], self.wave_limits, self.options)
        matrix = products.at(self.bins.positions, 0, self.bins.variances)
        return WavePlanes(
            *(self, smoothing, calibration, matrix, products),
            reach=reach[0],
            full=reach[1],
            removed=self.take_out_lines(matrix),
            reported_spans=smoothing,
        )

    def region(self, spans: np.ndarray) -> Region:
        least, most = _GRID_POINTS[self.axes]
        sizes = [
            m.options.gridsize or min(max(least, points_for(span, _POINTS_PER_SPAN)), most)
            for m, span in zip(self.margins, spans, strict=False)
        ]
        return Region.of(self.bins, sizes, spans[: self.axes])

    @property
    def scan_plan(self) -> Plan:
        waves, spans = _SCAN_SIZES[self.axes]
        return Plan(waves, HEADROOM, spans, (5.0, 8.0))

    def holds(self, waves: np.ndarray) -> np.ndarray:
        return holds(self.options, waves) & np.less(waves.T, self.bins.lattice.shape).all(axis=1)

    def tested_count(self, edf: float) -> int:
        wide = edf > _NULL_EDF * self.axes
        return min(2 * int(edf) if wide else _TESTED * self.axes, _MOST_TESTED)

    def outgrows_bins(self, smoothing: np.ndarray) -> bool:
        return bool((smoothing[: self.axes] * self.bins.sides < CELLS_PER_SPAN).any())

    def lacks_waves(self, smoothing: np.ndarray) -> bool:
        """Whether waves that would be more than half kept are left out."""
        have = np.minimum(self._half_axes(smoothing), np.array(self.bins.sides) / 2)
        wanted = halved(self.kernel, smoothing[: self.axes])
        return bool((have < np.minimum(wanted, [1 / m.spacing for m in self.margins])).any())

    def doubts(self, smoothing: np.ndarray, calibration: Calibration) -> list[str]:
        if self.most_products < MOST_PRODUCTS or not self.lacks_waves(smoothing):
            return []
        return [
            f"{self.label} has more detail than a surface can hold, so its finest features are "
            "smoothed away. Give fine detail along one axis a curve of its own, add the period of "
            "an axis that repeats, or fit parts of the region apart."
        ]


def _refuse_oversize(options: SmoothTerm) -> None:
    sizes = [each.gridsize or _GRID_POINTS[len(options.margins)][1] for each in options.margins]
    if math.prod(sizes) > MOST_POINTS:
        raise ValueError(
            f"{options.label} is too large: its grid has {math.prod(sizes):,} points, and the "
            f"limit is {MOST_POINTS:,}. Lower gridsize, or leave it out."
        )
    if (options.df or 0) > _MOST_DF:
        raise ValueError(
            f"{options.label} is too large: it asks for {options.df:,.0f} degrees of freedom, and "
            f"the limit is {_MOST_DF:,}. Lower k or df, or leave out fx."
        )


@dataclass(frozen=True)
class WavePlanes(Spectrum):
    """A surface's products of waves."""

    term: Surface
    products: Products

    @property
    def frequencies(self) -> np.ndarray:
        return self.products.frequencies

    @property
    def crowding(self) -> float:
        return self.term.crowding

    @property
    def second_start(self) -> np.ndarray:
        """A low order has much of its prior beyond the basis, and a map has many such products."""
        if self.term.axes > 2 or self.size > _LEAST_PRODUCTS or self.smoothing[2] >= 1:
            return self.smoothing
        return np.append(self.smoothing[:2] / 2, self.smoothing[2:])

    def carry(self, earlier: Component, coefficients: np.ndarray) -> np.ndarray:
        assert isinstance(earlier, WavePlanes)
        return self.products.carry(earlier.products, coefficients)

    def wave_sheet(self, region: Region) -> WaveSheet:
        return WaveSheet(region, np.array([m.centre for m in self.term.margins]), self.products)

    @cached_property
    def basis(self) -> Sheet:
        return self.wave_sheet(self.term.region(self.reported_spans))
