"""What the summary says, as plain values and strings that any format can lay out.

Only what a saved model keeps is used, so a reloaded model has the same report.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sbgam.fitting.record import Joint
from sbgam.inference.intervals.bands import check_alpha
from sbgam.inference.layout import Piece, Target
from sbgam.results.statistics import standard_errors
from sbgam.results.summary import likelihood
from sbgam.results.summary.estimators import (
    Smoothing,
    by_term,
    estimator_facts,
    estimator_notes,
    smoothing,
)
from sbgam.results.summary.notes import notes
from sbgam.results.wald import WaldMethods
from sbgam.storage.family_state import current_class


class Fact(NamedTuple):
    label: str
    value: Any
    text: str


@dataclass(frozen=True)
class TermTable:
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
    facts: list[Fact]
    tables: list[TermTable]  # the linear terms, the smooth ones, any random ones and joint tests
    notes: list[str]
    formulas: int = 1  # how many of the first facts are formulas, which get a line of their own

    @property
    def filled_tables(self) -> list[TermTable]:
        return [table for table in self.tables if table.labels]


def report(results: WaldMethods, alpha: float, title: str | None, yname: str | None) -> Report:
    check_alpha(alpha)
    joint, parts = results._fit.joint, _further_parts(results)
    if joint is not None and results._spec is not joint.predictors.main:
        joint = None  # these are the results of a further predictor, which are shown alone
    record = results._record if joint is None else joint.record
    terms = smoothing(results) + [t for n, part in parts.items() for t in smoothing(part, f"{n}: ")]
    how = estimator_facts(record, terms)

    formulas = [stated("Formula", _one_line(results._spec.formula))]
    tables, found = _tables(results, alpha), notes(results)
    if joint is not None and results.family._response == "labels":
        tables = _headed(likelihood.modelled(joint)[0], tables)
    shared = tuple(found)
    for name, part in parts.items():
        label = "Dispersion" if joint is None else f"Formula for {name}"
        if part._spec.formula != results._spec.formula:
            formulas.append(stated(label, f"~{_one_line(part._spec.formula).partition('~')[2]}"))
        tables += _headed(label if joint is None else name, _tables(part, alpha))
        own = [note for note in notes(part) if not any(each.endswith(note) for each in shared)]
        found += [f"In the model of {'the ' * (joint is None)}{name}: {note}" for note in own]
    if results.dispersion is not None:
        found.append(
            "The dispersion's terms add up to its logarithm. In the deviance and Pearson chi2, "
            "each row is divided by its dispersion."
        )
    if joint is not None:
        tables += _constant_tables(results, joint, alpha)
        found += likelihood.likelihood_notes(joint)

    response = results._spec.response if yname is None else str(yname)
    return Report(
        title="Generalized Additive Model Results" if title is None else str(title),
        facts=[*formulas, *_model_facts(results, response, how), *_fit_facts(results)],
        tables=tables,
        notes=found + estimator_notes(record, terms),
        formulas=len(formulas),
    )


def _further_parts(results: WaldMethods) -> dict[str, WaldMethods]:
    """By name, the results of each predictor beyond the formula's that has terms of its own."""
    fit = results._fit
    if fit.joint is None:
        return {} if results.dispersion is None else {"dispersion": results.dispersion}
    names = likelihood.modelled(fit.joint)
    return {name: type(results)(part) for name, part in fit.parameters.items() if name in names}


def _one_line(formula: str) -> str:
    return " ".join(line.strip() for line in formula.strip().splitlines())


def _tables(results: WaldMethods, alpha: float) -> list[TermTable]:
    """Those of one predictor."""
    fixed = [_linear_table(results, alpha), _smooth_table(results)]
    return [*fixed, *_random_tables(results, alpha), *_joint_tables(results)]


def _headed(name: str, tables: list[TermTable]) -> list[TermTable]:
    """The tables, with headings that say whose they are."""
    return [
        replace(table, heading=f"{name}: {table.heading.lower().removesuffix(' terms')}")
        for table in tables
    ]


