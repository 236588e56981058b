"""`s(x, g, bs="sz")`: each level's departure from a common curve. They sum to zero at every x.

They are factor curves under that constraint. As in mgcv their constants and straight lines are
free; here those have a prior so weak that it changes nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sbgam.expressions.syntax import Factor, Smooth
from sbgam.formula import SmoothTerm
from sbgam.formula.smooths.spelling import spelling
from sbgam.formula.variables import Variable
from sbgam.terms.kinds import register
from sbgam.terms.protocol import Calibration, SmoothingParameter
from sbgam.terms.random.by_level import FactorCurves, LevelWaves
from sbgam.terms.random.effects import PRECISION
from sbgam.terms.random.spelling import FactorCurvesSpelling

_FREE, _ABSENT = SmoothingParameter(*[1e-8] * 3), SmoothingParameter(*[PRECISION.high] * 3)


@dataclass(frozen=True)
class LevelDepartures(LevelWaves):
    def variances(self) -> dict[str, float]:
        """Only the bends have one."""
        return {"bend": super().variances()["bend"] * (1 - 1 / self.term.levels)}


@register
@dataclass(frozen=True)
class Departures(FactorCurves):
    kinds, component_class = ("departures",), LevelDepartures

    def smoothing_parameters(self, calibration: Calibration) -> tuple[SmoothingParameter, ...]:
        span, _, *slope = super().smoothing_parameters(calibration)
        return (span, _ABSENT if self.options.centred else _FREE, *[_FREE] * len(slope))

    @cached_property
    def structure(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(self.levels), (np.arange(self.levels),) * 2))


@spelling
class DeparturesSpelling(FactorCurvesSpelling):
    kind, basis = "departures", "sz"
    functions = ("s",)
    sums_to_zero = True
    usage = 'bs="sz" needs one numeric covariate and one factor, as in s(x) + s(x, g, bs="sz").'

    def coded(
        self,
        term: SmoothTerm,
        smooth: Smooth,
        linear: Sequence[tuple[Factor, ...]],
        variables: Mapping[str, Variable],
    ) -> SmoothTerm:
        """Beside the factor's main effect, the departures have no constants."""
        (x,), (group,) = smooth.axes, smooth.groups
        by = {smooth.by.identity} if smooth.by else set()
        fixed = [{factor.identity for factor in each} for each in linear]
        if {x.identity, group.identity, *by} in fixed and term.period is None:
            raise ValueError(
                f"{smooth.text} includes each level's straight line. Leave out the linear term "
                f"{x.name}:{group.name}."
            )
        return replace(term, centred={group.identity, *by} in fixed)
