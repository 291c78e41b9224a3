"""Rows sorted into tasks and trials."""

import numpy as np

from .request import TIME, Request
from .rows import Table, ranks


class Trials:
    """Some rows of a table, ordered by task, trial and time.

    Attributes:
        rows, time, trial: of each sample, its position in the table, its time and its trial's number.
        first, last, task: of each trial, its first and last sample and its task's number.
        bounds: task t has the trials bounds[t]:bounds[t + 1].
        labels: of each task.
    """

    def __init__(self, table: Table, rows: np.ndarray, request: Request) -> None:
        self.table = table
        task = ranks((table.codes[name][rows] for name in request.task), len(rows))
        keys = [task, table.source[rows], *(table.codes[name][rows] for name in request.trial)]
        trial, time = ranks(keys, len(rows)), table.numbers[TIME][rows]
        order = np.argsort(trial, kind="stable")
        if ((np.diff(time[order]) < 0) & (np.diff(trial[order]) == 0)).any():
            order = np.lexsort((time, trial))
        self.rows, self.time, self.trial = rows[order], time[order], trial[order]
        starts = _bounds(self.trial)
        self.first, self.last = starts[:-1], starts[1:] - 1
        self.task = task[order[self.first]]

        # Where each trial is to be its own task, two files' "trial 1" must not become repeats of one.
        shared = self.task[-1] + 1 < len(self.task)
        by_file = shared and bool(request.task) and set(request.task) >= set(request.trial) != set()
        if by_file:
            self.task = np.arange(len(self.task))
        self.bounds = _bounds(self.task)
        heads = self.rows[self.first[self.bounds[:-1]]]
        self.labels = [table.label(request.task, row) if request.task else "all" for row in heads]
        if by_file:
            stems = [table.stems[source] for source in table.source[heads]]
            self.labels = list(zip(stems, self.labels, strict=True))

    def samples(self, task: int) -> slice:
        """The samples of a task."""
        return slice(self.first[self.bounds[task]], self.last[self.bounds[task + 1] - 1] + 1)

    def head(self, task: int) -> int:
        """The table's row with which a task begins."""
        return self.rows[self.samples(task).start]


def _bounds(ordered: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.bincount(ordered))])
