"""The public call, and its variant that gives one data set for each person."""

import os
from collections.abc import Hashable, Iterable, Mapping
from itertools import islice
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._control.problem import Problem
from .._data.demonstrations import KINDS, Demonstrations
from .._errors import InputError, quoted
from .._warnings import warn
from .context import task_contexts, task_steps
from .durations import listed, spanned
from .grid import Grid
from .request import FIRST, Column, Headers, Key, Request, StartRule, Starts, TableOptions, Window, mean_start
from .rows import Table, ranks
from .smoothing import is_wasted, smoothed
from .sources import read_sources
from .trials import Trials

_One: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Source: TypeAlias = _One | Iterable[_One]
Tasks = dict[Hashable, Demonstrations]

_TASKS_SHOWN = 20  # in a message


def read_table(
    source: Source,
    problem: Problem,
    *,
    trial: Headers = "trial",
    time: Column = "time",
    task: Headers | None = None,
    columns: Mapping[str, Headers] | None = None,
    window: Window = None,
    x0: Starts = None,
    context: Mapping[str, ArrayLike] | None = None,
    time_scale: float | None = None,
    steps: int | None = None,
    smooth: bool = False,
    encoding: str | None = None,
) -> Tasks:
    """Read a long table, with one row for each trial and time, as `Demonstrations` by task label.

    The problem's inputs, states and outputs that the table has are interpolated linearly at start + k·dt,
    the end included. Gaps stay NaN, and so do the steps between waypoints and after a trial's end.
    `problem.angles` that the table states in degrees become radians. No other recording is converted.
    In `time`, `trial`, `task` and `columns`, a column's number from 0 may stand for its name.

    Args:
        source: a file of delimited text, xlsx or Parquet, a DataFrame, or a list of them.
        problem: gives the names to look for, and dt.
        trial: the column or columns that tell trials apart within a task and a file. Without a column
            "trial", each file is one trial.
        time: the column of times: numbers in the unit of dt, or dates or clock times, which are seconds.
        task: the column or columns that label tasks. Without it there is one task, "all".
        columns: {the problem's name: the table's}. A context key with several entries takes a list.
        window: (start, end) in the table's unscaled time, where a column's name stands for each trial's own
            event; or "moving", from where a trial's speed first passes 5% of its peak to where it last does.
            Without it each trial starts at its first row. A task is as long as its longest trial.
        x0: the start of every task, or a dict of starts by task label. What is None or NaN is estimated.
            "first" is the mean of the trials' first values, for all states or as an entry. An entry may also
            name a column.
        context: values for all tasks, `dt` among them. Columns with a context key's name fill the others.
        time_scale: the time column times this is in the unit of dt: 0.001 for milliseconds, 1/250 for frames.
        steps: makes each trial a task of so many steps with a dt of its own, labelled (task, trial). If the problem's
            duration is chosen, a task's trials stay its repeats, each with its duration. The table may then have
            only a row for each trial, with a column "duration".
        smooth: use all samples of a recording that is faster than dt, and not only the two beside each step.
        encoding: of all the text files, such as "cp1251". Without it they are Unicode or Windows-1252.

    Raises:
        InputError: an argument is wrong, or the table is unreadable, ambiguous or too large. The message
            names the file, the row and the cause.
    """
    options = TableOptions(trial, time, task, columns, window, x0, context, time_scale, steps, smooth, encoding)
    request = Request(problem, options)
    table = Table(read_sources(source, request), request)
    tasks = _tasks(table, np.arange(len(table.source)), request)
    known = {name for label in tasks for name in _names_of(label, request)}
    if isinstance(x0, Mapping) and (unknown := [label for label in x0 if label not in known]):
        raise InputError(f"x0 names the task {unknown[0]!r}, but the tasks are: {quoted(islice(tasks, _TASKS_SHOWN))}.")
    return tasks


def read_groups(
    source: Source, problem: Problem, by: Headers, options: TableOptions
) -> dict[Hashable, Tasks | InputError]:
    """For each label in the columns `by`, what `read_table` gives for its rows, or the error that it raises.

    Faulty rows with no label fail under None. What spoils a whole file or call is raised.
    """
    request = Request(problem, options, by)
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
    grid = Grid(trials, task_steps(trials, request), request) if table.has_signals else None
    contexts = task_contexts(trials, grid, request)
    recordings = _recordings(grid, request) if grid else {}
    durations = None if not request.pace else spanned(grid, request) if grid else listed(trials, request)
    starts = {key: _first_values(trials, grid, key, request) for key in table.numbers if key[0] == "start"}
    tasks = {}
    for task, label in enumerate(trials.labels):
        repeats = slice(*trials.bounds[task : task + 2])
        arrays = {kind: grid.of_task(values, task) for kind, values in recordings.items() if grid}
        try:
            columns = {key: values[repeats] for key, values in starts.items()}
            x0 = _start(_start_rule(label, request), arrays.get("states"), columns, request.problem)
            timed = None if durations is None else durations[repeats]
            tasks[label] = _demonstrations(arrays, timed, x0, contexts[task], request)
        except InputError as error:
            raise trials.error(trials.bounds[task], f"the task {label!r} can't be used. {error}") from None
    return tasks


