"""A table of several fits to the same rows."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sbgam.families import Cox, Likelihood, Quantile
from sbgam.families.glm.closed_forms import quasilikelihood
from sbgam.families.glm.quasilikelihood import link_name
from sbgam.fitting.signature import Signature, of_arrays
from sbgam.inference.mixed.marginal import marginal_likelihood
from sbgam.results.marginal.scenario import columns_read
from sbgam.results.results import SBGAMResults

# A smoother S takes tr(2S − S′S) from the expected deviance, which is more than its edf, tr S.
# These give it from the edf by Hastie and Tibshirani's rule of thumb; the margin that the rule
# leaves near a straight line allows for the smoothing being chosen from the same data.
_DF_SLOPE, _DF_SHIFT = 1.25, 0.5


class _Entry(NamedTuple):
    formula: str
    rows: int
    signatures: list[Signature]  # one for each way to read the response
    nobs: float
    deviance: float
    edf: float
    llf: float
    scale: float
    scale_df: float  # infinite if the scale is known
    test_df: float  # the expected fall in scaled deviance from fitting noise
    columns: frozenset[str] | None  # the user's columns, if they are known
    likelihood: tuple[Any, ...]  # what must agree for deviances to be comparable
    cov_type: str
    own_variance: bool
    by_llf: bool = False  # whether its deviance is relative to something else that it estimated
    dependent: bool = False  # whether it has random terms or correlated errors
    kind: str = "ordinary"  # of its likelihood: with random terms, "marginal" or "conditional"


def compare(*fits: Any, names: Sequence[str] | None = None, test: bool = False) -> pd.DataFrame:
    """A row per fit, with the columns `deviance`, `edf`, `aic`, `delta_aic`, `bic` and `llf`.

    `edf` counts every parameter: the linear ones, the curves' and an estimated alpha, precision or
    power, but not the scale.

    With random terms, `llf` is the marginal log-likelihood, in which the effects are integrated
    out, and each variance counts as one parameter. A further column, `likelihood`, then says so.
    The results' own `aic` is conditional on the effects, which favours them.

    A GLM's figures are computed again by the rules of `SBGAMResults`, so they can differ
    from its own: binomial weights are trials, the log-likelihood of counts ignores `scale`, and
    BIC comes from the log-likelihood. Deviances are comparable only within one family.

    Parameters
    ----------
    fits
        `SBGAMResults`, loaded or not, and results of statsmodels' `GLM`. They must have the same
        row labels, responses and weights, in any order.
    names
        The table's index. By default, the formulas.
    test
        Add `statistic`, `df` and `pvalue`, which test each fit against the one before it. One of
        the two must be a special case of the other. The statistic is the fall in deviance over
        the larger fit's scale, or twice the rise in `llf` if the family's parameter is estimated
        or the dispersion has a model. With smooth terms the test is approximate.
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
    table = pd.DataFrame(columns, index=pd.Index(names, name="model"))
    if any(fit.kind != "ordinary" for fit in read):
        table["likelihood"] = [fit.kind for fit in read]
    if test:
        tests = [_nested_test(*pair) for pair in pairwise(read)]
        table[["statistic", "df", "pvalue"]] = np.array([(np.nan,) * 3, *tests])
    return table


def _nested_test(one: _Entry, other: _Entry) -> tuple[float, float, float]:
    """The analysis of deviance: χ², or F if the larger fit estimates its scale."""
    both = f"{one.formula!r} and {other.formula!r}"
    if one.likelihood != other.likelihood:
        raise ValueError(
            f"{both} differ in family, link or alpha, so neither is a special case of the other. "
            "Compare their AIC, or fit both with one family."
        )
    if {one.cov_type, other.cov_type} != {"nonrobust"}:
        raise ValueError(
            "A test of deviances ignores a robust cov_type. Use the larger fit's wald_test_terms."
        )
    if one.own_variance or other.own_variance:
        raise ValueError(
            "The deviance ignores a variance function of your own. Use the larger fit's "
            "wald_test_terms."
        )
    if one.dependent or other.dependent:
        raise ValueError(
            "A test of deviances needs independent rows, not random terms or correlated errors. "
            "Use the larger fit's wald_test_terms, which also tests random terms, or its "
            "test_equality for whether the curves of a by factor agree."
        )
    small, large = sorted([one, other], key=lambda fit: fit.test_df)
    if small.columns is not None and large.columns is not None:
        if not (small.columns <= large.columns or large.columns <= small.columns):
            raise ValueError(
                f"{both} are not nested: each uses a column that the other lacks. Compare AICs."
            )
        if large.columns < small.columns:  # the added term has left the other curves smoother
            small, large = large, small
    statistic, df = (small.deviance - large.deviance) / large.scale, large.test_df - small.test_df
    if one.by_llf or other.by_llf:
        statistic, large = 2 * (large.llf - small.llf), large._replace(scale_df=np.inf)
    if abs(df) < 1e-9:
        return statistic, 0.0, np.nan
    # Less than one degree of freedom would make any small change of smoothing look significant.
    df, fall = max(df, 1.0), max(statistic, 0.0)
    if np.isfinite(large.scale_df):
        return statistic, df, special.fdtrc(df, large.scale_df, fall / df)
    return statistic, df, special.chdtrc(df, fall)


