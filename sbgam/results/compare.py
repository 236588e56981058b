"""A table of several fits to the same rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbgam.families.quasilikelihood import quasilikelihood
from sbgam.fitting.signature import Signature, of_arrays
from sbgam.results.results import SBGAMResults


class _Entry(NamedTuple):
    formula: str
    rows: int
    signatures: list[Signature]  # one for each way to read the response
    nobs: float
    deviance: float
    edf: float
    llf: float


def compare(*fits: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A row per fit, with the columns `deviance`, `edf`, `aic`, `delta_aic`, `bic` and `llf`.

    `edf` counts every parameter: the linear ones, the curves' and an estimated alpha, but not the
    scale. A GLM's figures are computed again by the rules of `SBGAMResults`, so they can differ
    from its own: binomial weights are trials, the log-likelihood of counts ignores `scale`, and
    BIC comes from the log-likelihood. Deviances are comparable only within one family.

    Parameters
    ----------
    fits
        `SBGAMResults`, loaded or not, and results of statsmodels' `GLM`. They must have the same
        row labels, responses and weights, in any order.
    names
        The table's index. By default, the formulas.
    """
    if not fits:
        raise ValueError("compare needs fitted models, as in compare(first, second).")
    read = [_read_own(fit) if isinstance(fit, SBGAMResults) else _read_glm(fit) for fit in fits]
    if names is None:
        names = [fit.formula for fit in read]
        if len(set(names)) < len(names):
            names = [f"{k}: {name}" for k, name in enumerate(names, start=1)]
    elif isinstance(names, str) or len(names) != len(fits):
        raise ValueError(f"names must be a list of {len(fits)} names, one per fit, not {names!r}.")
    names = list(names)
    for k, fit in enumerate(read):
        for name, earlier in zip(names, read[:k], strict=False):
            if reason := _difference(earlier, fit):
                raise ValueError(
                    f"{name!r} and {names[k]!r} were fitted {reason}, so their likelihoods cannot "
                    "be compared. Fit both to the same data; missing values may have dropped "
                    "different rows."
                )

    nobs, deviance, edf, llf = np.array([(f.nobs, f.deviance, f.edf, f.llf) for f in read]).T
    aic = 2 * edf - 2 * llf
    columns = {
        "deviance": deviance,
        "edf": edf,
        "aic": aic,
        "delta_aic": aic - np.fmin.reduce(aic),
        "bic": np.log(nobs) * edf - 2 * llf,
        "llf": llf,
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="model"))


def _difference(one: _Entry, other: _Entry) -> str | None:
    if one.rows != other.rows:
        return f"to different rows ({one.rows:,} and {other.rows:,})"
    labels = {one.signatures[0].labels, other.signatures[0].labels} - {None}
    if len(labels) > 1:
        return "to different rows (their index labels differ)"
    pairs = [(a, b) for a in one.signatures for b in other.signatures]
    if not any(a.response == b.response for a, b in pairs):
        return "to different responses"
    if not any(a.weights == b.weights for a, b in pairs):
        return "with different weights"
    return None


def _read_own(fit: SBGAMResults) -> _Entry:
    return _Entry(
        fit._spec.formula,
        fit.nobs,
        [fit._fit.signature],
        fit._analysis.nobs,
        fit.deviance,
        fit._parameter_count,
        fit.llf,
    )


def _read_glm(fit: Any) -> _Entry:
    from statsmodels.genmod.generalized_linear_model import GLMResults  # slow to import

    if not isinstance(getattr(fit, "_results", fit), GLMResults):
        raise ValueError(
            f"compare takes the results of sbgam or of statsmodels' GLM, not a "
            f"{type(fit).__name__}. Call .fit() on each model, and pass them one by one."
        )
    glm, model = fit.model, quasilikelihood(fit.family)
    if glm.endog is None:
        raise ValueError("A GLM's results need their data, which remove_data() has discarded.")
    var_weights = np.asarray(glm.var_weights * glm.n_trials, dtype=float)
    used = var_weights * glm.freq_weights > 0
    y, mu, var_weights, freq_weights = (
        np.asarray(values, dtype=float)[used]
        for values in (glm.endog, fit.mu, var_weights, glm.freq_weights)
    )
    index = None if glm.data.row_labels is None else glm.data.row_labels[used]
    # Of two labels, statsmodels takes the first as success. The likelihood is the same.
    responses = [y, 1 - y] if model.binomial else [y]

    nobs, edf, scale = float(freq_weights.sum()), float(fit.df_model) + 1, float(fit.scale)
    with np.errstate(all="ignore"):
        deviance = float((var_weights * freq_weights) @ model.unit_deviance(mu, y))
        if model.quadratic:
            scale = deviance / nobs
        elif np.isclose(scale * fit.df_resid, [fit.pearson_chi2, deviance], atol=0).any():
            scale *= fit.df_resid / (nobs - edf)  # statsmodels counts rows of zero weight
        llf = float(np.sum(freq_weights * model.log_density(mu, y, var_weights, scale)))
    return _Entry(
        str(getattr(glm, "formula", None) or type(glm).__name__),
        len(y),
        [of_arrays(index, response, var_weights, freq_weights) for response in responses],
        nobs,
        deviance,
        edf,
        llf,
    )
