"""Repeated recordings of one task, and their order by the problem's names."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._control.labels import axes_of, by_name, has_labels, labelled
from .._control.problem import Problem, pace_of, stated
from .._display import Described, counted
from .._errors import InputError, Numbers, check_type, real_array, whole_number
from .._types import Array, Float, Int

KINDS = "inputs", "states", "outputs"
"""Of signals, in their order."""


class Demonstrations(Described):
    """D repeats of one task of N steps. NaN marks a value that wasn't recorded.

    Arrays of pandas and xarray that are labelled with the problem's names are read by those names, and what they leave
    out counts as NaN.

    Args:
        inputs: (D, N, m). Without the first axis, any of the three is one repeat.
        states: (D, N+1, n).
        outputs: (D, N+1, p).
        durations: (D,), for a problem whose duration is chosen; timedeltas become seconds. Each repeat is recorded at
            N even parts of its own.
        horizon: N, which is needed only if durations alone were recorded.
        x0: (n,), the start. What is None or NaN is estimated.
        context: this task's values for the problem's context keys, and for `dt`.

    Attributes:
        inputs, states, outputs, durations, horizon, x0, context: copies of the arguments; recordings have all their
            axes. A labelled one keeps its own order, and its labels.

    Raises:
        InputError: nothing is recorded, a value is infinite, a duration isn't positive, or the shapes disagree.
    """

    durations: np.ndarray | None = None
    horizon: int | None = None

    def __init__(
        self,
        *,
        inputs: Numbers | None = None,
        states: Numbers | None = None,
        outputs: Numbers | None = None,
        durations: Numbers | None = None,
        horizon: int | np.integer | None = None,
        x0: Numbers | None = None,
        context: Mapping[str, Numbers] | None = None,
    ) -> None:
        self.inputs = _recording("inputs", inputs, "N, m")
        self.states = _recording("states", states, "N+1, n")
        self.outputs = _recording("outputs", outputs, "N+1, p")
        self.durations = None if durations is None else _durations(durations)
        self.horizon = None if horizon is None else whole_number("horizon", horizon, 1)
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
        timed = {} if self.durations is None else {"durations": self.durations}
        if all(np.isnan(values).all() for values in (recordings | timed).values()):
            raise InputError("Nothing is observed: give inputs, states, outputs or durations that aren't all NaN.")
        if not recordings and horizon is None:
            raise InputError("Durations alone need horizon, the number of steps in which each is to be solved.")
        sizes = {(len(v), v.shape[1] - (kind != "inputs")) for kind, v in recordings.items()}
        count, steps = max(sizes, default=(0, 0))
        sizes.add((count if self.durations is None else len(self.durations), self.horizon or steps))
        self._count, self._horizon = max(sizes)
        if any(axis.labels for values in recordings.values() for axis in axes_of(values)[:-1]):
            return  # Only the problem's names can tell which axis is which, so the sizes are checked once it is known.
        if len(sizes) > 1:
            shapes = ", ".join(f"{kind} {values.shape}" for kind, values in (recordings | timed).items())
            shapes += f", horizon {horizon}" * bool(horizon)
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
        if self.durations is not None and not np.isnan(self.durations).all():
            lines["durations"] = f"{np.nanmin(self.durations):g} to {np.nanmax(self.durations):g}"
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
    """Demonstrations of the kinds of signals that aren't NaN throughout."""
    kinds = dict(
        zip(KINDS, np.split(values, np.cumsum([len(problem.inputs), len(problem.states)]), axis=2), strict=True)
    )
    parts = {kind: part[..., : len(stated(problem, kind))] for kind, part in kinds.items()}
    parts["inputs"] = parts["inputs"][:, :-1]
    if pace_of(problem):
        parts["durations"] = np.abs(values[:, -1, -1])  # Noise that would make one negative is reflected.
    found = {kind: part for kind, part in parts.items() if not np.isnan(part).all()}
    horizon = values.shape[1] - 1 if list(found) == ["durations"] else None
    return Demonstrations(**found, horizon=horizon, x0=x0[: len(stated(problem, "states"))], context=context)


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


def _durations(values: object) -> Float[np.ndarray, " D"]:
    if np.asarray(values).dtype.kind == "m":
        values = np.asarray(values) / np.timedelta64(1, "s")
    array = np.atleast_1d(np.asarray(labelled("durations", values, missing=True)))
    if array.ndim != 1:
        raise InputError(f"durations must have one value for each repeat, but has shape {array.shape}.")
    for repeat in np.flatnonzero(array <= 0)[:1]:
        raise InputError(
            f"A duration must be above zero, but durations[{repeat}] is {array[repeat]:g}. Use NaN for a missing one."
        )
    return array


def some_repeats(task: Demonstrations, repeats: Int[np.ndarray, " chosen"] | int) -> Demonstrations:
    """Of a task that is `in_order`."""
    parts = {kind: getattr(task, kind) for kind in (*KINDS, "durations")}
    own = {kind: values[repeats] for kind, values in parts.items() if values is not None}
    return Demonstrations(**own, horizon=task.horizon, x0=task.x0, context=task.context)


def in_order(problem: Problem, task: Demonstrations) -> Demonstrations:
    """A copy of plain arrays. A task's attributes can be assigned to, so they are checked afresh."""
    others: dict[str, Any] = {"durations": task.durations, "horizon": task.horizon, "context": task.context}
    task = Demonstrations(inputs=task.inputs, states=task.states, outputs=task.outputs, x0=task.x0, **others)
    if not any(map(has_labels, (task.inputs, task.states, task.outputs, task.x0))):
        return task

    def ordered(argument: str, kind: str, allowed: tuple[str, ...] = ()) -> np.ndarray | None:
        values = getattr(task, argument)
        if values is None:
            return None
        return by_name(argument, values, stated(problem, kind), kind, missing=True, others=allowed)

    # A sensor's column may well be named after the state that it sees, and a state's after its sensor.
    return Demonstrations(
        inputs=ordered("inputs", "inputs", problem.states + problem.outputs),
        states=ordered("states", "states", problem.inputs),
        outputs=ordered("outputs", "outputs"),
        x0=ordered("x0", "states", problem.inputs),
        **others,
    )
