"""The plain facts of a fit: its settings, its bandwidths and how it went."""

from dataclasses import dataclass
from typing import Any

from sbgam.formula import Training
from sbgam.inference.analysis import Analysis
from sbgam.results.signature import Signature, of_training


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
    signature: Signature | None = None  # set on loading; otherwise it is computed from the rows


def signature(record: Record, training: Training | None, analysis: Analysis) -> Signature:
    """The fit's checksums. They cost a pass over the rows, so fitting does not compute them."""
    if record.signature is not None:
        return record.signature
    assert training is not None
    return of_training(training, analysis.source.space.problem.rows)
