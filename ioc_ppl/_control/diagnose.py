"""After a failed solve: was the input at fault? This is compiled only when it is first needed."""

from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._runtime import compiled
from .._types import Array, Bool, Float
from .functions import UserFunction
from .problem import Problem, functions_of
from .stages import Task, known_at

_OVERSHOOT = 1e-2  # How far past the solver's last point to look for NaN, as a share of the way that it came.
_DIVERGED = 1e6  # A solver that has gone this many times the start's size would overflow any function.
# A factor and an offset that give a second, unremarkable input, since a constraint may be merely flat at the first.
_OTHER_INPUT = (1.3, 0.7)

_Place: TypeAlias = Literal["running", "terminal", "throughout"]


class _Finite(NamedTuple):
    """Which entries of one function are finite, at each row."""

    values: Bool[Array, "R size"]
    derivatives: Bool[Array, "R size"]


# What to say for each field of `_Finite`.
_FAULTS = (
    ("returns NaN or infinity", "Check it for a division by zero, a log or a root."),
    ("has no finite derivative", "It must be smooth: write sqrt(v + 1e-9) for sqrt(v), say."),
)


def blame_input(
    problem: Problem, task: Task, variables: Float[Array, "R n+m"], label: str = "", *, check_start: bool = True
) -> None:
    """Raise `InputError` if a function isn't finite at the start `variables`, or x0 breaks a constraint.

    `label` names the task in the message. Without `check_start`, x0 may break a constraint.
    """
    finite, values, depends_on_inputs = jax.device_get(_probe(problem, task, variables))
    _refuse_nan(problem, task, variables, finite, label, "")
    if not check_start:
        return
    for index in np.flatnonzero((values > 0) & ~depends_on_inputs):
        raise InputError(
            f"x0 = {np.asarray(task.x0)}{label} breaks constraint {index}: its value there is "
            f"{values[index]:.3g}, above zero, and no input can change that. Correct x0 or the constraint."
        )


def blame_domain(problem: Problem, task: Task, start: Float[Array, "R n+m"], end: Float[Array, "R n+m"]) -> None:
    """Raise `InputError` if the solver, on its way from `start`, stopped at the edge of a function's domain."""
    beyond = end + _OVERSHOOT * (end - start)
    if np.abs(beyond).max() < _DIVERGED * (1 + np.abs(start).max()):
        finite = jax.device_get(_probe(problem, task, beyond)[0])
        advice = " The cost leads there: add a constraint that keeps the trajectory where it is defined."
        _refuse_nan(problem, task, beyond, finite, "", advice)


def _functions(problem: Problem, task: Task) -> list[tuple[UserFunction, _Place]]:
    """Each function in use, and where it applies."""
    functions = functions_of(problem)
    listed: list[tuple[UserFunction, _Place]] = [
        (functions.dynamics, "running"),
        (functions.features, "running"),
        (functions.constraints, "running"),
        (functions.terminal_features, "terminal"),
        (functions.terminal_constraints, "terminal"),
        (functions.terminal_equalities, "terminal"),
    ]
    if task.tracking is not None:
        listed.append((functions.outputs, "throughout"))
    return [(function, place) for function, place in listed if function.size]


@compiled
def _probe(
    problem: Problem, task: Task, variables: Float[Array, "R n+m"]
) -> tuple[list[_Finite], Float[Array, " constraints"], Bool[Array, " constraints"]]:
    """Which of each function's values and slopes are finite; the first constraints, and if inputs move them."""
    n = len(problem.states)

    def finite(function: UserFunction, place: _Place, k: Array, z: Array) -> _Finite:
        def value(z: Array) -> Array:
            return function(known_at(task, k), *jnp.split(z, [n])[: 1 + (place == "running")])

        return _Finite(jnp.isfinite(value(z)), jnp.isfinite(jax.jacfwd(value)(z)).all(1))

    steps = jnp.arange(len(variables))
    found = [jax.vmap(partial(finite, *entry))(steps, variables) for entry in _functions(problem, task)]
    limits, inputs = partial(functions_of(problem).constraints, known_at(task, 0), task.x0), variables[0, n:]
    factor, offset = _OTHER_INPUT
    slopes = jax.vmap(jax.jacfwd(limits))(jnp.stack([inputs, factor * inputs + offset]))
    return found, limits(inputs), (slopes != 0).any((0, 2))


def _refuse_nan(
    problem: Problem, task: Task, variables: Float[Array, "R n+m"], finite: list[_Finite], label: str, more: str
) -> None:
    steps = np.arange(len(variables))
    applies = {"running": steps < task.horizon, "terminal": steps == task.horizon, "throughout": steps <= task.horizon}
    for (function, place), tables in zip(_functions(problem, task), finite, strict=True):
        for (fault, advice), table in zip(_FAULTS, tables, strict=True):
            for step, entry in np.argwhere(~table & applies[place][:, None]):
                name = f" for {function.names[entry]!r}" if function.names else ""
                x, u = np.split(variables[step], [len(problem.states)])
                where = f"x = {x}, u = {u}" if place == "running" else f"x = {x}"
                raise InputError(f"{function.role} {fault}{name} at step {step}{label}, where {where}. {advice}{more}")
