"""The arguments of `read_table`, checked; and the start that `x0` gives each task."""

import codecs
from collections.abc import Hashable, Mapping, Sequence
from datetime import date, time, timedelta
from fractions import Fraction
from numbers import Integral
from typing import Any, Final, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._control.labels import by_name, labelled
from .._control.pace import DURATION, Pace
from .._control.problem import Problem, signal_names
from .._control.stages import wrap_angles
from .._errors import InputError, check_names, check_type, positive_number, quoted, real_array, whole_number
from .._types import Float
from .._warnings import warn
from .names import fold
from .times import as_times

FIRST = "first"

Start: TypeAlias = ArrayLike | Sequence[float | str | None] | None
Starts: TypeAlias = Start | Mapping[Any, Start]  # With Hashable for Any, a dict[str, ...] would be rejected.

# A column of numbers: its role (time, duration, signal, context, start or event), its name, and its entry in the
# context value or the start.
Key = tuple[str, str, int]
TIME: Key = ("time", "time", 0)
DURATIONS: Key = (DURATION, DURATION, 0)

MOVING: Final = "moving"

Column: TypeAlias = str | int
"""A column's name, or its number from 0."""

Headers: TypeAlias = Column | Sequence[Column]
Window: TypeAlias = Sequence[float | str | date | time | timedelta] | Literal["moving"] | None

Edge: TypeAlias = Fraction | str
"""One end of a window: a time, exact even in nanoseconds since 1970, or the column that holds it."""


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
    given = labelled(argument, x0, missing=True)
    start = np.atleast_1d(by_name(argument, given, problem.states, "states", missing=True))
    if start.shape != (len(problem.states),):
        raise InputError(
            f"{argument} must be {FIRST!r} or have one value for each state ({quoted(problem.states)}), "
            f"but has shape {start.shape}."
        )
    return StartRule(start, sources)


class TableOptions(NamedTuple):
    """The keywords of `read_table`, in its order."""

    trial: Headers = "trial"
    time: Column = "time"
    task: Headers | None = None
    columns: Mapping[str, Headers] | None = None
    window: Window = None
    x0: Starts = None
    context: Mapping[str, ArrayLike] | None = None
    time_scale: float | None = None
    steps: int | None = None
    smooth: bool = False
    encoding: str | None = None


