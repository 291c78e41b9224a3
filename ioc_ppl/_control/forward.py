"""`solve`: the forward problem as users call it."""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._errors import InputError, Numbers
from .._runtime import compiled, tracing
from .._types import Array, Bool, Float
from .arguments import as_array, make_task, pad_rows
from .diagnose import blame_domain, blame_input
from .linalg import choose
from .packing import Layout, pack, unpack
from .problem import Problem, functions_of
from .sensitivity import differentiable
from .solver import Start, cold_start, minimize
from .stages import Point, Task, evaluate, limit_count, rollout
from .trajectory import Trajectory, trim

Guess: TypeAlias = tuple[Float[Array, "R m"], Float[Array, "R n"] | None, Float[Array, "R constraints"] | None] | None
"""Padded inputs, with states and multipliers if the guess was a whole trajectory."""

_OVERFLOW = 1e15  # Beside a state this large, a double keeps no digit of an ordinary one.


def solve(
    problem: Problem,
    theta: Numbers | Mapping[str, Numbers],
    x0: Numbers | Mapping[str, Numbers],
    horizon: int | np.integer,
    *,
    context: Mapping[str, Numbers] | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    guess: Trajectory | Numbers | None = None,
) -> Trajectory:
    """Find a local minimum of the cost: the paper's forward problem, eq:optimizationproblem.

    It works under `jit`, `vmap` and `grad`.

    Args:
        theta: the weights, as a sequence or a dict by name.
        x0: (n,), the start.
        horizon: N, the number of steps.
        context: this task's values; each of the default's shape, or N+1 rows of it.
        parameters: a value for each of the problem's parameters.
        guess: a `Trajectory`, or inputs (N, m), to start from. It picks among local minima.

    Returns:
        The trajectory. If the problem is infeasible or the solver fails, `converged` is false.

    Raises:
        InputError: an argument is malformed, the solver failed on a function's NaN, or x0 breaks a
            constraint. Under a JAX transformation values can't be checked, and `converged` is false.
    """
    task = make_task(problem, theta, x0, horizon, context, parameters)
    horizon = int(task.horizon)
    padded = pad_guess(problem, guess, horizon, len(task.tilt))
    if tracing():
        point, cost, converged = _solve_differentiably(problem, task, padded)
        return trim(problem, point, horizon, cost, converged)
    # One array goes in and one comes back, since each costs more to pass than a step of the solver.
    vector, layout = pack((task, padded), np)
    packed = np.array(_solve_packed(problem, vector, layout=layout))
    width = len(problem.states) + len(problem.inputs)
    cost, converged = packed[0, -1], packed[1, -1] > 0
    if not converged:
        start = np.asarray(_start_variables(problem, task, padded))
        blame_input(problem, task, start)
        blame_domain(problem, task, start, packed[:, :width])
    point = Point(variables=packed[:, :width], costates=packed[:, :0], multipliers=packed[:, width:-1])
    return trim(problem, point, horizon, cost, converged)


def pad_guess(problem: Problem, guess: object, horizon: int, rows: int) -> Guess:
    """Check a guess, and bring it to the solver's rows."""
    if guess is None:
        return None

    def padded(name: str, value: object, *shape: int) -> Array:
        array = as_array(name, value)
        if array.shape != shape and (*array.shape, 1) != shape:
            raise InputError(f"{name} must have shape {shape} for this horizon, but has shape {array.shape}.")
        return pad_rows(array.reshape(shape), rows)

    if not isinstance(guess, Trajectory):
        return padded("guess", guess, horizon, len(problem.inputs)), None, None
    return (
        padded("guess.inputs", guess.inputs, horizon, len(problem.inputs)),
        padded("guess.states", guess.states, horizon + 1, len(problem.states)),
        padded("guess.multipliers", guess.multipliers, horizon, functions_of(problem).constraints.size),
    )


def start_from(problem: Problem, task: Task, guess: Guess) -> Start:
    """The solver's start: at the guess, or else at rest in x0."""
    still = jnp.concatenate([task.x0, jnp.zeros(len(problem.inputs))])
    resting = choose(jnp.arange(len(task.tilt)) <= task.horizon, still[None], 0.0)
    if guess is None:
        return cold_start(problem, resting, guessed=False)
    inputs, states, multipliers = guess
    if states is None or multipliers is None:
        rolled = rollout(problem, task, jnp.asarray(inputs))
        # An unstable system may overflow without feedback; the solver needs no consistent states.
        fallback = jnp.hstack([resting[:, : len(task.x0)], inputs])
        return cold_start(problem, jnp.where((jnp.abs(rolled) < _OVERFLOW).all(), rolled, fallback), guessed=True)
    start = cold_start(problem, jnp.hstack([states, inputs]), guessed=True)
    multipliers = jnp.pad(multipliers, ((0, 0), (0, limit_count(problem) - multipliers.shape[1])))
    return start._replace(point=start.point._replace(multipliers=multipliers), settle=(multipliers > 0).any())


@compiled
def _start_variables(problem: Problem, task: Task, guess: Guess) -> Float[Array, "R n+m"]:
    return start_from(problem, task, guess).point.variables


@compiled
def _solve_packed(problem: Problem, vector: Float[Array, " size"], *, layout: Layout) -> Float[Array, "R n+m+limits+1"]:
    """The variables, the multipliers, and a last column that begins with the cost and `converged`."""
    task, guess = unpack(vector, layout)
    solution = minimize(problem, task, start_from(problem, task, guess))
    summary = jnp.where(jnp.arange(len(task.tilt)) == 0, solution.cost, solution.converged)
    return jnp.hstack([solution.point.variables, solution.point.multipliers, summary[:, None]])


@compiled
def _solve_differentiably(
    problem: Problem, task: Task, guess: Guess
) -> tuple[Point, Float[Array, ""], Bool[Array, ""]]:
    frozen, guess = lax.stop_gradient((task, guess))
    solution = minimize(problem, frozen, start_from(problem, frozen, guess), strict=True)
    point = differentiable(problem, task, solution)
    return point, evaluate(problem, task, point.variables).cost.sum(), solution.converged
