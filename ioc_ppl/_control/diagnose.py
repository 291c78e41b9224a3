"""After a failed solve: was the input at fault? This runs uncompiled, so only when it is needed."""

from functools import partial

import jax
import numpy as np

from .._errors import InputError
from .functions import UserFunction
from .problem import Problem
from .stages import Task, known_at


def blame_input(problem: Problem, task: Task, variables: np.ndarray, label: str = "") -> None:
    """Raise `InputError` if a function isn't finite at the start `variables`, or x0 breaks a constraint."""
    n, horizon = len(problem.states), int(task.horizon)
    running = problem._dynamics, problem._features, problem._constraints
    terminal = problem._terminal_features, problem._terminal_constraints, problem._terminal_equalities
    for function in running:
        _refuse_nan(function, task, np.arange(horizon), np.split(variables[:horizon], [n], axis=1), label)
    for function in terminal:
        _refuse_nan(function, task, np.array([horizon]), [variables[horizon:, :n][:1]], label)
    if task.tracking is not None:
        _refuse_nan(problem._outputs, task, np.arange(horizon + 1), [variables[: horizon + 1, :n]], label)

    limits = partial(problem._constraints, known_at(task, 0), task.x0)
    inputs = variables[0, n:]
    values = np.asarray(limits(inputs))
    # Two places, so that a constraint that is merely flat here isn't taken to ignore the inputs.
    steerable = sum(np.abs(jax.jacfwd(limits)(at)).sum(1) for at in (inputs, 1.3 * inputs + 0.7)) != 0
    for index in np.flatnonzero((values > 0) & ~steerable):
        raise InputError(
            f"x0 = {np.asarray(task.x0)}{label} breaks constraint {index}: its value there is "
            f"{values[index]:.3g}, above zero, and no input can change that. Correct x0 or the constraint."
        )


def _refuse_nan(function: UserFunction, task: Task, steps: np.ndarray, rows: list[np.ndarray], label: str) -> None:
    if not function.size:
        return

    def value(k: jax.Array, *point: jax.Array) -> jax.Array:
        return function(known_at(task, k), *point)

    def slopes(k: jax.Array, *point: jax.Array) -> jax.Array:
        return jax.numpy.hstack(jax.jacrev(partial(value, k), tuple(range(len(point))))(*point))

    for what, probe, advice in (
        ("returns NaN or infinity", value, "Check it for a division by zero, a log or a root."),
        ("has no finite derivative", slopes, "It must be smooth: write sqrt(v + 1e-9) for sqrt(v), say."),
    ):
        bad = np.argwhere(~np.isfinite(jax.jit(jax.vmap(probe))(steps, *rows)))
        if len(bad):
            row, entry = bad[0, :2]
            name = f" for {function.names[entry]!r}" if function.names and probe is value else ""
            place = ", ".join(f"{symbol} = {part[row]}" for symbol, part in zip("xu", rows, strict=False))
            raise InputError(f"{function.role} {what}{name} at step {steps[row]}{label}, where {place}. {advice}")
