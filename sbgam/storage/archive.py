"""Results as a zip file of JSON and arrays, and back. docs/saving.md describes the format.

Every later release must open these files, so each key is spelt out here. To change one, raise
`VERSION`, and keep reading the older versions.
"""

import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from patsy import EvalEnvironment

from sbgam._version import __version__
from sbgam.families.quasilikelihood import quasilikelihood
from sbgam.fitting.record import Fit, Record
from sbgam.fitting.signature import Signature
from sbgam.formula import Specification
from sbgam.inference.analysis import Analysis
from sbgam.inference.goodness import Goodness
from sbgam.inference.hypotheses import TermTests
from sbgam.inference.layout import Layout, Normal
from sbgam.smoothing.grid import Grid
from sbgam.storage import family_state, formula_state, limits, literals, trust
from sbgam.storage.members import FLOAT, Members

FORMAT = "sbgam"
VERSION = 1
_HEADER = "model.json"
# The members of "fit", which are fields of Record, and their types.
_FIT: dict[str, type] = {
    "degree": int,
    "kernel": str,
    "cov_type": str,
    "bandwidths": list,
    "spans": list,
    "converged": bool,
    "history": dict,
    "notes": list,
    "rows": int,
    "dropped": int,
    "has_constant": bool,
    "estimated_alpha": bool,
}
_HISTORY = ("objective", "change", "step_size", "inner_sweeps", "inner_residuals")


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write beside `path` and then rename, so that a failure leaves any older file as it was."""
    members = {_HEADER: json.dumps(_header(fit), allow_nan=False, indent=1).encode()}
    for name, array in _arrays(fit.analysis).items():
        buffer = io.BytesIO()
        np.lib.format.write_array(buffer, np.ascontiguousarray(array, FLOAT), version=(1, 0))
        members[f"{name}.npy"] = buffer.getvalue()

    target = Path(path).resolve()
    draft = target.with_name(f".sbgam-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)  # a private file stays private
            with zipfile.ZipFile(file, "w") as archive:
                for name, content in members.items():
                    archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _header(fitted: Fit) -> dict[str, Any]:
    record, analysis = fitted.record, fitted.analysis
    try:
        family = family_state.dump(fitted.model.family)
    except TypeError as error:
        raise ValueError(f"Cannot save the family or its link: {error}.") from None
    formula = formula_state.to_state(trust.unguarded(fitted.spec))
    fit = {name: _json(getattr(record, name)) for name in _FIT if name != "history"}
    fit["history"] = {name: _json(record.history[name]) for name in _HISTORY}
    sums = fitted.signature
    statistics = {
        "nobs": analysis.nobs,
        "scale": analysis.scale,
        "llf": analysis.llf,
        "reference_df": analysis.reference_df,
        "deviance": analysis.goodness.deviance,
        "pearson": analysis.goodness.pearson,
        "null_deviance": analysis.goodness.null_deviance,
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "formula": formula,
        "family": family,
        "fit": fit,
        "checksums": {"labels": sums.labels, "response": sums.response, "weights": sums.weights},
        "statistics": {name: _json(float(value)) for name, value in statistics.items()},
        "grids": [grid.points.tolist() for grid in analysis.layout.grids],
    }


def _arrays(analysis: Analysis) -> dict[str, np.ndarray]:
    return {
        "estimate": analysis.estimate,
        "covariance": analysis.covariance,
        "pilot": analysis.pilot.mean,
        "pilot_covariance": analysis.pilot.covariance,
        "asymptotic_variance": analysis.asymptotic_variance,
        "asymptotic_bias": analysis.asymptotic_bias,
        "data_share": analysis.data_share,
        "edf": analysis.edf,
        "significance": np.reshape(analysis.tests.significance, (-1, 3)),
        "linearity": np.reshape(analysis.tests.linearity, (-1, 3)),
        "concurvity": analysis.tests.concurvity,
    }


def _json(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so those take the form that `literals` gives them."""
    return [_json(item) for item in value] if isinstance(value, list) else literals.dump(value)


def _value(state: Any) -> Any:
    return [_value(item) for item in state] if isinstance(state, list) else literals.load(state)


