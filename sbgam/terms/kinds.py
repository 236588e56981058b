"""Which class serves each term of a formula. Nothing else in a fit asks for a term's kind."""

import numpy as np

from sbgam.formula import SmoothTerm
from sbgam.terms.curve import Curve
from sbgam.terms.local_curve import LocalCurve
from sbgam.terms.protocol import Term
from sbgam.terms.random_effect import FactorCurves, RandomEffect
from sbgam.terms.surfaces.averaged import Surface
from sbgam.terms.surfaces.local_planes import LocalSurface


def term_class(options: SmoothTerm, degree: int) -> type[Term]:
    if options.kind == "curve":
        return Curve if options.adaptive and degree else LocalCurve
    if options.margins:
        whole = not any(margin.shared for margin in options.margins)
        if not whole and not degree:
            raise ValueError(
                f"{options.label} leaves a main effect to another term, which local constants "
                "cannot do. Fit with degree=1, or let one surface hold both main effects."
            )
        return LocalSurface if whole and not (options.adaptive and degree) else Surface
    classes: dict[str, type[Term]] = {"random": RandomEffect, "factor_curves": FactorCurves}
    return classes[options.kind]


def margin_options(options: SmoothTerm) -> tuple[SmoothTerm, ...]:
    """The options of each covariate that the term smooths."""
    return () if options.kind == "random" else options.margins or (options,)


def multiplier(options: SmoothTerm, x: np.ndarray, by: np.ndarray | None) -> np.ndarray | None:
    """What multiplies the term in each row: None for one, or a mask for a level of a factor."""
    if options.kind != "random" or (x == 1).all():
        return by
    return x if by is None else x * by
