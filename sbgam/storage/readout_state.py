"""Each kind of readout as JSON, and back. A new kind adds a row to `_KINDS`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbgam.formula import SmoothTerm
from sbgam.smoothing.grid import Grid
from sbgam.smoothing.warp import Warp
from sbgam.smoothing.waves import Waves
from sbgam.storage import limits
from sbgam.storage.limits import require
from sbgam.terms.curve import WaveCurve
from sbgam.terms.local_curve import GridCurve
from sbgam.terms.protocol import Readout
from sbgam.terms.random_effect import Slope

State = dict[str, Any]


def _numbers(state: Any, smooth: SmoothTerm) -> np.ndarray:
    valid = type(state) is list and all(type(item) in (int, float) for item in state)
    require(valid and np.isfinite(state).all(), f"{smooth.label} has an invalid number")
    return np.array(state, dtype=float)


def _load_grid(points: Any, smooth: SmoothTerm) -> Grid:
    grid = Grid(_numbers(points, smooth), smooth.period)
    valid = len(grid) > 1 and np.isfinite(grid.knots).all() and (np.diff(grid.knots) > 0).all()
    require(valid, f"{smooth.label} has an invalid grid")
    return grid


def _dump_waves(curve: WaveCurve) -> State:
    warp = curve.warp
    return {
        "grid": curve.grid.points.tolist(),
        "waves": int(curve.waves.count),
        "centre": float(curve.centre),
        "low": float(warp.low),
        "high": float(warp.high),
        "rank_share": float(warp.share),
        "step_centres": warp.centres.tolist(),
        "step_widths": warp.widths.tolist(),
    }


def _load_waves(state: State, smooth: SmoothTerm) -> WaveCurve:
    """`smooth` is a curve, or one margin of a surface."""
    numbers = [state[key] for key in ("centre", "low", "high", "rank_share")]
    centre, low, high, share = _numbers(numbers, smooth).tolist()
    centres, widths = (_numbers(state[key], smooth) for key in ("step_centres", "step_widths"))
    count, periodic = state["waves"], smooth.period is not None
    require(type(count) is int and count > 0, f"{smooth.label} has no waves")
    limits.check_waves(count, len(centres))
    steps = len(centres) == len(widths) and (widths > 0).all() and (len(centres) or not share)
    ends = (low, high) == (0, smooth.period) if periodic else 0 < high - low < np.inf
    require(steps and ends and 0 <= share < 1, f"{smooth.label} has an invalid scale")
    warp = Warp(low, high, periodic, share, centres, widths)
    return WaveCurve(warp, centre, Waves(count, periodic), _load_grid(state["grid"], smooth))


class _Codec(NamedTuple):
    readout: type[Readout]
    terms: tuple[str, ...]  # the kinds of term that may have it
    dump: Callable[[Any], State]
    load: Callable[[State, SmoothTerm], Readout]


_KINDS = {
    "grid": _Codec(
        GridCurve,
        ("curve",),
        lambda curve: {"grid": curve.grid.points.tolist()},
        lambda state, smooth: GridCurve(_load_grid(state["grid"], smooth)),
    ),
    "waves": _Codec(WaveCurve, ("curve", "factor_curves"), _dump_waves, _load_waves),
    "slope": _Codec(Slope, ("random",), lambda _: {}, lambda *_: Slope()),
}


def dump(readout: Readout) -> State:
    for name, codec in _KINDS.items():
        if type(readout) is codec.readout:
            return {"kind": name, **codec.dump(readout)}
    raise ValueError(f"Cannot save a term that is held as a {type(readout).__name__}.")


def load(state: State, smooth: SmoothTerm) -> Readout:
    codec = _KINDS[state["kind"]]
    require(smooth.kind in codec.terms, f"{smooth.label} is held as another kind of term")
    return codec.load(state, smooth)
