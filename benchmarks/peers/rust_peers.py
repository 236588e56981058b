"""The Rust packages gamrs and mgcv-rust as peers, with ten cubic regression splines a curve."""

from typing import Any

import gamrs
import mgcv_rust
import pandas as pd

from designs.specification import Specification
from harness import Array

_CLASSES = {"gamrs": gamrs.Gam, "mgcv-rust": mgcv_rust.Gam}
# The ways to run each package. Which is the fastest depends on the family and the size.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "gamrs": [{}, {"method": "fREML"}],
    "mgcv-rust": [{}, {"discrete": True}, {"method": "fREML", "discrete": True}],
}


def fit(package: str, settings: dict[str, Any], model: Specification, data: pd.DataFrame) -> Any:
    gam = _CLASSES[package](family=model.family_name, k_default=model.k, **settings)
    return gam.fit(data[list(model.smooth)], data["y"].to_numpy())


def predict(model: Specification, gam: Any, data: pd.DataFrame) -> Array:
    """Return the predicted means."""
    return gam.predict(data[list(model.smooth)])
