"""The numbers of a fit, as keys of the header and as arrays, and back."""

from typing import Any

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import dense
from sbgam.formula import Specification
from sbgam.inference.analysis import Analysis
from sbgam.inference.goodness import Goodness
from sbgam.inference.hypotheses import TermTests
from sbgam.inference.intervals.asymptotic import Sampling, Tabulated
from sbgam.inference.layout import Layout, Normal, RandomPart
from sbgam.inference.misfit import Misfit
from sbgam.inference.mixed.random_terms import VarianceComponent
from sbgam.inference.robust.decisive import FEW
from sbgam.solver.matrices.low_rank import Symmetric
from sbgam.storage import limits, literals, matrix_state
from sbgam.storage.legacy.curves import load_any_basis
from sbgam.storage.matrix_state import Arrays
from sbgam.terms.basis import Basis
from sbgam.terms.kinds import dump_basis
from sbgam.terms.saved import require

_STATISTICS = (
    *("nobs", "scale", "llf", "reference_df", "null_level", "tilt"),
    *("band_kept", "band_blend"),
)
_GOODNESS = ("deviance", "pearson", "null_deviance")
_VARIANCE = ("variance", "noise", "df")


def dump(analysis: Analysis) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    layout, random = analysis.layout, analysis.random
    statistics = {name: getattr(analysis, name) for name in _STATISTICS}
    statistics |= {name: getattr(analysis.goodness, name) for name in _GOODNESS}
    statistics |= analysis.goodness.misfit._asdict()
    header: dict[str, Any] = {
        "statistics": {name: literals.dump(float(value)) for name, value in statistics.items()},
        "terms": [_dump_term(analysis, j) for j in range(len(layout.bases))],
        "random_pairs": 0,
    }
    arrays = {
        "estimate": analysis.estimate,
        "pilot": analysis.pilot.mean,
        "asymptotic_bias": analysis.asymptotic_bias,
        "data_share": np.concatenate([np.empty(0), *analysis.data_share]),
        "edf": analysis.edf,
        "band_df": analysis.band_df,
        "significance": np.reshape(analysis.tests.significance, (-1, 3)),
        "linearity": np.reshape(analysis.tests.linearity, (-1, 3)),
        "concurvity": analysis.tests.concurvity,
        "decisive": np.reshape(analysis.tests.decisive, (-1, 2)),
    }
    covariances = {"covariance": analysis.covariance, "pilot_covariance": analysis.pilot.covariance}
    if isinstance(theory := analysis.asymptotic_variance, Sampling):
        arrays["norming_variance"] = theory.norming
        header["sampling"] = "covariance"
        if theory.covariance is not analysis.covariance:
            header["sampling"] = "sampling_covariance"
            covariances["sampling_covariance"] = theory.covariance
    else:
        tables = [] if theory is None else theory.tables
        arrays["asymptotic_variance"] = np.hstack([np.empty((2, 0)), *tables])
    for name, matrix in covariances.items():
        sizes, parts = matrix_state.dump(name, matrix)
        header, arrays = header | sizes, arrays | parts
    if layout.dropped:
        rows = (np.vstack([*map(dense, analysis.readmitted[j])]).ravel() for j in layout.dropped)
        arrays["readmitted"] = np.concatenate(list(rows))
    if random is not None:
        arrays["random_loading"] = random.loading
        arrays["random_information"] = matrix_state.triangle(random.information)
        header["random_pairs"] = arrays["random_information"].shape[1]
        arrays["random_roots"] = np.concatenate([root.ravel() for root in random.roots])
        for j, structure in enumerate(random.structures):
            if structure is not None:
                entries = arrays[f"random_structure/{j}"] = matrix_state.triangle(structure)
                header["terms"][j]["links"] = entries.shape[1]
    try:
        limits.check_layout(layout, header["random_pairs"])
    except ValueError as error:
        raise ValueError(f"The model is too large to be loaded again: {error}.") from None
    return header, arrays


def _dump_term(analysis: Analysis, j: int) -> dict[str, Any]:
    theory = analysis.asymptotic_variance
    return {
        "readout": dump_basis(analysis.layout.bases[j]),
        "asymptotic": theory is not None and theory.applies[j],
        "blocked": analysis.random is not None and j in analysis.random.blocked,
        "dropped": j in analysis.layout.dropped,
        "uncentred": j in analysis.layout.uncentred,
        "variances": [
            {"name": each.name} | {k: literals.dump(float(getattr(each, k))) for k in _VARIANCE}
            for each in analysis.variance_components
            if each.term == j
        ],
    }


