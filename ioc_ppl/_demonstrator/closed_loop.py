"""Trials of an expert who reacts, for given noise. Without any they are its course."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.cause import Cause
from .._control.diagnose import why_stiff
from .._control.fusion import one_kernel
from .._control.problem import Problem, functions_of
from .._control.replanning import Sight, replan_exactly, shifted, start_along, why_no_plan, window
from .._control.solver import Start
from .._control.stages import Point, Task, evaluate, known_at, signals
from .._data.arrays import zeros_like_result
from .._runtime import compiled
from .._types import Array, Bool, Float, Whole
from .feedback import split_sources
from .levels import source_count

Tree = TypeVar("Tree")

BATCH = 16
"""Trials in one compiled call, so that their number compiles nothing."""


class Setup(NamedTuple):
    """One trial, or many along a first axis."""

    task: Task
    lookahead: Whole
    guess: Float[Array, "R n+m"]  # it picks the branch of the first plan, if it isn't NaN
    deviations: Float[Array, " sources"]
    normals: Float[Array, "R n+m"]  # standard normal: of the start or the disturbance, and of the input


class Played(NamedTuple):
    """From a plan that failed onwards, the values mean nothing."""

    point: Point  # the multipliers are those of each plan's first step
    signals: Float[Array, "R signals"]
    cost: Float[Array, ""]
    solved: Bool[Array, " R"]


def play(problem: Problem, sight: Sight, setup: Setup) -> Played:
    """One trial."""
    task, n = setup.task, len(problem.states)
    sight, sd = replace(sight, lookahead=setup.lookahead), split_sources(problem, setup.deviations)
    Carry = tuple[Array, Start, Array]

    def act(carry: Carry, k: Array, own: Array, following: Array) -> tuple[Carry, tuple[Array, Array, Array]]:
        x, start, _ = carry
        plan = window(task, sight, k, x)
        solution, _ = replan_exactly(problem, plan, start)
        planned = solution.point.variables[0, n:]
        u = planned + jnp.sqrt(sd.motor_noise**2 + (sd.proportional_noise * planned) ** 2) * own[n:]
        reached = functions_of(problem).dynamics.at(known_at(task, k), x, u) + sd.disturbances * following[:n]
        start = shifted(solution, plan.horizon, sight.lookahead > 0)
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
    start = start_along(problem, window(task, sight, 0, x), guess, 0, task.horizon, guessed)
    rows: tuple[Array, Array, Array] = jnp.arange(len(guess)), setup.normals, jnp.roll(setup.normals, -1, axis=0)
    first: Carry = x, start, jnp.array(True)
    variables, multipliers, solved = lax.scan(step, first, rows)[1]
    point = Point(variables, variables[:, :0], multipliers)
    return Played(point, signals(problem, task, variables), evaluate(problem, task, variables).cost.sum(), solved)


@compiled
def play_batch(problem: Problem, sight: Sight, setups: Setup, wanted: Bool[Array, " batch"]) -> Played:
    """The wanted trials, and zeros for the others."""
    one = jax.jit(partial(one_kernel, partial(play, problem)))
    blank = zeros_like_result(one, sight, jax.tree.map(lambda leaf: leaf[0], setups))
    return lax.map(lambda row: lax.cond(row[1], lambda: one(sight, row[0]), lambda: blank), (setups, wanted))


def batches(stacked: Tree) -> Iterator[tuple[Tree, Bool[np.ndarray, " batch"]]]:
    """Parts of one size, each with a mark on the entries that are no padding."""
    count = len(jax.tree.leaves(stacked)[0])
    for first in range(0, count, BATCH):
        wanted = np.arange(first, first + BATCH)
        index = np.minimum(wanted, count - 1)
        yield jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], stacked), wanted < count


def joined(parts: list[Tree], count: int) -> Tree:
    """The results for `batches`, as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def play_all(problem: Problem, sight: Sight, setups: Setup) -> Played:
    """Many trials, in NumPy."""
    return joined([play_batch(problem, sight, *batch) for batch in batches(setups)], len(setups.guess))


def play_course(
    problem: Problem, sight: Sight, tasks: Task, lookahead: Array, guess: Float[Array, "T R n+m"]
) -> Played:
    """Trials of stacked tasks, without any noise."""
    still = np.zeros((len(guess), source_count(problem)))
    return play_all(problem, sight, Setup(tasks, lookahead, guess, still, np.zeros_like(guess)))


def fault_in(problem: Problem, sight: Sight, setups: Setup, played: Played) -> Cause | None:
    """Why the first trial that failed did so or, if none did, whether the first is on an unstable integrator."""
    first = int(played.solved.all(1).argmin())
    setup, (point, _, _, solved) = jax.tree.map(lambda leaf: leaf[first], (setups, played))
    if solved.all():
        return why_stiff(problem, setup.task, point.variables)
    k = int(solved.argmin())
    return why_no_plan(
        problem, setup.task, replace(sight, lookahead=setup.lookahead), k, point.variables[k, : len(problem.states)]
    )


def repeated(tree: Tree, count: int) -> Tree:
    """`count` copies along a new first axis."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)
