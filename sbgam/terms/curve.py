"""The default curve, s(x): a straight line, plus waves that are shrunk as by a kernel.

Each wave has the penalty that gives it the gain of `smoothing.gain`, on the scale t of
`smoothing.warp`. The penalty is that of evenly spread information, so a window narrows by itself
where the information is high, and widens across a gap. The data choose the span, the order, and
local bandwidths, which turn the waves into the modes of `smoothing.modes`.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from sbgam.constraints.inequalities import nodes, smooth_rows
from sbgam.formula import SmoothTerm
from sbgam.smoothing.grid import Grid
from sbgam.smoothing.kernels import Kernel
from sbgam.smoothing.modes import Modes
from sbgam.smoothing.warp import Warp
from sbgam.smoothing.waves import Waves
from sbgam.terms.basis import Basis
from sbgam.terms.kinds import register
from sbgam.terms.margin import Margin
from sbgam.terms.protocol import (
    Calibration,
    Component,
    SmoothingParameter,
)
from sbgam.terms.saved import State, at_most, dump_axis, load_grid, load_numbers, load_warp, require
from sbgam.terms.scan import Plan
from sbgam.terms.spectrum import halved, order_parameter
from sbgam.terms.wave_term import Spectrum, WaveTerm

# Waves are kept up to this multiple of the frequency that is halved. Their gain there is 0.2%
# at the usual order, and 2% in a pilot fit.
_HEADROOM = 2.8
_COUNTS = (12, 18, 26, 40, 60, 90, 134, 200, 300, 450, 676, 1000, 1500, 2250, 3400, 5000)
_MOST_AUTOMATIC = 676  # which allows some 300 degrees of freedom
_FEW_DF = 10  # a lower limit than this leaves none to spend on faster waves
# Local bandwidths are uncertain too. So a pilot's span falls as this power of the narrowest.
_PILOT_POWER = 0.35
# No wave bends at the ends of its bar, as a curve may. So this share of the bar lies past each end.
_INSET = 0.1
# The work of choosing local bandwidths grows as the cube of the number of waves. So the basis
# follows them down to a share of the span and up to a size, and a larger basis keeps equal
# bandwidths.
_FINEST, _LOCAL_WAVES, _MOST_MODES = 0.25, 134, 300
_BINS_PER_SPAN = 16  # with fewer, a curve moves within a bin by a good part of its error
_NULL_EDF = 10  # a curve with no effect never has so many degrees of freedom
_STRAIGHT = 1e-11  # waves this much smaller than the line are what the widest span leaves


@dataclass(frozen=True)
class WaveCurve(Basis):
    """A constant, the line (x − centre)/length, and waves in t."""

    saved_as = "waves"

    warp: Warp
    centre: float
    waves: Waves
    grid: Grid

    @property
    def size(self) -> int:  # type: ignore[override]
        return 2 + self.waves.count

    def inside(self, x: np.ndarray, deriv: int) -> np.ndarray:
        warp, matrix = self.warp, np.empty((len(x), self.size))
        matrix[:, 0] = 1 - deriv
        matrix[:, 1] = (1 if deriv else x - self.centre) / warp.length
        matrix[:, 2:] = self.waves.at(warp.position(x), deriv)
        if deriv:
            matrix[:, 2:] *= warp.slope(x)[:, None]
        return matrix

    def combine(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        total = x - self.centre
        total *= coefficients[1] / self.warp.length
        total += coefficients[0]
        if not np.abs(coefficients[2:]).sum() < _STRAIGHT * abs(coefficients[1]):
            total += self.waves.combine(coefficients[2:], self.warp.position(x))
        return total

    def dump(self) -> State:
        waves = {"waves": int(self.waves.count), "centre": float(self.centre)}
        return waves | {"inset": float(self.waves.inset)} | dump_axis(self.grid, self.warp)

    @classmethod
    def load(cls, state: State, options: SmoothTerm) -> "WaveCurve":
        count, (centre,) = state["waves"], load_numbers([state["centre"]], options).tolist()
        require(type(count) is int and count > 0, f"{options.label} has no waves")
        at_most(count, _COUNTS[-1], "waves in a curve")
        warp, inset = load_warp(state, options), state["inset"]
        require(type(inset) is float and 0 <= inset < 0.5, f"{options.label} has an invalid inset")
        return cls(warp, centre, Waves(count, warp.periodic, inset), load_grid(state, options))

    def shape_rows(self, shape: tuple[str, ...]) -> sparse.csr_array:
        x = nodes(self.warp, self.waves.count)
        return smooth_rows(shape, x, lambda at: self.inside(at, 1))


def _span_for(kernel: Kernel, count: float) -> float:
    """The least span for which `count` waves are enough."""
    return _HEADROOM * float(halved(kernel, count))


@cache
def least_span(kernel: Kernel, most: int) -> float:
    """The least span that is chosen with `most` waves. It uses up some of the headroom."""
    return float(f"{0.75 * _span_for(kernel, most):.2g}")


def _at_least(count: float) -> int:
    return _COUNTS[bisect_left(_COUNTS, count, hi=len(_COUNTS) - 1)]


@register
@dataclass(frozen=True)
class Curve(WaveTerm):
    kinds, basis_class, panel = ("curve",), WaveCurve, "curve"
    widest_span, pilot_share, pilot_widest, line_places = 8.0, 0.75, 0.28, (1,)

    @property
    def margin(self) -> Margin:
        return self.margins[0]

    @property
    def positions(self) -> np.ndarray:
        return self.margin.positions[None]

    @property
    def stands_in(self) -> bool:
        """Whether it only serves another term, and so has a plain kernel that stops at the ends."""
        return not (self.options.adaptive and self.degree)

    @property
    def chooses_kernel(self) -> bool:
        """`m=` asks for a classical penalty, which has equal bandwidths."""
        return not (self.stands_in or self.options.penalty_order) and len(self.mass) > 2

    @cached_property
    def order(self) -> SmoothingParameter:
        if self.chooses_kernel and (self.options.max_df or np.inf) < _FEW_DF:
            return order_parameter(None, limited=True)
        return super().order

    @cached_property
    def resolvable(self) -> int:
        """The most waves that are of any use: half as many again as there are distinct values."""
        return _at_least(1.5 / self.margin.spacing)

    def most_waves(self, calibration: Calibration) -> int:
        """The most for a span that is chosen."""
        limit = min(calibration.most_points, calibration.most_coefficients, _MOST_AUTOMATIC)
        return _COUNTS[max(bisect_left(_COUNTS, limit + 1) - 1, 0)]

    def least_span(self, margin: Margin, calibration: Calibration) -> float:
        # Where the values are so few that waves cannot run out, only the data limit the span.
        most = self.most_waves(calibration)
        return least_span(self.kernel, most if self.resolvable > most else _COUNTS[-1])

    def wave_count(self, span: float, narrowest: float, calibration: Calibration) -> int:
        """For local bandwidths that go down to the share `narrowest` of the span."""
        kernel, most = self.kernel, self.most_waves(calibration)
        least = min(span, _span_for(kernel, min(most, _LOCAL_WAVES)))
        finest = max(span * max(narrowest, _FINEST), least)
        count = min(_at_least(_span_for(kernel, finest) * (1 - 1e-12)), self.resolvable)
        return min(count, most) if finest >= least_span(kernel, most) else count

    def reach(
        self, smoothing: np.ndarray, calibration: Calibration, earlier: Spectrum | None
    ) -> tuple[np.ndarray, bool]:
        narrowest = earlier.own.narrowest if isinstance(earlier, CurveModes) else 1.0
        count = self.wave_count(smoothing[0], narrowest, calibration)
        count = max(count, earlier.size if earlier else 0)
        return np.array([count]), count >= self.resolvable

    def in_waves(
        self,
        smoothing: np.ndarray,
        calibration: Calibration,
        reach: tuple[np.ndarray, bool],
        earlier: Spectrum | None,
    ) -> Spectrum:
        periodic = self.margin.periodic
        waves = Waves(int(reach[0][0]), periodic, 0.0 if self.stands_in or periodic else _INSET)
        if not isinstance(earlier, CurveModes):
            return self.in_modes(smoothing, calibration, Modes(waves), 0.0)
        modes = Modes(waves, earlier.own.profile)
        return self.in_modes(smoothing, calibration, modes, earlier.cost)

    def in_modes(
        self, smoothing: np.ndarray, calibration: Calibration, modes: Modes, cost: float
    ) -> "CurveModes":
        matrix, count = modes.waves.at(self.margin.positions), modes.waves.count
        removed = self.take_out_lines(matrix)
        if self.straight and not self.degree:  # a stand-in for local constants, which have no line
            matrix[:, 0] = np.sqrt(12) * self.margin.standardize(self.points)
        if modes.profile is not None:
            matrix, removed = matrix @ modes.rotation, removed @ modes.rotation
        return CurveModes(
            *(self, smoothing, calibration, matrix, modes),
            reach=np.array([count]),
            full=count >= self.resolvable,
            removed=removed,
            reported_spans=smoothing,
            cost=cost,
        )

    @property
    def scan_plan(self) -> Plan:
        """The lowest order is the quickest to see fine detail."""
        return Plan(min(self.resolvable, _MOST_AUTOMATIC), _HEADROOM, 26, (4.0,))

    def holds(self, waves: np.ndarray) -> np.ndarray:
        return waves[0] < len(self.mass)

    def tested_count(self, edf: float) -> int:
        return 2 * int(edf) if edf > _NULL_EDF else _COUNTS[0]

    def outgrows_bins(self, smoothing: np.ndarray) -> bool:
        binned = self.options.adaptive and not self.margin.bins.exact
        return binned and smoothing[0] * len(self.mass) < _BINS_PER_SPAN

    def doubts(self, smoothing: np.ndarray, calibration: Calibration) -> list[str]:
        span, most = self.smoothing_parameters(calibration)[0], self.most_waves(calibration)
        if span.low == span.high or smoothing[0] > span.low or self.resolvable <= most:
            return []
        return [
            f"{self.label} has more detail than the narrowest automatic windows can follow. "
            "If the curve repeats, give its period=; otherwise set bw= or span=."
        ]


@dataclass(frozen=True)
class CurveModes(Spectrum):
    """A curve's waves or, with local bandwidths, their modes."""

    term: Curve
    own: Modes

    @property
    def modes(self) -> Modes | None:
        return self.own if self.term.chooses_kernel and self.size <= _MOST_MODES else None

    def in_modes(self, smoothing: np.ndarray, modes: Modes, cost: float) -> Component:
        return self.term.in_modes(smoothing, self.calibration, modes, cost)

    @cached_property
    def frequencies(self) -> np.ndarray:
        return self.own.frequencies[None]

    @property
    def crowding(self) -> float:
        return 1 / self.own.waves.length

    @property
    def rotation(self) -> np.ndarray:
        return self.own.rotation

    @property
    def pilot_share(self) -> float:
        return self.term.pilot_share * max(self.own.narrowest, _FINEST) ** _PILOT_POWER

    def log_penalty_at(self, smoothing: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """The frequencies are along the bar, so the span is taken as a share of that."""
        return super().log_penalty_at(smoothing[:, :2] * [self.own.waves.length, 1], frequencies)

    def log_precision_at(self, smoothing: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        penalty = np.exp(self.log_penalty_at(smoothing, frequencies[None]))
        return np.log(penalty + self.calibration.ridge * self.term.square)

    def carry(self, earlier: Component, coefficients: np.ndarray) -> np.ndarray:
        assert isinstance(earlier, CurveModes)
        if earlier.own is self.own:
            return coefficients
        return super().carry(earlier, coefficients @ earlier.rotation.T) @ self.rotation

    @cached_property
    def basis(self) -> WaveCurve:
        margin, span = self.term.margin, self.reported_spans[0]
        grid = margin.grid(max(span * self.own.narrowest, min(span, 1 / self.size)))
        return WaveCurve(margin.warp, margin.centre, self.own.waves, grid)
