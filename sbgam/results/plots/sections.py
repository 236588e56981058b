"""Slices through a surface: which covariates are held, and at which values."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from sbgam.formula import SmoothTerm
from sbgam.results.smooths.curves import read_points, show

MOST_PANELS = 60


class Section(NamedTuple):
    """One surface, with some of its covariates held."""

    term: int
    level: int | None  # its code, if the surface is random
    held: dict[int, float]  # by axis

    def points(self, free: np.ndarray) -> np.ndarray:
        """Whole points, from the columns of the other axes."""
        for axis in sorted(self.held):
            free = np.insert(free, axis, self.held[axis], axis=1)
        return free

    def names(self, term: SmoothTerm) -> list[str]:
        """Such as "t = 0.5", for each held covariate."""
        margins = [(term.margins[axis], value) for axis, value in self.held.items()]
        return [f"{m.name} = {show(m.axis.decode(value)[0])}" for m, value in margins]


def read_slices(term: SmoothTerm, request: Any) -> tuple[dict[int, np.ndarray | None], Any]:
    """The axes to hold, with their values if those are given; and any levels to draw.

    One or two axes are left free. Where the request would leave more, the last are held too.
    """
    names = [margin.name for margin in term.margins]
    asked: Any = [] if request is None else [request] if isinstance(request, str) else request
    if isinstance(asked, list | tuple) and all(isinstance(name, str) for name in asked):
        asked = dict.fromkeys(asked)
    known = isinstance(asked, Mapping) and set(asked) <= {*names, term.group or names[0]}
    if not known or set(names) <= set(asked) or not (asked or request is None):
        some = "one covariate" if len(names) == 2 else "some, but not all, of the covariates"
        raise ValueError(
            f"slices must name {some} of {term.label}, as in slices={names[-1]!r} or "
            f"slices={{{names[-1]!r}: values}}, not {request!r}."
        )
    held = {
        names.index(name): None if values is None else _values(term, names.index(name), values)
        for name, values in asked.items()
        if name in names
    }
    free = [axis for axis in _mapped_first(term) if axis not in held]
    return held | dict.fromkeys(free[2:]), asked.get(term.group)


def _values(term: SmoothTerm, axis: int, values: Any) -> np.ndarray:
    points = read_points(margin := term.margins[axis], values)
    if not len(points) or np.isnan(points).any():
        raise ValueError(
            f"slices needs at least one value of {margin.name}, and none may be missing."
        )
    return points


def _mapped_first(term: SmoothTerm) -> list[int]:
    """The axes, starting with the pair that `d=` joins, if there is one."""
    starts = zip(accumulate(term.blocks, initial=0), term.blocks, strict=False)
    first = next((start for start, size in starts if size == 2), 0)
    return sorted(range(len(term.margins)), key=lambda axis: axis not in (first, first + 1))


def typical(margin: SmoothTerm, knots: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """Values from low to high, rounded where that keeps them within the range."""
    ranks: Sequence[float] | np.ndarray = np.linspace(0.1, 0.9, count)
    if margin.period:
        count += count % 2
        ranks = (np.arange(count) + 0.5) / count
    values = knots[np.searchsorted(np.cumsum(shares), ranks)]
    digits = 1 - int(np.floor(np.log10(np.ptp(values) or np.ptp(knots))))
    digits = max(digits, 0) if margin.axis.kind == "datetime" else digits
    return np.unique(np.clip(np.round(values, digits), knots[0], knots[-1]))


def nearest_rows(x: np.ndarray, held: Mapping[int, float], share: float) -> np.ndarray:
    """A mask of the points that, along each held axis, are among this share nearest to it."""
    near = np.ones(len(x), dtype=bool)
    for axis, value in held.items() if len(x) else ():
        gaps = np.abs(x[:, axis] - value)
        near &= gaps <= (0 if np.mean(gaps == 0) > share / 4 else np.quantile(gaps, share))
    return near
