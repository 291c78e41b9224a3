"""All tasks' demonstrations, checked against the problem and the memory, and stacked into padded arrays."""

from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._control.arguments import context_rows, prepared, solver_values, start_of
from .._control.pace import DURATION
from .._control.problem import Problem, pace_of, signal_names, stated
from .._control.stages import wrap_angles
from .._display import counted
from .._errors import InputError, quoted
from .._runtime import require_memory
from .._types import Array, Int
from .arrays import sum_by
from .demonstrations import KINDS, Demonstrations, Tasks, by_label, in_order, size_of
from .folding import Folding, folding_for
from .population import Population, tasks_of

# Fitted to the peaks of `fit_tls` on problems of 3 and of 16 variables.
_SOLVERS = 2.5  # what a search holds for a row of a task, as a multiple of what the solver does
_SENSITIVITIES = 2  # copies of each variable's derivative in each weight
_PER_SIGNAL, _PER_CHANNEL = 2, 8  # floats for a row of a demonstration: the stacked copies, the residuals and the like

Data: TypeAlias = Tasks | Population

_CONSTANT = 1e-9  # A channel whose sd is below this share of its size varies only by rounding.
_WORTH_A_CLASS = 1e6  # of the solver's values, that folding must save for each time that it compiles the solver again


def require_memory_to_read(tasks: Collection[Demonstrations]) -> None:
    """Refuse tasks that can't be copied. They may share their arrays, and so take little memory as they are."""
    values = sum(getattr(part, "size", 0) for task in tasks for part in (task.inputs, task.states, task.outputs))
    require_memory(values, "recorded values", 1, "Fit fewer demonstrations at a time.")


def require_memory_to_fit(problem: Problem, tasks: Collection[Demonstrations], rows: Int[np.ndarray, " T"]) -> None:
    """Refuse tasks that can't be fitted together, each on its number of `rows`."""
    width = len(problem.states) + len(problem.inputs)
    signals = len(signal_names(problem))
    each_task = _SOLVERS * solver_values(problem) + _SENSITIVITIES * width * len(problem.weights)
    channels = max(
        sum(part.shape[2] for part in (task.inputs, task.states, task.outputs) if part is not None) or 1
        for task in tasks
    )
    repeats = np.array([size_of(task)[0] for task in tasks])
    longest = int(rows.max())
    require_memory(
        longest,
        f"steps, in {counted(len(tasks), 'task')} with {counted(int(repeats.sum()), 'demonstration')},",
        rows / longest @ (each_task + repeats * (_PER_SIGNAL * signals + _PER_CHANNEL * channels)),
        "Every task is padded to the longest. " * bool(rows.min() == longest)
        + "Fit fewer at a time, or thin them out to at most {most} steps.",
    )


