"""The manual's examples run, its links resolve, and its reference agrees with the code."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import dask
import matplotlib
import pytest
from matplotlib import pyplot

import sbgam
import sbgam.sklearn
import sbgam.study
from sbgam.formula import MAX_LINEAR_COLUMNS
from sbgam.formula.expansion import MAX_CURVES
from sbgam.results.influence import Influence
from sbgam.results.marginal.tabulation import MarginalEffects
from sbgam.results.predictions.intervals import Prediction
from sbgam.results.smooths.methods import TermTest
from sbgam.results.summary.document import Summary
from sbgam.solver.problem import MAX_COEFFICIENTS
from sbgam.terms.margin import MAX_GRID_POINTS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
MODULES = [sbgam, sbgam.families, sbgam.sklearn, sbgam.study]
EXPORTS = [getattr(module, name) for module in MODULES for name in module.__all__]
RETURNED = [Influence, MarginalEffects, Prediction, Summary, TermTest]
CLASSES = [*filter(inspect.isclass, EXPORTS), *RETURNED]
IN_PROSE = ["sbgam.__version__", "sbgam.families", "sbgam.study.PAPER_MODELS"]  # no docstring


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page):
    """Each Python block, padded so that a traceback gives the page's own line numbers."""
    text = read(page)
    blocks = [block for block in FENCE.finditer(text) if block[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCE.sub("", read(page))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    monkeypatch.setattr(pyplot, "show", lambda: None)  # which warns that Agg has no window
    scope = {"__name__": "__main__"}
    with dask.config.set(scheduler="synchronous"):
        for code in examples(page):
            exec(compile(code, page, "exec"), scope)
    pyplot.close("all")
    hidden = (DeprecationWarning, PendingDeprecationWarning, ResourceWarning)
    assert [str(w.message) for w in recwarn if not issubclass(w.category, hidden)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def first_cells(text, heading):
    """The code in the first column of every table that has this heading."""
    tables = re.findall(rf"^\| {heading} \|.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    cells = [row.split("|")[1] for table in tables for row in table.splitlines()]
    return [code for cell in cells for code in re.findall(r"`([^`]+)`", cell)]


def reference():
    """The full name of everything that the reference lists."""
    blocks = [block[2] for block in FENCE.finditer(read("docs/reference.md"))]
    return [
        f"{re.search(r'currentmodule:: (.*)', block)[1]}.{name}"
        for block in blocks
        for name in re.findall(r"^   ~?([\w.]+)$", block, re.MULTILINE)
    ]


def public_names(owner):
    own = [base for base in owner.__mro__ if base.__module__.startswith("sbgam")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(owner):
        names |= {field.name for field in dataclasses.fields(owner)}
    # scikit-learn writes its set_*_request methods into every subclass.
    return {name for name in names if not re.fullmatch(r"_.*|set_\w+_request", name)}


def test_the_reference_lists_every_public_name():
    names = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    names |= {f"sbgam.SBGAMResults.{name}" for name in public_names(sbgam.SBGAMResults)}
    names |= {f"{each.__module__}.{each.__name__}" for each in RETURNED}
    assert set(reference()) == names - set(IN_PROSE)
    assert all(f"`{name}`" in prose("docs/reference.md") for name in IN_PROSE)


def is_described(name, docstring):
    """Whether a numpydoc section, such as Parameters or Attributes, has an entry for the name."""
    return re.search(rf"^(\w+, )*{name}(, \w+)*( : .*)?\n    ", docstring or "", re.MULTILINE)


@pytest.mark.parametrize("owner", CLASSES, ids=lambda owner: owner.__name__)
def test_every_public_member_is_documented(owner):
    def documented(name):
        member = inspect.getattr_static(owner, name, None)
        if hasattr(member, "__get__") and inspect.getdoc(getattr(owner, name)):
            return True
        return any(is_described(name, inspect.getdoc(base)) for base in owner.__mro__)

    assert [name for name in sorted(public_names(owner)) if not documented(name)] == []


def source_strings():
    """The package's strings, with adjacent literals joined and "…" for each field."""
    for path in Path(sbgam.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(read(path))):
            if isinstance(node, ast.JoinedStr):
                yield "".join(p.value if isinstance(p, ast.Constant) else "…" for p in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value


def test_quoted_messages_are_the_packages():
    quoted = first_cells(read("docs/troubleshooting.md"), "Message")
    strings = "\n".join(source_strings())
    assert quoted
    assert [message for message in quoted if message.strip(" …") not in strings] == []


@pytest.mark.parametrize(
    ("row", "limit"),
    [
        ("Curves,", MAX_CURVES),
        ("Grid points,", MAX_GRID_POINTS),
        ("Columns", MAX_LINEAR_COLUMNS),
        ("Coefficients,", MAX_COEFFICIENTS),
    ],
)
def test_stated_limits_are_the_packages(row, limit):
    assert re.search(rf"\n\| {row}.* \| {limit:,} \|\n", read("docs/troubleshooting.md"))
