"""Repeated recordings of one task, and their order by the problem's names."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._control.labels import axes_of, by_name, has_labels, labelled
from .._control.problem import Problem
from .._display import Described, counted
from .._errors import InputError, Numbers, check_type, real_array
from .._types import Array, Float


class Demonstrations(Described):
    """D repeats of one task of N steps. NaN marks a value that wasn't recorded.

    Arrays of pandas and xarray that are labelled with the problem's names are read by those names, and what they leave
    out counts as NaN.

    Args:
        inputs: (D, N, m). Without the first axis, any of the three is one repeat.
        states: (D, N+1, n).
        outputs: (D, N+1, p).
        x0: (n,), the start. What is None or NaN is estimated.
        context: this task's values for the problem's context keys, and for `dt`.

    Attributes:
        inputs, states, outputs, x0, context: copies of the arguments; recordings have all three axes. A labelled
            one keeps its own order, and its labels.

    Raises:
        InputError: nothing is recorded, a value is infinite, or the shapes disagree.
    """

    def __init__(
        self,
        *,
        inputs: Numbers | None = None,
        states: Numbers | None = None,
        outputs: Numbers | None = None,
        x0: Numbers | None = None,
        context: Mapping[str, Numbers] | None = None,
    ) -> None:
        self.inputs = _recording("inputs", inputs, "N, m")
        self.states = _recording("states", states, "N+1, n")
        self.outputs = _recording("outputs", outputs, "N+1, p")
        self.x0 = None if x0 is None else np.atleast_1d(labelled("x0", x0, missing=True))
        if self.x0 is not None and self.x0.ndim != 1:
            raise InputError(
                f"x0 must be one vector, but has shape {self.x0.shape}. "
                "Repeats share their start: make each other start its own Demonstrations."
            )
        context = {} if context is None else context
        check_type("context", context, Mapping, "a dict")
        self.context = {name: real_array(f"context[{name!r}]", value, infinite=True) for name, value in context.items()}

        recordings = self._recordings()
        if all(np.isnan(values).all() for values in recordings.values()):
            raise InputError("Nothing is observed: give inputs, states or outputs that aren't all NaN.")
        sizes = {(len(v), v.shape[1] - (kind != "inputs")) for kind, v in recordings.items()}
        self._count, self._horizon = max(sizes)
        if any(axis.labels for values in recordings.values() for axis in axes_of(values)[:-1]):
            return  # Only the problem's names can tell which axis is which, so the sizes are checked once it is known.
        if len(sizes) > 1:
            shapes = ", ".join(f"{kind} {values.shape}" for kind, values in recordings.items())
            raise InputError(
                f"The shapes disagree: {shapes}. All need the same number of repeats, "
                "and states and outputs need one row more than inputs."
            )
        if self._horizon < 1:
            raise InputError("A recording needs at least one step: two rows of states or outputs.")

    def _recordings(self) -> dict[str, np.ndarray]:
        kinds = {"inputs": self.inputs, "states": self.states, "outputs": self.outputs}
        return {kind: values for kind, values in kinds.items() if values is not None}

    def _describe(self) -> tuple[str, dict[str, str]]:
        lines = {}
        for kind, values in self._recordings().items():
            missing = np.isnan(values).mean()
            lines[kind] = f"shape {values.shape}" + (f", {missing:.1%} missing" if missing else "")
        start = [np.nan] if self.x0 is None else self.x0
        lines["x0"] = ", ".join("estimated" if np.isnan(value) else f"{value:g}" for value in start)
        if self.context:
            lines["context"] = ", ".join(map(str, self.context))
        return f"Demonstrations: {counted(self._count, 'repeat')} of {counted(self._horizon, 'step')}", lines


Tasks: TypeAlias = Demonstrations | Sequence[Demonstrations] | Mapping[Any, Demonstrations]
"""One task, or several with one θ. A mapping's keys, which may be of any type, label them."""


def by_label(data: Tasks, argument: str) -> dict[Hashable, Demonstrations]:
    """`data` in any of its forms, as a dict by task label."""
    if isinstance(data, Demonstrations):
        return {0: data}
    if isinstance(data, str) or not isinstance(data, Mapping | Sequence):
        check_type(argument, data, Demonstrations, "Demonstrations, or a list or dict of them (see read_table)")
    tasks: dict[Hashable, Demonstrations] = dict(data.items() if isinstance(data, Mapping) else enumerate(data))
    if not tasks:
        raise InputError(f"{argument} holds no tasks, so nothing is observed.")
    for label, task in tasks.items():
        check_type(f"{argument}[{label!r}]", task, Demonstrations, "Demonstrations")
    return tasks


def from_signals(
    problem: Problem, values: Float[Array, "D N+1 signals"], x0: Array, context: Mapping[str, Numbers] | None
) -> Demonstrations:
    """Demonstrations of the inputs, states and outputs that aren't NaN throughout."""
    parts = np.split(values, np.cumsum([len(problem.inputs), len(problem.states)]), axis=2)
    inputs, states, outputs = (None if np.isnan(part).all() else part for part in parts)
    steps = None if inputs is None else inputs[:, :-1]
    return Demonstrations(inputs=steps, states=states, outputs=outputs, x0=x0, context=context)


def size_of(task: Demonstrations) -> tuple[int, int]:
    """The number of repeats D, and the horizon N."""
    return task._count, task._horizon


def _recording(kind: str, values: object, axes: str) -> np.ndarray | None:
    if values is None:
        return None
    array = labelled(kind, values, missing=True)
    if array.ndim not in (2, 3):
        raise InputError(
            f"{kind} must have shape (D, {axes}), or ({axes}) for one repeat, but has shape {array.shape}."
        )
    return array if array.ndim == 3 else array[None]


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
