"""After a failed solve: was the input at fault? This is compiled only when it is first needed."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError
from .._runtime import compiled
from .functions import UserFunction
from .problem import Problem, functions_of
from .stages import Task, known_at

_FAULTS = (
    ("returns NaN or infinity", "Check it for a division by zero, a log or a root."),
    ("has no finite derivative", "It must be smooth: write sqrt(v + 1e-9) for sqrt(v), say."),
)


def blame_input(problem: Problem, task: Task, variables: np.ndarray, label: str = "") -> None:
    """Raise `InputError` if a function isn't finite at the start `variables`, or x0 breaks a constraint."""
    finite, values, steerable = jax.device_get(_probe(problem, task, variables))
    _refuse_nan(problem, task, variables, finite, label, "")
    for index in np.flatnonzero((values > 0) & ~steerable):
        raise InputError(
            f"x0 = {np.asarray(task.x0)}{label} breaks constraint {index}: its value there is "
            f"{values[index]:.3g}, above zero, and no input can change that. Correct x0 or the constraint."
        )


def blame_domain(problem: Problem, task: Task, start: np.ndarray, end: np.ndarray) -> None:
    """Raise `InputError` if the solver, on its way from `start`, stopped at the edge of a function's domain."""
    beyond = end + 1e-2 * (end - start)
    # A solver that has run off to infinity overflows any function.
    if np.abs(beyond).max() < 1e6 * (1 + np.abs(start).max()):
        finite = jax.device_get(_probe(problem, task, beyond)[0])
        advice = " The cost leads there: add a constraint that keeps the trajectory where it is defined."
        _refuse_nan(problem, task, beyond, finite, "", advice)


def _functions(problem: Problem, task: Task) -> list[tuple[UserFunction, str]]:
    """Each function in use, and where it applies."""
    running = functions_of(problem).dynamics, functions_of(problem).features, functions_of(problem).constraints
    terminal = (
        functions_of(problem).terminal_features,
        functions_of(problem).terminal_constraints,
        functions_of(problem).terminal_equalities,
    )
    listed = [(function, "running") for function in running] + [(function, "terminal") for function in terminal]
    listed += [(functions_of(problem).outputs, "throughout")] * (task.tracking is not None)
    return [(function, place) for function, place in listed if function.size]


@compiled
def _probe(problem: Problem, task: Task, variables: Array) -> tuple[list[Any], Array, Array]:
    """Which of each function's values and slopes are finite; the first constraints, and if inputs move them."""
    n = len(problem.states)

    def finite(function: UserFunction, place: str, k: Array, z: Array) -> tuple[Array, Array]:
        def value(z: Array) -> Array:
            return function(known_at(task, k), *jnp.split(z, [n])[: 1 + (place == "running")])

        return jnp.isfinite(value(z)), jnp.isfinite(jax.jacfwd(value)(z)).all(1)

    steps = jnp.arange(len(variables))
    found = [jax.vmap(partial(finite, *entry))(steps, variables) for entry in _functions(problem, task)]
    limits, inputs = partial(functions_of(problem).constraints, known_at(task, 0), task.x0), variables[0, n:]
    # Two places, so that a constraint that is merely flat here isn't taken to ignore the inputs.
    slopes = jax.vmap(jax.jacfwd(limits))(jnp.stack([inputs, 1.3 * inputs + 0.7]))
    return found, limits(inputs), (slopes != 0).any((0, 2))


def _refuse_nan(problem: Problem, task: Task, variables: np.ndarray, finite: Any, label: str, more: str) -> None:
    steps = np.arange(len(variables))
    applies = {"running": steps < task.horizon, "terminal": steps == task.horizon, "throughout": steps <= task.horizon}
    for (function, place), tables in zip(_functions(problem, task), finite, strict=True):
        for (fault, advice), table in zip(_FAULTS, tables, strict=True):
            for step, entry in np.argwhere(~table & applies[place][:, None]):
                name = f" for {function.names[entry]!r}" if function.names else ""
                x, u = np.split(variables[step], [len(problem.states)])
                where = f"x = {x}, u = {u}" if place == "running" else f"x = {x}"
                raise InputError(f"{function.role} {fault}{name} at step {step}{label}, where {where}. {advice}{more}")
