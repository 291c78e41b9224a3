"""Rows sorted into tasks and trials."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._errors import InputError
from .request import TIME, Key, Request
from .rows import Table, ranks


class Trials:
    """Some rows of a table, ordered by task, trial and time.

    Attributes:
        rows, time, trial: of each sample, its position in the table, its time and its trial's number.
        first, last, size, task: of each trial, its first and last sample, their number and its task's number.
        source, origin, period, unit: of each trial, its source, and its clock's zero, period and unit (or NaN).
        usual: of each trial, the median time between its rows; NaN for a single row.
        bounds: task t has the trials bounds[t]:bounds[t + 1].
        labels: of each task.
    """

    def __init__(self, table: Table, rows: np.ndarray, request: Request) -> None:
        self.table = table
        task = ranks((table.codes[name][rows] for name in request.task), len(rows))
        keys = [task, table.source[rows], *(table.codes[name][rows] for name in request.trial)]
        trial = ranks(keys if table.has_signals else [*keys, np.arange(len(rows))], len(rows))
        time = table.numbers[TIME][rows]
        order = np.argsort(trial, kind="stable")
        periods = np.array([clock.period for clock in table.clocks])
        if periods.any():
            time[order] = _past_midnight(time[order], trial[order], periods[table.source[rows[order]]])
        if ((np.diff(time[order]) < 0) & (np.diff(trial[order]) == 0)).any():
            order = np.lexsort((time, trial))
        order = np.delete(order, _copies(table, rows[order], time[order], trial[order]))
        self.rows = rows[order]
        self.time = time[order]
        self.trial = trial[order]
        starts = _bounds(self.trial)
        self.first = starts[:-1]
        self.last = starts[1:] - 1
        self.size = np.diff(starts)
        self.task = task[order[self.first]]
        self.source = table.source[self.rows[self.first]]
        self.origin = np.array([float(clock.origin) for clock in table.clocks])[self.source]
        self.period = periods[self.source]
        self.unit = np.array([clock.unit or np.nan for clock in table.clocks])[self.source]
        with np.errstate(over="ignore"):
            interval = np.diff(self.time, append=np.nan)
        interval[self.last] = np.nan
        self.usual = pd.Series(interval).groupby(self.trial).quantile(0.5, interpolation="lower").to_numpy()

        # Where each trial is to be its own task, two files' "trial 1" must not become repeats of one.
        shared = self.task[-1] + 1 < len(self.task)
        by_file = shared and bool(request.task) and set(request.task) >= set(request.trial) != set()
        if by_file or request.split:
            self.task = np.arange(len(self.task))
        self.bounds = _bounds(self.task)
        heads = self.rows[self.first[self.bounds[:-1]]]
        self.labels: list[Hashable] = [table.label(request.task, row) if request.task else "all" for row in heads]
        stems = [table.stems[source] for source in table.source[heads]]
        if request.split:
            names = [table.label(request.trial, row) for row in heads] if request.trial else stems
            if len(set(zip(self.labels, names, strict=True))) < len(heads):
                names = list(zip(stems, names, strict=True))
            self.labels = list(zip(self.labels, names, strict=True))
        elif by_file:
            self.labels = list(zip(stems, self.labels, strict=True))

    def samples(self, task: int) -> slice:
        """The samples of a task."""
        return slice(self.first[self.bounds[task]], self.last[self.bounds[task + 1] - 1] + 1)

    def values(self, key: Key) -> np.ndarray:
        """A column of numbers, by sample."""
        return self.table.numbers[key][self.rows]

    def extremes(self, key: Key, *, by_task: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of a column in each trial or task; NaN where it has none."""
        starts = self.first[self.bounds[:-1]] if by_task else self.first
        return np.fmin.reduceat(self.values(key), starts), np.fmax.reduceat(self.values(key), starts)

    def as_written(self, time: float, trial: int) -> str:
        """A time of a trial, counted from the same zero as in the table."""
        return f"{time + self.origin[trial]:.12g}"

    def place(self, trial: int, sample: int = 0) -> str:
        """Where the user finds a trial's first sample, or a later one."""
        return self.table.place(self.rows[self.first[trial] + sample])

    def error(self, trial: int, cause: str, sample: int = 0) -> InputError:
        """The error to raise about a trial."""
        return InputError(f"{self.place(trial, sample)}: {cause}")


def _copies(table: Table, rows: np.ndarray, time: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """Of samples in order of trial and time, those that only write the one before again."""
    later = np.flatnonzero((time[1:] == time[:-1]) & (trial[1:] == trial[:-1])) + 1
    if not len(later):
        return later
    # A trial's first row that comes again, with more rows after it, may begin another trial from the same start.
    first = _bounds(trial)[:-1]
    again = (time[later] == time[first[trial[later]]]) & (rows[later] > rows[later - 1] + 1)
    restarts = again & (rows[later] < np.maximum.reduceat(rows, first)[trial[later]])
    return later[table.are_alike(rows[later], rows[later - 1]) & ~restarts]


def _past_midnight(time: np.ndarray, trial: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Clock times that go on rising, in the trials whose rows are in order but for the clock's return to zero."""
    change = np.where(np.diff(trial, prepend=-1) == 0, np.diff(time, prepend=0), 0)
    wraps = (change < -period / 2) & (period > 0)
    ordered = np.bincount(trial, (change < 0) & ~wraps) == 0
    return time + period * ordered[trial] * pd.Series(wraps).groupby(trial).cumsum().to_numpy()


def _bounds(ordered: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.bincount(ordered))])