def _constant_tables(results: WaldMethods, joint: Joint, alpha: float) -> list[TermTable]:
    law = stats.t(results._inference_df) if results.use_t else stats.norm
    if not (rows := likelihood.constants(joint, alpha, law)):
        return []
    labels, *columns = map(list, zip(*rows, strict=True))
    names = ["estimate", "std err", f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.8g}]"]
    values = {name: list(map(float, own)) for name, own in zip(names, columns, strict=True)}
    texts = {name: [_number(v, 4, 7) for v in column] for name, column in values.items()}
    heading = "Thresholds" if results.family._response == "ordered" else "Constants"
    return [TermTable(heading, labels, values, texts)]


def _number(value: float, decimals: int, digits: int = 9) -> str:
    """Fixed point, unless that takes more than `digits` digits or shows fewer than two."""
    size = abs(value)
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:.{decimals}f}"
    if 10.0 ** (1 - decimals) <= size < 10.0**digits:
        return f"{value:.{min(decimals, digits - len(str(int(size))))}f}"
    return f"{value:.2e}"


def stated(label: str, value: Any) -> Fact:
    return Fact(label, value, str(value))


def _link_text(link: Any) -> str:
    name = current_class(link).__name__
    return f"Power({link.power:g})" if name == "Power" else name


def _glm_facts(results: WaldMethods) -> list[Fact]:
    family, estimated, facts = results.family, results._record.estimated_parameter, []
    origin = "estimated" if estimated else "fixed"
    for name in ("alpha", "precision"):
        if (value := getattr(family, name, None)) is not None:
            facts.append(Fact(f"{name.capitalize()} ({origin})", float(value), f"{value:.5g}"))
    if results._quasilikelihood.own_variance:
        facts.append(stated("Variance Function", "your own"))
    elif hasattr(family, "var_power"):
        label = "Power (estimated)" if estimated else "Variance Power"
        facts.append(Fact(label, float(family.var_power), f"{family.var_power:.5g}"))
    return [*facts, stated("Link Function", _link_text(family.link))]


def _likelihood_facts(results: WaldMethods, joint: Joint) -> list[Fact]:
    facts = [
        stated(name.capitalize() + " (fixed)" * (value is not True), value)
        for name, value in likelihood.arguments(joint).items()
    ]
    links = likelihood.links(joint)
    if results._spec is not joint.predictors.main:
        links = {"": results._quasilikelihood.link}
    text = by_term({name: _link_text(link) for name, link in links.items()})
    return [
        *facts,
        stated("Link Function", "Logit" if results.family._response == "labels" else text),
    ]


def _model_facts(results: WaldMethods, response: str, how: dict[str, str]) -> list[Fact]:
    spec, record, joint = results._spec, results._record, results._fit.joint
    facts = [stated("Dep. Variable", response)]
    if spec.success is not None:
        facts.append(stated("Success", spec.success))
    facts.append(stated("Model Family", type(results.family).__name__))
    facts += _glm_facts(results) if joint is None else _likelihood_facts(results, joint)
    if record.arma is not None:
        facts.append(stated("Errors", "ARMA({}, {})".format(*map(len, record.arma))))
        for part, own in zip(("AR", "MA"), record.arma, strict=True):
            facts += [Fact(f"{part} Lag {k}", v, f"{v:z.4f}") for k, v in enumerate(own, 1)]
    elif record.rho is not None:
        origin = "estimated" if record.estimated_rho else "fixed"
        facts.append(Fact(f"AR(1) Rho ({origin})", record.rho, f"{record.rho:z.4f}"))
    if record.step is not None:
        facts.append(stated("ARMA Step" if record.arma else "AR(1) Step", record.step))
    for role, column in sorted(spec.offsets.items()):
        facts.append(stated(role.capitalize(), "(array)" if column is None else column))
    return [
        *facts,
        *(stated(*fact) for fact in how.items()),
        stated("Covariance Type", record.cov_type),
        stated("No. Iterations", len(record.history["objective"])),
        stated("Converged", bool(record.converged)),
        stated("No. Observations", record.rows),
        stated("Rows Dropped", record.dropped),
    ]


