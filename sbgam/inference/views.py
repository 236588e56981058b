"""One predictor's part of a joint analysis.

A view numbers its own linear columns and terms from zero, but its vectors and covariances are still
those of the whole fit. So its bands and tests allow for the other predictors being estimated.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sbgam.inference.analysis import Analysis
from sbgam.inference.hypotheses import TermTests
from sbgam.inference.intervals.asymptotic import Sampling
from sbgam.inference.layout import Layout, Normal, RandomPart
from sbgam.inference.mixed.random_terms import VarianceComponent
from sbgam.solver.matrices.arrowhead import Elimination

_BY_TERM = ("edf", "band_df", "data_share")


@dataclass(frozen=True)
class _LayoutView(Layout):
    whole: Layout = field(kw_only=True)
    columns: slice = field(kw_only=True)
    terms: slice = field(kw_only=True)

    @property
    def linear(self) -> slice:
        return self.columns

    @property
    def fixed_count(self) -> int:
        return self.whole.fixed_count

    @property
    def size(self) -> int:
        return self.whole.size

    def part(self, j: int) -> slice:
        return self.whole.part(self.terms.start + j)


@dataclass(frozen=True)
class _RandomView(RandomPart):
    whole: RandomPart = field(kw_only=True)
    terms: slice = field(kw_only=True)

    @property
    def block_shape(self) -> tuple[int, int]:
        return self.whole.block_shape

    @property
    def _places(self) -> list[np.ndarray]:
        return self.whole._places[self.terms]

    @property
    def _equations(self) -> tuple[sparse.csr_array, Elimination]:
        return self.whole._equations


class PredictorAnalysis(Analysis):
    """`columns` and `terms` are its own among those of `whole`, whose rows and models it shares."""

    def __init__(self, whole: Analysis, columns: slice, terms: slice) -> None:
        self.whole, self.terms, joint = whole, terms, whole.layout
        self._own = range(terms.start, terms.stop)
        layout = _LayoutView(
            columns.stop - columns.start,
            joint.bases[terms],
            joint.levels[terms],
            shapes=joint.shapes[terms],
            dropped=tuple(j - terms.start for j in joint.dropped if j in self._own),
            uncentred=tuple(j - terms.start for j in joint.uncentred if j in self._own),
            whole=joint,
            columns=columns,
            terms=terms,
        )
        super().__init__(layout, whole._source)
        self.band_kept, self.band_blend = whole.band_kept, whole.band_blend

    @cached_property
    def random(self) -> RandomPart | None:
        if (whole := self.whole.random) is None or not any(self.layout.levels):
            return None
        own = whole.roots[self.terms], self.layout.levels, whole.information, ()
        structures = whole.structures[self.terms]
        return _RandomView(whole.loading, *own, structures, whole=whole, terms=self.terms)

    @cached_property
    def tests(self) -> TermTests:
        return TermTests(*(each[self.terms] for each in self.whole.tests))

    @cached_property
    def asymptotic_variance(self) -> Sampling | None:
        if not isinstance(whole := self.whole.asymptotic_variance, Sampling):
            return None
        return Sampling(whole.covariance, whole.norming[self.terms], whole.applies[self.terms])

    @cached_property
    def readmitted(self) -> dict[int, Normal]:
        found = self.whole.readmitted.items()
        return {j - self.terms.start: each for j, each in found if j in self._own}

    @cached_property
    def variance_components(self) -> list[VarianceComponent]:
        own = [each for each in self.whole.variance_components if each.term in self._own]
        return [each._replace(term=each.term - self.terms.start) for each in own]

    def draws(self, *options: Any) -> Any:
        return self.whole.draws(*options)


def _of_whole(name: str) -> property:
    def member(view: PredictorAnalysis) -> Any:
        value = getattr(view.whole, name)
        return value[view.terms] if name in _BY_TERM else value

    return property(member)


# All else that an analysis computes is the same for each of its predictors.
for _name in vars(Analysis).keys() - vars(PredictorAnalysis).keys() - {"level_df"}:
    if isinstance(vars(Analysis)[_name], cached_property | property):
        setattr(PredictorAnalysis, _name, _of_whole(_name))
