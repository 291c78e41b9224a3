"""A task's recordings in the order of the problem's names."""

import numpy as np

from .._control.labels import by_name, has_labels
from .._control.problem import Problem
from .demonstrations import Demonstrations


def in_order(problem: Problem, task: Demonstrations) -> Demonstrations:
    """A copy of plain arrays. A task's attributes can be assigned to, so they are checked afresh."""
    task = Demonstrations(
        inputs=task.inputs, states=task.states, outputs=task.outputs, x0=task.x0, context=task.context
    )
    if not any(map(has_labels, (task.inputs, task.states, task.outputs, task.x0))):
        return task

    def ordered(argument: str, kind: str, others: tuple[str, ...] = ()) -> np.ndarray | None:
        values = getattr(task, argument)
        if values is None:
            return None
        return by_name(argument, values, getattr(problem, kind), kind, missing=True, others=others)

    # A sensor's column may well be named after the state that it sees, and a state's after its sensor.
    return Demonstrations(
        inputs=ordered("inputs", "inputs", problem.states + problem.outputs),
        states=ordered("states", "states", problem.inputs),
        outputs=ordered("outputs", "outputs"),
        x0=ordered("x0", "states", problem.inputs),
        context=task.context,
    )
