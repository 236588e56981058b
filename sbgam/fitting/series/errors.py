"""`AR1` and `ARMA`, and how the rows' times become the lags that the passes use."""

import numbers
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbgam.columns.axis import Axis
from sbgam.fitting.series.calendar import Calendar
from sbgam.fitting.series.time_steps import Clock, in_steps
from sbgam.formula import Training
from sbgam.passes.chunk import row_weights
from sbgam.passes.errors.arma import Arma
from sbgam.passes.errors.serial import Autoregression, Lags, Serial

MAX_ORDER = 12  # the filter's work grows as the cube of the order
_MONTH = 365.2425 / 12  # in days


@dataclass(frozen=True, eq=False)
class AR1:
    """Errors whose correlation is ``rho ** steps`` between two rows of one series.

    For a family other than the Gaussian, it is that of the Pearson residuals. If the times lie on
    a regular calendar, such as hourly or monthly, a step is its unit, and a stray time stamp counts
    as the nearest whole step. Otherwise a step is the median gap. The summary shows the step. Rows
    may come in any order.

    Parameters
    ----------
    time : str, array_like or Series
        A column name or a value per row: numbers, dates, durations, periods or ordered labels.
    groups : str, array_like, Series or list of those, optional
        The series that each row belongs to. With a list, each combination of values is a series.
        By default all the rows form one.
    rho : float, optional
        The correlation one step apart. By default it is estimated with the smoothing.

    Examples
    --------
    >>> errors = sbgam.AR1("time", groups=["person", "trial"])
    >>> results = sbgam.gam("y ~ s(time)", data, errors=errors).fit()
    """

    time: Any
    groups: Any = None
    rho: float | None = None

    def __post_init__(self) -> None:
        rho = self.rho
        if rho is not None and not (isinstance(rho, numbers.Real) and -1 < rho < 1):
            raise ValueError(f"rho must lie strictly between -1 and 1, or be None, not {rho!r}.")


@dataclass(frozen=True, eq=False)
class ARMA:
    """Errors that follow a stationary autoregressive moving average within each series.

    The order (1, 1) includes slow errors plus measurement noise. The coefficients are estimated
    with the smoothing, and are the results' `arparams` and `maparams`. Rows may be missing from a
    regular calendar. Uneven times allow the orders (1, 0) and (1, 1), of which the second is then
    AR(1) plus noise.

    Parameters
    ----------
    time, groups
        As in `AR1`.
    order : (int, int)
        The number p of autoregressive coefficients, and q of moving average ones.

    Examples
    --------
    >>> errors = sbgam.ARMA("hour", order=(1, 1), groups="station")
    >>> results = sbgam.gam("y ~ s(temperature)", data, errors=errors).fit()
    """

    time: Any
    order: tuple[int, int] = (1, 1)
    groups: Any = None

    def __post_init__(self) -> None:
        order = tuple(self.order) if isinstance(self.order, list | tuple | np.ndarray) else ()
        whole = all(isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in order)
        if not (whole and len(order) == 2 and 0 <= min(order) <= max(order) <= MAX_ORDER):
            advice = " For differences, model those, or add s(time)." * (len(order) == 3)
            raise ValueError(
                f"order must be (p, q), two whole numbers from 0 to {MAX_ORDER}, not "
                f"{self.order!r}.{advice}"
            )


class Series(NamedTuple):
    """Correlated errors, as read for the rows that have weight."""

    errors: Serial
    step: str  # in words
    calendar: Calendar


def group_factors(groups: Any, row_count: float, columns: Container[str] = ()) -> list[Any]:
    """`groups` as column names or values per row. A list as long as the rows is their labels.

    That is, unless it names some of the `columns`.
    """
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    if isinstance(groups, list | tuple) and groups:
        short = len(groups) < row_count
        if all(short or g in columns if isinstance(g, str) else np.ndim(g) == 1 for g in groups):
            return list(groups)
    return [] if groups is None else [groups]


