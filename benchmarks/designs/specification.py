"""One description of a model, from which sbgam and each peer build their own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from statsmodels.genmod import families

import sbgam
from harness import converged

# Keyed by R's names. Gamma has the log link. Where a parameter is estimated, this is its start.
FAMILIES = {
    "gaussian": families.Gaussian(),
    "binomial": families.Binomial(),
    "poisson": families.Poisson(),
    "quasipoisson": families.Poisson(),
    "Gamma": families.Gamma(families.links.Log()),
    "nb": families.NegativeBinomial(alpha=1.0),
    "tw": families.Tweedie(var_power=1.5),
    # Only its link is used, since a beta model brings sbgam's own family in its options.
    "betar": families.Binomial(),
}
FAMILY_FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "quasipoisson": {"scale": "X2"},
    "nb": {"estimate_alpha": True},
    "tw": {"estimate_power": True},
}
# A frame that has one of these columns is fitted with it as the exposure or as var_weights.
EXPOSURE, WEIGHT = "exposure", "weight"


@dataclass(frozen=True)
class Specification:
    """A model for the column ``y`` of a frame of numbers and categoricals.

    It has a curve in each of ``smooth``, a coefficient for each of ``linear``, and the terms in
    ``added``, which sbgam and mgcv spell alike. mgcv has ``k`` basis functions for each curve.
    Where the two differ, ``terms`` gives sbgam's whole right-hand side, and ``calls`` gives R calls
    by name; see ``peers.mgcv_peer.call``. ``options`` makes further arguments of ``sbgam.gam``, and
    ``fit_options`` are those of ``fit``. ``random`` labels the terms that the population's
    predictor leaves out.
    """

    family_name: str
    smooth: tuple[str, ...] = ()
    linear: tuple[str, ...] = ()
    added: str = ""
    terms: str = ""
    options: Callable[[], dict[str, Any]] = dict
    fit_options: dict[str, Any] = field(default_factory=dict)
    random: tuple[str, ...] = ()
    k: int = 10
    calls: dict[str, str] = field(default_factory=dict)

    @property
    def family(self) -> families.Family:
        return FAMILIES[self.family_name]

    @property
    def columns(self) -> list[str]:
        return [*self.smooth, *self.linear]

    @property
    def formula(self) -> str:
        terms = [*(f"s({name})" for name in self.smooth), *self.linear, self.added]
        return "y ~ " + (self.terms or " + ".join(filter(None, terms)))

    def fit(self, data: pd.DataFrame) -> Any:
        """Fit with sbgam's default smoothing. Raise a ValueError unless the fit converges."""
        columns = {"exposure": EXPOSURE, "var_weights": WEIGHT}
        options = {option: name for option, name in columns.items() if name in data.columns}
        model = sbgam.gam(self.formula, data, **{"family": self.family} | options | self.options())
        fit_options = FAMILY_FIT_OPTIONS.get(self.family_name, {}) | self.fit_options
        return converged(model.fit(**fit_options))