def load(path: str | os.PathLike[str], env: EvalEnvironment | None) -> Fit:
    """`env` is the caller's scope if the file is trusted, and None if it is not."""
    with open(path, "rb") as file:
        with _reading(path):
            members = Members(file)
            header = members.json(_HEADER, bounded=env is None) if _HEADER in members else {}
        _check_version(path, header)
        spec = formula_state.from_state(header.get("formula"), trusted=env is not None, env=env)
        with _reading(path):
            limits.check_terms(spec)
            model = quasilikelihood(family_state.load(header["family"], env))
            record = _read_record(header, len(spec.smooths))
            analysis = _read_analysis(members, header["statistics"], _read_layout(header, spec))
    return Fit(trust.guarded(spec) if env is None else spec, model, record, analysis)


@contextmanager
def _reading(path: Any) -> Iterator[None]:
    """Whatever a bad file makes zipfile, zlib, json or NumPy raise becomes one kind of error."""
    try:
        yield
    except family_state.Unavailable:
        raise
    except MemoryError:
        raise ValueError(f"{path} holds a model too large for the memory that is free.") from None
    except Exception as error:
        reason = f"missing: {error.args[0]}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is damaged or truncated, or is not a saved sbgam model ({reason}). "
            "Copy it again, or write it with results.save()."
        ) from error


def _check_version(path: Any, header: Any) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved sbgam model. Write one with results.save().")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from sbgam {header.get('written_by')}. "
            f"This is sbgam {__version__}, which reads versions up to {VERSION}. Upgrade sbgam."
        )


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _read_record(header: dict[str, Any], curves: int) -> Record:
    fit, sums = header["fit"], header["checksums"]
    for name, kind in _FIT.items():
        _require(type(fit[name]) is kind, f"{name} is not of type {kind.__name__}")
    fields = {name: _value(fit[name]) for name in _FIT if name != "history"}
    fields["history"] = {name: list(_value(fit["history"][name])) for name in _HISTORY}
    for name in ("bandwidths", "spans"):
        fields[name] = [float(value) for value in fields[name]]
        _require(len(fields[name]) == curves, f"the {name} do not match the curves")
    _require(fields["degree"] in (0, 1), "the degree is not 0 or 1")
    _require(fields["rows"] > 0 and fields["dropped"] >= 0, "the count of rows is impossible")
    steps = {len(entries) for entries in fields["history"].values()}
    _require(len(steps) == 1, "the lists of the history differ in length")
    _require(all(isinstance(note, str) for note in fields["notes"]), "a note is not text")
    checksums = Signature(labels=sums["labels"], response=sums["response"], weights=sums["weights"])
    _require(all(isinstance(part, str | None) for part in checksums), "a checksum is not text")
    return Record(**fields, signature=checksums)


def _read_layout(header: dict[str, Any], spec: Specification) -> Layout:
    _require(len(header["grids"]) == len(spec.smooths), "the grids do not match the curves")
    limits.check_grids([len(points) for points in header["grids"]])
    grids = []
    for points, smooth in zip(header["grids"], spec.smooths, strict=True):
        grid = Grid(np.array(points, dtype=float), smooth.period)
        valid = grid.points.ndim == 1 and len(grid) > 1 and np.isfinite(grid.knots).all()
        _require(valid and (np.diff(grid.knots) > 0).all(), f"{smooth.label} has an invalid grid")
        grids.append(grid)
    return Layout(len(spec.linear_names), tuple(grids))


def _read_analysis(members: Members, statistics: dict[str, Any], layout: Layout) -> Analysis:
    size, curves = layout.size, len(layout.grids)

    def array(name: str, *shape: int) -> np.ndarray:
        return members.array(f"{name}.npy", shape)

    def number(name: str) -> float:
        return float(_value(statistics[name]))

    values: dict[str, Any] = {
        "estimate": array("estimate", size),
        "covariance": array("covariance", size, size),
        "pilot": Normal(array("pilot", size), array("pilot_covariance", size, size)),
        "asymptotic_variance": array("asymptotic_variance", size),
        "asymptotic_bias": array("asymptotic_bias", size),
        "data_share": array("data_share", size),
        "edf": array("edf", curves),
        "tests": TermTests(
            significance=array("significance", curves, 3),
            linearity=array("linearity", curves, 3),
            concurvity=array("concurvity", curves),
        ),
        "goodness": Goodness(
            deviance=number("deviance"),
            pearson=number("pearson"),
            null_deviance=number("null_deviance"),
        ),
        **{name: number(name) for name in ("nobs", "scale", "llf", "reference_df")},
    }
    _require(np.isfinite(values["estimate"]).all(), "the estimate is not finite")
    return Analysis.restore(layout, values)
