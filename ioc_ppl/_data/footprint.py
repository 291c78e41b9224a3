"""Whether recordings, and a fit to them, can fit in memory."""

from collections.abc import Collection

import numpy as np

from .._control.footprint import solver_values
from .._control.problem import Problem, signal_names
from .._display import counted
from .._runtime import require_memory
from .._types import Int
from .demonstrations import Demonstrations, size_of

# Fitted to the peaks of `fit_tls` on problems of 3 and of 16 variables.
_SOLVERS = 2.5  # what a search holds for a row of a task, as a multiple of what the solver does
_SENSITIVITIES = 2  # copies of each variable's derivative in each weight
_PER_SIGNAL, _PER_CHANNEL = 2, 8  # floats for a row of a demonstration: the stacked copies, the residuals and the like


def require_memory_to_read(tasks: Collection[Demonstrations]) -> None:
    """Refuse tasks that can't be copied. They may share their arrays, and so take little memory as they are."""
    values = sum(getattr(part, "size", 0) for task in tasks for part in (task.inputs, task.states, task.outputs))
    require_memory(values, "recorded values", 1, "Fit fewer demonstrations at a time.")


def require_memory_to_fit(problem: Problem, tasks: Collection[Demonstrations], rows: Int[np.ndarray, " T"]) -> None:
    """Refuse tasks that can't be fitted together, each on its number of `rows`."""
    width, signals = len(problem.states) + len(problem.inputs), len(signal_names(problem))
    each_task = _SOLVERS * solver_values(problem) + _SENSITIVITIES * width * len(problem.weights)
    channels = max(
        sum(part.shape[2] for part in (task.inputs, task.states, task.outputs) if part is not None) for task in tasks
    )
    repeats, longest = np.array([size_of(task)[0] for task in tasks]), int(rows.max())
    require_memory(
        longest,
        f"steps, in {counted(len(tasks), 'task')} with {counted(int(repeats.sum()), 'demonstration')},",
        rows / longest @ (each_task + repeats * (_PER_SIGNAL * signals + _PER_CHANNEL * channels)),
        "Every task is padded to the longest. " * bool(rows.min() == longest)
        + "Fit fewer at a time, or thin them out to at most {most} steps.",
    )
