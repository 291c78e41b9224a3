"""The plan in one task, for many draws of its weights and parameters."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.attempt import Guess, start_from, start_variables
from ioc_ppl._control.cause import Cause
from ioc_ppl._control.diagnose import blame_input, why_unsolved
from ioc_ppl._control.linalg import choose
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Task
from ioc_ppl._control.stiffness import stiffness
from ioc_ppl._data.arrays import entries_at, in_batches, repeated
from ioc_ppl._data.folding import Folding
from ioc_ppl._model import parameters
from ioc_ppl._model.situation import Draw, Played
from ioc_ppl._runtime import compiled
from ioc_ppl._types import Array

from .plans import behave

_BATCH = 50  # draws in one compiled call, so that their number compiles nothing

Row: TypeAlias = tuple[Array, dict[str, Array]]
"""θ and the parameters."""


def plans_for(problem: Problem, task: Task, guess: Guess, drawn: Draw) -> tuple[Played, Cause | None]:
    """Each draw's plan, on the branch that `guess` leads to at the task's own weights; and the first fault in them.

    Raises:
        InputError: no draw can be solved, and a function's NaN is the cause.
    """
    constants: dict[str, Array] = dict(parameters.named_values(problem, drawn.free))
    played = in_batches(lambda draws, _: _follow(problem, task, guess, draws), (drawn.theta, constants), _BATCH)
    tasks = repeated(task, len(drawn.theta))._replace(theta=drawn.theta, parameters=constants)
    solved = played.solved[:, 0]
    if solved.all():
        chosen = np.arange(_BATCH)
        parts = (
            entries_at((tasks, played.point.variables), (first + chosen) % len(solved))
            for first in range(0, len(solved), _BATCH)
        )
        return played, next(filter(None, (stiffness(problem, *part, [""] * _BATCH) for part in parts)), None)
    if not solved.any():
        blame_input(problem, task, np.asarray(start_variables(problem, task, guess)))
    failed, end = entries_at((tasks, played.point.variables), int(solved.argmin()))
    return played, why_unsolved(problem, failed, start_variables(problem, failed, guess), end)


@compiled
def _follow(problem: Problem, task: Task, guess: Guess, draws: Row) -> Played:
    """The task's own values lead. The first that can be solved is solved from the guess, and the later ones from it."""
    tasks, cold = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (task, start_from(problem, task, guess)))

    def one(carry: tuple[Start, Array], draw: Row) -> tuple[tuple[Start, Array], Played]:
        start, anchored = carry
        theta, values = jax.tree.map(lambda leaf: leaf[None], draw)
        found = behave(problem, Folding(), tasks._replace(theta=theta, parameters=values), start)
        start = choose(~anchored & found.converged, found.start, start)
        return (start, anchored | found.converged), jax.tree.map(lambda leaf: leaf[0], found.played(Folding()))

    led = jax.tree.map(lambda lead, rows: jnp.concatenate([lead, rows]), (tasks.theta, tasks.parameters), draws)
    first: tuple[Start, Array] = cold, jnp.zeros(1, bool)
    return jax.tree.map(lambda rows: rows[1:], lax.scan(one, first, led)[1])
