"""The trial of an expert who reacts, for given noise. Without any it is its course."""

import jax.numpy as jnp
from jax import lax

from ioc_ppl._control.problem import Problem, functions_of
from ioc_ppl._control.replanning import PlanningWindow, replan_exactly, shifted, start_along, window
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Point, evaluate, known_at, signals
from ioc_ppl._model.situation import Played
from ioc_ppl._types import Array

from ..scored.trials import Setup
from .arguments import split_sources


def closed_loop(problem: Problem, planning: PlanningWindow, setup: Setup) -> Played:
    """One trial. Its normals are those of the start or the disturbance, and of the input."""
    task, n = setup.task, len(problem.states)
    sd = split_sources(problem, jnp.sqrt(setup.levels))[0]
    Carry = tuple[Array, Start, Array]

    def act(carry: Carry, k: Array, own: Array, following: Array) -> tuple[Carry, tuple[Array, Array, Array]]:
        x, start, _ = carry
        plan = window(task, planning, k, x)
        solution, _ = replan_exactly(problem, plan, start)
        planned = solution.point.variables[0, n:]
        u = planned + jnp.sqrt(sd.motor_noise**2 + (sd.proportional_noise * planned) ** 2) * own[n:]
        reached = functions_of(problem).dynamics.at(known_at(task, k), x, u) + sd.disturbances * following[:n]
        start = shifted(solution, plan.horizon, planning.lookahead > 0)
        row = jnp.concatenate([x, u]), solution.point.multipliers[0], solution.converged
        return (reached, start, solution.converged), row

    def rest(carry: Carry, k: Array, *_: Array) -> tuple[Carry, tuple[Array, Array, Array]]:
        x, start, solved = carry
        return carry, (
            jnp.pad(x * (k == task.horizon), (0, len(problem.inputs))),
            0 * start.point.multipliers[0],
            solved,
        )

    def step(carry: Carry, row: tuple[Array, Array, Array]) -> tuple[Carry, tuple[Array, Array, Array]]:
        return lax.cond((row[0] < task.horizon) & carry[2], act, rest, carry, *row)

    x = task.x0 + sd.start_spread * setup.normals[0, :n]
    guessed = ~jnp.isnan(setup.guess[0, 0])
    guess = jnp.where(guessed, setup.guess, jnp.pad(x, (0, len(problem.inputs))))
    start = start_along(problem, window(task, planning, 0, x), guess, 0, task.horizon, guessed)
    rows: tuple[Array, Array, Array] = jnp.arange(len(guess)), setup.normals, jnp.roll(setup.normals, -1, axis=0)
    first: Carry = x, start, jnp.array(True)
    variables, multipliers, solved = lax.scan(step, first, rows)[1]
    point = Point(variables, variables[:, :0], multipliers)
    return Played(point, signals(problem, task, variables), evaluate(problem, task, variables).cost.sum(), solved)
