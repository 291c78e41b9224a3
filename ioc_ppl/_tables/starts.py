"""The argument `x0`, and each task's start."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._control.labels import by_name, labelled
from .._control.problem import Problem
from .._control.stages import wrap_angles
from .._errors import InputError, quoted
from .._types import Float

FIRST = "first"

Start: TypeAlias = ArrayLike | Sequence[float | str | None] | None
Starts: TypeAlias = Start | Mapping[Any, Start]  # With Hashable for Any, a dict[str, ...] would be rejected.


class StartRule(NamedTuple):
    """The entries of a start that are given as numbers, and for the others "first" or a column's name."""

    values: Float[np.ndarray, " n"]
    sources: dict[int, str]


def start_rules(x0: Starts, problem: Problem) -> StartRule | None | dict[Hashable, StartRule | None]:
    """`x0`, checked."""
    if isinstance(x0, Mapping):
        return {label: _rule(f"x0[{label!r}]", start, problem) for label, start in x0.items()}
    return _rule("x0", x0, problem)


def is_word(value: object) -> bool:
    """Whether it is text, and not a number in quotes."""
    if not isinstance(value, str):
        return False
    try:
        float(value)
    except ValueError:
        return True
    return False


def mean_start(values: np.ndarray, *, angle: bool) -> float:
    """The mean of the trials' values, NaN if there are none. Angles go the short way round from the first."""
    values = values[~np.isnan(values)]
    if not len(values):
        return np.nan
    change = values - values[0]
    return values[0] + np.mean(wrap_angles(np.array(angle), change))


def _rule(argument: str, x0: object, problem: Problem) -> StartRule | None:
    if x0 is None:
        return None
    if isinstance(x0, str):
        x0 = [x0] * (len(problem.states) if x0 == FIRST else 1)
    if isinstance(x0, np.ndarray) and x0.dtype.kind in "OU":
        x0 = x0.tolist()
    sources = {}
    if isinstance(x0, list | tuple) and any(map(is_word, x0)):
        sources = {i: entry for i, entry in enumerate(x0) if is_word(entry)}
        x0 = [None if i in sources else entry for i, entry in enumerate(x0)]
    start = np.atleast_1d(
        by_name(argument, labelled(argument, x0, missing=True), problem.states, "states", missing=True)
    )
    if start.shape != (len(problem.states),):
        raise InputError(
            f"{argument} must be {FIRST!r} or have one value for each state ({quoted(problem.states)}), "
            f"but has shape {start.shape}."
        )
    return StartRule(start, sources)