@dataclass(frozen=True, eq=False)
class Recordings:
    """T tasks with D demonstrations in all, on R rows, of C channels.

    The channels are the signals (inputs, states, outputs) that have at least one recorded value. Where tasks are
    folded, an array over rows has the pieces of the tasks in place of T, and those of the demonstrations in place of D.
    """

    problem: Problem
    labels: list[Hashable]  # (T,)
    horizons: np.ndarray  # (T,)
    folding: Folding
    context: dict[str, Array]  # each (T, R, ...)
    x0: np.ndarray  # (T, n), NaN where it is to be estimated
    channels: np.ndarray  # (C,), positions among the signals
    offered: np.ndarray  # the positions of all signals of a recorded kind, observed or not
    values: np.ndarray  # (D, R, C), NaN where nothing was recorded
    owner: np.ndarray  # (D,), each demonstration's task, ascending
    natural_spread: np.ndarray  # (C,), in place of the spread of a channel that hardly moves; zero for the others

    @cached_property
    def names(self) -> list[str]:
        """(C,): the channels' names."""
        return [signal_names(self.problem)[channel] for channel in self.channels]

    @property
    def timed(self) -> bool:
        """Whether durations were recorded. They are the last channel, with a value only in a task's last row."""
        return bool(pace_of(self.problem)) and self.names[-1] == DURATION

    @cached_property
    def durations(self) -> np.ndarray:
        """(D,): NaN for a demonstration without one."""
        seen = self.seen[..., -1] & self.timed
        found = np.full(len(self.owner), np.nan)
        found[self.trial[seen.any(1)]] = self.values[..., -1][seen]
        return found

    @cached_property
    def seen(self) -> np.ndarray:
        """(D, R, C): whether each value was recorded."""
        return ~np.isnan(self.values)

    @cached_property
    def firsts(self) -> np.ndarray:
        """(T,): each task's first demonstration."""
        return np.searchsorted(self.owner, np.arange(len(self.labels)))

    @cached_property
    def trial_folding(self) -> Folding:
        """That of the demonstrations, as `values` has them."""
        return self.folding.of_repeats(self.owner)

    @cached_property
    def trial(self) -> np.ndarray:
        """For each entry of `values`, its demonstration."""
        return self.trial_folding.repeat(np.arange(len(self.owner)))

    @cached_property
    def piece(self) -> np.ndarray:
        """For each entry of `values`, the piece of a task that it records. If nothing is folded, that is `owner`."""
        starts = self.folding.first(np.arange(len(self.steps)))
        return starts[self.owner[self.trial]] + self.trial_folding.steps(1)[:, 0]

    @cached_property
    def first_recorded(self) -> np.ndarray:
        """For each piece of a task, its entry of `values` in the task's first demonstration."""
        return self.firsts if self.folding.order is None else np.unique(self.piece, return_index=True)[1]

    @cached_property
    def steps(self) -> np.ndarray:
        """(T, R): the step that each row stands for."""
        steps = self.folding.steps(self.values.shape[1])
        return steps.repeat(len(self.labels), axis=0) if self.folding.order is None else steps

    @cached_property
    def repeats(self) -> np.ndarray:
        """(T, R, C): how often each value was recorded."""
        return self.pooled(self.seen.astype(float))

    @cached_property
    def live(self) -> np.ndarray:
        """(T, R): the rows that have an input."""
        return self.steps < self.folding.repeat(self.horizons)[:, None]

    @cached_property
    def reached(self) -> np.ndarray:
        """(T, R): the rows that have a state."""
        return self.steps <= self.folding.repeat(self.horizons)[:, None]

    @cached_property
    def angular(self) -> np.ndarray:
        """(C,): whether each channel is an angle."""
        return np.array([name in self.problem.angles for name in self.names])

    @cached_property
    def mean(self) -> np.ndarray:
        """(T, R, C): the mean over repeats, taken on the circle for angles; zero where there are none."""
        filled = np.where(self.seen, self.values, 0.0)
        centre = 0.0
        if self.angular.any():
            centre = self.angular * np.angle(self.pooled(self.seen * np.exp(1j * filled)))
            filled = self.seen * wrap_angles(self.angular, filled - centre[self.piece])
        return centre + self.pooled(filled) / np.maximum(self.repeats, 1)

    @cached_property
    def first_values(self) -> np.ndarray:
        """(T, C): the earliest entry of `mean` that was recorded."""

        def earliest(mean: np.ndarray, repeats: np.ndarray) -> np.ndarray:
            return np.take_along_axis(mean, (repeats > 0).argmax(1)[:, None], 1)[:, 0]

        return self.folding.map(earliest, self.mean, self.repeats)

    @cached_property
    def deviations(self) -> np.ndarray:
        """(D, R, C): each value less its mean over repeats; zero where it is missing."""
        return np.where(self.seen, wrap_angles(self.angular, self.values - self.mean[self.piece]), 0.0)

    @cached_property
    def centre(self) -> np.ndarray:
        """(C,): each channel's mean over everything."""
        return (self.mean * self.repeats).sum((0, 1)) / self.seen.sum((0, 1))

    @cached_property
    def spread(self) -> np.ndarray:
        """(C,): each channel's scale: its standard deviation over everything, or its size if it is constant."""
        centre = self.centre
        spread = np.sqrt(np.where(self.seen, (self.values - centre) ** 2, 0.0).sum((0, 1)) / self.seen.sum((0, 1)))
        spread = np.where(spread > _CONSTANT * np.abs(centre), spread, np.where(centre != 0, np.abs(centre), 1.0))
        return np.maximum(spread, self.natural_spread)

    def at_end(self, array: Array) -> np.ndarray:
        """(T,): the entries of an array (T, R) in the tasks' last rows."""
        return np.asarray(self.folding.gather(np.where(self.reached & ~self.live, array, 0.0).sum(1)))

    def by_task(self, array: Array) -> np.ndarray:
        """Sum the first axis, from demonstrations to tasks."""
        return np.add.reduceat(array, self.firsts, axis=0)

    def pooled(self, array: Array) -> np.ndarray:
        """Sum the first axis of an array like `values` over the repeats."""
        return self.by_task(array) if self.folding.order is None else sum_by(self.piece, array, len(self.steps))

    def by_class(self) -> Iterator["Recordings"]:
        """The recordings of each class of tasks, unfolded."""
        if self.folding.order is None:
            yield self
            return
        parts = self.folding.split((np.arange(len(self.labels)), self.horizons, self.context, self.x0))
        recorded = self.trial_folding.split((self.owner, self.values))
        for (tasks, horizons, context, x0), (owner, values) in zip(parts, recorded, strict=True):
            labels = [self.labels[task] for task in tasks]
            owner = np.searchsorted(tasks, owner)
            yield replace(
                self,
                labels=labels,
                horizons=horizons,
                folding=Folding(),
                context=context,
                x0=x0,
                values=values,
                owner=owner,
            )

    def padded_values(self) -> np.ndarray:
        """(D, steps, C): `values` unfolded, with the rows of the longest task."""
        return self.trial_folding.padded(self.values, self.horizons.max() + 1)


