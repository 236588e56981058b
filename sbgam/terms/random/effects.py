"""Random terms: an intercept or a slope for each level of a factor.

Every level has the same few columns, whose coefficients are independent and normal with mean zero.
A row holds only the code of its level, so nothing of size rows × levels is ever formed.
"""

from dataclasses import dataclass

import numpy as np

from sbgam.formula import SmoothTerm
from sbgam.terms.basis import Basis
from sbgam.terms.kinds import register
from sbgam.terms.protocol import Calibration, Component, SmoothingParameter, Term
from sbgam.terms.saved import State

# A prior precision over the information in an average level. It starts by shrinking a level's
# mean by a fifth.
PRECISION = SmoothingParameter(0.25, 1e-12, 1e9)


@dataclass(frozen=True)
class Slope(Basis):
    """One coefficient, times x. For a random intercept, x is one."""

    saved_as, size, grid = "slope", 1, None

    def inside(self, x: np.ndarray, deriv: int) -> np.ndarray:
        return np.ones((len(x), 1)) if deriv else x[:, None]

    def dump(self) -> State:
        return {}

    @classmethod
    def load(cls, state: State, options: SmoothTerm) -> "Slope":
        return cls()


@register
@dataclass(frozen=True)
class RandomEffect(Term):
    """`s(g, bs="re")` and `s(x, g, bs="re")`. It has one bin, and x is part of its multiplier."""

    kinds, basis_class, panel, smooths_x = ("random",), Slope, "effects", False

    def smoothing_parameters(self, calibration: Calibration) -> tuple[SmoothingParameter, ...]:
        return (PRECISION,)

    def prior(
        self, smoothing: np.ndarray, calibration: Calibration, earlier: Component | None = None
    ) -> Component:
        table = np.ones((1, 1)) if earlier is None else earlier.basis_matrix
        return LevelEffects(self, smoothing, calibration, table)


@dataclass(frozen=True)
class LevelEffects(Component):
    def log_penalty(self, smoothing: np.ndarray) -> np.ndarray:
        return np.log(
            smoothing * self.calibration.information * self.term.weight / self.term.levels
        )

    @property
    def basis(self) -> Basis:
        return Slope()

    @property
    def to_basis(self) -> np.ndarray:
        return np.array([[0.0, 1.0]])

    def variances(self) -> dict[str, float]:
        return {"": 1 / self.precision[0]}
