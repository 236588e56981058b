"""Whether one bandwidth, chosen from the data, serves the whole range of a curve."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sbgam.backfitting.bandwidths import open_curves
from sbgam.backfitting.term import local_fits
from sbgam.diagnostics.case import Case, check
from sbgam.fitting.twin import twin_of
from sbgam.inference.layout import Piece, Target

_CENTRAL = 0.005, 0.995  # the rows that are looked at
# A curve is wild where it misses the penalised one by this many of that one's standard errors, and
# by this share of the spread of the working response.
_ERRORS, _SPREAD = 4.0, 0.5


@check(EstimationWarning)
def _wild_curves(case: Case) -> Iterator[str]:
    analysis, problem, space = case.analysis, case.fit.problem, case.fit.space
    for j in sorted(local_fits(space).keys() & open_curves(problem, space.smoothing)):
        term, twin = problem.terms[j], twin_of(analysis)
        if term.options.adaptive or term.options.max_df or term.options.shape:
            continue  # its windows are not equal, or the formula itself holds it back
        ranks = np.cumsum(term.mass) / term.mass.sum()
        first, last = np.searchsorted(ranks, _CENTRAL)
        piece = Piece(j, 0, term.points[first : last + 1])
        other = Target(twin.fitted.layout, [piece])
        gaps = analysis.layout.evaluate(analysis.estimate, piece) - other.value(twin.fitted.vector)
        gaps = np.abs(gaps - np.average(gaps, weights=term.mass[first : last + 1]))
        errors = np.sqrt(np.maximum(other.variance(twin.covariance), 0))
        wild = (gaps > _ERRORS * errors) & (gaps * term.square**0.5 > _SPREAD * problem.unit)
        if wild.any():
            worst = np.argmax(gaps * wild)
            yield (
                f"{term.label}: one bandwidth does not serve the whole range. Near "
                f"{term.margins[0].location(piece.x[worst])} the curve is {gaps[worst]:.2g} away "
                "from the penalised fit, whose windows follow the data. Leave out adaptive=False, "
                "or transform the covariate so that its values are spread more evenly."
            )