def _likelihood(family: Any, estimated: bool = False) -> tuple[Any, ...]:
    if isinstance(family, Likelihood):
        return type(family), dict(family._arguments)
    link = family.link
    names = () if estimated else ("alpha", "var_power", "precision")
    parameters = [getattr(family, name, None) for name in names]
    return type(family), link_name(link) or type(link), getattr(link, "power", None), *parameters


def _difference(one: _Entry, other: _Entry) -> str | None:
    if one.rows != other.rows:
        return f"to different rows ({one.rows:,} and {other.rows:,})"
    if (one.likelihood[0] is Cox) != (other.likelihood[0] is Cox):
        return "by a partial likelihood and by a full one"
    labels = {one.signatures[0].labels, other.signatures[0].labels} - {None}
    if len(labels) > 1:
        return "to different rows (their index labels differ)"
    pairs = [(a, b) for a in one.signatures for b in other.signatures]
    if not any(a.response == b.response for a, b in pairs):
        return "to different responses"
    if not any(a.weights == b.weights for a, b in pairs):
        return "with different weights"
    return None


def _integrated(fit: SBGAMResults) -> tuple[float, float, str]:
    """The log-likelihood to rank by, its number of parameters, and its kind."""
    analysis = fit._analysis if fit._fit.joint is None else fit._fit.joint.analysis
    if analysis.random is None:
        return fit.llf, fit._parameter_count, "ordinary"
    # A field over linked levels is a smoother, and like a curve it counts for its edf.
    if any(each is not None for each in (analysis.random.structures if analysis.random else ())):
        return fit.llf, fit._parameter_count, "conditional"
    squares = None
    if fit._quasilikelihood.quadratic and fit.dispersion is None:
        squares = fit.scale * fit.df_resid if fit._estimates_scale else fit.deviance
    llf, change = marginal_likelihood(analysis, squares)
    return llf, fit._parameter_count + change, "marginal"


def _read_own(fit: SBGAMResults) -> _Entry:
    if fit.rho is not None and not fit._quasilikelihood.quadratic:
        raise ValueError(
            f"{fit._spec.formula!r} has correlated errors, which give a likelihood only for the "
            "Gaussian family with its identity link, so AIC would ignore them. Use wald_test_terms."
        )
    if isinstance(fit.family, Quantile):
        raise ValueError(
            f"{fit._spec.formula!r} fits a quantile, whose loss is scaled to its own residuals and "
            "is no likelihood. Compare the check loss on new rows, or use wald_test_terms."
        )
    parts = [fit, *fit.parameters.values()]
    llf, count, kind = _integrated(fit)
    given = fit.parameters if fit._fit.joint is None else fit._fit.joint.predictors.given
    formulas = [fit._spec.formula, *(fit.parameters[name]._spec.formula for name in given)]
    return _Entry(
        ", ".join(formulas),
        fit.nobs,
        [fit._fit.signature],
        fit._analysis.nobs,
        fit.deviance,
        count,
        llf,
        fit.scale,
        fit.df_resid if fit._estimates_scale else np.inf,
        sum(len(p.params) + float((_DF_SLOPE * p.edf + _DF_SHIFT).sum()) for p in parts)
        - (fit.dispersion is not None),
        frozenset(column for part in parts for column in columns_read(part._spec)),
        _likelihood(fit.family, fit._record.estimated_parameter),
        fit.cov_type,
        fit._quasilikelihood.own_variance,
        fit._record.estimated_parameter or len(parts) > 1 or fit._fit.joint is not None,
        fit.rho is not None or kind != "ordinary",
        kind,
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
        estimated = np.isclose(scale * fit.df_resid, [fit.pearson_chi2, deviance], atol=0).any()
        if model.quadratic:
            scale = deviance / nobs
        elif estimated:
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
        float(fit.scale) * (fit.df_resid / (nobs - edf) if estimated else 1.0),
        nobs - edf if estimated else np.inf,
        edf,
        None,
        _likelihood(fit.family),
        fit.cov_type,
        model.own_variance,
    )
