"""The arguments of `read_table`, checked."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .._control.labels import by_name, labelled
from .._control.problem import Problem, signal_names
from .._errors import InputError, check_names, check_type, positive_number, quoted, real_array
from .._types import Float

# A column of numbers: "time", "signal" or "context", the problem's name, and the entry of a context value.
Key = tuple[str, str, int]
TIME: Key = ("time", "time", 0)

Headers: TypeAlias = str | Sequence[str]
"""The name of a column, or of several."""

Start: TypeAlias = ArrayLike | Sequence[float | None] | None
Starts: TypeAlias = Start | Mapping[Any, Start]  # With Hashable for Any, a dict[str, ...] would be rejected.


class TableOptions(TypedDict, total=False):
    """The keywords of `read_table`."""

    trial: Headers
    time: str
    task: Headers | None
    columns: Mapping[str, Headers] | None
    window: Sequence[float] | None
    x0: Starts
    context: Mapping[str, ArrayLike] | None


class Request:
    """What to read, and what to make of it.

    Attributes:
        trial, task, by: headers of label columns; `labels` is all of them.
        numbers: for each column of numbers, the headers that it may have.
        required: the columns of numbers that the user named, which must be there.
        dt: the step, unless a column gives it.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        by: Headers | None = None,
        trial: Headers = "trial",
        time: str = "time",
        task: Headers | None = None,
        columns: Mapping[str, Headers] | None = None,
        window: Sequence[float] | None = None,
        x0: Starts = None,
        context: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        check_type("problem", problem, Problem, "a Problem")
        check_type("time", time, str, "the name of a column")
        self.problem = problem
        self.trial, self.task, self.by = _headers("trial", trial), _headers("task", task), _headers("by", by)
        self.labels = tuple(dict.fromkeys(self.by + self.task + self.trial))
        self.window = _window(window)
        self.shapes = {name: default.shape for name, default in problem.context.items()} | {"dt": ()}
        self.context = _context(context, self.shapes)
        self.dt = positive_number("dt", self.context.get("dt", problem.context.get("dt", problem.dt)))
        self.x0: np.ndarray | None | dict[Hashable, np.ndarray | None] = (
            {label: _start(f"x0[{label!r}]", start, problem) for label, start in x0.items()}
            if isinstance(x0, Mapping)
            else _start("x0", x0, problem)
        )

        columns = {} if columns is None else columns
        check_type("columns", columns, Mapping, "a dict from the problem's names to the table's")
        self.signals = signal_names(problem)
        check_names("columns", columns, [*self.signals, *self.shapes], "problem's signals and context keys")
        self.numbers: dict[Key, tuple[str, ...]] = {TIME: (time,)}
        for name in self.signals:
            self._add_columns("signal", name, 1, columns)
        for name, shape in self.shapes.items():
            if name in columns and name in self.context:
                raise InputError(f"{name!r} is in both columns and context. Take it out of one.")
            if name in columns or (name in problem.context and name not in self.context):
                self._add_columns("context", name, int(np.prod(shape)), columns)
        self.required = [TIME] + [key for key in self.numbers if key[1] in columns]

    def _add_columns(self, role: str, name: str, size: int, columns: Mapping[str, Headers]) -> None:
        spellings: list[tuple[str, ...]]
        if name in columns:
            spellings = [(header,) for header in _headers(f"columns[{name!r}]", columns[name])]
            if len(spellings) != size:
                raise InputError(f"columns[{name!r}] must name {size} column(s), but is {columns[name]!r}.")
        elif size == 1:
            spellings = [(name,)]
        else:
            spellings = [(f"{name}_{entry}", f"{name}[{entry}]") for entry in range(size)]
        self.numbers |= {(role, name, entry): headers for entry, headers in enumerate(spellings)}


def _headers(argument: str, value: object) -> tuple[str, ...]:
    names = () if value is None else (value,) if isinstance(value, str) else value
    if not isinstance(names, Sequence) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{argument} must be a column's name or a list of names, but is {value!r}.")
    return tuple(names)


def _window(window: object) -> tuple[float, float] | None:
    if window is None:
        return None
    ends = real_array("window", window)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"window must be (start, end) with the start before the end, but is {window!r}.")
    return float(ends[0]), float(ends[1])


def _context(context: Mapping[str, ArrayLike] | None, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    context = {} if context is None else context
    check_type("context", context, Mapping, "a dict")
    check_names("context", context, shapes, "problem's context keys")
    return {name: real_array(f"context[{name!r}]", value) for name, value in context.items()}


def _start(argument: str, x0: object, problem: Problem) -> Float[np.ndarray, " n"] | None:
    if x0 is None:
        return None
    start = np.atleast_1d(
        by_name(argument, labelled(argument, x0, missing=True), problem.states, "states", missing=True)
    )
    if start.shape != (len(problem.states),):
        raise InputError(
            f"{argument} must have one value for each state ({quoted(problem.states)}), but has shape {start.shape}."
        )
    return start
