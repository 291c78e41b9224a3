"""The public call, and its variant that gives one data set for each person."""

import os
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import islice
from typing import TypeAlias, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._control.problem import Problem
from .._data.demonstrations import Demonstrations
from .._errors import InputError, quoted
from .context import task_contexts, task_steps
from .grid import Grid
from .request import Headers, Request, Starts, TableOptions
from .rows import Table, ranks
from .sources import read_sources
from .trials import Trials

Source: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | pd.DataFrame
Tasks = dict[Hashable, Demonstrations]

_TASKS_SHOWN = 20  # in a message
_CALLER = 4  # A warning's stack level: `_signal`, `_tasks`, `read_table`, and then the user's line.


def read_table(
    source: Source,
    problem: Problem,
    *,
    trial: Headers = "trial",
    time: str = "time",
    task: Headers | None = None,
    columns: Mapping[str, Headers] | None = None,
    window: Sequence[float] | None = None,
    x0: Starts = None,
    context: Mapping[str, ArrayLike] | None = None,
) -> Tasks:
    """Read a long table, with one row for each trial and time, as `Demonstrations` by task label.

    The problem's inputs, states and outputs that the table has are interpolated linearly at start + k·dt,
    the end included. Gaps stay NaN, and so do the steps between waypoints and after a trial's end.

    Args:
        source: a CSV, TSV or xlsx file, a list of files, or a DataFrame.
        problem: gives the names to look for, and dt.
        trial: the column or columns that tell trials apart within a task and a file. Without a column
            "trial", each file is one trial.
        time: the column of times, in the unit of dt.
        task: the column or columns that label tasks. Without it there is one task, "all".
        columns: {the problem's name: the table's}. A context key with several entries takes a list.
        window: (start, end) in the table's time. Without it each trial starts at its first row, and a
            task is as long as its longest trial.
        x0: the start of every task, or a dict of starts by task label. What is None or NaN is estimated.
        context: values for all tasks, `dt` among them. Columns with a context key's name fill the others.

    Raises:
        InputError: an argument is wrong, or the table is unreadable, ambiguous or too large. The message
            names the file, the row and the cause.
    """
    request = Request(
        problem, trial=trial, time=time, task=task, columns=columns, window=window, x0=x0, context=context
    )
    table = Table(read_sources(source, request), request)
    tasks = _tasks(table, np.arange(len(table.source)), request)
    if isinstance(x0, Mapping) and (unknown := [label for label in x0 if label not in tasks]):
        raise InputError(f"x0 names the task {unknown[0]!r}, but the tasks are: {quoted(islice(tasks, _TASKS_SHOWN))}.")
    return tasks


def read_groups(
    source: Source, problem: Problem, by: Headers, **options: Unpack[TableOptions]
) -> dict[Hashable, Tasks | InputError]:
    """For each label in the columns `by`, what `read_table` gives for its rows, or the error that it raises.

    Faulty rows with no label fail under None. What spoils a whole file or call is raised.
    """
    request = Request(problem, by=by, **options)
    table = Table(read_sources(source, request), request)
    group = ranks((table.codes[name] for name in request.by), len(table.source))
    groups: dict[Hashable, Tasks | InputError] = {}
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        label = table.label(request.by, rows[0])
        try:
            groups[label] = _tasks(table, rows, request)
        except InputError as error:
            groups[label] = error.with_traceback(None)
    return groups


def _tasks(table: Table, rows: np.ndarray, request: Request) -> Tasks:
    table.check(rows)
    trials = Trials(table, rows, request)
    grid = Grid(trials, task_steps(trials, request), request)
    contexts = task_contexts(grid, request)
    recordings = {}
    for kind in "inputs", "states", "outputs":
        names = getattr(request.problem, kind)
        for i, name in enumerate(names):
            if ("signal", name, 0) in table.numbers:
                if kind not in recordings:
                    recordings[kind] = np.full((grid.offsets[-1], len(names)), np.nan)
                recordings[kind][:, i] = _signal(grid, name, request)

    tasks = {}
    for task, label in enumerate(trials.labels):
        arrays = {kind: grid.of_task(values, task) for kind, values in recordings.items()}
        try:
            tasks[label] = _demonstrations(label, arrays, contexts[task], request)
        except InputError as error:
            raise table.error(trials.head(task), f"the task {label!r} can't be used. {error}") from None
    return tasks


def _signal(grid: Grid, name: str, request: Request) -> np.ndarray:
    """One input, state or output at all points. A value that reaches none is reported."""
    trials, key = grid.trials, ("signal", name, 0)
    values = trials.table.numbers[key][trials.rows]
    resampled = grid.resample(values, angle=name in request.problem.angles)
    lost = grid.lost(values, resampled)
    if request.window is not None:
        lost = lost[trials.time[lost] <= request.window[1]]
    if len(lost):
        waypoints = lost[grid.waypoints[trials.trial[lost]]]
        sample = waypoints[0] if len(waypoints) else lost[0]
        message = (
            f"{trials.table.place(trials.rows[sample])}: the value of {request.numbers[key][0]!r} at time "
            f"{trials.time[sample]:.12g} falls between two steps, with no neighbour to interpolate from."
        )
        if len(waypoints):
            raise InputError(f"{message} Move the waypoint onto a step, or use a dt that meets it.")
        warnings.warn(f"{message} Such values are left out: {len(lost):,} in this column.", stacklevel=_CALLER)
    return resampled


def _demonstrations(
    label: Hashable, arrays: dict[str, np.ndarray], context: dict[str, np.ndarray], request: Request
) -> Demonstrations:
    """A task from its recordings, each of them (D, N+1, channels)."""
    steps = next(iter(arrays.values())).shape[1] - 1
    if list(arrays) == ["inputs"] and request.window is None and not np.isnan(arrays["inputs"][:, -1]).all():
        # With no state to mark the end, an input in the last row begins one more step.
        steps += 1
        paths = {name: value for name, value in context.items() if value.shape != request.shapes[name]}
        context = context | {name: np.concatenate([path, path[-1:]]) for name, path in paths.items()}
    if steps == 0:
        raise InputError("It spans less than one step: check that time and window are in the unit of dt.")
    if "inputs" in arrays:
        arrays["inputs"] = arrays["inputs"][:, :steps]
    for name, value in request.context.items():
        shapes = request.shapes[name], (steps + 1, *request.shapes[name])
        if value.shape not in shapes:
            raise InputError(f"context[{name!r}] must have shape {shapes[0]} or {shapes[1]}, not {value.shape}.")
    x0 = request.x0
    if isinstance(x0, Mapping):
        if label not in x0:
            raise InputError(
                f"x0 has no entry for it, only {quoted(islice(x0, _TASKS_SHOWN))}. Give None to estimate it."
            )
        x0 = x0[label]
    return Demonstrations(**arrays, x0=x0, context={**request.context, **context})
