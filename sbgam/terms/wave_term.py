"""What the default curves and surfaces share: free straight lines, plus waves that are shrunk.

A kind of `WaveTerm` says which waves it has. Its parameters, the growth of its basis, its scan, its
pilot and its tests are here. Its *reach* is the number of half waves that its basis has along each
axis. The reach grows as the spans fall, and a search never takes any away.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from sbgam.smoothing.gain import ORDER
from sbgam.terms.margin import LINE_SPAN, Margin
from sbgam.terms.protocol import (
    SHRINKAGE,
    Calibration,
    Component,
    SmoothingParameter,
    Term,
    TestedColumns,
)
from sbgam.terms.scan import Plan, scan
from sbgam.terms.spectrum import given_order, halved, order_of, order_parameter, wave_penalty

_START_SPAN = 0.4
_LEAST_HEADROOM = (
    1.12  # a search halves no wave nearer than this factor to the fastest in its basis
)
_SLIGHT_BEND = 0.05  # the mean square below which a wave is just a line that the term has
_BLOCK_CELLS = 2**22


@dataclass(frozen=True)
class WaveTerm(Term):
    """Its parameters are the spans, the order and, if it may vanish, `SHRINKAGE`."""

    widest_span: ClassVar[float]  # which leaves a millionth of the slowest wave
    # The pilot's spans, as a share of the term's and at most; set on the coverage benchmark. A term
    # that is fitted as straight may still bend a little, and its band must allow for that.
    pilot_share: ClassVar[float]
    pilot_widest: ClassVar[float]

    @property
    def axes(self) -> int:
        return len(self.margins)

    @property
    @abstractmethod
    def positions(self) -> np.ndarray:
        """(axis, bin): t of each bin."""

    @property
    @abstractmethod
    def line_places(self) -> tuple[int, ...]:
        """Where its straight lines are in its reported basis, which starts with the constant."""

    @abstractmethod
    def least_span(self, margin: Margin, calibration: Calibration) -> float:
        """The narrowest that may be chosen."""

    @abstractmethod
    def reach(
        self, smoothing: np.ndarray, calibration: Calibration, earlier: "Spectrum | None"
    ) -> tuple[np.ndarray, bool]:
        """The reach that it needs, with any that `earlier` has, and whether that is its last."""

    @abstractmethod
    def in_waves(
        self,
        smoothing: np.ndarray,
        calibration: Calibration,
        reach: tuple[np.ndarray, bool],
        earlier: "Spectrum | None",
    ) -> "Spectrum":
        """The term in a new basis."""

    @property
    @abstractmethod
    def scan_plan(self) -> Plan: ...

    @abstractmethod
    def holds(self, waves: np.ndarray) -> np.ndarray:
        """Which of these waves, as (axis, wave), belong to it and can be seen in its bins."""

    @abstractmethod
    def tested_count(self, edf: float) -> int:
        """How many waves its tests look at.

        It follows `edf` only above what a term with no effect ever has, so the level is unharmed.
        """

    @property
    def order(self) -> SmoothingParameter:
        return order_parameter(None if self.chooses_kernel else given_order(self.margins) or ORDER)

    def smoothing_parameters(self, calibration: Calibration) -> tuple[SmoothingParameter, ...]:
        power, spans = given_order(self.margins) or ORDER, []
        for margin in self.margins:
            if (given := margin.given_span) is not None:
                spans.append(SmoothingParameter(given, given, given, power))
                continue
            low, high = self.least_span(margin, calibration), self.widest_span ** (ORDER / power)
            spans.append(SmoothingParameter(max(_START_SPAN, low), low, high, power, LINE_SPAN))
        return (*spans, self.order, *[SHRINKAGE] * self.shrinks(calibration.select))

    def prior(
        self, smoothing: np.ndarray, calibration: Calibration, earlier: Component | None = None
    ) -> "Spectrum":
        old = earlier if isinstance(earlier, Spectrum) else None
        reach = self.reach(smoothing, calibration, old)
        if old and self.shares_bins(old) and (old.full or (reach[0] == old.reach).all()):
            own = {"smoothing": smoothing, "reported_spans": smoothing}
            return replace(old, term=self, calibration=calibration, **own)  # type: ignore[arg-type]
        return self.in_waves(smoothing, calibration, reach, old)

    def take_out_lines(self, waves: np.ndarray) -> np.ndarray:
        """Subtract from each column its fit by the constant and the lines, and return those fits.

        They are free, so this changes no estimate. It keeps the equations well conditioned.
        """
        free = np.array([np.ones(len(waves)), *self.lines(self.points)[: self.line_count]])
        weighted = free * self.mass
        removed = np.linalg.lstsq(weighted @ free.T, weighted @ waves, rcond=1e-12)[0]
        step = max(_BLOCK_CELLS // max(waves.shape[1], 1), 1)
        for first in range(0, len(waves), step):
            waves[first : first + step] -= free[:, first : first + step].T @ removed
        return removed

    def finer_start(self, scores: np.ndarray, noise: float) -> np.ndarray | None:
        scores = scores / np.sqrt(noise)
        return scan(self.kernel, self.scan_plan, self.positions, self.mass, scores, self.holds)


@dataclass(frozen=True)
class Spectrum(Component):
    """A `WaveTerm` at given parameters. Its own coefficients are those of its waves."""

    term: WaveTerm
    reach: np.ndarray = field(kw_only=True)
    full: bool = field(kw_only=True)  # whether its basis can grow no further
    removed: np.ndarray = field(kw_only=True)  # see `take_out_lines`
    reported_spans: np.ndarray = field(kw_only=True)  # they set the grid, for its pilot too

    @property
    @abstractmethod
    def frequencies(self) -> np.ndarray:
        """(axis, wave)."""

    @property
    @abstractmethod
    def crowding(self) -> float:
        """How many waves there are for each one that the range of the data can tell apart."""

    def log_penalty(self, smoothing: np.ndarray) -> np.ndarray:
        return self.log_penalty_at(smoothing, self.frequencies)

    def log_penalty_at(self, smoothing: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """The odds against a wave, times its information if the data were spread evenly."""
        term = self.term
        spans, order = smoothing[:, : term.axes], order_of(smoothing[:, term.axes, None])
        information = self.calibration.information * term.weight * self.crowding
        return np.log(information) + wave_penalty(term.kernel, spans, frequencies, order)

    @property
    def least_smoothing(self) -> np.ndarray:
        least = np.zeros(len(self.smoothing))
        if not self.full:
            least[: self.term.axes] = _LEAST_HEADROOM * halved(self.term.kernel, self.reach)
        return least

    @cached_property
    def to_basis(self) -> np.ndarray:
        term, count, flat = self.term, 1 + self.term.line_count, 2**self.term.axes
        matrix = np.zeros((flat + self.size, count + self.size))
        matrix[[0, *term.line_places][:count]] = np.hstack([np.eye(count), -self.removed])
        matrix[1:flat] /= term.square**0.5
        matrix[flat:, count:] = self.rotation
        return matrix

    @property
    def rotation(self) -> np.ndarray:
        """From its own coefficients to those of the waves that are reported."""
        return np.eye(self.size)

    @property
    def pilot_share(self) -> float:
        return self.term.pilot_share

    def pilot(self) -> Component:
        """It has no `SHRINKAGE`: a line that has been shrunk away is let back in, as a bend is."""
        term = self.term
        spans = np.minimum(self.pilot_share * self.smoothing[: term.axes], term.pilot_widest)
        return replace(self, smoothing=np.append(spans, self.smoothing[term.axes]))

    def tested_columns(self, edf: float) -> TestedColumns:
        term, lines = self.term, self.term.line_count
        own = np.arange(min(term.tested_count(edf), self.size))
        if lines:  # those that are nearly straight are the last to be tried
            squares = term.mass @ self.basis_matrix[:, own] ** 2 / term.mass.sum()
            slow = (self.frequencies[:, own] < 1.1 * np.pi).all(axis=0)
            own = np.argsort(slow & (squares < _SLIGHT_BEND), kind="stable")
        paired = all(margin.periodic for margin in term.margins) and term.axes == 1
        return TestedColumns(np.append(np.arange(lines), lines + own), len(term.straight), paired)