def _fit_facts(results: WaldMethods) -> list[Fact]:
    def measured(label: str, value: float, decimals: int) -> Fact:
        return Fact(label, float(value), _number(value, decimals))

    degrees = [
        Fact("Df Residuals", results.df_resid, f"{results.df_resid:z.2f}"),
        Fact("Df Model", results.df_model, f"{results.df_model:z.2f}"),
    ]
    llf = measured("Log-Likelihood", results.llf, 2)
    criteria = [measured("AIC", results.aic, 2), measured("BIC", results.bic, 2)]
    if results._fit.joint is not None:  # it has no dispersion, and no saturated model
        return [*degrees, llf, *criteria]
    scale, null = measured("Scale", results.scale, 4), results.null_deviance
    explained = 1 - results.deviance / null if null > 0 else math.nan
    return [
        *degrees,
        scale if results.dispersion is None else scale._replace(text="modelled"),
        llf,
        measured("Deviance", results.deviance, 2),
        measured("Pearson chi2", results.pearson_chi2, 2),
        Fact("Deviance Explained", explained, f"{explained:z.1%}"),
        *criteria,
    ]


def _linear_table(results: WaldMethods, alpha: float) -> TermTable:
    columns = [results.params, results.bse, results.tvalues, results.pvalues]
    numbers = np.column_stack([*columns, results.conf_int(alpha)])
    labels = list(results._spec.linear_names)
    return coefficient_table("Linear terms", "coef", labels, numbers, alpha, results.use_t)


def coefficient_table(
    heading: str, estimate: str, labels: list[str], numbers: np.ndarray, alpha: float, use_t: bool
) -> TermTable:
    """`numbers` has six columns: estimate, standard error, statistic, p-value and interval."""
    letter = "t" if use_t else "z"
    names = [estimate, "std err", letter, f"P>|{letter}|"]
    names += [f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.8g}]"]
    values = dict(zip(names, numbers.T.tolist(), strict=True))
    texts = {name: [_number(v, 4, 7) for v in column] for name, column in values.items()}
    texts[letter] = [_number(v, 3, 7) if abs(v) > 1 else f"{v:z.3f}" for v in values[letter]]
    texts[f"P>|{letter}|"] = [f"{v:.3f}" for v in values[f"P>|{letter}|"]]
    return TermTable(heading, labels, values, texts)


def _joint_tables(results: WaldMethods) -> list[TermTable]:
    """A test of each linear term that has several coefficients, such as a factor, if any has."""
    tests = {
        name: results._term_test(rows)
        for name, rows in results._term_positions().items()
        if len(rows) > 1
    }
    if not tests:
        return []
    name = "F" if results.use_t else "chi2"
    statistics, pvalues, dfs, _ = map(list, zip(*tests.values(), strict=True))
    values = {"df": dfs, name: statistics, f"P>{name}": pvalues}
    texts = {
        "df": [f"{v:.0f}" for v in dfs],
        name: [_number(v, 3, 7) if v > 1 else f"{v:.3f}" for v in statistics],
        f"P>{name}": [f"{v:.3f}" for v in pvalues],
    }
    return [TermTable("Joint tests", list(tests), values, texts)]


def _typical(results: WaldMethods, term: Smoothing) -> tuple[float, float]:
    """The root mean squares of a fixed term's bias and standard error, over its data."""
    analysis, layout, j = results._analysis, results._analysis.layout, term.position
    if j in layout.dropped:
        return 0.0, 0.0
    target = Target(layout, [Piece(j, 0, layout.grids[j].points)])
    bias = analysis.mean_square(j, target.value(analysis.asymptotic_bias) ** 2)
    variance = analysis.mean_square(j, np.maximum(target.variance(analysis.covariance), 0))
    if set(term.kinds) == {"flat"}:  # once centred, it may be exactly zero
        return bias**0.5, variance**0.5
    return bias**0.5, float(standard_errors(np.array(variance), results.scale))


