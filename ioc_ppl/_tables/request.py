"""The arguments of `read_table`, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._control.problem import Problem
from .._errors import InputError, check_names, check_type, positive_number, quoted, real_array

# A column of numbers: "time", "signal" or "context", the problem's name, and the entry of a context value.
Key = tuple[str, str, int]
TIME: Key = ("time", "time", 0)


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
        by: Any = None,
        trial: Any = "trial",
        time: Any = "time",
        task: Any = None,
        columns: Any = None,
        window: Any = None,
        x0: Any = None,
        context: Any = None,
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
        self.x0: Any = (
            {label: _start(f"x0[{label!r}]", start, problem) for label, start in x0.items()}
            if isinstance(x0, Mapping)
            else _start("x0", x0, problem)
        )

        columns = {} if columns is None else columns
        check_type("columns", columns, Mapping, "a dict from the problem's names to the table's")
        self.signals = problem.inputs + problem.states + problem.outputs
        check_names("columns", columns, [*self.signals, *self.shapes], "problem's signals and context keys")
        self.numbers: dict[Key, tuple[str, ...]] = {TIME: (time,)}
        for name in self.signals:
            self._want("signal", name, 1, columns)
        for name, shape in self.shapes.items():
            if name in columns and name in self.context:
                raise InputError(f"{name!r} is in both columns and context. Take it out of one.")
            if name in columns or (name in problem.context and name not in self.context):
                self._want("context", name, int(np.prod(shape)), columns)
        self.required = [TIME] + [key for key in self.numbers if key[1] in columns]

    def _want(self, role: str, name: str, size: int, columns: Mapping[str, Any]) -> None:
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


def _headers(argument: str, value: Any) -> tuple[str, ...]:
    names = () if value is None else (value,) if isinstance(value, str) else value
    if not isinstance(names, Sequence) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{argument} must be a column's name or a list of names, but is {value!r}.")
    return tuple(names)


def _window(window: Any) -> tuple[float, float] | None:
    if window is None:
        return None
    ends = real_array("window", window)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"window must be (start, end) with the start before the end, but is {window!r}.")
    return float(ends[0]), float(ends[1])


def _context(context: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    context = {} if context is None else context
    check_type("context", context, Mapping, "a dict")
    check_names("context", context, shapes, "problem's context keys")
    return {name: real_array(f"context[{name!r}]", value) for name, value in context.items()}


def _start(argument: str, x0: Any, problem: Problem) -> np.ndarray | None:
    if x0 is None:
        return None
    start = np.atleast_1d(real_array(argument, x0, missing=True))
    if start.shape != (len(problem.states),):
        raise InputError(
            f"{argument} must have one value for each state ({quoted(problem.states)}), but has shape {start.shape}."
        )
    return start
