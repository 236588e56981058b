"""What the panels of factors and other linear terms show."""

from dataclasses import replace

import numpy as np
from scipy import special

from sbgam.columns.indicators import Matrix, dense
from sbgam.formula import SmoothTerm
from sbgam.formula.variables import Variable
from sbgam.inference.intervals.bands import band
from sbgam.inference.layout import Target
from sbgam.results.plots.abscissa import Abscissa
from sbgam.results.plots.names import readable
from sbgam.results.plots.panels import Dots, Panel, Panels, Trace, View, mean_label, thinned
from sbgam.results.smooths.contrasts import level_rows
from sbgam.results.smooths.methods import ComponentMethods

_POINTS = 200  # along a line


def linear_panels(results: ComponentMethods, view: View) -> list[Panel | Dots]:
    """A panel for each linear term but the intercept."""
    if view.deriv:
        raise ValueError("deriv=1 applies to curves alone. Leave out terms='all'.")
    builder = _LinearPanels(results, view)
    names = dict.fromkeys(results._spec.linear_terms)
    return [builder.of_term(name) for name in names if name != "Intercept"]


class _LinearPanels(Panels):
    def of_term(self, name: str) -> Panel | Dots:
        spec = self.results._spec
        own = np.array(spec.linear_terms) == name
        key = next((k for k, variable in spec.variables.items() if variable.name == name), None)
        if key is not None and spec.variables[key].levels:
            levels = [str(level) for level in spec.variables[key].levels]
            mean = self.view.which == "mean"
            estimate, ends = self._estimates(level_rows(spec, key), own, mean)
            name = readable(spec, name)
            ylabel = mean_label(self.results) if mean else f"effect of {name}"
            return Dots(levels, estimate, ends, name, ylabel, mean)
        if key is not None and (line := self._line(spec.variables[key], own)) is not None:
            return line
        names = [readable(spec, spec.linear_names[k]) for k in np.flatnonzero(own)]
        estimate, ends = self._estimates(np.eye(len(own))[own], own, False)
        return Dots(names, estimate, ends, "", "coefficient", False)

    def _estimates(
        self, rows: np.ndarray, own: np.ndarray, mean: bool, centre: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
        """The term at these rows of the linear columns, less its value at the row `centre`."""
        values = self._wald((rows - centre) * own)
        if mean:
            assert self._sample is not None
            share = self._share(self._sample.covariates.linear, own, centre)
            rest = np.average(self._predictor - share, weights=self._weights)
            values = self._as_means(values, float(rest))
        return values[0], None if self.view.band is None else (values[1], values[2])

    def _wald(self, contrasts: np.ndarray) -> list[np.ndarray]:
        """Contrasts of `params`, and the ends of the intervals that `t_test` gives them."""
        results, options = self.results, self.view.band
        target = Target(results._analysis.layout, [], contrasts)
        if options is None:
            return self._banded(target)
        normal = band(results._analysis, target, replace(options, band="first-order"))
        radius = normal.upper - normal.estimate
        if results.use_t:
            tail = special.ndtr(-radius / np.where(normal.se > 0, normal.se, 1))
            radius = -special.stdtrit(results._contrast_df(contrasts), tail) * normal.se
        return [normal.estimate, normal.estimate - radius, normal.estimate + radius]

    def _share(self, rows: Matrix, own: np.ndarray, centre: np.ndarray | float) -> np.ndarray:
        beta = self.results.params.to_numpy() * own
        return rows @ beta - np.sum(centre * beta)

    def _line(self, variable: Variable, own: np.ndarray) -> Panel | None:
        """A term of numbers, centred at its mean. None if the rows to draw it by are not here."""
        training, view = self.results._training, self.view
        if self._sample is None or training is None or variable.axis is None:
            return None
        design, name, axis = self._sample.covariates.linear, variable.name, variable.axis
        x = dense(design[:, [np.argmax(own)]])[:, 0]
        if variable.width > 1:  # a basis such as bs(x) is drawn against its column
            column, *others = variable.expression.columns.values()
            if others or training.table is None or column.name not in training.table:
                return None
            name, axis = column.name, column.axis
            x = axis.encode(training.table.column(name), name)
        used = np.flatnonzero((self._weights > 0) & ~np.isnan(x))
        knots, first, cells = np.unique(x[used], return_index=True, return_inverse=True)
        if len(knots) < 2:
            return None
        shares, shown = np.bincount(cells, self._weights[used]), thinned(knots, _POINTS)
        centre = self._weights @ design / self._weights.sum()
        at, rows = knots[shown], dense(design[used[first[shown]]])
        if variable.width == 1:
            at = np.linspace(knots[0], knots[-1], _POINTS)
            rows = np.outer(at, own)
        mean, residuals = view.which == "mean", None
        estimate, ends = self._estimates(rows, own, mean, centre)
        if view.residuals:
            few = used[thinned(x[used])]
            residuals = x[few], self._share(design[few], own, centre) + self._working_residuals[few]
        shares = shares / shares.sum()
        rug = x[used], self._weights[used]
        trace = Trace(variable.name, None, at, estimate, ends, knots, shares, rug, residuals)
        name, whole = (readable(self.results._spec, text) for text in (name, variable.name))
        term = SmoothTerm(whole, name, name, axis=axis)
        ylabel = mean_label(self.results) if mean else f"effect of {whole}"
        return Panel(
            [trace], Abscissa(term, knots, shares, False), ylabel, "", mean, bool(view.rug)
        )
