"""A task's context, from its columns."""

import numpy as np

from .grid import ROUNDING, Grid
from .request import Column, Key, Request
from .trials import Trials

_OWN_TASKS = "Repeats share their context: tell such trials apart with task."
_CONSTANT = 1e-12  # A column that varies by a smaller share of its size differs only by rounding.
_SAME_VALUE = 1e-6  # as a share of the column's size: files often keep only six or seven digits


def task_steps(trials: Trials, request: Request) -> np.ndarray:
    """The dt of each task."""
    key = ("context", "dt", 0)
    if key not in trials.table.numbers or request.steps:
        return np.full(len(trials.labels), request.dt)
    low, high = _range(trials, key, request)
    for task in np.flatnonzero((low != high) | (low <= 0))[:1]:
        cause = f"dt must be one number above zero within a task, but is {low[task]:g} to {high[task]:g}."
        raise trials.error(trials.bounds[task], cause)
    return low


def task_contexts(trials: Trials, grid: Grid | None, request: Request) -> list[dict[str, np.ndarray]]:
    """For each task, the values that columns give: of the default's shape, or with a `grid`, N+1 rows of it."""
    contexts: list[dict[str, np.ndarray]] = [{} for _ in trials.labels]
    for name, shape in request.shapes.items():
        keys = [key for key in trials.table.numbers if key[:2] == ("context", name)]
        entries = [_entry(trials, grid, key, request) for key in keys]
        for context, values in zip(contexts, zip(*entries, strict=True), strict=False):
            stacked = np.stack(np.broadcast_arrays(*values), axis=-1)
            context[name] = stacked.reshape(stacked.shape[:-1] + shape)
    if grid and request.split:
        return [context | {"dt": np.array(dt)} for context, dt in zip(contexts, grid.dt, strict=True)]
    return contexts


def _range(trials: Trials, key: Key, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of a column in each task."""
    low, high = trials.extremes(key, by_task=True)
    for task in np.flatnonzero(np.isnan(low))[:1]:
        cause = f"this task has no value in column {request.numbers[key][0]!r}. Context must be known."
        raise trials.error(trials.bounds[task], cause)
    return low, high


def _entry(trials: Trials, grid: Grid | None, key: Key, request: Request) -> list[np.ndarray]:
    """One column's value in each task: a number, or one for each step."""
    low, high = _range(trials, key, request)
    entries = list(low)
    if varying := np.flatnonzero(high - low > _CONSTANT * np.abs(high)).tolist():
        if grid is None:
            cause = f"column {request.numbers[key][0]!r} is {low[varying[0]]:g} to {high[varying[0]]:g} in this task."
            raise trials.error(trials.bounds[varying[0]], f"{cause} {_OWN_TASKS}")
        values = trials.values(key)
        resampled = grid.resample(values)
        for task in varying:
            entries[task] = _path(grid, task, request.numbers[key][0], values, grid.of_task(resampled, task))
    return entries


def _path(grid: Grid, task: int, header: Column, values: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """The one course in time on which a task's trials, `paths` (D, N+1), agree."""
    trials = grid.trials
    samples = grid.trials.samples(task)
    position = grid.position[samples]

    def row(repeat: int, k: int) -> int:
        inside = trials.trial[samples] == trials.bounds[task] + repeat
        return trials.rows[samples][np.argmin(np.where(inside, np.abs(position - k), np.inf))]

    path = paths[np.argmax(~np.isnan(paths), axis=0), np.arange(paths.shape[1])]
    tolerance = np.full(len(path), _SAME_VALUE * np.nanmax(np.abs(values[samples])))
    if np.abs(position - np.round(position)).max() > ROUNDING:
        # Trials that sample one path at different times differ by a part of its change in a step.
        change = np.nan_to_num(np.abs(np.diff(path, prepend=np.nan, append=np.nan)))
        tolerance += np.maximum(change[:-1], change[1:])
    for repeat, k in np.argwhere(np.abs(paths - path) > tolerance)[:1]:
        raise trials.table.error(
            row(repeat, k),
            f"column {header!r} is {paths[repeat, k]:g} here, but {path[k]:g} at the same step of "
            f"another trial of the task. {_OWN_TASKS}",
        )
    for k in np.flatnonzero(np.isnan(path))[:1]:
        raise trials.table.error(
            row(0, k),
            f"column {header!r} varies within the task, so it is needed at every step, but no trial has it "
            f"at step {k}. Fill it in, or shorten the window. {_OWN_TASKS}",
        )
    return path[0] if np.ptp(path) == 0 else path