def _recordings(grid: Grid, request: Request) -> dict[str, np.ndarray]:
    """The inputs, states and outputs at all points, for each kind that the table has."""
    recordings = {}
    for kind in KINDS:
        names = getattr(request.problem, kind)
        for i, name in enumerate(names):
            if ("signal", name, 0) in grid.trials.table.numbers:
                if kind not in recordings:
                    recordings[kind] = np.full((grid.offsets[-1], len(names)), np.nan)
                recordings[kind][:, i] = _signal(grid, name, request)
    return recordings


def _signal(grid: Grid, name: str, request: Request) -> np.ndarray:
    """One input, state or output at all points. A value that reaches none is reported."""
    trials = grid.trials
    values = trials.values(("signal", name, 0))
    angle = name in request.problem.angles
    header = request.numbers["signal", name, 0][0]
    resampled = grid.resample(values, angle=angle)
    if request.smooth:
        resampled = smoothed(grid, values, resampled, angle=angle, held=name in request.problem.inputs)
    elif is_wasted(grid, values):
        request.warn_once(
            "smooth",
            f"The column {header!r} is noisy and has about {1 / np.median(grid.usual):.0f} samples a step, of which "
            "at most two are used. With smooth=True all of them count, and the weights' intervals are narrower.",
        )
    lost = grid.lost(values, resampled)
    if len(lost):
        waypoints = lost[grid.waypoints[trials.trial[lost]]]
        sample = waypoints[0] if len(waypoints) else lost[0]
        message = (
            f"{trials.table.place(trials.rows[sample])}: the value of {header!r} at time "
            f"{trials.as_written(trials.time[sample], trials.trial[sample])} falls between two steps, "
            "with no neighbour to interpolate from."
        )
        if len(waypoints):
            raise InputError(f"{message} Move the waypoint onto a step, or use a dt that meets it.")
        warn(f"{message} Such values are left out: {len(lost):,} in this column.", UserWarning)
    return resampled


def _first_values(trials: Trials, grid: Grid | None, key: Key, request: Request) -> np.ndarray:
    """A column's value at each trial's start. One filled cell is enough where it doesn't change."""
    low, high = trials.extremes(key)
    if grid is None:
        return low
    first = grid.resample(trials.values(key), angle=key in request.angles)[grid.offsets[:-1]]
    return np.where(low == high, low, first)


def _names_of(label: Hashable, request: Request) -> list[Hashable]:
    """What x0 may call a task: its label or, where `steps` has split it into trials, that of the whole."""
    return [label, label[0]] if request.split and isinstance(label, tuple) else [label]


def _start_rule(label: Hashable, request: Request) -> StartRule | None:
    if not isinstance(request.x0, dict):
        return request.x0
    for name in _names_of(label, request):
        if name in request.x0:
            return request.x0[name]
    raise InputError(
        f"x0 has no entry for it, only {quoted(islice(request.x0, _TASKS_SHOWN))}. Give None to estimate it."
    )


def _start(
    rule: StartRule | None, states: np.ndarray | None, columns: dict[Key, np.ndarray], problem: Problem
) -> np.ndarray | None:
    if rule is None:
        return None
    x0 = rule.values.copy()
    for i, source in rule.sources.items():
        values = columns["start", source, i] if source != FIRST else np.empty(0) if states is None else states[:, 0, i]
        x0[i] = mean_start(values, angle=problem.states[i] in problem.angles)
    return x0


def _demonstrations(
    arrays: dict[str, np.ndarray],
    durations: np.ndarray | None,
    x0: np.ndarray | None,
    context: dict[str, np.ndarray],
    request: Request,
) -> Demonstrations:
    """A task from its recordings, each of them (D, N+1, channels)."""
    steps = request.steps or next(iter(arrays.values())).shape[1] - 1
    only_inputs = list(arrays) == ["inputs"]
    if only_inputs and not (request.window or request.steps) and not np.isnan(arrays["inputs"][:, -1]).all():
        # With no state to mark the end, an input in the last row begins one more step.
        steps += 1
        paths = {name: value for name, value in context.items() if value.shape != request.shapes[name]}
        context = context | {name: np.concatenate([path, path[-1:]]) for name, path in paths.items()}
    if steps == 0:
        raise InputError(
            "It spans less than one step: check the window, and give time_scale if time isn't in dt's unit."
        )
    if "inputs" in arrays:
        arrays["inputs"] = arrays["inputs"][:, :steps]
    for name, value in request.context.items():
        shapes = request.shapes[name], (steps + 1, *request.shapes[name])
        if value.shape not in shapes:
            raise InputError(f"context[{name!r}] must have shape {shapes[0]} or {shapes[1]}, not {value.shape}.")
    return Demonstrations(
        **arrays, durations=durations, horizon=None if arrays else steps, x0=x0, context={**request.context, **context}
    )
