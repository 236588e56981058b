"""The origin of forecasts in a saved file: the end of each series, and its last state."""

from datetime import UTC, tzinfo
from typing import Any

import numpy as np
from scipy import sparse

from sbgam.columns.axis import Axis
from sbgam.fitting.series.calendar import Calendar
from sbgam.fitting.series.errors import MAX_ORDER
from sbgam.fitting.series.origin import LastStates, Origin
from sbgam.passes.errors.kalman import Process
from sbgam.storage import literals
from sbgam.storage.analysis_state import Arrays
from sbgam.terms.saved import require


def _label(value: Any) -> Any:
    """One that is not a plain value is kept as it prints, by which new rows are matched too."""
    try:
        return literals.dump(value)
    except TypeError:
        return str(value)


def _zone(zone: tzinfo | None) -> Any:
    """UTC stands in for one without a name. Only new dates that lack a zone would notice."""
    try:
        return literals.dump(zone)
    except TypeError:
        return literals.dump(UTC)


def dump(origin: Origin) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    calendar, (processes, values, covariances, loading) = origin.calendar, origin.states
    header = {
        "time": calendar.time,
        "groups": list(calendar.groups),
        "axis": calendar.axis.kind,
        "zone": _zone(calendar.axis.tz),
        "levels": list(map(_label, calendar.levels)),
        "step": calendar.step,
        "whole": calendar.whole,
        "labels": [list(map(_label, own)) for own in calendar.labels],
        "weighted": origin.weighted,
        "states": values.shape[2],
        "processes": len(processes),
        "entries": loading.nnz,
    }
    arrays = {
        "ends": calendar.ends,
        "processes": np.array(processes),
        "values": values,
        "covariances": covariances,
        "loading": loading.data,
        "loading_columns": loading.indices,
        "loading_starts": loading.indptr,
    }
    return header, {f"series/{name}": array for name, array in arrays.items()}


def load(header: dict[str, Any], array: Arrays, coefficient_count: int) -> Origin:
    def finite(name: str, *shape: int) -> np.ndarray:
        values = array(f"series/{name}", *shape)
        require(bool(np.isfinite(values).all()), f"the series' {name} are not finite")
        return values

    labels = tuple([literals.load(label) for label in own] for own in header["labels"])
    count, size, entries = len(labels[0]) if labels else 1, header["states"], header["entries"]
    names = [header["time"], *header["groups"]]
    require(all(isinstance(name, str | None) for name in names), "a series' column has no name")
    require(list(map(len, labels)) == [count] * len(names[1:]), "the series' labels do not match")
    require(count == 1 or len(set(zip(*labels, strict=True))) == count > 0, "a series is repeated")
    require(header["axis"] in ("number", "datetime", "timedelta"), "the series have no axis")
    require(0 < header["step"] < np.inf, "the series' step is not a length")
    require(0 < size <= (MAX_ORDER if header["whole"] else 1), "the errors' order is impossible")
    require(0 <= entries <= count * size * coefficient_count, "the series have too many entries")
    calendar = Calendar(
        header["time"],
        tuple(header["groups"]),
        Axis(header["axis"], literals.load(header["zone"])),
        tuple(map(literals.load, header["levels"])),
        float(header["step"]),
        bool(header["whole"]),
        labels,
        finite("ends", count),
    )
    places = finite("loading_columns", entries), finite("loading_starts", count * size + 1)
    arrays = finite("loading", entries), *(each.astype(np.int64) for each in places)
    loading = sparse.csr_array(arrays, shape=(count * size, coefficient_count))
    loading.check_format()
    require(0 < header["processes"] <= 1 + 2 * size, "the errors have too many parameters")
    processes = [Process(*each) for each in finite("processes", header["processes"], 2, size)]
    states = LastStates(
        processes,
        finite("values", len(processes), count, size),
        finite("covariances", count, size, size),
        loading,
    )
    return Origin(calendar, states, bool(header["weighted"]))
