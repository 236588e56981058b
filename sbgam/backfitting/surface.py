"""The paper's estimator for a surface: a local plane, or constant, at each point of a grid.

It is what `bw=`, `adaptive=False` and `degree=0` give. Each plane is read at its own centre. The
default surface on the same scales stands in for it to choose its bandwidths, and is its pilot.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sbgam.backfitting.local_polynomials import Smoother
from sbgam.backfitting.patches import Patches
from sbgam.backfitting.term import MAX_TABLE_CELLS, LocalFit, LocalTerm
from sbgam.backfitting.windows import Windows
from sbgam.columns.indicators import dense
from sbgam.formula import SmoothTerm
from sbgam.smoothing.gain import transform
from sbgam.smoothing.grid import Grid
from sbgam.terms.cells import Cells
from sbgam.terms.kinds import register
from sbgam.terms.margin import LINE_SPAN, MAX_GRID_POINTS, points_for
from sbgam.terms.protocol import Calibration, Component, SmoothingParameter
from sbgam.terms.saved import State
from sbgam.terms.surfaces.averaged import Surface, WavePlanes
from sbgam.terms.surfaces.region import Region
from sbgam.terms.surfaces.sheets import Sheet

# Grid points in a half-window. The first changes a surface by well under its error, and the others
# serve where it would give more than `_USUAL_SIZE` coefficients.
_POINTS_PER_SPAN = (2.5, 2.0, 1.5)
_PILOT_SHARE = 0.8  # of the spans; it is as much narrower than a local curve's pilot in effect
_USUAL_SIZE, _LEAST_POINTS = 2000, 7


@dataclass(frozen=True)
class GridSheet(Sheet):
    """A surface's values at its grid points, joined along each axis as a curve's are."""

    saved_as = "mesh"

    grid: Region

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.grid)

    def inside(self, x: np.ndarray, deriv: int) -> sparse.csr_array:
        (first, rows), (second, columns) = (
            _stencil(axis, x[:, k], deriv == 1 + k) for k, axis in enumerate(self.grid.axes)
        )
        entries = first[:, :, None] * second[:, None, :]
        places = rows[:, :, None] * len(self.grid.axes[1]) + columns[:, None, :]
        arrays = entries.ravel(), places.ravel(), 16 * np.arange(len(x) + 1)
        return sparse.csr_array(arrays, shape=(len(x), self.size))

    def dump(self) -> State:
        return self.grid.dump()

    @classmethod
    def load(cls, state: State, options: SmoothTerm) -> "GridSheet":
        return cls(Region.load(state, options))


def _stencil(axis: Grid, x: np.ndarray, slope: bool) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the four grid points that give a value or a slope at each x, and which."""
    matrix = axis.slope_matrix(x) if slope else axis.matrix(x)
    return matrix.data.reshape(-1, 4), matrix.indices.reshape(-1, 4)


