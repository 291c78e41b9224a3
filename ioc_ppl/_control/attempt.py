"""One run of the solver from Python: from a guess to NumPy arrays, with nothing checked or explained."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from .._runtime import compiled
from .._types import Array, Float
from .fusion import one_kernel
from .linalg import choose
from .packing import Layout, pack, unpack
from .problem import Problem
from .solver import Start, cold_start, minimize
from .stages import Point, Task, feature_sums, limit_count, rollout
from .stiffness import may_be_stiff

Guess: TypeAlias = tuple[Float[Array, "R m"], Float[Array, "R n"] | None, Float[Array, "R constraints"] | None] | None
"""Padded inputs, with states and multipliers if the guess was a whole trajectory."""

OVERFLOW = 1e15  # Beside a state this large, a double keeps no digit of an ordinary one.


class Attempt(NamedTuple):
    """Where the solver ended. The point has no costates."""

    point: Point
    cost: np.float64
    converged: np.bool_
    may_be_stiff: np.bool_
    features: Float[np.ndarray, " q"]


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
        return cold_start(problem, jnp.where((jnp.abs(rolled) < OVERFLOW).all(), rolled, fallback), guessed=True)
    start = cold_start(problem, jnp.hstack([states, inputs]), guessed=True)
    multipliers = jnp.pad(multipliers, ((0, 0), (0, limit_count(problem) - multipliers.shape[1])))
    return start._replace(point=start.point._replace(multipliers=multipliers), settle=(multipliers > 0).any())


@compiled
def start_variables(problem: Problem, task: Task, guess: Guess) -> Float[Array, "R n+m"]:
    """The states and inputs of `start_from`."""
    return start_from(problem, task, guess).point.variables


def attempt(problem: Problem, task: Task, guess: Guess) -> Attempt:
    """Solve one task."""
    # One array goes in and one comes back, since each costs more to pass than a step of the solver.
    vector, layout = pack((task, guess), np)
    packed = np.array(_solve_packed(problem, vector, layout=layout))
    width = len(problem.states) + len(problem.inputs)
    first_row = 3 + len(problem.weights)
    rows = packed[first_row:].reshape(len(task.tilt), -1)
    point = Point(variables=rows[:, :width], costates=rows[:, :0], multipliers=rows[:, width:])
    return Attempt(point, packed[0], packed[1] > 0, packed[2] > 0, packed[3:first_row])


@compiled
def _solve_packed(problem: Problem, vector: Float[Array, " size"], *, layout: Layout) -> Float[Array, " results"]:
    """The other fields of an `Attempt`, and then each row's variables and multipliers."""
    return one_kernel(partial(_solve, problem, layout), vector)


def _solve(problem: Problem, layout: Layout, vector: Float[Array, " size"]) -> Float[Array, " results"]:
    task, guess = unpack(vector, layout)
    solution = minimize(problem, task, start_from(problem, task, guess), strict=True)
    variables = solution.point.variables
    verdict = solution.cost, solution.converged, may_be_stiff(problem, task, solution)
    rows = jnp.hstack([variables, solution.point.multipliers])
    return jnp.hstack([*verdict, feature_sums(problem, task, variables), rows.ravel()])
