"""The demonstrator's course in one task, for many draws of its weights and parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.attempt import Guess, start_from, start_variables
from .._control.cause import Cause
from .._control.diagnose import blame_input, why_unsolved
from .._control.linalg import choose
from .._control.problem import Problem
from .._control.solver import Start
from .._control.stages import Point, Task
from .._control.stiffness import stiffness
from .._runtime import compiled
from .._types import Array, Bool, Float
from .interface import Demonstrator

_BATCH = 50  # draws in one compiled call, so that their number compiles nothing

Constants = dict[str, np.ndarray]


@compiled
def _follow(
    problem: Problem, demonstrator: Demonstrator, task: Task, guess: Guess, thetas: Array, constants: Constants
) -> tuple[Point, Array, Array]:
    """The first draw that can be solved is solved from the guess, and all later ones from its solution."""
    tasks, cold = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (task, start_from(problem, task, guess)))

    def one(
        carry: tuple[Start, Array], draw: tuple[Array, Constants]
    ) -> tuple[tuple[Start, Array], tuple[Point, Array, Array]]:
        start, anchored = carry
        theta, values = jax.tree.map(lambda leaf: leaf[None], draw)
        found = demonstrator.behave(problem, tasks._replace(theta=theta, parameters=values), start)
        start = choose(~anchored & found.converged, found.start, start)
        row = jax.tree.map(lambda leaf: leaf[0], (found.start.point, found.cost, found.converged))
        return (start, anchored | found.converged), row

    first: tuple[Start, Array] = cold, jnp.zeros(1, bool)
    return lax.scan(one, first, (thetas, constants))[1]


def courses(
    problem: Problem,
    demonstrator: Demonstrator,
    task: Task,
    guess: Guess,
    thetas: Float[np.ndarray, "draws q"],
    constants: Constants,
) -> tuple[Point, Float[np.ndarray, " draws"], Bool[np.ndarray, " draws"]]:
    """Each draw's solution, cost and convergence, on the branch that `guess` leads to at the task's own weights.

    Raises:
        InputError: no draw can be solved, and a function's NaN is the cause.
    """
    batches, count = [], len(thetas)
    for index in _batches(count):
        led = jax.tree.map(
            lambda lead, rows, index=index: np.concatenate([[lead], rows[index]]),
            (task.theta, task.parameters),
            (thetas, constants),
        )
        batches.append(
            jax.tree.map(lambda rows: np.asarray(rows)[1:], _follow(problem, demonstrator, task, guess, *led))
        )
    point, cost, converged = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)
    if not converged.any():
        blame_input(problem, task, np.asarray(start_variables(problem, task, guess)))
    return point, cost, converged


def first_fault(
    problem: Problem,
    task: Task,
    guess: Guess,
    thetas: Float[np.ndarray, "draws q"],
    constants: Constants,
    variables: Float[Array, "draws R n+m"],
    converged: Bool[np.ndarray, " draws"],
) -> Cause | None:
    """Why the first of the `courses` that failed did so or, if none did, whether any is on an unstable integrator."""
    if converged.all():
        tasks = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (_BATCH, *np.shape(leaf))), task)
        for index in _batches(len(thetas)):
            drawn = tasks._replace(parameters={name: values[index] for name, values in constants.items()})
            if cause := stiffness(problem, drawn, variables[index], [""] * _BATCH):
                return cause
        return None
    first = int(converged.argmin())
    task = task._replace(theta=thetas[first], parameters={name: values[first] for name, values in constants.items()})
    return why_unsolved(problem, task, start_variables(problem, task, guess), variables[first])


def _batches(count: int) -> list[np.ndarray]:
    """The draws' indices in batches of one size, the last of which repeats the last draw."""
    return [np.minimum(np.arange(first, first + _BATCH), count - 1) for first in range(0, count, _BATCH)]
