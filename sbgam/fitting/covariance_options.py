"""Reading `cov_type`, `cov_kwds` and `use_t`, which mean what they do in statsmodels."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import kernel_dict

from sbgam.formula import Training
from sbgam.inference.noise import Covariance
from sbgam.inference.robust.dependence import Clusters, LagWindow
from sbgam.passes.chunk import row_weights
from sbgam.passes.errors.serial import Errors, Serial

# Each type, and the keys that its cov_kwds may have.
COV_TYPES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("nonrobust", "HC0", "HC1", "HC3"), ()),
    "cluster": ("groups", "use_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}


def read_covariance(
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    training: Training,
    errors: Errors,
) -> Covariance:
    kind = {name.lower(): name for name in COV_TYPES}.get(str(cov_type).lower())
    if kind is None:
        raise ValueError(f"cov_type must be one of {_quoted(COV_TYPES)}, not {cov_type!r}.")
    if not isinstance(cov_kwds, Mapping | None):
        raise ValueError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    if not (use_t is None or (isinstance(use_t, numbers.Integral | np.bool_) and use_t in (0, 1))):
        raise ValueError(f"use_t must be True, False or None, not {use_t!r}.")
    if use_t is None:  # a random term's variance rests on its levels, which are often few
        use_t = any(source.groups for source in training.spec.sources)
    options, keys = dict(cov_kwds or {}), COV_TYPES[kind]
    if options and not keys:
        raise ValueError(f"cov_kwds is used only with cov_type='cluster' or 'HAC', not {kind!r}.")
    for key in options:
        if key not in keys:
            raise ValueError(f"A key of cov_kwds must be one of {_quoted(keys)}, not {key!r}.")
    corrected = bool(options.get("use_correction", kind in ("HC1", "cluster")))
    if kind == "cluster":
        fewest, *others = _clusters(options.get("groups"), training)
        return Covariance(kind, fewest, corrected, bool(use_t), *others)
    window = _window(options, training, errors) if kind == "HAC" else None
    return Covariance(kind, window, corrected, bool(use_t))


def _quoted(names: Any) -> str:
    return ", ".join(map(repr, names))


def _with_weight(training: Training) -> np.ndarray:
    assert training.sample is not None
    weights = row_weights(training.sample)
    return np.arange(len(training.sample)) if weights is None else np.flatnonzero(weights > 0)


def _factors(groups: Any, row_count: int) -> list[Any]:
    """`groups` as a list of factors, each a column name or a value per row."""
    if isinstance(groups, list | tuple) and len(groups) < row_count:
        if all(isinstance(each, str) or np.ndim(each) for each in groups):
            return list(groups)
    elif isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    elif len(getattr(groups, "shape", ())) == 2:
        return list(np.asarray(groups).T)
    return [groups]


def _clusters(groups: Any, training: Training) -> list[Clusters]:
    """One factor or two, that with the fewer clusters first."""
    if groups is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}.")
    factors, found = _factors(groups, training.kept), []
    if len(factors) not in (1, 2):
        raise ValueError(
            f"groups must be one factor, or two for two-way clusters, not {len(factors)}. "
            'A further factor can have a random intercept, s(g, bs="re").'
        )
    for factor in factors:
        codes = training.group_codes(factor)[_with_weight(training)]
        found.append(Clusters(np.unique(codes, return_inverse=True)[1]))
        if found[-1].count < 2:
            raise ValueError("cov_type='cluster' needs at least two groups, but there is one.")
    fewest, *others = sorted(found, key=lambda each: each.count)
    # Clusters that are nested in the others add nothing to them.
    return [fewest, *(each for each in others if fewest.cells_with(each).count > each.count)]


def _window(options: Mapping[str, Any], training: Training, errors: Errors) -> LagWindow:
    if "maxlags" not in options:
        raise ValueError("cov_type='HAC' needs cov_kwds={'maxlags': ...}, such as 12 for months.")
    if training.sample is None:
        raise ValueError(
            "cov_type='HAC' would need data in memory. Call .compute() on the Dask frame."
        )
    times, reach = _with_weight(training), options["maxlags"]
    if reach is None:  # Newey and West's rule
        reach = int(4 * (len(training.sample) / 100) ** (2 / 9))
    if isinstance(reach, bool) or not isinstance(reach, numbers.Integral) or reach < 0:
        raise ValueError(f"maxlags must be a whole number that is not negative, not {reach!r}.")
    if int(reach) >= len(training.sample):
        raise ValueError(f"maxlags is {reach}, but there are only {len(training.sample)} rows.")
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    function = kernel_dict.get(kernel) if isinstance(kernel, str) else kernel
    if not callable(function):
        raise ValueError(
            f"The kernel of cov_kwds must be one of {_quoted(kernel_dict)} or a function of "
            f"maxlags, not {kernel!r}."
        )
    weights = np.asarray(function(int(reach)), dtype=float)
    if weights.shape != (int(reach) + 1,) or not np.isfinite(weights).all():
        raise ValueError(f"The kernel of cov_kwds must give a number for each lag, 0 to {reach}.")
    if isinstance(errors, Serial):
        return LagWindow.along(errors.lags, weights)
    return LagWindow(times, weights)
