"""The summary that users hold, and its HTML and CSV forms."""

import csv
import html
import io
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import pandas as pd

from sbgam.results.summary import latex, text
from sbgam.results.summary.report import Fact, Report

_LEFT = ' style="text-align: left"'


class Summary:
    """A fit's summary. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, report: Report) -> None:
        self._report = report

    @cached_property
    def tables(self) -> list[pd.DataFrame]:
        """Unrounded values: the model, the linear terms, the smooth terms and any joint tests."""
        labels, values, _ = zip(*self._report.facts, strict=True)
        facts = pd.DataFrame({"value": list(values)}, index=list(labels), dtype=object)
        return [facts, *(pd.DataFrame(t.values, index=t.labels) for t in self._report.tables)]

    def as_text(self) -> str:
        """Plain text, at most 78 columns wide."""
        return text.as_text(self._report)

    def as_latex(self) -> str:
        """LaTeX for the body of a document. It needs no package."""
        return latex.as_latex(self._report)

    def as_html(self) -> str:
        """HTML tables, followed by the notes."""
        report = self._report
        whole, pairs = text.arrange(report)
        # The classes keep a notebook's MathJax from reading $x$ as mathematics.
        lines = [
            '<div class="tex2jax_ignore mathjax_ignore">',
            '<table class="simpletable">',
            _element("caption", report.title),
            *(_row([_fact(fact, f' colspan="3"{_LEFT}')]) for fact in whole),
            *(_row(_fact(fact) for fact in pair if fact) for pair in pairs),
            "</table>",
        ]
        for table in report.filled_tables:
            names = (_element("th", name) for name in table.texts)
            lines += [
                '<table class="simpletable">',
                _row([_element("th", table.heading, _LEFT), *names]),
                *(
                    _row([_element("th", label, _LEFT), *(_element("td", c) for c in cells)])
                    for label, *cells in table.rows()
                ),
                "</table>",
            ]
        lines += [_element("p", f"[{i}] {note}") for i, note in enumerate(report.notes, 1)]
        return "\n".join([*lines, "</div>"])

    def as_csv(self) -> str:
        """The title, `tables` and the notes, in rows of equal length.

        Text that a spreadsheet would run as a formula is given a leading apostrophe.
        """
        report = self._report
        rows: list[list[Any]] = [[report.title], *([f.label, f.value] for f in report.facts)]
        for table in report.filled_tables:
            rows += [[], [table.heading, *table.values]]
            rows += map(list, zip(table.labels, *table.values.values(), strict=True))
        if report.notes:
            rows += [[], *(["Note", note] for note in report.notes)]
        length, buffer = max(map(len, rows)), io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerows([*map(_inert, row), *[""] * (length - len(row))] for row in rows)
        return buffer.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _element(tag: str, content: str, attributes: str = "") -> str:
    # JupyterLab ignores the classes above, but does not pair dollar signs across elements.
    escaped = html.escape(text.visible(content)).replace("$", "<span>$</span>")
    return f"<{tag}{attributes}>{escaped}</{tag}>"


def _row(cells: Iterable[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"


def _fact(fact: Fact, attributes: str = "") -> str:
    return _element("th", f"{fact.label}:", _LEFT) + _element("td", fact.text, attributes)


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    value = text.visible(value)
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
