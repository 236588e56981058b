"""Results as a zip file of JSON and arrays, and back. FORMAT.md describes the format.

Every later release must open these files, so each key is spelt out here. To change one, raise
`VERSION`, and add to `legacy/` what presents the last format as the new one.
"""

import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from patsy import EvalEnvironment

from sbgam._version import __version__
from sbgam.families.glm.closed_forms import quasilikelihood
from sbgam.families.glm.quasilikelihood import link_name
from sbgam.families.likelihood import Likelihood
from sbgam.fitting.joint.predictors import Predictors
from sbgam.fitting.record import Fit, Record
from sbgam.fitting.signature import Signature
from sbgam.formula import Specification
from sbgam.storage import (
    analysis_state,
    family_state,
    formula_state,
    joint_state,
    limits,
    literals,
    series_state,
    trust,
)
from sbgam.storage.legacy import format_1, format_2
from sbgam.storage.members import FLOAT, Members
from sbgam.terms.kinds import margin_options
from sbgam.terms.saved import require

FORMAT = "sbgam"
VERSION = 3
_HEADER = "model.json"
_DISPERSION = "dispersion"  # the key, and the folder, of a model of the dispersion
# The members of "fit", which are fields of Record, and their types.
_FIT: dict[str, Any] = {
    "degree": int,
    "kernel": str,
    "estimators": list,
    "bandwidth_method": str | None,
    "stabilize": bool | None,
    "local_scoring": bool,
    "cov_type": str,
    "bandwidths": list,
    "spans": list,
    "converged": bool,
    "history": dict,
    "notes": list,
    "rows": int,
    "dropped": int,
    "has_constant": bool,
    "estimated_parameter": bool,
    "rho": float | None,
    "estimated_rho": bool,
    "step": str | None,
    "estimated_scale": bool,
    "use_t": bool,
}
_HISTORY = ("objective", "change", "step_size", "inner_sweeps", "inner_residuals")


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write beside `path` and then rename, so that a failure leaves any older file as it was."""
    header, arrays = _dump(fit)
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__} | header
    if fit.dispersion is not None:
        header[_DISPERSION], more = _dump(fit.dispersion)
        arrays |= {f"{_DISPERSION}/{name}": array for name, array in more.items()}
    members = {_HEADER: json.dumps(header, allow_nan=False, indent=1).encode()}
    for name, array in arrays.items():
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


def _dump(fit: Fit) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if (joint := fit.joint) is None:
        header = _header(fit, fit.record, fit.model.family)
        numbers, arrays = analysis_state.dump(fit.analysis)
        if fit.origin is not None:
            header["series"], more = series_state.dump(fit.origin)
            arrays |= more
        return header | numbers, arrays
    if fit.spec is not joint.predictors.main:
        raise ValueError(
            f"The predictor {fit.spec.response} was fitted with the others, and cannot be saved "
            "alone. Save the whole model's results, whose `parameters` hold it after loading."
        )
    header = _header(fit, joint.record, joint.predictors.family)
    (numbers, arrays), (keys, more) = analysis_state.dump(joint.analysis), joint_state.dump(joint)
    return header | numbers | keys, arrays | more


def _header(fitted: Fit, record: Record, family: Any) -> dict[str, Any]:
    try:
        family = family_state.dump(family)
    except TypeError as error:
        raise ValueError(f"Cannot save the family or its link: {error}.") from None
    formula = formula_state.to_state(trust.unguarded(fitted.spec))
    fit = {name: _json(getattr(record, name)) for name in _FIT if name != "history"}
    fit["history"] = {name: _json(record.history[name]) for name in _HISTORY}
    fit["arma"] = record.arma
    sums = fitted.signature
    return {
        "formula": formula,
        "family": family,
        "fit": fit,
        "checksums": {"labels": sums.labels, "response": sums.response, "weights": sums.weights},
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
        fit = _load_fit(path, header, members.array, env, header["version"])
        if _DISPERSION not in header:
            return fit

        def array(name: str, *shape: int) -> np.ndarray:
            return members.array(f"{_DISPERSION}/{name}", *shape)

        with _reading(path):
            require(type(header[_DISPERSION]) is dict, "the dispersion is not a model")
        own = _load_fit(path, header[_DISPERSION], array, env, header["version"])
        with _reading(path):
            require(fit.joint is None and own.joint is None, "its family has no dispersion")
            gamma = own.model.power == 2 and link_name(own.model.link) == "Log"
            require(gamma and not own.spec.offsets, "the dispersion is not a log-linear model")
            require(own.record.rows == fit.record.rows, "the dispersion is of other rows")
    return replace(fit, dispersion=own)


def _load_fit(
    path: Any,
    header: dict[str, Any],
    array: analysis_state.Arrays,
    env: EvalEnvironment | None,
    version: int,
) -> Fit:
    spec = formula_state.from_state(header.get("formula"), trusted=env is not None, env=env)
    given = joint_state.load_formulas(header.get("parameters", {}), env)
    with _reading(path):
        for each in (spec, *given.values()):
            limits.check_terms(each)
        family = family_state.load(header["family"], env, spec.response_levels)
        if isinstance(family, Likelihood):
            predictors = Predictors(family, spec, given)
            record = _read_record(header, joint_state.all_terms(predictors))
            joint = joint_state.load(header, array, predictors, record, trusted=env is not None)
            return joint.fit(None)
        require(not given, "its family has no further predictors")
        model = quasilikelihood(family)
        if version == 1:
            header, array = format_1.upgrade(header, array, len(spec.linear_names))
        if version <= 2:
            header = format_2.upgrade(header, array, spec)
        record = _read_record(header, spec)
        analysis = analysis_state.load(header, array, spec)
        series = header.get("series")
        origin = None if series is None else series_state.load(series, array, analysis.layout.size)
    return Fit(trust.guarded(spec) if env is None else spec, model, record, analysis, origin=origin)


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


def _read_record(header: dict[str, Any], spec: Specification) -> Record:
    fit, sums = header["fit"], header["checksums"]
    for name, kind in _FIT.items():
        require(type(fit[name]) in (get_args(kind) or [kind]), f"{name} has the wrong type")
    fields = {name: _value(fit[name]) for name in _FIT if name != "history"}
    fields["history"] = {name: list(_value(fit["history"][name])) for name in _HISTORY}
    margins = [len(margin_options(smooth)) for smooth in spec.smooths]
    for name in ("bandwidths", "spans"):
        fields[name] = [[float(value) for value in own] for own in fields[name]]
        require(list(map(len, fields[name])) == margins, f"the {name} do not match the terms")
    estimators = list(map(type, fields["estimators"]))
    require(estimators == [str] * len(margins), "the estimators do not match the terms")
    require(abs(fields["rho"] or 0) < 1, "rho is not a correlation")
    if fit.get("arma") is not None:
        ar, ma = fit["arma"]
        fields["arma"] = [list(map(float, ar)), list(map(float, ma))]
    require(fields["degree"] in (0, 1), "the degree is not 0 or 1")
    require(fields["rows"] > 0 and fields["dropped"] >= 0, "the count of rows is impossible")
    steps = {len(entries) for entries in fields["history"].values()}
    require(len(steps) == 1, "the lists of the history differ in length")
    require(all(isinstance(note, str) for note in fields["notes"]), "a note is not text")
    checksums = Signature(labels=sums["labels"], response=sums["response"], weights=sums["weights"])
    require(all(isinstance(part, str | None) for part in checksums), "a checksum is not text")
    return Record(**fields, signature=checksums)
