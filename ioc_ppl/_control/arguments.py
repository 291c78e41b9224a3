"""From the arguments of a public call to a `Task` that fits in memory. Values that JAX traces aren't checked."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, Numbers, check_names, check_type, quoted, real_array, whole_number
from .._runtime import memo_of, refuse_forked, require_memory
from .._types import Array, Float
from .labels import by_name, has_labels, labelled
from .pace import STEPS
from .problem import Problem, check_bounded, pace_of, paced, stated
from .stages import Task, limit_count

# Fitted to the sizes that XLA reports for problems of 3 and of 16 variables.
_MATRICES = 7  # over the states and inputs: derivatives, curvatures and the Riccati factor
_VECTORS = 15
_NORMALS = 2  # copies of the limits' derivatives

# The padded horizons grow by half, in multiples of ten, since padding costs little next to a compilation. From
# _LONG_HORIZON on it costs more, and they grow by a quarter.
_HORIZON_UNIT = 10
_SHORT_GROWTH = 1.5
_LONG_HORIZON = 80
_LONG_GROWTH = 1.25


def plan_values(problem: Problem) -> int:
    """In a solution: the states, the inputs and the multipliers."""
    return len(problem.states) + len(problem.inputs) + limit_count(problem)


def solver_values(problem: Problem) -> int:
    """While it solves. Every `solve` asks, so the answer is kept."""
    memo = memo_of(problem)
    if solver_values not in memo:
        width = len(problem.states) + len(problem.inputs)
        context = sum(default.size for default in problem.context.values())
        memo[solver_values] = width * (_MATRICES * width + _VECTORS + _NORMALS * limit_count(problem)) + context
    return memo[solver_values]


def check_problem(problem: object) -> None:
    """Refuse anything but a `Problem`, and a process that can't solve one."""
    refuse_forked()
    check_type("problem", problem, Problem, "a Problem (a System keeps its own as .problem)")


def prepared(problem: Problem) -> Problem:
    """The problem as the package has it. Each call that solves or fits one begins here."""
    check_problem(problem)
    return paced(problem)


def is_traced(value: object) -> bool:
    """Whether JAX is tracing any part of `value`, whose numbers are then unknown."""
    if isinstance(value, np.ndarray):  # The usual case, which is worth a shortcut in a call as quick as `solve`.
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_array(argument: str, value: object, *, infinite: bool = False) -> Array:
    """What `real_array` gives, or an unchecked JAX array if any part is traced."""
    return jnp.asarray(value, dtype=float) if is_traced(value) else real_array(argument, value, infinite=infinite)


def row_count(horizon: int) -> int:
    """The padded number of rows. Horizons share a few sizes, and so share compiled code."""
    steps = _HORIZON_UNIT
    while steps < horizon:
        if steps < _LONG_HORIZON:
            steps = _HORIZON_UNIT * math.ceil(steps * _SHORT_GROWTH / _HORIZON_UNIT)
        else:
            steps = int(steps * _LONG_GROWTH)
    return steps + 1


def checked_horizon(problem: Problem, horizon: object) -> int:
    """`horizon` as a number of steps that the solver can hold in memory, with their padding."""
    steps = whole_number("horizon", horizon, 1)
    require_memory(steps, "steps", _LONG_GROWTH * solver_values(problem), "Use a horizon of at most {most}.")
    return steps


def pad_rows(array: Array, rows: int) -> Float[Array, "R ..."]:
    """`array` with zeros appended along its first axis, up to `rows`."""
    xp = np if isinstance(array, np.ndarray) else jnp
    return xp.concatenate([array, xp.zeros((rows - len(array), *array.shape[1:]))])


def _is_plain_vector(value: Any, size: int) -> bool:
    """A quick test for the usual case. The full checks would take longer than solving a small problem."""
    numbers = value.tolist() if type(value) is np.ndarray and value.shape == (size,) else value
    plain = type(numbers) in (list, tuple) and len(numbers) == size and {float, int}.issuperset(map(type, numbers))
    return plain and all(abs(number) <= sys.float_info.max for number in numbers)  # An int may exceed any float.