def _smooth_table(results: WaldMethods) -> TermTable:
    analysis, terms = results._analysis, smoothing(results)
    positions = [term.position for term in terms]
    bandwidths = [[each.value for each in term.bandwidths] for term in terms]
    typical = [_typical(results, term) for term in terms]
    values: dict[str, list[Any]] = {
        "smoothing": [", ".join(term.kinds) for term in terms],
        "bandwidth": [tuple(own) if own[1:] else own[0] for own in bandwidths],
        "edf": analysis.edf[positions].tolist(),
        "bias": [bias for bias, _ in typical],
        "std err": [se for _, se in typical],
        "concurvity": [float(analysis.tests.concurvity[j]) for j in positions],
        "P(zero)": [float(analysis.tests.significance[j, -1]) for j in positions],
        "P(linear)": [float(analysis.tests.linearity[j, -1]) for j in positions],
        "test df": [float(analysis.tests.significance[j, 1]) for j in positions],
        "estimator": [term.estimator for term in terms],
        "rule": [term.rule for term in terms],
        "unit": [", ".join(each.unit for each in term.bandwidths) for term in terms],
    }
    texts = {
        "bandwidth": [term.text for term in terms],
        "edf": [f"{v:z.2f}" for v in values["edf"]],
        # A bias far below the standard error is rounding error, as for a straight line.
        "bias": [
            _number(0 if bias < 1e-4 * se else bias, 4, 6)
            for bias, se in zip(values["bias"], values["std err"], strict=True)
        ],
        "std err": [_number(v, 4, 6) for v in values["std err"]],
        "conc.": [f"{v:z.2f}" for v in values["concurvity"]],
        "P(zero)": [f"{v:.3f}" for v in values["P(zero)"]],
        "P(linear)": [f"{v:.3f}" for v in values["P(linear)"]],
    }
    return TermTable("Smooth terms", [term.label for term in terms], values, texts)


def _random_tables(results: WaldMethods, alpha: float) -> list[TermTable]:
    """A row for each random term, and for each part of one's variance."""
    if not results._analysis.variance_components:
        return []
    analysis, table = results._analysis, results._variance_table(alpha)
    terms = [each.term for each in analysis.variance_components]
    whole = [j if terms.index(j) == row else None for row, j in enumerate(terms)]
    names = ["sd", f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.8g}]"]
    values = {
        "levels": [math.nan if j is None else len(results._level_codes(j)) for j in whole],
        **dict(zip(names, table.to_numpy().T.tolist(), strict=True)),
        "edf": [math.nan if j is None else float(analysis.edf[j]) for j in whole],
        "P(zero)": [
            math.nan if j is None else float(analysis.tests.significance[j, -1]) for j in whole
        ],
    }
    texts = {name: [_number(v, 4, 7) for v in column] for name, column in values.items()}
    for name, style in {"levels": ".0f", "edf": "z.2f", "P(zero)": ".3f"}.items():
        pairs = zip(whole, values[name], strict=True)
        texts[name] = ["" if j is None else format(v, style) for j, v in pairs]
    for name, column in _correlation_columns(results, terms).items():
        values[name], texts[name] = column, ["" if v != v else f"{v:z.3f}" for v in column]
    return [TermTable("Random terms", list(table.index), values, texts)]


def _correlation_columns(results: WaldMethods, terms: list[int]) -> dict[str, list[float]]:
    """Each row's correlation with the first effect of its term, with the second, and so on."""
    found, columns = iter(results.random_correlations), dict[str, list[float]]()
    for j, term in enumerate(results._spec.smooths):
        for a, b in combinations(range(len(term.columns)), 2):
            column = columns.setdefault(f"corr. {a + 1}" if a else "corr.", [math.nan] * len(terms))
            column[terms.index(j) + b] = next(found)
    return columns
