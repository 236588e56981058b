"""What the summary says, as plain values and strings that any format can lay out.

Only what a saved model keeps is used, so a reloaded model has the same report.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sbgam.formula import SmoothTerm
from sbgam.inference.bands import check_alpha
from sbgam.results.statistics import GLMStatistics
from sbgam.storage.family_state import current_class
from sbgam.terms.curve import LINE_SPAN

_HIGH_CONCURVITY = 0.8  # the usual rule of thumb; a variance inflation of five


class Fact(NamedTuple):
    label: str
    value: Any
    text: str


@dataclass(frozen=True)
class Table:
    """A row for each term. `values` and `texts` hold columns, for programs and for people."""

    heading: str
    labels: list[str]
    values: dict[str, list[Any]]
    texts: dict[str, list[str]]

    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(self.labels, *self.texts.values(), strict=True))


@dataclass(frozen=True)
class Report:
    title: str
    formula: str
    model: list[Fact]
    fit: list[Fact]
    tables: tuple[Table, Table]  # the linear terms and the smooth ones
    notes: list[str]

    @property
    def facts(self) -> list[Fact]:
        return [Fact("Formula", self.formula, self.formula), *self.model, *self.fit]

    @property
    def filled_tables(self) -> list[Table]:
        return [table for table in self.tables if table.labels]


def report(results: GLMStatistics, alpha: float, title: str | None, yname: str | None) -> Report:
    check_alpha(alpha)
    return Report(
        title="Smooth Backfitting GAM Results" if title is None else str(title),
        formula=" ".join(line.strip() for line in results._spec.formula.strip().splitlines()),
        model=_model_facts(results, results._spec.response if yname is None else str(yname)),
        fit=_fit_facts(results),
        tables=(_linear_table(results, alpha), _smooth_table(results)),
        notes=_notes(results),
    )


def _number(value: float, decimals: int, digits: int = 9) -> str:
    """Fixed point, unless that takes more than `digits` digits or shows fewer than two."""
    size = abs(value)
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:.{decimals}f}"
    if 10.0 ** (1 - decimals) <= size < 10.0**digits:
        return f"{value:.{min(decimals, digits - len(str(int(size))))}f}"
    return f"{value:.2e}"


def _stated(label: str, value: Any) -> Fact:
    return Fact(label, value, str(value))


def _link_text(link: Any) -> str:
    name = current_class(link).__name__
    return f"Power({link.power:g})" if name == "Power" else name


def _model_facts(results: GLMStatistics, response: str) -> list[Fact]:
    spec, record, family = results._spec, results._record, results.family
    facts = [_stated("Dep. Variable", response)]
    if spec.success is not None:
        facts.append(_stated("Success", spec.success))
    facts.append(_stated("Model Family", type(family).__name__))
    if hasattr(family, "alpha"):
        origin = "estimated" if record.estimated_alpha else "fixed"
        facts.append(Fact(f"Alpha ({origin})", float(family.alpha), f"{family.alpha:.5g}"))
    if hasattr(family, "var_power"):
        facts.append(Fact("Variance Power", float(family.var_power), f"{family.var_power:g}"))
    facts.append(_stated("Link Function", _link_text(family.link)))
    for role, column in sorted(spec.offsets.items()):
        facts.append(_stated(role.capitalize(), "(array)" if column is None else column))
    return [
        *facts,
        _stated("Smoother", "local linear" if record.degree else "local constant"),
        _stated("Kernel", record.kernel),
        _stated("Covariance Type", record.cov_type),
        _stated("No. Iterations", len(record.history["objective"])),
        _stated("Converged", bool(record.converged)),
        _stated("No. Observations", record.rows),
        _stated("Rows Dropped", record.dropped),
    ]


def _fit_facts(results: GLMStatistics) -> list[Fact]:
    null = results.null_deviance
    explained = 1 - results.deviance / null if null > 0 else math.nan

    def measured(label: str, value: float, decimals: int) -> Fact:
        return Fact(label, float(value), _number(value, decimals))

    return [
        Fact("Df Residuals", results.df_resid, f"{results.df_resid:z.2f}"),
        Fact("Df Model", results.df_model, f"{results.df_model:z.2f}"),
        measured("Scale", results.scale, 4),
        measured("Log-Likelihood", results.llf, 2),
        measured("Deviance", results.deviance, 2),
        measured("Pearson chi2", results.pearson_chi2, 2),
        Fact("Deviance Explained", explained, f"{explained:z.1%}"),
        measured("AIC", results.aic, 2),
        measured("BIC", results.bic, 2),
    ]


def _linear_table(results: GLMStatistics, alpha: float) -> Table:
    analysis = results._analysis
    coef = analysis.estimate[analysis.layout.linear]
    se = np.sqrt(np.maximum(np.diag(analysis.covariance)[analysis.layout.linear], 0))
    with np.errstate(all="ignore"):
        z = coef / se
    radius = -special.ndtri(alpha / 2) * se
    columns = {
        "coef": coef,
        "std err": se,
        "z": z,
        "P>|z|": 2 * special.ndtr(-np.abs(z)),
        f"[{alpha / 2:.3g}": coef - radius,
        f"{1 - alpha / 2:.8g}]": coef + radius,
    }
    values = {name: column.tolist() for name, column in columns.items()}
    texts = {name: [_number(v, 4, 7) for v in column] for name, column in values.items()}
    texts["z"] = [_number(v, 3, 7) if abs(v) > 1 else f"{v:z.3f}" for v in values["z"]]
    texts["P>|z|"] = [f"{v:.3f}" for v in values["P>|z|"]]
    return Table("Linear terms", list(results._spec.linear_names), values, texts)


def _smoothing(term: SmoothTerm, span: float, degree: int) -> str:
    if span >= LINE_SPAN:
        return "line" if degree and term.period is None else "flat"
    return "span" if term.adaptive else "bw"


def _bandwidth_text(term: SmoothTerm, kind: str, bandwidth: float) -> str:
    if kind in ("line", "flat"):
        return kind
    unit = " days" if kind == "bw" and term.axis.kind != "number" else ""
    return f"{kind}={float(f'{bandwidth:.3g}'):g}{unit}"


def _smooth_table(results: GLMStatistics) -> Table:
    terms, record, analysis = results._spec.smooths, results._record, results._analysis
    positions = range(len(terms))
    kinds = [_smoothing(terms[j], record.spans[j], record.degree) for j in positions]
    variance = np.maximum(np.diag(analysis.covariance), 0)
    values: dict[str, list[Any]] = {
        "smoothing": kinds,
        "bandwidth": list(record.bandwidths),
        "edf": analysis.edf.tolist(),
        "bias": [analysis.mean_square(j, analysis.asymptotic_bias**2) ** 0.5 for j in positions],
        "std err": [analysis.mean_square(j, variance) ** 0.5 for j in positions],
        "concurvity": [float(analysis.tests.concurvity[j]) for j in positions],
        "P(zero)": [float(analysis.tests.significance[j, -1]) for j in positions],
        "P(linear)": [float(analysis.tests.linearity[j, -1]) for j in positions],
    }
    texts = {
        "bandwidth": list(map(_bandwidth_text, terms, kinds, record.bandwidths)),
        "edf": [f"{v:z.2f}" for v in values["edf"]],
        # A bias far below the standard error is rounding error, as for a straight line.
        "bias": [
            _number(0 if bias < 1e-4 * se else bias, 4, 6)
            for bias, se in zip(values["bias"], values["std err"], strict=True)
        ],
        "std err": [_number(v, 4, 6) for v in values["std err"]],
        "concurv.": [f"{v:z.2f}" for v in values["concurvity"]],
        "P(zero)": [f"{v:.3f}" for v in values["P(zero)"]],
        "P(linear)": [f"{v:.3f}" for v in values["P(linear)"]],
    }
    return Table("Smooth terms", [term.label for term in terms], values, texts)


def _notes(results: GLMStatistics) -> list[str]:
    spec = results._spec
    notes = [*results._record.notes, *spec.notes]
    if not spec.smooths:
        return notes
    shares = zip(spec.smooths, results._analysis.tests.concurvity, strict=True)
    if high := [term.label for term, share in shares if share > _HIGH_CONCURVITY]:
        notes.append(
            f"Concurvity is above {_HIGH_CONCURVITY} for {', '.join(high)}: the other terms can "
            "mimic most of such a curve, so its shape is less certain than the fit as a whole."
        )
    notes.append(
        "A curve's bias and std err are root mean squares over the data. P(zero) and P(linear) "
        "are the p-values of the tests of no effect and of linearity."
    )
    return notes