def load(header: dict[str, Any], array: Arrays, spec: Specification) -> Analysis:
    terms, pairs = header["terms"], header["random_pairs"]
    require(type(terms) is list and len(terms) == len(spec.smooths), "the terms do not match")
    keys = "asymptotic", "blocked", "dropped"
    flags = [term[key] for term in terms for key in keys]
    require(all(type(flag) is bool for flag in flags), "a flag is neither true nor false")
    require(type(pairs) is int and pairs >= 0, "random_pairs is not a count")
    layout = Layout(
        len(spec.linear_names),
        tuple(map(load_any_basis, (term["readout"] for term in terms), spec.smooths)),
        tuple(len(spec.levels_of(j)) for j in range(len(terms))),
        tuple(term.shape for term in spec.smooths),
        tuple(j for j, term in enumerate(terms) if term["dropped"]),
        uncentred=tuple(j for j, term in enumerate(terms) if term.get("uncentred") is True),
    )
    limits.check_layout(layout, pairs)

    size, fixed, count = layout.size, layout.fixed_count, len(terms)
    points = [_point_count(basis) for basis in layout.bases]
    covariance = matrix_state.load(header, array, "covariance", fixed)
    statistics = header["statistics"]
    values: dict[str, Any] = {
        "estimate": array("estimate", size),
        "covariance": covariance,
        "random": _load_random(header, array, layout) if size > fixed else None,
        "pilot": Normal(
            array("pilot", size), matrix_state.load(header, array, "pilot_covariance", fixed)
        ),
        "asymptotic_variance": _load_theory(header, array, layout, covariance),
        "readmitted": _load_readmitted(array, layout) if layout.dropped else {},
        "asymptotic_bias": array("asymptotic_bias", size),
        "data_share": _split(array("data_share", sum(points)), points),
        "edf": array("edf", count),
        "band_df": array("band_df", count),
        "tests": TermTests(
            significance=array("significance", count, 3),
            linearity=array("linearity", count, 3),
            concurvity=array("concurvity", count),
            decisive=array("decisive", count, 2),
        ),
        "variance_components": [
            each for j, term in enumerate(terms) for each in _load_variances(term, layout, j)
        ],
        "goodness": Goodness(
            **{name: _number(statistics[name]) for name in _GOODNESS},
            misfit=Misfit(*(_number(statistics[name]) for name in Misfit._fields)),
        ),
        **{name: _number(statistics[name]) for name in _STATISTICS},
    }
    require(np.isfinite(values["estimate"]).all(), "the estimate is not finite")
    require((values["band_df"] > 0).all(), "a band has no degrees of freedom")
    rows = values["tests"].decisive[:, 0]
    require(np.isin(rows, range(FEW + 1)).all(), "the count of decisive rows is impossible")
    return Analysis.restore(layout, values)


def _number(state: Any) -> float:
    return float(literals.load(state))


def _point_count(basis: Basis) -> int:
    return 0 if basis.grid is None else len(basis.grid)


def _split(values: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    return np.split(values, np.cumsum(sizes, dtype=int), axis=-1)[:-1]


def _load_theory(
    header: dict[str, Any], array: Arrays, layout: Layout, covariance: Symmetric
) -> Sampling | Tabulated:
    applies = tuple(term["asymptotic"] for term in header["terms"])
    if "sampling" not in header:
        sizes = [_point_count(b) * own for b, own in zip(layout.bases, applies, strict=True)]
        return Tabulated(_split(array("asymptotic_variance", 2, sum(sizes)), sizes), covariance)
    name = header["sampling"]
    require(name in ("covariance", "sampling_covariance"), "the sampling covariance has no name")
    require(not any(layout.levels), "a model with random terms has an asymptotic variance")
    if name != "covariance":
        covariance = matrix_state.load(header, array, name, layout.fixed_count)
    norming = array("norming_variance", len(applies))
    require(not (norming < 0).any(), "the variance of the norming is negative")
    return Sampling(covariance, norming, applies)


def _load_variances(term: dict[str, Any], layout: Layout, j: int) -> list[VarianceComponent]:
    names = [each["name"] for each in term["variances"]]
    valid = all(type(name) is str for name in names) and len(set(names)) == len(names)
    counted = bool(names) == bool(layout.levels[j]) and len(names) <= layout.bases[j].size
    require(valid and counted, "the variance components do not match the terms")
    return [
        VarianceComponent(j, each["name"], *(_number(each[key]) for key in _VARIANCE))
        for each in term["variances"]
    ]


def _load_readmitted(array: Arrays, layout: Layout) -> dict[int, Normal]:
    require(not any(layout.levels[j] for j in layout.dropped), "a random term is dropped")
    sizes = [layout.bases[j].size for j in layout.dropped]
    cells = [size * (size + 1) for size in sizes]
    parts = zip(layout.dropped, _split(array("readmitted", sum(cells)), cells), sizes, strict=True)
    return {j: Normal(own[:size], own[size:].reshape(size, size)) for j, own, size in parts}


def _load_random(header: dict[str, Any], array: Arrays, layout: Layout) -> RandomPart:
    blocked = tuple(j for j, term in enumerate(header["terms"]) if term["blocked"])
    counts, count = {layout.levels[j] for j in blocked}, layout.size - layout.fixed_count
    require(len(counts) < 2 and 0 not in counts, "the blocked terms are not those of one factor")
    sizes = [each.size * bool(n) for each, n in zip(layout.bases, layout.levels, strict=True)]
    limits.check_blocks(max(counts, default=0), sum(sizes[j] for j in blocked), count)

    entries = array("random_information", 3, header["random_pairs"])
    require(np.isfinite(entries).all(), "the information on the random terms is not finite")
    information = matrix_state.from_triangle(entries, count, "the information on the random terms")
    cells = [size**2 for size in sizes]
    roots = _split(array("random_roots", sum(cells)), cells)
    return RandomPart(
        array("random_loading", count, layout.fixed_count),
        [root.reshape(size, size) for root, size in zip(roots, sizes, strict=True)],
        layout.levels,
        information,
        blocked,
        tuple(_load_structure(term, array, layout, j) for j, term in enumerate(header["terms"])),
    )


def _load_structure(
    term: dict[str, Any], array: Arrays, layout: Layout, j: int
) -> sparse.csr_array | None:
    if (count := term.get("links")) is None:
        return None
    require(type(count) is int and 1 < layout.levels[j] <= count, "links is not a count")
    limits.check_layout(layout, count)
    entries = array(f"random_structure/{j}", 3, count)
    require(np.isfinite(entries).all(), "the links between levels are not finite")
    return matrix_state.from_triangle(entries, layout.levels[j], "the links between levels")