def named_vector(argument: str, value: object, names: tuple[str, ...], what: str) -> Float[Array, " names"]:
    """A vector with an entry for each of `names`, from a sequence, a dict or a labelled array."""
    if _is_plain_vector(value, len(names)):
        return np.array(value, float)
    if has_labels(value):
        value = by_name(argument, labelled(argument, value), names, what)
    elif isinstance(value, Mapping):
        check_names(argument, value, names, what)
        if missing := [name for name in names if name not in value]:
            raise InputError(f"{argument} has no value for {quoted(missing)}.")
        value = [value[name] for name in names]
    vector = as_array(argument, value)
    if vector.shape != (len(names),) and (vector.shape, len(names)) != ((), 1):
        raise InputError(
            f"{argument} must hold one value for each of the {len(names)} {what} ({quoted(names)}), "
            f"but has shape {vector.shape}."
        )
    return vector.reshape(-1)


def context_defaults(problem: Problem) -> dict[str, np.ndarray]:
    """With `dt` first."""
    return {"dt": np.asarray(problem.dt), **problem.context}


def context_rows(problem: Problem, context: Mapping[str, Numbers] | None, horizon: int, rows: int) -> dict[str, Array]:
    """Each context value, and `dt`, with a row for every step."""
    defaults = context_defaults(problem)
    if context is not None:
        check_type("context", context, Mapping, "a dict")
        check_names("context", context, defaults, "context keys")
    if pace_of(problem):
        if context and "dt" in context:
            raise InputError("context can't give dt, since the expert chooses the duration. Give recorded durations.")
        defaults |= {"dt": np.zeros(()), STEPS: np.array(float(horizon))}
    table: dict[str, Array] = {}
    for name, default in defaults.items():
        value: Array = default
        if context and name in context:
            value = as_array(f"context[{name!r}]", context[name], infinite=True)
            if isinstance(value, np.ndarray):
                check_bounded(problem, name, value)
        if value.shape == default.shape:
            table[name] = value[None].repeat(rows, axis=0)
        elif value.shape == (horizon + 1, *default.shape):
            table[name] = pad_rows(value, rows)
        else:
            raise InputError(
                f"context[{name!r}] must have the default's shape {default.shape}, or a row for each of "
                f"the N+1 steps, {(horizon + 1, *default.shape)}, but has shape {value.shape}."
            )
    if context and "dt" in context and not is_traced(table["dt"]) and (table["dt"][:horizon] <= 0).any():
        raise InputError("context['dt'] must be above zero.")
    return table


def parameter_values(problem: Problem, parameters: Mapping[str, Numbers] | None) -> dict[str, Array]:
    """A value of the right shape for each of the problem's parameters."""
    if parameters is None and not problem.parameters:
        return {}
    parameters = {} if parameters is None else parameters
    check_type("parameters", parameters, Mapping, "a dict of values")
    check_names("parameters", parameters, problem.parameters, "problem's parameters")
    values = {}
    for name, prior in problem.parameters.items():
        if name not in parameters:
            raise InputError(f"The parameter {name!r} needs a value: pass parameters={{{name!r}: ...}}.")
        values[name] = as_array(f"parameters[{name!r}]", parameters[name])
        if values[name].shape != prior.shape():
            raise InputError(
                f"parameters[{name!r}] must have its prior's shape {prior.shape()}, not {values[name].shape}."
            )
    return values


def start_of(problem: Problem, x0: Float[Array, " stated"]) -> Float[Array, " n"]:
    """A user's start, with a zero for a duration that is yet to be chosen."""
    return pad_rows(x0, len(problem.states)) if pace_of(problem) else x0


def make_task(
    problem: Problem,
    theta: object,
    x0: object,
    horizon: object,
    context: Mapping[str, Numbers] | None,
    parameters: Mapping[str, Numbers] | None,
) -> Task:
    """The task that `solve` is asked for."""
    horizon = checked_horizon(problem, horizon)
    theta = named_vector("theta", theta, problem.weights, "weights")
    if isinstance(theta, np.ndarray) and min(theta.tolist()) <= 0:
        if not theta.any():
            raise InputError("theta is all zeros, so every input is optimal.")
        negative = [n for n, v in zip(problem.weights, theta, strict=True) if v < 0 and n not in problem.signed]
        if negative:
            raise InputError(f"theta is negative for {quoted(negative)}. To allow that, list it in `signed`.")
    rows = row_count(horizon)
    return Task(
        theta=theta,
        x0=start_of(problem, named_vector("x0", x0, stated(problem, "states"), "states")),
        horizon=np.asarray(horizon),
        context=context_rows(problem, context, horizon, rows),
        parameters=parameter_values(problem, parameters),
        tilt=np.zeros((rows, len(problem.inputs))),
    )
