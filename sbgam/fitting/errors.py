"""`AR1`, and how the rows' times become the lags that the passes use."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sbgam.columns.axis import Axis
from sbgam.formula import Training
from sbgam.passes.chunk import row_weights
from sbgam.passes.serial import Lags

_LATTICE = 1e-6  # how nearly gaps must be multiples of the least, for that to be the step
_LONGEST_USUAL_GAP = 4  # in steps; above it the least gap is an accident of the clock


@dataclass(frozen=True, eq=False)
class AR1:
    """Errors whose correlation is ``rho ** steps`` between two rows of one series.

    For a family other than the Gaussian, it is that of the Pearson residuals. A step is the least
    gap between times if they lie on a regular calendar, such as daily or monthly, and otherwise
    the median gap. Rows may come in any order.

    Parameters
    ----------
    time
        A column name, an array or a Series, of numbers, dates or durations.
    groups
        Likewise, the series that each row belongs to. By default there is one.
    rho
        The correlation one step apart. By default it is estimated with the smoothing.
    """

    time: Any
    groups: Any = None
    rho: float | None = None

    def __post_init__(self) -> None:
        rho = self.rho
        if rho is not None and not (isinstance(rho, numbers.Real) and -1 < rho < 1):
            raise ValueError(f"rho must lie strictly between -1 and 1, or be None, not {rho!r}.")


def column_names(errors: AR1 | None) -> list[str]:
    if errors is not None and not isinstance(errors, AR1):
        raise ValueError(f"errors must be None or such as sbgam.AR1('date'), not {errors!r}.")
    return [] if errors is None else [c for c in (errors.time, errors.groups) if isinstance(c, str)]


def read_lags(errors: AR1, training: Training) -> Lags:
    """For the rows that have weight."""
    times = training.column(errors.time, "AR1's time")
    sample = training.sample
    assert sample is not None
    if sample.freq_weights is not None and not np.isin(sample.freq_weights, (0, 1)).all():
        raise ValueError(
            "AR(1) errors cannot take freq_weights: a repeated row would be tied with itself. "
            "Use var_weights for rows that are means."
        )
    weights = row_weights(sample)
    kept = slice(None) if weights is None else weights > 0
    groups = np.zeros(len(times), dtype=int)
    if errors.groups is not None:
        groups = pd.factorize(training.column(errors.groups, "AR1's groups"))[0]
    times, groups = times[kept], groups[kept]
    clock = _clock(times)
    order = np.lexsort((clock, groups))
    gaps = np.append(np.inf, np.where(np.diff(groups[order]), np.inf, np.diff(clock[order])))
    if not gaps.all():
        first, second = times.index[order[np.argmin(gaps) - np.array([1, 0])]]
        remedy = (
            "Name the series of each row with groups=, or average"
            if errors.groups is None
            else "Average"
        )
        raise ValueError(
            f"AR(1) errors need one row at each time within a group, but the rows {first!r} and "
            f"{second!r} are tied at {times.iloc[order[np.argmin(gaps)]]}. {remedy} the tied rows."
        )
    if np.isinf(gaps).all():
        raise ValueError("AR(1) errors need a group with two rows or more, but each has one.")
    lags = Lags.of(order, _in_steps(gaps))
    if errors.rho is not None and errors.rho < 0 and not lags.whole:
        raise ValueError(
            "A negative rho needs gaps that are whole numbers of steps; these are not."
        )
    return lags


def _clock(times: pd.Series) -> np.ndarray:
    """Times as numbers, on which a monthly or a daily series is regular."""
    if isinstance(times.dtype, pd.PeriodDtype):
        return times.array.asi8.astype(float)
    if isinstance(times.dtype, pd.CategoricalDtype) and times.cat.categories.dtype.kind in "OUT":
        if not times.cat.ordered:
            raise ValueError("AR1's time is a categorical without an order. Order its levels.")
        return times.cat.codes.to_numpy(float)
    if times.dtype.kind == "M":
        local = times.dt.tz_localize(None)
        if local.dt.time.nunique() == 1:
            if local.dt.day.nunique() == 1 or local.dt.is_month_end.all():
                return (12 * local.dt.year + local.dt.month).to_numpy(float)
            times = local  # a change of the clocks does not lengthen a day
        times = times - times.min()
    clock = Axis.of(times.dtype).encode(times, "AR1's time")
    if not np.isfinite(clock).all():
        raise ValueError("AR1's time has an infinite value.")
    return clock


def _in_steps(gaps: np.ndarray) -> np.ndarray:
    finite = gaps[np.isfinite(gaps)]
    steps = finite / finite.min()
    regular = np.allclose(steps, np.round(steps), rtol=_LATTICE, atol=0)
    if regular and np.median(steps) <= _LONGEST_USUAL_GAP:
        return np.round(gaps / finite.min())
    return gaps / np.median(finite)
