"""The plain facts of a fit: its settings, its bandwidths and how it went."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Record:
    degree: int
    kernel: str
    cov_type: str
    bandwidths: list[float]  # as `span=` or `bw=` takes them
    spans: list[float]  # as shares of each term's range
    converged: bool
    history: dict[str, list[Any]]
    notes: list[str]  # the warnings that the fit gave
    rows: int  # with positive weight
    dropped: int
    has_constant: bool
    estimated_alpha: bool
    signature: str | None


def row_signature(index: pd.Index) -> str | None:
    """A checksum of the rows' labels in any order, by which fits to different rows are told apart."""
    if not len(index):
        return None
    hashes = pd.util.hash_pandas_object(index, index=False).to_numpy()
    return f"{int(np.add.reduce(hashes)):016x}"
