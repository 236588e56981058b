"""A random curve or surface for each level of a factor, all with the same spans and variances.

These are `s(x, g, bs="fs")` and `te(x, z, g)` (Pedersen, Miller, Simpson and Ross, 2019). Each
level has a constant, straight lines and waves, and all of these are shrunk towards zero.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from sbgam.terms.basis import Basis
from sbgam.terms.cells import Cells
from sbgam.terms.curve import Curve, WaveCurve, least_span
from sbgam.terms.kinds import register
from sbgam.terms.protocol import Calibration, Component, SmoothingParameter, Term
from sbgam.terms.random.effects import PRECISION, LevelEffects
from sbgam.terms.surfaces.averaged import Surface
from sbgam.terms.surfaces.sheets import WaveSheet
from sbgam.terms.surfaces.tensor import REACHES
from sbgam.terms.wave_term import Spectrum, WaveTerm

# One level seldom has the rows for many waves, and the work grows as the cube of their number.
_WAVE_COUNTS, _MOST_PRODUCTS = (6, 10, 16, 24, 40), 120
_MOST_CELLS = 2**22  # of the levels' blocks of the cross-products, all together


@dataclass(frozen=True)
class LevelWaves(LevelEffects):
    """A level's constant, its straight lines, and its waves."""

    term: "ByLevel"
    bends: Spectrum
    spreads: np.ndarray  # of the constant and the lines, which are scaled to a mean square of one

    def log_penalty(self, smoothing: np.ndarray) -> np.ndarray:
        axes, lines = len(self.term.margins), len(self.spreads) - 1
        flat = super().log_penalty(smoothing[:, [axes, *[axes + 1] * lines]])
        return np.hstack([flat, self.bends.log_penalty(self.term.of_average(smoothing))])

    @property
    def least_smoothing(self) -> np.ndarray:
        least, axes = np.zeros(len(self.smoothing)), len(self.term.margins)
        least[:axes] = self.bends.least_smoothing[:axes]
        return least

    def carry(self, earlier: Component, coefficients: np.ndarray) -> np.ndarray:
        assert isinstance(earlier, LevelWaves)
        flat, waves = np.split(coefficients, [len(self.spreads)], axis=1)
        return np.hstack([flat, self.bends.carry(earlier.bends, waves)])

    def variances(self) -> dict[str, float]:
        """At a typical point, of the whole and of its parts. A curve's slope is per unit of x."""
        term = self.term
        parts = np.average(self.basis_matrix**2, axis=0, weights=term.mass) / self.precision
        mean, lines, bend = np.split(parts, [1, len(self.spreads)])
        straight = {"plane": lines}
        if len(term.margins) == 1:
            length = term.margins[0].warp.length * term.square**0.5
            straight = {"slope": lines / (self.spreads[1:] * length) ** 2}
        found = {"": parts, "mean": mean, **straight, "bend": bend}
        return {name: float(own.sum()) for name, own in found.items() if len(own)}

    @property
    def basis(self) -> Basis:
        return self.bends.basis

    @cached_property
    def to_basis(self) -> np.ndarray:
        matrix = self.bends.to_basis.copy()
        matrix[:, : len(self.spreads)] /= self.spreads
        return np.column_stack([np.zeros(len(matrix)), matrix])


@dataclass(frozen=True)
class ByLevel(Term):
    """Its parameters are the spans, and the precisions of the levels' constants and slopes."""

    component_class: ClassVar[type[LevelWaves]] = LevelWaves

    @property
    @abstractmethod
    def average(self) -> WaveTerm:
        """The fixed term of an average level, whose `weight` is that level's."""

    @property
    def straight(self) -> tuple[int, ...]:
        return ()

    def smoothing_parameters(self, calibration: Calibration) -> tuple[SmoothingParameter, ...]:
        spans = self.average.smoothing_parameters(calibration)[: len(self.margins)]
        return (*spans, PRECISION, *[PRECISION] * bool(self.average.straight))

    def of_average(self, smoothing: np.ndarray) -> np.ndarray:
        """The parameters of `average`: the same spans, and the order that is given, if any."""
        spans = smoothing[..., : len(self.margins)]
        return np.concatenate([spans, 0 * spans[..., :1] + self.average.order.start], axis=-1)

    def prior(
        self, smoothing: np.ndarray, calibration: Calibration, earlier: Component | None = None
    ) -> Component:
        old = earlier if isinstance(earlier, LevelWaves) else None
        bends = self.average.prior(self.of_average(smoothing), calibration, old and old.bends)
        if old and bends.basis_matrix is old.bends.basis_matrix:
            return replace(
                old, term=self, smoothing=smoothing, calibration=calibration, bends=bends
            )
        flat = np.column_stack([np.ones(len(self.mass)), *self.average.lines(self.points)])
        spreads = np.sqrt(np.average(flat**2, axis=0, weights=self.mass))
        columns = np.hstack([flat / spreads, bends.basis_matrix])
        return self.component_class(self, smoothing, calibration, columns, bends, spreads)


@dataclass(frozen=True)
class _LevelCurve(Curve):
    stands_in = True

    def most_waves(self, calibration: Calibration) -> int:
        return _WAVE_COUNTS[-1]

    def wave_count(self, span: float, narrowest: float, calibration: Calibration) -> int:
        enough = (count for count in _WAVE_COUNTS if least_span(self.kernel, count) <= span)
        return min(next(enough, _WAVE_COUNTS[-1]), self.resolvable)


@register
@dataclass(frozen=True)
class FactorCurves(ByLevel):
    kinds, basis_class, panel = ("factor_curves",), WaveCurve, "curves"

    @cached_property
    def average(self) -> Curve:
        shared = self.options, self.margins, self.bins, self.kernel
        return _LevelCurve(*shared, 1, self.weight / self.levels, self.square)


@dataclass(frozen=True)
class _LevelSurface(Surface):
    level_count: int = field(kw_only=True)

    @property
    def least_reach(self) -> int:
        return REACHES[0]

    def product_count(self, reach: np.ndarray) -> float:
        return self.exact_count(reach)

    @property
    def most_products(self) -> float:
        """Fewer where the levels are very many, but always those of the least ellipse."""
        least = self.product_count(np.full(self.axes, self.least_reach))
        return max(min((_MOST_CELLS / self.level_count) ** 0.5, _MOST_PRODUCTS), least)


@register
@dataclass(frozen=True)
class FactorSurfaces(ByLevel):
    kinds, basis_class, panel = ("factor_surfaces",), WaveSheet, "map"
    bins: Cells = field(repr=False)

    @cached_property
    def average(self) -> Surface:
        shared = self.options, self.margins, self.bins, self.kernel
        weight = self.weight / self.levels
        return _LevelSurface(*shared, 1, weight, self.square, level_count=self.levels)

    def outgrows_bins(self, smoothing: np.ndarray) -> bool:
        return self.average.outgrows_bins(smoothing)

    def doubts(self, smoothing: np.ndarray, calibration: Calibration) -> list[str]:
        if not self.average.lacks_waves(self.of_average(smoothing)):
            return []
        return [
            f"{self.label} may have more detail than it can hold: a level has at most "
            f"{self.average.most_products:.0f} coefficients. Put the detail that the levels share "
            "in a surface of its own, or give each level a fixed surface with by=."
        ]