@register
@dataclass(frozen=True)
class LocalSurface(LocalTerm):
    kinds, basis_class, panel, stand_in_class = ("surface",), GridSheet, "map", Surface

    bins: Cells = field(repr=False)

    @classmethod
    def serves(cls, options: SmoothTerm, degree: int) -> bool:
        whole = [margin.shared for margin in options.margins] == [False, False]
        return whole and not (options.adaptive and degree)

    @property
    def _order(self) -> int:
        return 1 + 2 * self.degree

    def gridsizes(self, spans: np.ndarray) -> list[int]:
        for per_span in _POINTS_PER_SPAN:
            sizes = [
                margin.options.gridsize or max(points_for(span, per_span), _LEAST_POINTS)
                for margin, span in zip(self.margins, spans, strict=False)
            ]
            if sizes[0] * sizes[1] * self._order <= _USUAL_SIZE:
                break
        return sizes

    def smoothing_parameters(self, calibration: Calibration) -> tuple[SmoothingParameter, ...]:
        smoothing, side = (
            list(self.stand_in.smoothing_parameters(calibration)),
            (_USUAL_SIZE / self._order) ** 0.5,
        )
        for k, (margin, span) in enumerate(zip(self.margins, smoothing, strict=False)):
            if span.low < span.high:
                floor = _POINTS_PER_SPAN[-1] / ((margin.options.gridsize or side) - 1)
                gap = margin.spacing * (1 if calibration.stabilize else 1.1)
                low = float(f"{max(span.low, floor, gap):.3g}")
                smoothing[k] = span._replace(start=max(span.start, low), low=low)
        smoothing[2] = SmoothingParameter(1.0, 1.0, 1.0)  # the kernel sets the penalty's power
        return tuple(smoothing)

    def _patches(self, spans: np.ndarray) -> Patches:
        sizes = self.gridsizes(spans)
        count = sizes[0] * sizes[1] * self._order
        if count > MAX_GRID_POINTS or count * len(self.mass) > 2 * MAX_TABLE_CELLS:
            limit = min(MAX_GRID_POINTS, 2 * MAX_TABLE_CELLS // len(self.mass))
            raise ValueError(
                f"{self.label}: a grid of {sizes[0]} by {sizes[1]} points has {count:,} "
                f"coefficients, and the limit here is {limit:,}. Use a smaller gridsize or a "
                "larger bandwidth, or the default smoother, which needs no grid."
            )
        axes = []
        for margin, span, size, x in zip(self.margins, spans, sizes, self.points.T, strict=False):
            windows = Windows.build(margin.warp, self.kernel, span, size)
            axes.append(Smoother.build(windows, x, self.mass, self.degree, None))
        return Patches.of(*axes)

    def component(
        self, smoothing: np.ndarray, calibration: Calibration, prior: Component | None = None
    ) -> Component:
        patches = self._patches(smoothing)
        return SurfaceFit(self, smoothing, calibration, patches.basis_matrix, smoother=patches)

    def gains(self, prior: WavePlanes, axis: int, spans: np.ndarray) -> np.ndarray:
        """(span, product): K̂ along one axis, the gain of a local fit at its centre."""
        distinct, which = np.unique(prior.products.frequencies[axis], return_inverse=True)
        # Past a span of one, a window covers the range and can smooth no more.
        return transform(self.kernel, np.outer(np.minimum(spans, 1), distinct))[:, which]

    def settle(self, prior: Component, squares: np.ndarray, noise: float) -> np.ndarray:
        """The spans with the least expected error."""
        assert isinstance(prior, WavePlanes)
        smoothing, trials = prior.smoothing.copy(), []
        for span, limits in zip(
            smoothing[:2], self.smoothing_parameters(prior.calibration), strict=False
        ):
            chosen = limits.low < limits.high and span < LINE_SPAN
            shares = np.geomspace(0.3, 1.2, 30)
            trials.append(np.maximum(span * shares, limits.low) if chosen else np.array([span]))
        first, second = (self.gains(prior, k, trials[k]) for k in (0, 1))
        noise /= prior.term.crowding
        error = (first**2 * (squares + noise)) @ second.T**2 - 2 * (first * squares) @ second.T
        for k, best in enumerate(np.unravel_index(np.argmin(error), error.shape)):
            if len(trials[k]) > 1:
                smoothing[k] = float(f"{trials[k][best]:.3g}")
        return smoothing

    def check(self, calibration: Calibration) -> list[str]:
        """Whether given bandwidths leave a row without a window, or a window without a fit."""
        spans = np.array([margin.given_span or np.nan for margin in self.margins])
        for margin, span in zip(self.margins, spans, strict=True):
            if (size := margin.options.gridsize) and span <= 0.5 / (size - 1):
                raise ValueError(
                    f"{self.label}: with gridsize={size}, some values of {margin.options.name} "
                    "have no grid point in their window. Raise gridsize, or the bandwidth."
                )
        return []

    def doubts(self, smoothing: np.ndarray, calibration: Calibration) -> list[str]:
        pairs = zip(self.margins, smoothing, self.smoothing_parameters(calibration), strict=False)
        if not any(
            span <= limits.low < limits.high
            and margin.options.max_df is None
            and limits.low > 1.2 * margin.spacing
            for margin, span, limits in pairs
        ):
            return []
        return [
            f"{self.label} has more detail than its grid of local fits can follow. The default "
            "smoother, with degree=1 and without bw= or adaptive=False, can follow more."
        ]


@dataclass(frozen=True)
class SurfaceFit(LocalFit):
    term: LocalSurface
    smoother: Patches = field(kw_only=True)

    def __post_init__(self) -> None:
        if self.calibration.stabilize:
            return
        moments = self.smoother.moments(self.smoother.weights * self.term.mass)
        thin = np.flatnonzero(np.linalg.matrix_rank(moments, hermitian=True) < moments.shape[1])
        if len(thin):
            raise ValueError(
                f"No maximiser exists: {len(thin)} of {len(moments)} windows hold too few points, "
                f"the first in {self.locate(thin[0] * moments.shape[1])}. Use stabilize=True, or a "
                "larger bandwidth."
            )

    def free_directions(self) -> np.ndarray:
        term, patches, points = self.term, self.smoother, self.basis.grid.points
        directions = [patches.plane(np.ones(len(points)), np.zeros(2))]
        for k in term.straight[: term.line_count]:
            margin = term.margins[k]
            slopes = np.eye(2)[k] / margin.warp.length
            directions.append(patches.plane(margin.standardize(points[:, k]), slopes))
        return np.array(directions)

    def stabilizer(self) -> np.ndarray:
        return self.calibration.stabilizer * self.smoother.stabilizer()

    @cached_property
    def basis(self) -> GridSheet:
        return GridSheet(
            Region.of(self.term.bins, self.term.gridsizes(self.smoothing), self.smoothing[:2])
        )

    @cached_property
    def to_basis(self) -> np.ndarray:
        term, points = self.term, self.basis.grid.points
        levels = np.kron(np.eye(len(points)), np.eye(self.smoother.shape[1])[0])
        return np.column_stack(
            [np.ones(len(points)), *term.lines(points)[: term.line_count], levels]
        )

    def reported_matrix(self) -> tuple[np.ndarray, np.ndarray]:
        return dense(self.basis.inside(self.term.points, 0)), self.to_basis[
            :, 1 + self.term.line_count :
        ]

    def pilot(self) -> Component:
        """Averaged local planes with the same windows, whose bias is of smaller order."""
        calibration = replace(self.calibration, stabilize=True)
        spans = np.minimum(_PILOT_SHARE * self.smoothing[:2], Surface.pilot_widest)
        waves = self.term.prior(np.append(spans, 1.0), calibration)
        assert isinstance(waves, WavePlanes)
        arguments = waves.term, waves.smoothing, calibration, waves.basis_matrix
        return TabulatedPilot(*arguments, waves, self.basis)

    def approximate(self, values: np.ndarray) -> np.ndarray:
        """Local constants, which cannot run wild where a window is nearly empty."""
        patches, weights = self.smoother, self.smoother.weights * self.term.mass
        means = patches.collect(weights * values) / np.maximum(patches.collect(weights), 1e-300)
        return patches.plane(means, np.zeros(2))


@dataclass(frozen=True)
class TabulatedPilot(Component):
    """A penalised surface that is reported on the grid of the surface whose pilot it is."""

    surface: WavePlanes
    sheet: GridSheet

    def log_penalty(self, smoothing: np.ndarray) -> np.ndarray:
        return self.surface.log_penalty(smoothing)

    @property
    def basis(self) -> GridSheet:
        return self.sheet

    @cached_property
    def to_basis(self) -> np.ndarray:
        region = self.sheet.grid
        return self.surface.wave_sheet(region).inside(region.points, 0) @ self.surface.to_basis