class Request:
    """What to read, and what to make of it.

    Attributes:
        trial, task, by: headers of label columns; `labels` is all of them.
        numbers: for each column of numbers, the headers that it may have.
        angles: the columns of numbers that hold `problem.angles`, or their starts.
        required: the columns of numbers that the user named, which must be there.
        wanted, numbered: the folded names, and the numbers, of all columns that are looked for.
        trial_columns: those of `trial` that the table has, once it is read.
        dt: the step, unless a column gives it. For a chosen duration, it is that of the middle of its bounds.
        pace: those bounds, if the expert chooses.
        split: whether each trial is a task of its own.
    """

    def __init__(self, problem: Problem, options: TableOptions, by: Headers | None = None) -> None:
        check_type("problem", problem, Problem, "a Problem")
        if not _is_column(options.time):
            raise InputError(f"time must be a column's name or its number from 0, but is {options.time!r}.")
        if not isinstance(options.smooth, bool | np.bool_):
            raise InputError(f"smooth must be True or False, but is {options.smooth!r}.")
        self.problem = problem
        self.time_scale = None if options.time_scale is None else positive_number("time_scale", options.time_scale)
        self.steps = None if options.steps is None else whole_number("steps", options.steps, 1)
        self.smooth = options.smooth
        self.encoding = _encoding(options.encoding)
        self.trial = _headers("trial", options.trial)
        self.task = _headers("task", options.task)
        self.by = _headers("by", by)
        self.labels = tuple(dict.fromkeys(self.by + self.task + self.trial))
        self.window = _window(options.window)
        self.shapes = {name: default.shape for name, default in problem.context.items()} | {"dt": ()}
        self.context = _context(options.context, self.shapes)
        self.dt = positive_number("dt", self.context.get("dt", problem.context.get("dt", problem.dt)))
        self.pace = Pace(*problem.duration) if problem.duration else None
        self.split = bool(self.steps and not self.pace)
        if self.pace and not self.steps:
            raise InputError("The problem's duration is chosen, so give steps: the number that every trial is to have.")
        if self.pace and self.steps:
            self.dt = float(self.pace.duration(np.zeros(()))) / self.steps
        self.x0 = start_rules(options.x0, problem)

        columns = {} if options.columns is None else options.columns
        check_type("columns", columns, Mapping, "a dict from the problem's names to the table's")
        self.signals = signal_names(problem)
        timed = [DURATION] * bool(self.pace)
        check_names("columns", columns, [*self.signals, *timed, *self.shapes], "problem's signals and context keys")
        self.numbers: dict[Key, tuple[Column, ...]] = {TIME: _headers("time", options.time)}
        for name in self.signals:
            self._add_columns("signal", name, 1, columns)
        for name in timed:
            self._add_columns(name, name, 1, columns)
        for name, shape in self.shapes.items():
            if name in columns and name in self.context:
                raise InputError(f"{name!r} is in both columns and context. Take it out of one.")
            if name in columns or (name in problem.context and name not in self.context):
                self._add_columns("context", name, int(np.prod(shape)), columns)
        if self.steps and ("dt" in columns or "dt" in self.context):
            raise InputError("steps gives each trial a dt of its own, so dt can't be in columns or context too.")
        self.required = [TIME] + [key for key in self.numbers if key[1] in columns]

        rules = self.x0.values() if isinstance(self.x0, dict) else [self.x0]
        named = [("start", name, i) for rule in rules if rule for i, name in rule.sources.items() if name != FIRST]
        self.angles = {key for key in named if problem.states[key[2]] in problem.angles}
        self.angles |= {("signal", name, 0) for name in problem.angles}
        if isinstance(self.window, tuple):
            named += [("event", edge, 0) for edge in self.window if isinstance(edge, str)]
        self.numbers |= {key: (key[1],) for key in named}
        self.required += named

        sought = [column for group in (self.labels, *self.numbers.values()) for column in group]
        self.wanted = {fold(column) for column in sought if isinstance(column, str)}
        self.numbered = {column for column in sought if isinstance(column, int)}
        self.trial_columns: list[Column] = []
        self._warned: set[Hashable] = set()

    def may_want(self, header: str) -> bool:
        """Whether a header begins with a wanted name, which is far quicker to tell than what follows it."""
        return fold(header).startswith(tuple(self.wanted))

    def warn_once(self, topic: Hashable, message: str) -> None:
        """Warn, unless another file, trial or person of this call has raised the topic already."""
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message, UserWarning)

    def _add_columns(self, role: str, name: str, size: int, columns: Mapping[str, Headers]) -> None:
        spellings: list[tuple[Column, ...]]
        if name in columns:
            spellings = [(header,) for header in _headers(f"columns[{name!r}]", columns[name])]
            if len(spellings) != size:
                raise InputError(f"columns[{name!r}] must name {size} column(s), but is {columns[name]!r}.")
        elif size == 1:
            spellings = [(name,)]
        else:
            spellings = [(f"{name}_{entry}", f"{name}[{entry}]") for entry in range(size)]
        self.numbers |= {(role, name, entry): headers for entry, headers in enumerate(spellings)}


def _is_column(value: object) -> bool:
    if isinstance(value, str):
        return bool(value.strip())
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _headers(argument: str, value: object) -> tuple[Column, ...]:
    names = () if value is None else (value,) if _is_column(value) else value
    if isinstance(names, str) or not isinstance(names, Sequence) or not all(map(_is_column, names)):
        raise InputError(f"{argument} must be a column's name, its number from 0, or a list of them, but is {value!r}.")
    return tuple(name if isinstance(name, str) else int(name) for name in names)


def _encoding(encoding: str | None) -> str | None:
    try:
        if encoding is not None:
            "a".encode(codecs.lookup(encoding).name)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding must name a text encoding, such as 'cp1251', but is {encoding!r}.") from None
    return encoding


def _window(window: object) -> tuple[Edge, Edge] | Literal["moving"] | None:
    if window is None:
        return None
    if isinstance(window, str) and window == MOVING:
        return MOVING
    ends = window if isinstance(window, list | tuple) else np.atleast_1d(np.asarray(window, object)).tolist()
    if len(ends) == 2:
        start, end = map(_edge, ends)
        if isinstance(start, str) or isinstance(end, str) or start < end:
            return start, end
    raise InputError(
        f"window must be (start, end), with times in that order or columns' names, or {MOVING!r}, but is {window!r}."
    )


def _edge(edge: object) -> Edge:
    if isinstance(edge, Integral):
        return Fraction(int(edge))
    if is_word(edge) or isinstance(edge, date | time | timedelta | np.datetime64):
        stamp = as_times(pd.Series([str(edge)]), "window", ".")
        return str(edge) if np.isnan(stamp.values[0]) else stamp.origin + Fraction(stamp.values[0])
    number = real_array("window", edge)
    if number.shape:
        raise InputError(f"window must be (start, end), but one of them is {edge!r}.")
    return Fraction(float(number))


def _context(context: Mapping[str, ArrayLike] | None, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    context = {} if context is None else context
    check_type("context", context, Mapping, "a dict")
    check_names("context", context, shapes, "problem's context keys")
    return {name: real_array(f"context[{name!r}]", value) for name, value in context.items()}
