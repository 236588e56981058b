"""The waves on [0, 1] that averaged local lines shrink but do not mix.

On a circle they are sines and cosines. On an interval the boundary-corrected kernel (2) leaves both
ends free, and they are, very nearly, the modes of a bar with free ends:

    cos ωt − sin ωt + exp(−ωt) − (−1)ᵏ exp(−ω(1 − t)),      ω = (k + ½)π,  k = 1, 2, …

Before those comes the line in t, which is a bend in x wherever the two scales differ. It is
smoothed like the half wave cos πt that it resembles. Every wave has a mean square of about one.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

_PIECES_PER_WAVE = 24  # cubic pieces this short are within 1e-6 of the fastest wave
_BLOCK_CELLS = 2**16  # that are formed at once, so that they stay in the cache
_MOST_SHARED = 134  # the tables of so many waves take 7 MB, and are kept for every curve to use


@dataclass(frozen=True)
class Waves:
    """The first `count` waves, slowest first."""

    count: int
    periodic: bool
    inset: float = 0.0  # the share of the bar, at each end, that lies outside [0, 1]

    @property
    def length(self) -> float:
        """The share of the bar that [0, 1] takes up."""
        return 1 - 2 * self.inset

    @cached_property
    def frequencies(self) -> np.ndarray:
        k = np.arange(self.count)
        return 2 * np.pi * (k // 2 + 1) if self.periodic else np.pi * np.maximum(k + 0.5, 1)

    def at(self, t: np.ndarray, deriv: int = 0) -> np.ndarray:
        """A column for each wave, or for its derivative in t."""
        if len(t) > (step := max(_BLOCK_CELLS // self.count, 1)):
            return np.vstack([self.at(t[k : k + step], deriv) for k in range(0, len(t), step)])
        length, count = self.length, self.count
        angle = np.pi * (self.inset + length * t)
        if self.periodic:
            turns = _powers(np.sqrt(2) * 1j**deriv, np.exp(2j * angle), 1 + (count + 1) // 2)[1:]
            rows = np.stack([turns.real, -turns.imag], axis=1).reshape(2 * len(turns), len(t))[
                :count
            ]
        else:
            turn, left, right = (
                np.exp(0.5j * angle),
                np.exp(-angle / 2),
                np.exp((angle - np.pi) / 2),
            )
            rows = _powers((-1) ** deriv * left, left * left, count)
            rows -= _powers(right, -right * right, count)
            rows += _powers((1 + 1j) * 1j**deriv * turn, turn * turn, count).real
        table = np.multiply(rows.T, (length * self.frequencies) ** deriv, order="C")
        if not self.periodic:
            table[:, 0] = np.sqrt(12) * (1 if deriv else t - 0.5)
        return table

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        return (_shared_knots if self.count <= _MOST_SHARED else _knots)(self)

    def combine(self, coefficients: np.ndarray, t: np.ndarray) -> np.ndarray:
        """`at(t) @ coefficients`, by cubic pieces, in a time per point that is free of `count`."""
        values, slopes = (table @ coefficients for table in self._knots)
        rise, left, right = np.diff(values), slopes[:-1], slopes[1:]
        share = t * len(rise)
        piece = share.astype(np.intp)
        np.minimum(piece, len(rise) - 1, out=piece)
        share -= piece
        total = (left + right - 2 * rise).take(piece, mode="clip")
        for coefficient in (3 * rise - 2 * left - right, left, values):
            total *= share
            total += coefficient.take(piece, mode="clip")
        return total


def _powers(first: np.ndarray | complex, ratio: np.ndarray, count: int) -> np.ndarray:
    """Rows of first·ratioᵏ. Doubling their number by products is far quicker than cos and exp."""
    rows, known = np.empty((count, len(ratio)), dtype=ratio.dtype), 1
    rows[:1] = first
    while known < count:
        np.multiply(rows[: min(known, count - known)], ratio, out=rows[known : 2 * known])
        known, ratio = 2 * known, ratio * ratio
    return rows


def _knots(waves: Waves) -> tuple[np.ndarray, np.ndarray]:
    """The waves at the ends of the cubic pieces, and their slopes per piece."""
    t = np.linspace(0, 1, _PIECES_PER_WAVE * waves.count + 1)
    return waves.at(t), waves.at(t, 1) * t[1]


_shared_knots = cache(_knots)