def labelled_tasks(data: Data) -> dict[Hashable, Demonstrations]:
    """`data` in any of its forms, as a dict by task label."""
    if isinstance(data, Population):
        return {label: task for label, (_, task) in tasks_of(data).items()}
    return by_label(data, "data")


def stack(problem: Problem, data: Data, *, fold: bool = True) -> Recordings:
    """Check `data` against the problem, and stack it. With `fold`, tasks of very unlike lengths are folded.

    Raises:
        InputError: a shape or a context key doesn't fit the problem. With several tasks it names the task.
            Or they are too many to fit in memory.
    """
    problem = prepared(problem)
    given = labelled_tasks(data)
    tasks = {}
    require_memory_to_read(given.values())
    for label, task in given.items():
        with _naming(label, len(given)):
            tasks[label] = in_order(problem, task)
    counts, horizons = np.array([size_of(task) for task in tasks.values()]).T
    blocks = []
    starts = []
    contexts = []
    offered = np.zeros(len(signal_names(problem)), dtype=bool)
    folding, rows = folding_for(horizons, _WORTH_A_CLASS / solver_values(problem) if fold else np.inf)
    task_rows = folding.task_rows(rows, len(tasks))
    require_memory_to_fit(problem, tasks.values(), task_rows)
    for (label, task), horizon, own in zip(tasks.items(), horizons.tolist(), task_rows.tolist(), strict=True):
        with _naming(label, len(tasks)):
            blocks.append(_signals(problem, task, own, offered))
            starts.append(_start(problem, task))
            contexts.append(context_rows(problem, task.context, horizon, own))
    values = folding.fold(blocks, rows, 1)
    channels = np.flatnonzero(~np.isnan(values).all((0, 1)))
    return Recordings(
        problem=problem,
        labels=list(tasks),
        horizons=horizons,
        folding=folding,
        context={name: folding.fold([context[name] for context in contexts], rows) for name in contexts[0]},
        x0=np.array(starts),
        channels=channels,
        offered=np.flatnonzero(offered),
        values=values[:, :, channels],
        owner=np.repeat(np.arange(len(blocks)), counts),
        natural_spread=np.zeros(len(channels)),
    )


@contextmanager
def _naming(label: Hashable, count: int) -> Iterator[None]:
    """With several tasks, an error says which one is wrong."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Task {label!r}: {error}" if count > 1 else str(error)) from None


def _signals(problem: Problem, task: Demonstrations, rows: int, offered: np.ndarray) -> np.ndarray:
    """One task's values of all signals. Marks those of the kinds that it records in `offered`."""
    block = np.full((size_of(task)[0], rows, len(signal_names(problem))), np.nan)
    first = 0
    for kind in KINDS:
        names = stated(problem, kind)
        values = getattr(task, kind)
        if values is not None:
            if values.shape[2] != len(names):
                raise InputError(
                    f"The recorded {kind} have shape {values.shape}, but their last axis must run over the "
                    f"problem's {len(names)} {kind} ({quoted(names)}). Fill what wasn't recorded with NaN."
                )
            block[:, : values.shape[1], first : first + len(names)] = values
            offered[first : first + len(names)] = True
        first += len(getattr(problem, kind))
    if task.durations is not None:
        if not pace_of(problem):
            raise InputError(
                "The data have durations, but the problem's is given. State Problem(duration=(shortest, longest)), or "
                "give each task its dt in context."
            )
        block[:, size_of(task)[1], -1] = task.durations
        offered[-1] = True
    return block


def _start(problem: Problem, task: Demonstrations) -> np.ndarray:
    names = stated(problem, "states")
    x0 = np.full(len(names), np.nan) if task.x0 is None else task.x0
    if len(x0) != len(names):
        raise InputError(
            f"x0 must hold one value for each of the {len(names)} states ({quoted(names)}), but holds {len(x0)}. "
            "Use NaN for an unknown one."
        )
    return np.asarray(start_of(problem, x0))
