"""The left-hand side: one number per row, and the trials of a grouped binomial response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sbgam.columns.spelling import listing
from sbgam.formula.variables import Numbers, Values, Variable


@dataclass(frozen=True, eq=False)
class Response:
    name: str
    success: str | None = None
    trials: bool = False
    scores: tuple[float, ...] | None = None  # the number for each level of a labelled response

    def build(self, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
        """The response and its trials, from the encoded variables left of '~'."""
        if self.scores is not None:
            return np.array(self.scores)[arrays[0]], None
        if not self.trials:
            return arrays[0], None
        successes, failures = arrays if len(arrays) == 2 else arrays[0].T
        trials = successes + failures
        return np.divide(successes, trials, out=np.zeros(len(trials)), where=trials > 0), trials


def has_trials(values: Sequence[Values]) -> np.ndarray | bool:
    """Which rows of a two-column response have any trials; True for other responses."""
    columns = [value.values for value in values if isinstance(value, Numbers)]
    if sum(column[0].size for column in columns) != 2:
        return True
    return np.column_stack(columns).sum(axis=1) != 0


def describe_response(
    variables: Sequence[Variable], lowest: Sequence[float], binomial: bool
) -> Response:
    name = " + ".join(variable.name for variable in variables)
    for variable in variables:
        if variable.axis and variable.axis.kind != "number":
            raise ValueError(
                f"The response {variable.name} holds dates or durations. Convert it to numbers, "
                "for example by dividing a duration by pd.Timedelta(days=1)."
            )
    width = sum(variable.width for variable in variables)
    if width == 1:
        return _labelled(name, variables[0].levels, binomial)
    if width > 2 or not binomial:
        raise ValueError(
            f"The response {name} has {width} columns. Only the Binomial family takes two, as "
            "successes and failures. To add columns up, write I(a + b)."
        )
    for variable, low in zip(variables, lowest, strict=True):
        if variable.levels or low < 0:
            value = variable.levels[0] if variable.levels else low
            raise ValueError(
                f"{variable.name} has the value {value!r}, but successes and failures must be "
                "counts of zero or more. Correct such rows or leave them out."
            )
    return Response(name, trials=True)


def _labelled(name: str, levels: tuple, binomial: bool) -> Response:
    if not levels:
        return Response(name)
    if all(isinstance(level, bool) for level in levels):
        return Response(name, "True" if binomial else None, scores=tuple(map(float, levels)))
    if not binomial:
        raise ValueError(
            f"The response {name} holds labels: {listing(levels, 5)}. For two labels use "
            "family=sm.families.Binomial(); for numbers held as text use pd.to_numeric."
        )
    if len(levels) != 2:
        raise ValueError(
            f"A binomial response needs two labels, but {name} has {len(levels):,}: "
            f"{listing(levels, 5)}. Say which is success, as in I({name} == {levels[-1]!r})."
        )
    return Response(name, str(levels[1]), scores=(0.0, 1.0))