def column_names(errors: AR1 | ARMA | None, data: Any) -> list[str]:
    """The columns of the data that the errors read, and so that a row must have."""
    if errors is None:
        return []
    if not isinstance(errors, AR1 | ARMA):
        raise ValueError(f"errors must be None or such as sbgam.AR1('date'), not {errors!r}.")
    factors = group_factors(errors.groups, np.inf)
    if isinstance(errors.groups, list | tuple):  # it may hold each row's label, and no names
        columns = getattr(data, "column_names", None) or getattr(data, "columns", data)
        named = all(each in columns for each in factors if isinstance(each, str))
        factors = factors if named and not isinstance(columns, np.ndarray) else []
    return [each for each in (errors.time, *factors) if isinstance(each, str)]


def read_errors(errors: AR1 | ARMA, training: Training) -> Series:
    name = type(errors).__name__
    times = training.column(errors.time, f"{name}'s time")
    sample = training.sample
    assert sample is not None
    if sample.freq_weights is not None and not np.isin(sample.freq_weights, (0, 1)).all():
        raise ValueError(
            "Correlated errors cannot take freq_weights: a repeated row would be tied with itself. "
            "Use var_weights for rows that are means."
        )
    weights = row_weights(sample)
    kept = slice(None) if weights is None else weights > 0
    groups = np.zeros(len(times), dtype=np.int64)
    given = group_factors(errors.groups, len(times))
    factors = [training.column(each, f"{name}'s groups") for each in given]
    for factor in factors:
        codes, levels = pd.factorize(factor)
        groups = pd.factorize(groups * len(levels) + codes)[0]
    times, groups = times[kept], groups[kept]
    clock = Clock.of(times)
    order = np.lexsort((clock.values, groups))
    gaps = np.where(np.diff(groups[order]), np.inf, np.diff(clock.values[order]))
    gaps = np.append(np.inf, gaps)
    if not gaps.all():
        first, second = times.index[order[np.argmin(gaps) - np.array([1, 0])]]
        raise ValueError(
            f"Correlated errors need one row at each time within a group, but the rows {first!r} "
            f"and {second!r} are tied at {times.iloc[order[np.argmin(gaps)]]}. Name all the "
            "columns that tell the series apart, as in groups=['person', 'trial']. If the rows "
            "are of one series, average the tied rows."
        )
    if np.isinf(gaps).all():
        raise ValueError("Correlated errors need a group with two rows or more, but each has one.")
    steps, step, regular = in_steps(gaps)
    lags = Lags.of(order, steps)
    last = order[np.roll(np.isinf(gaps), -1)]
    axis, labelled = Axis.of(times.dtype), clock.unit == "level"
    calendar = Calendar(
        time=errors.time if isinstance(errors.time, str) else None,
        groups=tuple(each if isinstance(each, str) else None for each in given),
        axis=axis,
        levels=tuple(times.cat.categories) if labelled else (),
        step=step * _MONTH if clock.unit == "month" else step,
        whole=lags.whole,
        labels=tuple(factor[kept].iloc[last].tolist() for factor in factors),
        ends=clock.values[last] if labelled else axis.encode(times.iloc[last]),
    )
    words = clock.describe(step) + ("" if regular else " (median gap)")
    return Series(_at_start(errors, lags), words, calendar)


def _at_start(errors: AR1 | ARMA, lags: Lags) -> Serial:
    """The errors, with any parameter that is to be estimated at zero."""
    if isinstance(errors, AR1):
        if errors.rho is not None and errors.rho < 0 and not lags.whole:
            raise ValueError(
                "A negative rho needs gaps that are whole numbers of steps; these are not."
            )
        return Autoregression(lags, errors.rho or 0.0, estimated=errors.rho is None)
    p, q = map(int, errors.order)
    if p <= 1 and not q:
        return Autoregression(lags, estimated=bool(p))
    if not lags.whole and (p, q) != (1, 1):
        raise ValueError(
            f"ARMA({p}, {q}) errors need times on a regular calendar, though rows may be missing, "
            "and these are uneven. Round the times, or use order=(1, 1), which suits any gaps."
        )
    first = np.isinf(lags.gaps[lags.order])
    longest = np.bincount(np.cumsum(first), np.where(first, 0, lags.gaps[lags.order])).max()
    if longest < p + q and lags.whole:
        raise ValueError(
            f"ARMA({p}, {q}) errors need a series that spans {p + q} steps or more, to tell their "
            f"coefficients apart, but the longest spans {longest:.0f}. Lower the order."
        )
    return Arma(lags, p, np.zeros(p + q))
