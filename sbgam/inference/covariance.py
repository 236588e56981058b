"""The finite-sample form of the asymptotic variance (19), and effective degrees of freedom.

Near the fit, the estimate is H⁻¹ times a sum of scores, so its variance is H⁻¹BH⁻¹, with H the
matrix of (17) and B the scores' covariance. Unlike (19) this holds at the edges, and it includes
the covariance between terms. A term with a prior P adds the mean square of its smoothing bias,
φ·H⁻¹PH⁻¹, which is what widens a band across a gap. All is conditional on the covariates.
"""

from dataclasses import replace

import numpy as np

from sbgam.inference.noise import Noise
from sbgam.inference.reduction import Reduced
from sbgam.inference.reporting import cross_products


def sandwich(
    reduced: Reduced, noise: Noise, *, for_bands: bool = False, bias: float = 1.0
) -> np.ndarray:
    """The covariance of the solver's fixed coefficients.

    `for_bands`, the stabiliser counts as a prior too, as it does where there are no data, and
    dependent rows are corrected for their leverage. `bias` is the share of the priors' part to add.
    """
    space = reduced.space
    if noise.model_based and not space.penalties:
        left_out = 0 if bias == 1 else (reduced.inverse * reduced.precision) @ reduced.inverse
        return noise.scale * (reduced.inverse - (1 - bias) * left_out)
    middle = noise.covariance(reduced, unbiased=for_bands)
    middle += bias * np.diag(noise.prior_variances(reduced, middle))
    for part, penalty in space.penalties if for_bands else ():
        middle[part, part] += noise.scale * penalty
    return reduced.inverse @ middle @ reduced.inverse


def resmoothing(reduced: Reduced) -> np.ndarray:
    """Column k is the fit to a working response that is coefficient k's share of the report."""
    space, design = reduced.space, reduced.space.design
    reports = {j: each.reported_table() for j, each in enumerate(space.components)}
    if not any(reports.values()):
        fits = reduced.inverse * -reduced.precision
        np.einsum("ii->i", fits)[:] += 1
        return fits
    tables = [
        t if r is None else r[0] for t, r in zip(design.tables, reports.values(), strict=True)
    ]
    other = replace(design, tables=tables)
    gram = cross_products(reduced.state, other)
    fits = reduced.inverse @ reduced.reduce(np.vstack([g for g in gram[:2] if g is not None]))
    own = [
        fits[:, p] if r is None else fits[:, p] @ r[1]
        for p, r in zip(other.parts, reports.values(), strict=True)
    ]
    return np.hstack([fits[:, space.linear], *own])


def effective_df(reduced: Reduced, smoother: np.ndarray) -> np.ndarray:
    """Each term's share of the trace of the map from the working response to the fitted values."""
    space, shares = reduced.space, smoother.diagonal()
    if space.size > reduced.count:
        shares = np.append(shares, 1 - space.precision[reduced.count :] * reduced.level_variances)
    constants = [len(space.problem.block.own_constant(j)) for j in range(len(space.components))]
    return np.maximum([shares[each].sum() for each in space.positions], 0) + np.array(constants)
